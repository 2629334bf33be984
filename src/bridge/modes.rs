//! What is being recorded on this thread.

use super::errors::contained;
use crate::Result;
use std::cell::Cell;
use tch::{Device, Kind, Tensor};

/// A way of running the layers that libtorch does not know of.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Manner {
    /// In plain ops, as in a trace, for a recorder other than TorchScript's. The tensors need hold no data.
    Traced,
    /// The same, for a format that has no f64, and no writing in place.
    Portable,
    /// The same, for PyTorch's exporters to that format. They do not narrow f64, and get some ops wrong.
    Exported,
    /// Only to be differentiated. The last stage is left out, so the output's values are undefined.
    Replayed,
}

thread_local!(static MANNER: Cell<Option<Manner>> = const { Cell::new(None) });

unsafe extern "C" {
    safe fn tgf_grad_enabled() -> bool;
    safe fn tgf_is_tracing() -> bool;
    safe fn tgf_is_deterministic() -> bool;
    safe fn tgf_set_deterministic(on: bool);
}

impl Manner {
    /// Runs `work` in this manner, on this thread.
    ///
    /// # Errors
    /// If `work` fails or panics.
    pub fn run<T>(self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let before = MANNER.replace(Some(self));
        let outcome = contained(work);
        MANNER.set(before);
        outcome
    }

    pub(crate) fn is_on(self) -> bool {
        MANNER.get() == Some(self)
    }
}

/// Whether this thread records an autograd graph.
pub fn grad_enabled() -> bool {
    tgf_grad_enabled()
}

/// Whether this thread's ops are recorded one by one, by TorchScript's tracer or by another.
pub fn is_tracing() -> bool {
    tgf_is_tracing() || Manner::Traced.is_on() || is_portable()
}

/// Whether they are recorded for a format that has no f64, and no writing in place.
pub fn is_portable() -> bool {
    Manner::Portable.is_on() || Manner::Exported.is_on()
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
