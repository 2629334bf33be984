//! Networks built on the layers, their weight files, and export to ONNX and TorchScript.

mod architecture;
mod contrast;
mod depth;
mod differences;
mod exporting;
mod model;
mod operator;
mod parts;
mod planes;
mod pretrained;
mod pytorch;
pub(crate) mod sensor;
pub(crate) mod tensors;
pub(crate) mod weights;

pub use crate::export::export;
pub use architecture::Architecture;
pub use depth::DepthUpsampler;
pub(crate) use model::USUAL_RATIO;
pub use model::{Model, Network};
pub use operator::{DeepGuidedFilter, Variant};
pub use pretrained::Pretrained;
pub use sensor::SensorUpsampler;
