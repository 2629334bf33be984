//! The guided image filter as a differentiable layer for `tch`.
#![warn(missing_docs)]
#![deny(unsafe_code)]

mod autograd;
mod device;
mod error;
mod fused;
mod layers;
mod options;
mod tensor;

pub use device::{DeviceChoice, Runtime};
pub use error::{Error, Result};
pub use fused::InstructionSet;
pub use layers::*;
pub use options::{Alignment, Backend, Border, Mode, Precision, Route};
/// The `tch` that this crate is built on.
pub use tch;

/// Tools for this project's own tests and benchmarks. Not part of the stable API.
#[doc(hidden)]
pub mod diagnostics {
    pub use crate::autograd::{Census, census, is_meta, to_meta};
}
