//! The changes to an enlarged estimate that a stage chooses from. Nothing here is learned.

use super::pyramid::Pyramid;
use crate::networks::differences::slopes;
use crate::networks::planes::{doubled_blocks, to_blocks};
use tch::Tensor;
use tch_guided_filter::internal::{bilinear, extent, halve, highest, lowest};
use tch_guided_filter::{Alignment, Result, box_mean};

/// The first proposals each move a pixel onto a surface: the highest nearby, the lowest, or the measured one.
pub const SURFACES: i64 = 3;
/// The rest are the fit to the colours, two slopes, and two residues.
pub const CORRECTIONS: i64 = 5;
/// Keeps the mean over no samples at 0.
const TINY: f64 = 1e-4;

/// The proposals for `start`, which is `estimate` at the size of `level`. It and they have the estimate's
/// size, with each 2×2 block as four channels. Small ones are magnified, so that all have about one size.
pub fn proposals(estimate: &Tensor, start: &Tensor, pyramid: &Pyramid, level: usize) -> Result<Vec<Tensor>> {
    let [full, fine, coarse] = [0, level, level + 1].map(|level| &pyramid.levels[level]);
    let targets =
        [highest(estimate, 1)?, lowest(estimate, 1)?, to_blocks(&fine.depth)?, to_blocks(&fine.fit)?];
    let mut changes = targets.iter().map(|target| target.f_sub(start)).collect::<Result<Vec<_>, _>>()?;

    // A slope moves an edge.
    let estimate = estimate.f_detach()?;
    for slope in slopes(&estimate)? {
        changes.push(doubled_blocks(&slope.f_mul_scalar(2.0 / (1 << level) as f64)?)?);
    }

    // What the estimate leaves unexplained, if the camera averages, and if it takes single points.
    let of_averages = coarse.depth.f_sub(&coarse.places.measure(&estimate)?)?.f_mul(&coarse.known)?;
    let misses = full.depth.f_sub(&bilinear(&estimate, extent(&full.depth), Alignment::HalfPixel)?)?;
    let misses = (0..level).try_fold(misses.f_mul(&full.density)?, |misses, _| halve(&misses))?;
    let of_points = box_mean(&misses, 1)?.f_div(&box_mean(&fine.density, 1)?.f_add_scalar(TINY)?)?;
    changes.extend([doubled_blocks(&of_averages.f_mul_scalar(4)?)?, to_blocks(&of_points)?.f_mul_scalar(2)?]);
    Ok(changes)
}
