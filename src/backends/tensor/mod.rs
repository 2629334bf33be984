//! The tensor backend: the filter in libtorch ops, for any device. `filter.rs` is the place to start.
//!
//! Nothing here reads a value back from a GPU, and every new tensor comes from a `*_like`
//! factory, so that it lands on the input's device, in a trace too. Every op is differentiable.

mod algebra;
mod backend;
mod backward;
mod boxes;
mod filter;
mod line;
mod means;
mod merged;
mod rounding;
mod screen;
mod solve;
mod upsample;

pub use backend::TensorOps;
