//! Writing a network in a format that other programs run. Both formats start from a trace.

mod deprecated;
mod format;
mod onnx;
mod probe;
mod torchscript;

#[allow(deprecated)]
pub use deprecated::{export_onnx, export_onnx_named, export_torchscript};
pub use format::{Format, export};
