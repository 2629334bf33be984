//! The CUDA backend: fused kernels that NVRTC compiles when they are first needed.
//!
//! No code here has run on a GPU. All of it runs in the tests, with the kernels compiled for the
//! host and a stand-in for the driver. docs/devices.md says what that shows.
#![allow(unsafe_code)]

mod arguments;
mod backend;
mod cache;
#[cfg(feature = "cuda-emulation")]
pub mod cost;
mod driver;
#[cfg(feature = "cuda-emulation")]
pub mod emulator;
mod fit;
mod gpu;
mod launcher;
mod library;
mod machine;
pub mod nvrtc;
mod packing;
mod probe;
#[cfg(feature = "cuda-emulation")]
pub mod record;
mod resample;
#[cfg(feature = "cuda-emulation")]
mod sweep;
mod tiling;
pub mod variant;
mod window;

pub use backend::{Cuda, covers_fit, covers_size, covers_upsampling};
pub use driver::{Hardware, hardware};
pub use gpu::{fault, is_emulated, is_usable};
