//! What `tch-guided-filter-tools` shares with the layers. It is no part of the API, and that crate asks for this one's
//! exact version.

pub use crate::bridge::{Report, checked, contained, is_cpu_inference, is_same, portably};
pub use crate::helpers::cast::{Cast, at_least_single};
pub use crate::helpers::convolution::{Conv, channels_last};
pub use crate::helpers::extremes::{highest, lowest};
pub use crate::helpers::finite::{clean, zeroed};
pub use crate::helpers::host::{any, is_needed, on_host};
pub use crate::helpers::norm::AdaptiveNorm;
pub use crate::helpers::resize::{area, bicubic, bilinear, double, halve, nearest};
pub use crate::helpers::shape::{along, corner, crop, dot, extent, join, size_ratio, to_batch_of};
pub use crate::helpers::tiles::in_tiles;
pub use crate::imaging::colour::{LUMA, luminance};
pub use crate::imaging::confidence::{fill_gaps, interpolate_gaps, weights_of};
pub use crate::imaging::foreground::FAINTEST;
pub use crate::imaging::steps::Steps;
pub use crate::imaging::upsample::upsample;
pub use crate::layers::check;
