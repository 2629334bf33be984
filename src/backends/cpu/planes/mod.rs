//! How the kernels reach the memory of tensors.

mod blocks;
mod lines;
mod plane;

pub use blocks::{Rows, clip};
pub(super) use plane::typed;
pub use plane::{Image, Plane, canvas, volume};
