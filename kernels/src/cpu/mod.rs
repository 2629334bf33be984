//! The CPU kernels: fused, vectorised and threaded, with analytic backward passes.
// The kernels index several fixed-size arrays in step, in loops that must unroll completely.
#![allow(clippy::needless_range_loop, clippy::manual_memcpy)]

mod backend;
mod backward;
mod boxes;
mod columns;
mod differentiated;
mod direct;
mod enlarge;
mod features;
mod fit;
mod forward;
mod gather;
mod grid;
mod hints;
mod instructions;
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
mod intrinsics;
mod jobs;
mod lanes;
mod local;
#[cfg(target_arch = "aarch64")]
mod neon;
mod observed;
mod operands;
mod pass;
mod planes;
mod portable;
mod ramps;
mod resampling;
mod sample;
mod scratch;
mod shrink;
mod sink;
mod slide;
mod spoiled;
mod staging;
mod stream;
mod strips;
mod survey;
mod taps;
mod upsample;
#[cfg(target_arch = "x86_64")]
mod x86;

pub use backend::covers_window;
pub(crate) use backend::{Cpu, gradient_shapes};
pub use instructions::InstructionSet;
#[doc(hidden)]
pub use strips::TILES_ON_STRIPS;
