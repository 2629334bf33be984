//! The CPU backend: fused, vectorised and threaded kernels with analytic backward passes.
#![allow(unsafe_code)]
// The kernels index several fixed-size arrays in step, in loops that must unroll completely.
#![allow(clippy::needless_range_loop, clippy::manual_memcpy)]

mod backend;
mod backward;
mod boxes;
mod columns;
mod direct;
mod features;
mod fit;
mod forward;
mod gather;
mod grid;
mod hints;
mod instructions;
mod jobs;
mod lanes;
mod observed;
mod operands;
mod pass;
mod planes;
mod portable;
mod ramps;
mod resampling;
mod rounding;
mod sample;
mod scratch;
mod shrink;
mod sink;
mod slide;
mod spoiled;
mod stream;
mod strips;
mod taps;
mod upsample;
#[cfg(target_arch = "x86_64")]
mod x86;

pub use backend::{Cpu, covers_window, takes_single};
pub use instructions::InstructionSet;
pub use strips::TILES_ON_STRIPS;
