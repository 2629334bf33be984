//! What real depth cameras make of a scene. Each sample draws a camera of its own, with any few of
//! the flaws, so that the network must read them from the picture.

pub mod fields;
mod gaps;
mod optics;
mod scanner;
mod shot;
pub mod truth;

pub use shot::Shot;
