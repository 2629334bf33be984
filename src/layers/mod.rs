//! The public layers, with their options and the checks on their arguments.

mod arguments;
mod box_filter;
#[allow(missing_docs, reason = "only `internal` shows it")]
pub mod check;
mod coefficients;
mod colours;
mod conv;
mod enlarging;
mod extras;
mod fast;
mod first;
mod grid;
mod guided;
mod guided3d;
mod holes;
mod learned;
pub(crate) mod numbers;
pub(crate) mod pretrained;
mod settings;
mod trainable;
mod upsampler;
mod upsampling;
mod windows;

pub use box_filter::{BoxFilter, box_mean, box_sum};
pub(crate) use coefficients::Coefficients;
pub use coefficients::apply_coefficients;
pub use conv::{ConvGuidedFilter, ConvGuidedFilterConfig};
pub use extras::Extras;
pub use fast::FastGuidedFilter;
pub use grid::UpsampleOptions;
pub use guided::{GuidedFilter, SelfGuided};
pub use guided3d::GuidedFilter3d;
pub use learned::LearnedEps;
pub use pretrained::{guided_argmax, guided_argmax_with, guided_upsample, guided_upsample_with};
pub(crate) use settings::valid_eps;
pub use upsampler::{GuidedUpsampler, GuidedUpsamplerConfig};
