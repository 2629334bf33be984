//! The filter's classic applications, on batches of `[N, C, H, W]` images in [0, 1].
//!
//! All run on any device, and all but [`upsample_labels`] and [`coloured`] are differentiable. Radii follow the image's size.
//!
//! ```
//! use tch::Tensor;
//! use tch_guided_filter::imaging::{Tuning, enhance};
//!
//! // Faint ripples on a grey wall are tripled.
//! let ripples = (Tensor::arange(64, tch::kind::FLOAT_CPU) * std::f64::consts::PI).cos().view([1, 1, 1, 64]) * 0.001;
//! let bold = enhance(&(ripples + 0.5), 3.0, Tuning::new().with_radius(16))?;
//! approx::assert_abs_diff_eq!(bold.double_value(&[0, 0, 0, 32]), 0.503, epsilon = 1e-4);
//! # Ok::<(), tch_guided_filter::Error>(())
//! ```

mod colorize;
pub(crate) mod colour;
pub(crate) mod confidence;
mod dehaze;
mod depth;
mod far;
mod feather;
mod filtering;
pub(crate) mod foreground;
mod haze;
mod holes;
mod labels;
mod ramp;
mod reach;
pub(crate) mod steps;
mod surfaces;
mod tonemap;
mod tuned;
mod tuning;
pub(crate) mod upsample;

pub use colorize::{colorize, coloured};
pub use colour::{linear_to_srgb, srgb_to_linear};
pub use dehaze::{Dehazed, Haze, dehaze, dehaze_with};
pub use depth::{DepthOptions, upsample_depth_by, upsample_depth_classic};
pub use feather::feather;
pub use filtering::{denoise, enhance, smooth};
pub use foreground::estimate_foreground;
pub use holes::fill_holes;
pub use labels::upsample_labels;
pub use tonemap::tonemap;
pub use tuning::Tuning;
