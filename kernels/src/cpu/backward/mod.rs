//! The backward pass as a program, for `G` guide features and any number of input channels.
//! docs/derivation.md has the formulas and the names.
//!
//! It has the forward pass's shape. The first box filter also takes the moments of the gradient `g`,
//! `solve.rs` fits both `p` and `g`, and `combine.rs` forms the gradients after the second box filter.

mod combine;
mod job;
mod program;
mod solve;
mod state;

pub use job::BackwardJob;
pub use state::Backward;
