//! The public layers: their options, validation and choice of backend.

mod box_filter;
pub(crate) mod check;
mod extras;
mod fast;
mod fit;
mod guided;
mod ops;
mod plan;

pub use box_filter::{BoxFilter, box_mean, box_sum};
pub use extras::Extras;
pub use fast::FastGuidedFilter;
pub use guided::{GuidedFilter, SelfGuided};
