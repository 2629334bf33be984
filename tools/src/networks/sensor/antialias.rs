//! The slight blur of an enlarged result.

use tch::Tensor;
use tch_guided_filter::Result;
use tch_guided_filter::internal::extent;

/// A neighbour's share in a Gaussian blur whose σ is half a pixel.
const NEIGHBOUR_SHARE: f64 = 0.107;

/// The network draws edges to a whole pixel, and a photograph does not place them that well.
pub fn antialias(depth: Tensor) -> Result<Tensor> {
    let size = extent(&depth);
    (2..).zip(size).try_fold(depth.f_replication_pad2d([1; 4])?, |padded, (dim, len)| {
        let [before, own, after] = [0, 1, 2].map(|start| padded.f_narrow(dim, start, len));
        Ok(own?.f_lerp(&before?.f_lerp(&after?, 0.5)?, 2.0 * NEIGHBOUR_SHARE)?)
    })
}
