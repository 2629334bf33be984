//! Launches the kernels of one task, and has the host allocate their buffers.

use super::arguments::Arguments;
use super::machine::{Kernel, Machine};
use super::variant::{Pass, Program, Variant};
use crate::backend::Backend;
use crate::host::Buffer;
use crate::task::working;
use crate::{Device, Error, Finite, Gradients, Host, Kind, Result, Task, Usage, View as Image, ViewMut};
use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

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
    fn kernel(&self, host: &dyn Host, variant: Variant) -> Result<Arc<dyn Kernel>> {
        let place = lock(&self.kernels).entry(variant).or_default().clone();
        let mut kernel = lock(&place);
        match &*kernel {
            Some(kernel) => Ok(kernel.clone()),
            None => Ok(kernel.insert(self.machine.compile(host, variant)?.into()).clone()),
        }
    }
}

pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Everything that decides which variants a task launches, besides the gradients it needs.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Build {
    pub features: u8,
    pub double: bool,
    pub weighted: bool,
    /// The pass for the call's windows, and the one for all that a bad pixel reaches.
    pub passes: [Pass; 2],
}

impl Build {
    pub fn variant(self, program: Program, pass: Pass, full: bool) -> Variant {
        let Self { features, double, weighted, .. } = self;
        Variant { program, pass, features, double, weighted, full }.canonical()
    }
}

pub struct Launcher<'a> {
    pub compiled: &'a Compiled,
    pub host: &'a dyn Host,
    pub device: Device,
    pub build: Build,
    /// Whether it only asks the host for memory, and launches nothing.
    pub rehearses: bool,
}

impl Launcher<'_> {
    /// # Safety
    /// As [`Kernel::launch`].
    pub unsafe fn launch(&self, variant: Variant, arguments: &Arguments) -> Result<()> {
        if self.rehearses {
            return Ok(());
        }
        Usage::note(|usage| usage.launched.extend([variant.name()]));
        // SAFETY: passed on to the caller.
        let outcome = self
            .compiled
            .kernel(self.host, variant)
            .and_then(|kernel| unsafe { kernel.launch(self.host, arguments) });
        outcome.map_err(|error| match error {
            Error::Failed(reason) => Error::Failed(format!("{:?}: {reason}", variant.program)),
            other => other,
        })
    }

    /// The kind that the kernels compute in.
    pub fn working(&self) -> Kind {
        working(!self.build.double)
    }

    /// Planes that are not initialised. They may be dropped once their last kernel is queued.
    pub fn buffer(&self, [batch, channels, height, width]: [i64; 4], kind: Kind) -> Result<Buffer> {
        self.host.buffer(self.device, [batch, channels, 1, height, width].map(|len| len as usize), kind)
    }
}

impl Backend for Launcher<'_> {
    fn forward(&self, task: &Task, output: &ViewMut, finite: &Finite) -> Result<()> {
        let output = output.0;
        // SAFETY: the task has been checked, and the output is ours to write.
        unsafe {
            match task {
                Task::Box(task) => self
                    .with_flag(finite, |flag| self.boxed(task, output, Arguments::default().flagged(flag))),
                Task::Fit(task) => self.with_flag(finite, |flag| self.fit(task, output, flag)),
                Task::Upsample(task) => self.upsample(task, output),
                Task::Shrink(task) => self.shrink(task.input, output),
                Task::Enlarge(task) => self.enlarge(task, output),
            }
        }
    }

    fn backward(&self, task: &Task, finite: &Finite, grad: Image, to: &Gradients<ViewMut>) -> Result<()> {
        let (flag, to) = (finite.flag_on(self.device), Gradients::from(to.each().map(|to| Some(to?.0))));
        // SAFETY: as above.
        unsafe {
            match task {
                Task::Box(task) => to.input.map_or(Ok(()), |to| self.box_backward(task, grad, to, flag)),
                Task::Fit(task) => self.fit_backward(task, grad, to, flag),
                Task::Upsample(task) => self.upsample_backward(task, grad, to),
                Task::Shrink(_) => to.input.map_or(Ok(()), |to| self.shrink_backward(grad, to)),
                Task::Enlarge(task) => self.enlarge_backward(task, grad, to),
            }
        }
    }
}
