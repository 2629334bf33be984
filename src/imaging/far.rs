//! Backgrounds that lie vastly behind the rest, such as a renderer's far plane or a sky of 1e10 m.
//!
//! Any filter lets a little of a step leak across it, and a little of such a step is kilometres. So the
//! background is drawn near for the work, and put back afterwards.

use crate::Result;
use crate::helpers::cast::{Cast, at_least_single};
use crate::helpers::host::is_needed;
use tch::Tensor;

/// Surfaces lie vastly apart if their depths differ by this factor, with no sample between them.
const VAST: f64 = 16.0;
/// The factor that is left between them for the work.
const NEAR: f64 = 1.5;
/// Fewer samples than this are no surface.
const SURFACE: i64 = 4;
/// The search goes down from the farthest sample, by a gap or by [`VAST`] in each round.
const ROUNDS: usize = 3;

/// A range of depths with no sample in it, for each map.
struct Gap {
    /// Its near end, which is infinite for a map that has no gap.
    front: Tensor,
    /// What the depths behind it were divided by.
    factor: Tensor,
}

/// Runs `upsample` on `depth` with its far backgrounds drawn near. Samples that are not finite, or whose
/// `confidence` is 0, take no part. No pixel of the result lies between a background and the rest.
pub fn with_backgrounds_near(
    depth: &Tensor,
    confidence: Option<&Tensor>,
    upsample: impl FnOnce(&Tensor) -> Result<Tensor>,
) -> Result<Tensor> {
    let mut known = depth.f_detach()?.cast(at_least_single(depth.kind()))?.f_nan_to_num(0.0, 0.0, 0.0)?;
    if let Some(confidence) = confidence {
        known = known.f_masked_fill(&confidence.f_eq(0)?, 0)?;
    }
    let most = |kept: Tensor| known.f_masked_fill(&kept.f_logical_not()?, 0)?.f_amax([2, 3], true);
    let (mut near, mut gaps, mut back) = (depth.shallow_clone(), Vec::new(), known.f_amax([2, 3], true)?);
    for _ in 0..ROUNDS {
        let is_before = known.f_lt_tensor(&back.f_div_scalar(VAST)?)?;
        back = known.f_masked_fill(&is_before, f64::INFINITY)?.f_amin([2, 3], true)?;
        let before = is_before.f_logical_and(&known.f_gt(0)?)?;
        let count = before.cast(known.kind())?.f_sum_dim_intlist([2, 3].as_slice(), true, None)?;
        let front = most(before)?;
        let found = back.f_gt_tensor(&front.f_mul_scalar(VAST)?)?.f_logical_and(&count.f_ge(SURFACE)?)?;
        if is_needed(&found)? {
            let absent = found.f_logical_not()?;
            let factor = back.f_div(&front.f_mul_scalar(NEAR)?)?.f_masked_fill(&absent, 1)?;
            let gap = Gap { front: front.f_masked_fill(&absent, f64::INFINITY)?, factor };
            near = near.f_div(&gap.factor)?.f_where_self(&near.f_gt_tensor(&gap.front)?, &near)?;
            gaps.push(gap);
        }
        back = front.f_where_self(&found, &back)?;
    }
    if gaps.is_empty() {
        return upsample(depth);
    }
    let high =
        gaps.iter().rev().try_fold(upsample(&near.cast(depth.kind())?)?, |high, Gap { front, factor }| {
            let is_behind = high.f_gt_tensor(&front.f_mul_scalar((1.0 + NEAR) / 2.0)?)?;
            let behind = high.f_maximum(&front.f_mul_scalar(NEAR)?)?.f_mul(factor)?;
            behind.f_where_self(&is_behind, &high.f_minimum(front)?)
        })?;
    Ok(high.cast(depth.kind())?)
}
