//! Launches the kernels of one primitive, and lets libtorch allocate their buffers.

use super::arguments::Arguments;
use super::machine::{Fault, Kernel, Machine};
use super::packing::packed;
use super::variant::{Pass, Program, Variant};
use crate::helpers::storage::Storage;
use crate::{Error, Result};
use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use tch::{Device, Kind, Tensor};

type Place = Arc<Mutex<Option<Arc<dyn Kernel>>>>;

/// A machine, with the kernels that it has compiled.
pub struct Compiled {
    pub machine: Box<dyn Machine>,
    kernels: Mutex<HashMap<Variant, Place>>,
}

impl Compiled {
    pub fn new(machine: Box<dyn Machine>) -> Self {
        Self { machine, kernels: Mutex::default() }
    }

    /// Compiling takes a second, and holds up only the threads that want the same variant.
    fn kernel(&self, variant: Variant) -> Result<Arc<dyn Kernel>, Fault> {
        let place = lock(&self.kernels).entry(variant).or_default().clone();
        let mut kernel = lock(&place);
        match &*kernel {
            Some(kernel) => Ok(kernel.clone()),
            None => Ok(kernel.insert(self.machine.compile(variant)?.into()).clone()),
        }
    }
}

pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Everything that decides which variants a primitive launches, besides the gradients it needs.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Build {
    pub features: u8,
    pub double: bool,
    pub weighted: bool,
    /// The pass for the call's windows, and the one for all that a bad pixel reaches.
    pub passes: [Pass; 2],
}

pub struct Launcher<'a> {
    compiled: &'a Compiled,
    device: Device,
    pub build: Build,
    /// Set if a kernel failed, as opposed to libtorch.
    pub fault: OnceLock<Fault>,
}

impl<'a> Launcher<'a> {
    pub fn new(compiled: &'a Compiled, device: Device, build: Build) -> Self {
        Self { compiled, device, build, fault: OnceLock::new() }
    }

    pub fn variant(&self, program: Program, pass: Pass, full: bool) -> Variant {
        let Build { features, double, weighted, .. } = self.build;
        Variant { program, pass, features, double, weighted, full }.canonical()
    }

    /// # Safety
    /// As [`Kernel::launch`].
    pub unsafe fn launch(&self, variant: Variant, arguments: &Arguments) -> Result<()> {
        // SAFETY: passed on to the caller.
        let outcome = self.compiled.kernel(variant).and_then(|kernel| unsafe { kernel.launch(arguments) });
        let named = |fault| match fault {
            Fault::Broken(reason) => Fault::Broken(format!("{:?}: {reason}", variant.program)),
            other => other,
        };
        outcome.map_err(|fault| Error::torch(self.fault.get_or_init(|| named(fault)).to_string()))
    }

    /// The gradient of an output, as the kernels read it.
    pub fn upstream(&self, grad: &Tensor) -> Result<Tensor> {
        match self.build.passes[0] {
            Pass::Packed(packing) => packed(grad, packing.kinds[1]),
            _ => Ok(grad.shallow_clone()),
        }
    }

    /// The kind that the kernels compute in.
    pub fn working(&self) -> Kind {
        if self.build.double { Kind::Double } else { Kind::Float }
    }

    /// An uninitialised tensor. It may be dropped once its last kernel is queued, since libtorch
    /// reuses memory only for later work on the same stream.
    pub fn empty(&self, size @ [_, channels, height, width]: [i64; 4], storage: Storage) -> Result<Tensor> {
        let sample = channels * height * width;
        let stride = if storage.channels_last {
            [sample, 1, width * channels, channels]
        } else {
            [sample, height * width, width, 1]
        };
        Ok(Tensor::f_empty_strided(size, stride, (storage.kind, self.device))?)
    }

    /// An uninitialised buffer of the working kind.
    pub fn buffer(&self, size: [i64; 4]) -> Result<Tensor> {
        self.empty(size, Storage::planar(self.working()))
    }
}
