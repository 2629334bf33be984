//! Depth whose samples count for more or less.

use crate::helpers::cast::Cast;
use crate::helpers::resize::{double, halve};
use crate::helpers::shape::{crop, extent};
use crate::layers::check;
use crate::{Result, box_sum};
use tch::Tensor;

/// How many samples a 3×3 window needs before it stops borrowing from the next coarser grid.
const ENOUGH_SAMPLES: f64 = 3.0;
/// The radius, in samples, of the neighbourhood that a confidence is compared with.
const CONFIDENCE_RADIUS: usize = 8;
/// Keeps a division by a sum of weights finite where the sum is 0.
const TINY: f64 = 1e-30;

/// The weight of each sample of `depth`, in [0, 1]. It is 0 where the sample is not finite.
pub fn weights_of(depth: &Tensor, confidence: Option<&Tensor>) -> Result<Tensor> {
    let finite = depth.f_isfinite()?.cast(depth.kind())?;
    let Some(confidence) = confidence else { return Ok(finite) };
    check::weights("confidence", confidence, depth)?;
    relative(&finite.f_mul(&confidence.cast(depth.kind())?)?)
}

/// For methods that take no weights: `depth` with holes where the confidence is 0, and with its
/// doubtful samples drawn towards their neighbours.
pub fn fold_in(depth: &Tensor, confidence: Option<&Tensor>) -> Result<Tensor> {
    if confidence.is_none() {
        return Ok(depth.shallow_clone());
    }
    let weights = weights_of(depth, confidence)?;
    let holes = weights.f_eq(0)?;
    Ok(interpolate_gaps(&depth.f_masked_fill(&holes, 0)?, &weights)?.f_masked_fill(&holes, f64::NAN)?)
}

/// Scales each confidence by what is typical around it, to [0, 1]. A sample then counts for less
/// only where better ones are near.
fn relative(confidence: &Tensor) -> Result<Tensor> {
    let unit = confidence.f_div(&confidence.f_amax([2, 3], true)?.f_clamp_min(TINY)?)?;
    let sum = |map: &Tensor| -> Result<Tensor> { Ok(box_sum(map, CONFIDENCE_RADIUS)?.f_clamp_min(TINY)?) };
    Ok(unit.f_mul(&sum(&unit)?.f_div(&sum(&unit.f_square()?)?)?)?.f_clamp_max(1)?)
}

/// Pull-push interpolation (Gortler et al., 1996): where weight is missing, the depth comes from
/// weighted means on ever coarser grids.
pub fn interpolate_gaps(depth: &Tensor, weights: &Tensor) -> Result<Tensor> {
    let mut grids = vec![Tensor::f_cat(&[&depth.f_mul(weights)?, weights], 1)?];
    while let Some(finest) = grids.last().filter(|grid| extent(grid) != [1, 1]) {
        let [height, width] = extent(finest);
        let even = finest.f_constant_pad_nd([0, width % 2, 0, height % 2])?;
        grids.push(halve(&even)?.f_mul_scalar(4)?);
    }
    let whole = grids[grids.len() - 1].f_chunk(2, 1)?;
    let mut mean = whole[0].f_div(&whole[1].f_clamp_min(TINY)?)?;
    for grid in grids.iter().rev().skip(1) {
        let coarser = crop(&double(&mean)?, [0; 2], extent(grid))?;
        let sums = box_sum(grid, 1)?.f_chunk(2, 1)?;
        let total = sums[1].f_clamp_min(ENOUGH_SAMPLES)?;
        mean = sums[0].f_addcmul(&coarser, &total.f_sub(&sums[1])?)?.f_div(&total)?;
    }
    Ok(mean.f_lerp_tensor(depth, weights)?)
}

/// `image`, with any channels, [interpolated](interpolate_gaps) where the mask `known` is not set.
pub fn fill_gaps(image: &Tensor, known: &Tensor) -> Result<Tensor> {
    let planes = |image: &Tensor| image.f_flatten(0, 1)?.f_unsqueeze(1);
    let weights = known.f_expand_as(image)?.cast(image.kind())?;
    let clean = image.f_masked_fill(&known.f_logical_not()?, 0)?;
    Ok(interpolate_gaps(&planes(&clean)?, &planes(&weights)?)?.f_reshape_as(image)?)
}
