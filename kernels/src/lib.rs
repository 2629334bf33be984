//! Fused CPU and CUDA kernels for the guided image filter of He, Sun and Tang, and for its gradients.
//! [`EnlargeTask`] is the pretrained upsampler that is built on it.
//!
//! The crate knows no framework. It reads and writes [`View`]s of slices or of raw memory, with any strides, so it
//! serves ndarray, candle or burn as it serves `tch-guided-filter` and PyTorch. The caller allocates the outputs, and a
//! [`Host`] lends the threads. On the CPU, results are the same bit for bit with any number of them.
//!
//! ```
//! use tch_guided_filter_kernels::{Finite, FitTask, Gradients, Kernels, Task, Threads, View, ViewMut};
//!
//! // A noisy step, and a guide with the same edge. Sizes are [batch, channels, height, width].
//! let size = [1, 1, 1, 6];
//! let guide = [0.0f32, 0.0, 0.0, 1.0, 1.0, 1.0];
//! let input = [0.1f32, -0.1, 0.0, 0.9, 1.1, 1.0];
//! let task = Task::Fit(FitTask::new(View::new(&guide, &size)?, View::new(&input, &size)?, 5, 1e-8));
//!
//! // The noise goes, and the edge stays.
//! let (kernels, finite, mut output) = (Kernels::new(&Threads(4)), Finite::default(), [0.0f32; 6]);
//! kernels.forward(&task, ViewMut::new(&mut output, &size)?, &finite)?;
//! assert!(output.iter().zip(guide).all(|(output, step)| (output - step).abs() < 1e-6));
//!
//! // The gradient of the first output: it is the mean of the three pixels on its side.
//! let (grad, mut to_input) = ([1.0f32, 0.0, 0.0, 0.0, 0.0, 0.0], [0.0f32; 6]);
//! let to = Gradients { input: Some(ViewMut::new(&mut to_input, &size)?), ..Gradients::default() };
//! kernels.backward(&task, &finite, View::new(&grad, &size)?, to)?;
//! assert!(to_input.iter().zip(guide).all(|(share, step)| (share - (1.0 - step) / 3.0).abs() < 1e-6));
//! # Ok::<(), tch_guided_filter_kernels::Error>(())
//! ```
//!
//! For a GPU, implement [`Host`] with your framework's allocator and stream, and make the views with
//! [`View::from_raw`]. NVRTC compiles each kernel when it is first needed, and it is checked against the CPU's before
//! it is used. **No CUDA code here has run on a GPU**: the tests run it compiled for the CPU.
#![warn(missing_docs, clippy::undocumented_unsafe_blocks)]

mod backend;
mod call;
pub mod cpu;
pub mod cuda;
mod enlarge;
mod error;
mod finite;
mod grid;
mod heap;
mod host;
mod options;
mod rounding;
mod task;
mod usage;
mod view;

pub use call::Kernels;
pub use cpu::InstructionSet;
pub use enlarge::EnlargeTask;
pub use error::{Error, Result};
pub use finite::Finite;
pub use grid::{Grid, Placement, Resolution, Samples};
pub use host::{Host, Memory, Threads};
pub use options::{
    Alignment, Border, Boxing, LEAST_SHARE, LEAST_SINGLE_EPS, Mode, Product, Window, representable,
};
pub use rounding::{RESOLUTION, Tame};
pub use task::{BoxTask, Eps, FitTask, Gradients, Shape, ShrinkTask, Task, UpsampleTask, Weights};
pub use usage::Usage;
pub use view::{Device, Element, Kind, View, ViewMut};

#[cfg(test)]
extern crate self as tch_guided_filter_kernels;
#[cfg(test)]
#[path = "../tests/cases/mod.rs"]
mod cases;

/// In unit tests the portable vectors have eight lanes.
#[test]
fn the_geometry_of_avx512_agrees_with_the_oracle() {
    let kernels = Kernels::new(&Threads(2));
    cases::agree_with_the_oracle(&[kernels]);
    cases::keep_a_nan_local(kernels);
}
