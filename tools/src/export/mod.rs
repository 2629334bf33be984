//! Writing a network in a format that other programs run. Both formats start from a trace.

mod format;
mod onnx;
mod probe;
mod torchscript;

pub use format::{Format, export};
