//! Which side of a clean step each pixel of a full-size map lies on.
//!
//! Such a map must not come back with a soft or a frayed step. So the network's choice is checked
//! against the mean colour of each side.

use tch::Tensor;
use tch_guided_filter::internal::{Cast, Steps, dot};
use tch_guided_filter::{Result, box_mean};

/// Samples form a clean step if none lies in this share of their range.
const CLEAN_GAP: f64 = 0.9;
/// Colour alone tells the sides if its squared difference is this many times their variances, ...
const CLEAR_CONTRAST: f64 = 8.0;
/// ... which count as at least this.
const LEAST_VARIANCE: f64 = 3e-4;
/// A sample with less weight than this is treated as a hole.
const TRUSTED: f64 = 0.5;

/// Moves `high` out of the gap of each step within `radius`. A known pixel changes sides only if the
/// network and its colour both say so. A hole follows its colour where that is clear.
pub fn keep_clean_steps(
    high: &Tensor,
    depth: &Tensor,
    weights: &Tensor,
    photo: &Tensor,
    radius: i64,
) -> Result<Tensor> {
    let steps = Steps::find(depth, &weights.f_eq(0)?, radius, CLEAN_GAP)?;
    let (photo, upper) = (photo.cast(depth.kind())?, steps.upper.cast(depth.kind())?.f_mul(weights)?);
    let (top, top_variance) = colour(&photo, &upper, radius)?;
    let (bottom, bottom_variance) = colour(&photo, &weights.f_sub(&upper)?, radius)?;
    let distance = |a: &Tensor, b: &Tensor| {
        let difference = a.f_sub(b)?;
        dot(&difference, &difference)
    };
    let lean = distance(&photo, &bottom)?.f_sub(&distance(&photo, &top)?)?;
    let spread = top_variance.f_add(&bottom_variance)?.f_add_scalar(LEAST_VARIANCE)?;
    let is_clear = distance(&top, &bottom)?.f_gt_tensor(&spread.f_mul_scalar(CLEAR_CONTRAST)?)?;

    let (chosen, trusted) = (steps.is_upper(high)?, weights.f_gt(TRUSTED)?);
    let is_backed = lean.f_where_self(&chosen, &lean.f_neg()?)?.f_gt(LEAST_VARIANCE)?;
    let doubted = is_backed.f_logical_not()?.f_logical_and(&steps.found)?;
    let moved = chosen.f_logical_xor(&steps.upper)?.f_logical_and(&trusted)?;
    let filled = is_clear.f_logical_and(&trusted.f_logical_not()?)?;
    let high = steps.end(&lean.f_gt(0)?)?.f_where_self(&doubted.f_logical_and(&filled)?, high)?;
    steps.snap(&depth.f_where_self(&doubted.f_logical_and(&moved)?, &high)?)
}

/// The weighted mean colour around each pixel, and its variance.
fn colour(photo: &Tensor, weights: &Tensor, radius: i64) -> Result<(Tensor, Tensor)> {
    let total = box_mean(weights, radius as usize)?.f_clamp_min(1e-6)?;
    let mean =
        |image: &Tensor| Result::<_>::Ok(box_mean(&image.f_mul(weights)?, radius as usize)?.f_div(&total)?);
    let centre = mean(photo)?;
    let variance = mean(&dot(photo, photo)?)?.f_sub(&dot(&centre, &centre)?)?;
    Ok((centre, variance))
}
