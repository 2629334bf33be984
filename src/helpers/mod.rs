//! What every floor above the bridge uses. Nothing here is particular to the filter.

pub mod cast;
pub mod convolution;
pub mod extremes;
pub mod finite;
pub mod host;
pub mod norm;
pub mod pattern;
pub mod resize;
pub mod shape;
pub mod storage;
pub mod taps;
pub mod tiles;
