//! How the kernels reach the memory of views.
//!
//! A [`Plane`] is read and a [`PlaneMut`] is written, and both only through the functions of `access.rs`.

mod access;
mod blocks;
mod lines;
mod plane;
mod runs;

pub use blocks::{Rows, clip};
pub(super) use plane::typed;
pub use plane::{Plane, PlaneMut};
