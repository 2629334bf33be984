//! All of the C++, and its safe wrappers. It knows nothing of the filter.
#![allow(unsafe_code)]

mod census;
mod errors;
mod function;
#[cfg(feature = "networks")]
pub mod graph;
#[cfg(feature = "train")]
pub mod group;
pub mod heap;
mod installation;
mod memory;
mod meta;
mod modes;
mod stream;
mod tensor;
mod threads;
#[cfg(feature = "networks")]
mod trace;

pub use census::{Census, census};
pub use errors::contained;
pub use function::{Function, Gradients, apply};
pub use installation::installation;
pub use memory::{empty, release_memory};
pub use meta::{is_meta, move_to_meta};
pub use modes::{
    Manner, grad_enabled, is_cpu_inference, is_deterministic, is_portable, is_tracing, set_deterministic,
};
pub use stream::current_cuda_stream;
pub use tensor::{convert, is_same, is_strided, minus_product};
pub use threads::{parallel_for, parallel_map};
#[cfg(feature = "networks")]
pub use trace::{as_traced, trace};
