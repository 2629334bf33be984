//! What is being recorded on this thread.

use std::cell::Cell;
use tch::{Device, Kind, Tensor};

thread_local!(static PORTABLE: Cell<bool> = const { Cell::new(false) });

unsafe extern "C" {
    safe fn tgf_grad_enabled() -> bool;
    safe fn tgf_is_tracing() -> bool;
    safe fn tgf_is_deterministic() -> bool;
    safe fn tgf_set_deterministic(on: bool);
    safe fn tgf_use_device_threads(on: bool) -> bool;
}

/// Runs `work` with its backward passes on this thread. On a GPU, autograd otherwise has a thread for each device.
pub fn on_this_thread<T>(work: impl FnOnce() -> crate::Result<T>) -> crate::Result<T> {
    let (before, outcome) = (tgf_use_device_threads(false), super::errors::contained(work));
    tgf_use_device_threads(before);
    outcome
}

/// Runs `work` in plain ops, as in a trace, for a format that has no f64 and no writing in place.
pub fn portably<T>(work: impl FnOnce() -> crate::Result<T>) -> crate::Result<T> {
    let (before, outcome) = (PORTABLE.replace(true), super::errors::contained(work));
    PORTABLE.set(before);
    outcome
}

/// Whether this thread records an autograd graph.
pub fn grad_enabled() -> bool {
    tgf_grad_enabled()
}

/// Whether this thread's ops are recorded one by one.
pub fn is_tracing() -> bool {
    tgf_is_tracing() || is_portable()
}

/// Whether they are recorded for a format that has no f64, and no writing in place.
pub fn is_portable() -> bool {
    PORTABLE.get()
}

/// Whether libtorch refuses the ops whose results vary from run to run.
pub fn is_deterministic() -> bool {
    tgf_is_deterministic()
}

/// Python's `torch.use_deterministic_algorithms`, for the whole process.
pub fn set_deterministic(on: bool) {
    tgf_set_deterministic(on);
}

/// Whether ops on `tensor` run on the CPU in f32 or f64, and nothing records them. Several plain ops can then
/// beat one slow kernel. A GPU, a trace and a backward pass are better off with the one.
pub fn is_cpu_inference(tensor: &Tensor) -> bool {
    tensor.device() == Device::Cpu
        && matches!(tensor.kind(), Kind::Float | Kind::Double)
        && !grad_enabled()
        && !is_tracing()
}
