//! Tools for this project's own tests and benchmarks. Not part of the stable API.

use crate::Result;
use crate::backends::fused::FORCED;
use crate::bridge::{self, Function, Gradients};
use std::sync::Mutex;
use tch::Tensor;

pub use crate::bridge::{Census, census, is_meta, move_to_meta, set_deterministic};

pub use kernels::InstructionSet;

/// Runs `work` with this set in use for calls from this thread.
pub fn with_instructions(set: InstructionSet, work: impl FnOnce()) {
    let before = FORCED.replace(Some(set));
    work();
    FORCED.set(before);
}

/// The set that [`with_instructions`] has chosen.
pub fn instructions() -> Option<InstructionSet> {
    FORCED.get()
}

/// How many tiles this thread has finished on the CPU kernels' path for AVX2.
pub fn tiles_on_strips() -> u64 {
    kernels::cpu::TILES_ON_STRIPS.get()
}

/// A tensor of the same shape and kind on the meta device.
pub fn to_meta(tensor: &Tensor) -> Result<Tensor> {
    let copy = tensor.f_empty_like()?;
    move_to_meta(&copy)?;
    Ok(copy)
}

/// The gradients of `inputs` when that of `output` is `grad`: Python's `torch.autograd.grad`.
pub fn gradients(output: &Tensor, grad: &Tensor, inputs: &[Tensor]) -> Result<Vec<Tensor>> {
    struct Seed(Mutex<Option<Tensor>>);
    impl Function for Seed {
        fn forward(&self, _: &[Tensor]) -> Result<Tensor> {
            Ok(Tensor::from(0f32))
        }
        fn backward(&self, _: &[Tensor], _: &Tensor, _: &[bool]) -> Result<Gradients> {
            Ok(vec![self.0.lock().ok().and_then(|mut grad| grad.take())])
        }
    }
    let root = bridge::apply(Seed(Mutex::new(Some(grad.shallow_clone()))), &[output])?;
    Ok(Tensor::f_run_backward(&[root], inputs, false, false)?)
}

/// The CUDA kernels, and the instruments that test them without a GPU.
pub mod cuda {
    pub use kernels::cuda::nvrtc::Image;
    pub use kernels::cuda::variant::{Packing, Pass, Program, Step, Variant};
    #[cfg(feature = "cuda-emulation")]
    pub use kernels::cuda::{
        cost::{Cost, Launch, cost, launches},
        emulator::with_slow_f64,
        record::{ARGUMENT_BYTES, Recording, record},
    };

    /// Compiles `variant` with libtorch's NVRTC, for a compute capability such as 86.
    ///
    /// # Errors
    /// If NVRTC is missing, or rejects the source or the capability.
    pub fn compile(variant: Variant, capability: i32) -> Result<Image, String> {
        kernels::cuda::nvrtc::compile(&crate::bridge::Libtorch, variant, capability)
    }
}
