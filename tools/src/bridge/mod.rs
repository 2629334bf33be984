//! The C++ that traces modules and joins processes, and its safe wrappers.
#![allow(unsafe_code)]

pub mod graph;
pub mod group;
mod trace;

pub use trace::{as_traced, trace};
