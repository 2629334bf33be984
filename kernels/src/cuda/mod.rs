//! The CUDA kernels, which NVRTC compiles when they are first needed.
//!
//! No code here has run on a GPU. All of it runs in the tests, with the kernels compiled for the
//! CPU and a stand-in for the driver. The devices page of `tch-guided-filter` says what that shows.

mod arguments;
mod backend;
mod cache;
#[cfg(feature = "cuda-emulation")]
#[doc(hidden)]
pub mod cost;
mod driver;
#[cfg(feature = "cuda-emulation")]
#[doc(hidden)]
pub mod emulator;
mod enlarge;
mod fit;
mod gpu;
mod launcher;
mod library;
mod lists;
mod machine;
#[doc(hidden)]
pub mod nvrtc;
mod packing;
mod probe;
#[cfg(feature = "cuda-emulation")]
#[doc(hidden)]
pub mod record;
mod resample;
mod shapes;
mod tiling;
#[doc(hidden)]
pub mod variant;
mod window;

pub(crate) use backend::Cuda;
pub use driver::{Hardware, hardware};
pub use gpu::{fault, is_capturing, is_enabled, is_usable, runs_on};
pub use nvrtc::compile_usual;
pub(crate) use shapes::gradient_shapes;
pub use shapes::{covers_fit, covers_size, covers_upsampling};
