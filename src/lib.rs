#![cfg_attr(
    any(doc, doctest),
    doc = concat!(
        include_str!("manual/links.md"),
        include_str!(concat!(env!("OUT_DIR"), "/readme-pictures.md")),
        "\n",
        include_str!("../README.md")
    )
)]
#![cfg_attr(not(any(doc, doctest)), doc = "The guided image filter as a layer for `tch`.")]
#![warn(missing_docs, clippy::undocumented_unsafe_blocks)]
#![deny(unsafe_code)]

mod backends;
mod bridge;
mod device;
mod error;
#[allow(missing_docs, reason = "only `internal` shows it")]
mod helpers;
mod layers;
mod ops;
mod options;

#[doc(hidden)]
pub mod diagnostics;
pub mod imaging;
#[doc(hidden)]
pub mod internal;
#[cfg(any(doc, doctest))]
pub mod manual;

pub use bridge::release_memory;
pub use device::{DeviceCheck, DeviceChoice, Runtime};
pub use error::{Error, Result};
pub use helpers::norm::Statistics;
pub use layers::{
    BoxFilter, ConvGuidedFilter, ConvGuidedFilterConfig, Extras, FastGuidedFilter, GuidedFilter,
    GuidedFilter3d, GuidedUpsampler, GuidedUpsamplerConfig, LearnedEps, SelfGuided, UpsampleOptions,
    apply_coefficients, box_mean, box_sum, guided_argmax, guided_argmax_with, guided_upsample,
    guided_upsample_with,
};
pub use options::{Alignment, Backend, Border, Mode, Precision, Route};
/// The `tch` that this crate is built on.
pub use tch;
