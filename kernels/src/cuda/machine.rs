//! The narrow interface under the backend. A GPU's driver is on one side, and the emulator on the other.
//!
//! [`Error::Failed`](crate::Error::Failed) will happen again. [`Error::Declined`](crate::Error::Declined) means that the
//! device is out of memory, so the same may work later.

use super::arguments::Arguments;
use super::variant::Variant;
use crate::{Host, Result};

pub trait Machine: Send + Sync {
    fn compile(&self, host: &dyn Host, variant: Variant) -> Result<Box<dyn Kernel>>;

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
