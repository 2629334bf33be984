//! The implementations of the filter, behind the one trait in `primitives.rs`.

pub mod fused;
pub mod primitives;
pub mod tensor;
