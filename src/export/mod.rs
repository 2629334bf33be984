//! Writing a network in a format that other programs run. Both formats start from a trace.

mod onnx;
mod probe;
mod torchscript;

pub use onnx::{export_onnx, export_onnx_named};
pub use torchscript::export_torchscript;
