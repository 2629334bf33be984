//! The pretrained upsampler, tile by tile.
//!
//! A tile computes its own part of the guide, and then takes the channels down through it, a row of cells at a time.
//! The image and the map are mirrored at their edges, so no step has a case for an edge.
//!
//! Every step works on rows of vectors, whose neighbours are the vectors beside them. The lanes follow the memory. If
//! a pixel's channels lie side by side, they are the lanes. Otherwise, and always for the guide, a row is *folded*: it
//! is cut into one strip for each lane.

mod backward;
mod fit;
mod forward;
mod guide;
mod guide_backward;
mod holes;
mod lines;
mod lines_backward;
mod network;
mod patches;
mod resampling;
mod rows;
mod standards;
mod tiles;
mod vectors;

pub use backward::Reduced;
pub use forward::Enlarged;
