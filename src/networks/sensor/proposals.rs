//! The changes to an enlarged estimate that a stage chooses from. Nothing here is learned.

use super::differences::slopes;
use super::pyramid::Pyramid;
use crate::helpers::resize::{bilinear, double};
use crate::helpers::shape::extent;
use crate::{Alignment, Result, box_mean};
use tch::Tensor;

/// The first proposals each move a pixel onto a surface: the highest nearby, the lowest, or the measured one.
pub const SURFACES: i64 = 3;
/// The rest are the fit to the colours, two slopes, and two residues.
pub const CORRECTIONS: i64 = 5;
/// Keeps the mean over no samples at 0.
const TINY: f64 = 1e-4;

/// The proposals for `enlarged`, which is `estimate` at the size of `level`. They have the estimate's size,
/// with each 2×2 block as four channels. Small ones are magnified, so that all have about one size.
pub fn proposals(
    estimate: &Tensor,
    enlarged: &Tensor,
    pyramid: &Pyramid,
    level: usize,
) -> Result<Vec<Tensor>> {
    let [full, fine, coarse] = [0, level, level + 1].map(|level| &pyramid.levels[level]);
    let blocks = |image: &Tensor| image.f_pixel_unshuffle(2);
    let (start, padded) = (blocks(enlarged)?, estimate.f_replication_pad2d([1; 4])?);
    let highest = |depth: &Tensor| depth.f_max_pool2d([3; 2], [1; 2], [0; 2], [1; 2], false);
    let targets =
        [highest(&padded)?, highest(&padded.f_neg()?)?.f_neg()?, blocks(&fine.depth)?, blocks(&fine.fit)?];
    let mut changes = targets.iter().map(|target| target.f_sub(&start)).collect::<Result<Vec<_>, _>>()?;

    // A slope moves an edge.
    let estimate = estimate.f_detach()?;
    for slope in slopes(&estimate)? {
        changes.push(blocks(&double(&slope.f_mul_scalar(2.0 / (1 << level) as f64)?)?)?);
    }

    // What the estimate leaves unexplained, if the camera averages, and if it takes single points.
    let of_averages = coarse.depth.f_sub(&coarse.places.measure(&estimate)?)?.f_mul(&coarse.known)?;
    let misses = full.depth.f_sub(&bilinear(&estimate, extent(&full.depth), Alignment::HalfPixel)?)?;
    let cell = [1 << level; 2];
    let misses = misses.f_mul(&full.density)?.f_avg_pool2d(cell, cell, [0; 2], false, true, None)?;
    let of_points = box_mean(&misses, 1)?.f_div(&box_mean(&fine.density, 1)?.f_add_scalar(TINY)?)?;
    changes.extend([blocks(&double(&of_averages.f_mul_scalar(4)?)?)?, blocks(&of_points.f_mul_scalar(2)?)?]);
    Ok(changes)
}
