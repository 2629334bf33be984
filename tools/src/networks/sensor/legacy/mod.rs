//! The first sensor network, [`Architecture::Sensor`](crate::networks::Architecture::Sensor).
//!
//! It is here only so that saved weights and checkpoints load, give the same results and resume.
//! Nothing in this folder may change what it computes.

mod feedback;
pub mod network;
mod pyramid;
mod stage;
