//! The implementations of the filter, behind the one trait in `primitives.rs`.

#[path = "../../kernels/src/cpu/mod.rs"]
pub mod cpu;
#[path = "../../kernels/src/cuda/mod.rs"]
pub mod cuda;
pub mod primitives;
pub mod tensor;
