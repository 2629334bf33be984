//! Which network a set of weights belongs to.

use super::{DeepGuidedFilter, Variant};
use serde::{Deserialize, Serialize};
use tch_guided_filter::Statistics;

/// What a weight file needs to say for its network to be rebuilt.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "network", rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Architecture {
    /// A [`DeepGuidedFilter`].
    Operator {
        /// Which parts are learned.
        variant: Variant,
        /// What its norms use.
        #[serde(with = "StatisticsName")]
        statistics: Statistics,
        /// The short side of the low-resolution image that it was trained with.
        low_size: usize,
    },
    /// A [`DepthUpsampler`](super::DepthUpsampler).
    Depth {
        /// 4, 8 or 16.
        scale: usize,
    },
    /// The first [`SensorUpsampler`](super::SensorUpsampler), for weights that were trained with it.
    Sensor,
    /// The [`SensorUpsampler`](super::SensorUpsampler) of `depth-sensor`.
    SensorV2,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Statistics", rename_all = "kebab-case")]
enum StatisticsName {
    PerImage,
    Running,
}

impl Architecture {
    /// A [`DeepGuidedFilter`] with the published settings.
    pub fn operator(variant: Variant) -> Self {
        Self::Operator { variant, statistics: Statistics::PerImage, low_size: DeepGuidedFilter::LOW_SIZE }
    }

    /// Whether it is either [`SensorUpsampler`](super::SensorUpsampler).
    pub fn is_sensor(self) -> bool {
        matches!(self, Self::Sensor | Self::SensorV2)
    }
}
