//! Depth upsampling and completion for real cameras, at any ratio.

mod antialias;
mod bounds;
mod consistency;
mod legacy;
pub(crate) mod measurement;
mod network;
pub(super) mod passes;
mod places;
mod points;
mod proposals;
mod pyramid;
mod registration;
mod sides;
mod stage;
mod upsampler;

pub use upsampler::SensorUpsampler;
