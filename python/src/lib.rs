//! The layers as PyTorch operators. operators.cpp registers them, and calls `layers.rs` through `bridge.rs`.
#![warn(clippy::undocumented_unsafe_blocks)]
#![deny(unsafe_code)]

mod arguments;
mod bridge;
mod layers;
