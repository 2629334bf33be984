//! The narrow interface under the backend. A GPU's driver is on one side, and the host on the other.

use super::arguments::Arguments;
use super::variant::Variant;

/// Why a kernel could not be compiled or launched.
#[derive(Debug, Clone, thiserror::Error)]
pub enum Fault {
    /// It will fail again.
    #[error("{0}")]
    Broken(String),
    /// It may work later.
    #[error("the device is out of memory")]
    OutOfMemory,
    /// Nothing will work on this device again, in this process.
    #[error(
        "the CUDA context is lost, after {0}; restart the program. To find the kernel that caused it, set CUDA_LAUNCH_BLOCKING=1"
    )]
    Lost(String),
}

pub trait Machine: Send + Sync {
    fn compile(&self, variant: Variant) -> Result<Box<dyn Kernel>, Fault>;

    /// Whether this thread's work is being captured into a graph, so that nothing may wait for it.
    fn is_capturing(&self) -> Result<bool, Fault>;

    /// Whether f64 runs at a small fraction of the rate of f32.
    fn has_slow_f64(&self) -> bool;
}

pub trait Kernel: Send + Sync {
    /// Queues the kernel after the work that libtorch has queued from this thread. The kernel takes
    /// every tile of `arguments`, on a grid of any size.
    ///
    /// # Safety
    /// Each view that the kernel uses must be of this machine's device, and as large as the kernel
    /// takes it to be. Nothing else may be using those that it writes.
    unsafe fn launch(&self, arguments: &Arguments) -> Result<(), Fault>;
}
