//! The plain filter and its gradients, for which `stream.rs` spends too long transposing.
//!
//! Each row of a tile is folded into one strip for each lane, and vector `j` holds pixel `j` of every strip.
//! Neighbours along a row are then neighbouring vectors, so both running sums are plain additions, and
//! only the images are transposed. The rows go by one at a time.

mod backward;
mod fold;
mod forward;
mod groups;
mod images;
mod moments;
mod sums;

pub use backward::gradients;
pub use forward::filter;
pub use images::{TILES_ON_STRIPS, covers, tiles};
