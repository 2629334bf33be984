//! A camera's samples, laid out on the pixels of the photograph.

use tch::{Kind, Tensor};
use tch_guided_filter::Result;
use tch_guided_filter::internal::{
    Cast, at_least_single, bicubic, corner, extent, interpolate_gaps, nearest, weights_of,
};

/// A depth map scaled to [0, 1], and the weight of each of its samples.
pub struct Measurement {
    /// 0 where the weight is 0.
    pub depth: Tensor,
    pub weights: Tensor,
    least: Tensor,
    range: Tensor,
    kind: Kind,
}

impl Measurement {
    pub fn new(depth: &Tensor, confidence: Option<&Tensor>) -> Result<Self> {
        let wide = depth.cast(at_least_single(depth.kind()))?;
        let weights = weights_of(&wide, confidence)?;
        let holes = weights.f_eq(0)?;
        let least = wide.f_masked_fill(&holes, f64::INFINITY)?.f_amin([2, 3], true)?;
        let raised = wide.f_sub(&least)?.f_masked_fill(&holes, 0)?;
        let range = raised.f_amax([2, 3], true)?;
        let unit = raised.f_div(&range.f_masked_fill(&range.f_eq(0)?, 1)?)?;
        // A map of holes alone has no least value.
        let least = least.f_masked_fill(&least.f_isinf()?, f64::NAN)?;
        Ok(Self { depth: unit, weights, least, range, kind: depth.kind() })
    }

    /// See [`lay_out`].
    pub fn lay_out(&self, size: [i64; 2]) -> Result<Tensor> {
        lay_out(&self.depth, &self.weights, size)
    }

    /// The scaled depth under which no result may go: a positive distance must stay positive.
    pub fn floor(&self) -> Result<Tensor> {
        let half_way_to_zero =
            self.least.f_div(&self.range)?.f_mul_scalar(-0.5)?.f_nan_to_num(0.0, None, None)?;
        Ok(half_way_to_zero.f_masked_fill(&self.least.f_lt(0)?, f64::NEG_INFINITY)?)
    }

    /// Undoes the scaling.
    pub fn to_units(&self, depth: &Tensor) -> Result<Tensor> {
        Ok(self.least.f_addcmul(depth, &self.range)?.cast(self.kind)?)
    }
}

/// Five planes of `size`, from finite `depth` and `weights` in [0, 1], both `[N, 1, h, w]`:
///
/// 1. The depth, interpolated without regard to the photograph.
/// 2. The weight of the nearest sample.
/// 3. Each sample's weight, on the pixels where it was taken. This looks the same for a small map
///    as for sparse points, so one network serves both.
/// 4. and 5. The row and the column of the samples that each pixel lies at, as fractions.
pub fn lay_out(depth: &Tensor, weights: &Tensor, size: [i64; 2]) -> Result<Tensor> {
    Ok(Tensor::f_cat(&lay_out_apart(depth, weights, size)?, 1)?)
}

/// Those planes one by one, of which the last two take no memory.
pub fn lay_out_apart(depth: &Tensor, weights: &Tensor, size: [i64; 2]) -> Result<[Tensor; 5]> {
    let smooth = bicubic(&interpolate_gaps(depth, weights)?, size)?;
    let [rows, columns] = [2, 3].map(|dim| places(&smooth, dim, depth.size()[dim as usize]));
    let [(rows, near_row), (columns, near_column)] = [rows?, columns?];
    let (mut known, mut samples) = (weights.shallow_clone(), weights.shallow_clone());
    if size != extent(weights) {
        known = nearest(weights, size)?;
        samples = known.f_mul(&near_row)?.f_mul(&near_column)?;
    }
    let (rows, columns) = (rows.f_expand_as(&smooth)?, columns.f_expand_as(&smooth)?);
    Ok([smooth, known, samples, rows, columns])
}

/// Along `dim` of `image`: each pixel's place among `count` evenly spaced samples, and a tent of unit
/// area at each of those.
pub(super) fn places(image: &Tensor, dim: i64, count: i64) -> Result<(Tensor, Tensor)> {
    let spacing = image.size()[dim as usize] as f64 / count as f64;
    let centres = corner(image, Some(dim))?.f_ones_like()?.f_cumsum(dim, image.kind())?.f_sub_scalar(0.5)?;
    let places = centres.f_div_scalar(spacing)?.f_sub_scalar(0.5)?;
    let tents =
        places.f_sub(&places.f_round()?)?.f_abs()?.f_mul_scalar(-spacing)?.f_add_scalar(1)?.f_clamp_min(0)?;
    Ok((places, tents))
}
