//! What a forward pass tells its backward pass about non-finite and very large pixels.

use crate::host::Memory;
use crate::view::Device;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, OnceLock};

/// Give a new one to a forward pass, and the same one to its backward pass. If the forward pass saw only
/// finite pixels, the backward pass then need not look for others. With a new one it is right, but slower.
#[derive(Default)]
pub struct Finite {
    all: AtomicBool,
    /// A GPU leaves the answer in its own memory, since the host must not wait for it.
    pub(crate) flag: OnceLock<(Flag, Owner)>,
}

/// What keeps a flag alive, unless the caller does.
type Owner = Option<Mutex<Box<dyn Memory>>>;

/// An i64 to which a forward pass writes `token` if it makes a NaN.
#[derive(Clone, Copy)]
pub(crate) struct Flag {
    pub device: Device,
    pub address: usize,
    pub token: i64,
}

impl Finite {
    /// One whose answer on a GPU is kept at `address`: it becomes 1 if the forward pass makes a NaN.
    ///
    /// # Safety
    /// `address` must be an i64 of `device` that starts as 0, and outlives the kernels that this is given to.
    pub unsafe fn at(device: Device, address: *mut i64) -> Self {
        let flag = Flag { device, address: address.expose_provenance(), token: 1 };
        Self { all: false.into(), flag: (flag, None).into() }
    }

    /// Declares that all pixels are finite, and [`Tame`](crate::Tame).
    pub fn set(&self) {
        self.all.store(true, Ordering::Relaxed);
    }

    /// Whether that has been declared, as a forward pass on the CPU does.
    pub fn is_set(&self) -> bool {
        self.all.load(Ordering::Relaxed)
    }

    pub(crate) fn flag_on(&self, device: Device) -> Option<Flag> {
        self.flag.get().map(|flag| flag.0).filter(|flag| flag.device == device)
    }
}
