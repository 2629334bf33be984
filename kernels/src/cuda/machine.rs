//! The narrow interface under the backend. A GPU's driver is on one side, and the emulator on the other.
//!
//! [`Error::Failed`](crate::Error::Failed) will happen again. [`Error::Declined`](crate::Error::Declined) means that the
//! device is out of memory, so the same may work later.

use super::arguments::Arguments;
use super::variant::Variant;
use crate::{Host, Memory, Result};

pub trait Machine: Send + Sync {
    fn compile(&self, host: &dyn Host, variant: Variant) -> Result<Box<dyn Kernel>>;

    /// Memory for checking a kernel, which asks nothing of the host. Dropping it waits for the host's stream.
    fn allocate(&self, host: &dyn Host, bytes: usize) -> Result<Box<dyn Memory>>;

    /// Copies between such memory and the CPU's, after the work on the host's stream, and waits for that.
    ///
    /// # Safety
    /// Both must have so many `bytes`, which do not overlap.
    unsafe fn copy(&self, host: &dyn Host, from: *const u8, to: *mut u8, bytes: usize) -> Result<()>;

    /// Whether this thread's work is being captured into a graph, so that nothing may wait for it.
    fn is_capturing(&self, host: &dyn Host) -> Result<bool>;

    /// Whether f64 runs at a small fraction of the rate of f32.
    fn has_slow_f64(&self) -> bool;
}

pub trait Kernel: Send + Sync {
    /// Queues the kernel on the host's stream. The kernel takes every tile of `arguments`, on a grid of any size.
    ///
    /// # Safety
    /// Each view that the kernel uses must be of this machine's device, and as large as the kernel
    /// takes it to be. Nothing else may be using those that it writes.
    unsafe fn launch(&self, host: &dyn Host, arguments: &Arguments) -> Result<()>;
}
