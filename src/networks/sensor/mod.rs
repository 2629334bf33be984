//! Depth upsampling and completion for real cameras, at any ratio.

mod bounds;
mod legacy;
pub(crate) mod measurement;
pub(super) mod passes;
mod sides;

pub use legacy::network::SensorUpsampler;
