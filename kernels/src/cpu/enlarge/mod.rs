//! The pretrained upsampler, tile by tile.
//!
//! The guide is cheap, so it is computed again wherever it is needed, with neighbouring pixels in a vector's lanes. From
//! the fit on, the lanes are channels, and all that depends on the guide alone is one number for all of them. Only the
//! guide's cell means are ever held whole.

mod backward;
mod forward;
mod guide;
mod guide_backward;
mod lines;
mod lines_backward;
mod rows;
mod tiles;
mod vectors;
mod windows;

pub use backward::Reduced;
pub use forward::Enlarged;
