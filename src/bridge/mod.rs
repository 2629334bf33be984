//! The layers' C++, and its safe wrappers. It knows nothing of the filter.
#![allow(unsafe_code)]

mod census;
mod errors;
mod function;
mod host;
mod installation;
mod memory;
mod meta;
mod modes;
mod tensor;
mod views;

pub use census::{Census, census};
pub use errors::{Report, checked, contained};
pub use function::{Function, Gradients, apply};
pub use host::Libtorch;
pub use installation::installation;
pub use memory::release_memory;
pub use meta::{is_meta, move_to_meta};
pub use modes::{
    grad_enabled, is_cpu_inference, is_deterministic, is_portable, is_tracing, on_this_thread, portably,
    set_deterministic,
};
pub use tensor::{convert, is_same, is_strided, minus_product};
pub use views::{Fresh, device, view};
