//! How the kernels reach the memory of tensors.

mod blocks;
mod lines;
mod plane;
mod runs;

pub use blocks::{Rows, clip};
pub(super) use plane::typed;
pub use plane::{Image, Plane, canvas, volume};
