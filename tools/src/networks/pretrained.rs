//! The models that ship inside the crate. models/README.md has their data and scores.

use super::Model;
use super::weights::Weights;
use std::path::Path;
use tch::Device;
use tch_guided_filter::Result;

/// A model that is embedded in the crate.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Pretrained {
    /// Depth upsampling by 4.
    DepthX4,
    /// Depth upsampling by 8.
    DepthX8,
    /// Depth upsampling by 16.
    DepthX16,
    /// An operator that imitates [`enhance`](tch_guided_filter::imaging::enhance) with an amount of 3.
    Enhance,
    /// Depth from real cameras, at any ratio and with holes. The `upsample` command uses this one.
    DepthSensor,
}

impl Pretrained {
    /// Every embedded model.
    pub const ALL: &[Self] =
        &[Self::DepthX4, Self::DepthX8, Self::DepthX16, Self::Enhance, Self::DepthSensor];

    /// The name that the command line knows it by, such as `depth-x8`.
    pub fn name(self) -> &'static str {
        self.file().0
    }

    /// Builds the model on `device`.
    ///
    /// # Errors
    /// If libtorch fails.
    pub fn load(self, device: Device) -> Result<Model> {
        let (name, bytes) = self.file();
        Model::from_weights(Weights::parse(bytes, Path::new(name))?, Path::new(name), device)
    }

    fn file(self) -> (&'static str, &'static [u8]) {
        macro_rules! embed {
            ($name:literal) => {
                ($name, include_bytes!(concat!("../../models/", $name, ".safetensors")))
            };
        }
        match self {
            Self::DepthX4 => embed!("depth-x4"),
            Self::DepthX8 => embed!("depth-x8"),
            Self::DepthX16 => embed!("depth-x16"),
            Self::Enhance => embed!("enhance"),
            Self::DepthSensor => embed!("depth-sensor"),
        }
    }
}
