#![doc = include_str!("../README.md")]
#![warn(missing_docs, clippy::undocumented_unsafe_blocks)]
#![deny(unsafe_code)]

mod atomic;
mod bridge;
mod export;
mod tensors;

pub mod io;
pub mod networks;
pub mod train;
