//! All of the C++, and its safe wrappers. It knows nothing of the filter.
#![allow(unsafe_code)]

mod census;
mod errors;
mod function;
#[cfg(feature = "networks")]
pub mod graph;
#[cfg(feature = "train")]
pub mod group;
mod host;
mod installation;
mod memory;
mod meta;
mod modes;
mod tensor;
#[cfg(feature = "networks")]
mod trace;
mod views;

pub use census::{Census, census};
pub use function::{Function, Gradients, apply};
pub use host::Libtorch;
pub use installation::installation;
pub use memory::release_memory;
pub use meta::{is_meta, move_to_meta};
#[cfg(feature = "networks")]
pub use modes::portably;
pub use modes::{
    grad_enabled, is_cpu_inference, is_deterministic, is_portable, is_tracing, on_this_thread,
    set_deterministic,
};
pub use tensor::{convert, is_same, is_strided, minus_product};
#[cfg(feature = "networks")]
pub use trace::{as_traced, trace};
pub use views::{Fresh, device, view};
