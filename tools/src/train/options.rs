//! The settings of a training run.

use crate::networks::Architecture;
use serde::{Deserialize, Serialize};
use tch_guided_filter::{Error, Result};

/// The rate rises over this many steps, and falls over this share of the run.
pub(super) const WARM_UP_STEPS: u64 = 100;
const FALLING_SHARE: f64 = 0.6;

/// The settings of a training run. Start from [`Options::new`], and change fields.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Options {
    /// The network to train.
    pub architecture: Architecture,
    /// The length of the run. Default: 10,000.
    pub steps: u64,
    /// Samples in a step. Default: 8 for depth, 6 for a sensor model, 4 for an operator.
    pub batch_size: usize,
    /// The side of a sample. Default: 64, 96 or 128 for depth by its scale, 128 for a sensor model, 256 for an operator.
    pub crop: usize,
    /// The peak rate. It rises over 100 steps, and falls to zero over the last 60%. Default: 3e-3
    /// for depth, 1e-3 for an operator.
    pub learning_rate: f64,
    /// The largest norm of the gradient. Default: 1.
    pub clip: f64,
    /// Decides the first weights, the split and every sample. Default: 0.
    pub seed: u64,
    /// The share of the pairs that is held out, and at least one. Default: 0.1.
    pub validation_share: f64,
    /// Steps between validations, each of which also saves. Default: 250.
    pub validate_every: u64,
    /// The share of depth samples that are shrunk without antialiasing, by averaging or by point
    /// sampling, as real sensors do. It acts in steps of 0.04. Default: 0.36.
    pub aliased_share: f64,
    /// Whether an operator is trained through its filter, or at low resolution alone. Default: true.
    pub end_to_end: bool,
    /// Whether a sensor model's convolutions are trained in bfloat16, which is faster on recent
    /// processors and GPUs. The weights stay in f32. Default: false.
    #[serde(default)]
    pub bfloat16: bool,
}

impl Options {
    /// The defaults for `architecture`.
    pub fn new(architecture: Architecture) -> Self {
        let (batch_size, crop, learning_rate) = match architecture {
            Architecture::Depth { scale } => (8, 32 * scale.clamp(4, 16).ilog2() as usize, 3e-3),
            Architecture::Sensor | Architecture::SensorV2 => (6, 128, 3e-3),
            Architecture::Operator { .. } => (4, 256, 1e-3),
        };
        Self {
            architecture,
            steps: 10_000,
            batch_size,
            crop,
            learning_rate,
            clip: 1.0,
            seed: 0,
            validation_share: 0.1,
            validate_every: 250,
            aliased_share: 0.36,
            end_to_end: true,
            bfloat16: false,
        }
    }

    /// Whether the targets are depth maps.
    pub(super) fn is_depth(&self) -> bool {
        !matches!(self.architecture, Architecture::Operator { .. })
    }

    /// The scale of a depth model that has one, and 1 for the others.
    pub(super) fn scale(&self) -> usize {
        if let Architecture::Depth { scale } = self.architecture { scale } else { 1 }
    }

    pub(super) fn check(&self) -> Result<()> {
        let require = |valid: bool, name, given: &dyn std::fmt::Display, needed: &str| {
            if valid { Ok(()) } else { Err(Error::argument(name, given, needed)) }
        };
        let (scale, positive) = (self.scale(), |value: f64| value > 0.0 && value.is_finite());
        require(self.steps > 0, "the number of steps", &self.steps, "at least 1")?;
        require(
            (1..=65536).contains(&self.batch_size),
            "the batch size",
            &self.batch_size,
            "from 1 to 65536",
        )?;
        require(
            (16..=4096).contains(&self.crop) && self.crop.is_multiple_of(scale),
            "the crop",
            &self.crop,
            &format!("a multiple of {scale} from 16 to 4096"),
        )?;
        require(
            positive(self.learning_rate),
            "the learning rate",
            &self.learning_rate,
            "positive and finite",
        )?;
        require(positive(self.clip), "the gradient clip", &self.clip, "positive and finite")?;
        require(
            (0.0..1.0).contains(&self.validation_share),
            "the validation share",
            &self.validation_share,
            "at least 0 and under 1",
        )?;
        require(
            (0.0..=1.0).contains(&self.aliased_share),
            "the aliased share",
            &self.aliased_share,
            "from 0 to 1",
        )?;
        let sensor = self.architecture.is_sensor();
        require(sensor || !self.bfloat16, "bfloat16", &"on", "off, except for a sensor model")?;
        require(self.validate_every > 0, "the validation interval", &self.validate_every, "at least 1")
    }

    /// The rate for the update that follows `step` finished ones.
    pub(super) fn rate(&self, step: u64) -> f64 {
        let (rising, falling) = (
            (step + 1) as f64 / WARM_UP_STEPS as f64,
            (self.steps - step) as f64 / (FALLING_SHARE * self.steps as f64),
        );
        self.learning_rate * rising.min(falling).min(1.0)
    }

    /// The first setting that differs from `saved` in a way that would change the samples or updates.
    pub(super) fn conflict(&self, saved: &Self) -> Option<String> {
        let own = serde_json::to_value(Self {
            steps: saved.steps,
            validate_every: saved.validate_every,
            learning_rate: saved.learning_rate,
            ..self.clone()
        })
        .ok()?;
        let saved = serde_json::to_value(saved).ok()?;
        let (name, value) = saved.as_object()?.iter().find(|(name, value)| own[name] != **value)?;
        Some(format!("{name} {value}, not {}", own[name]))
    }
}
