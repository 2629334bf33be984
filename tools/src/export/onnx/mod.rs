//! ONNX export: the ops of a trace, translated one by one.

mod builder;
mod call;
mod elementwise;
mod file;
mod layers;
mod movement;
mod proto;
mod reductions;
mod resizing;

pub use file::write;
