//! The depths that a camera's samples allow.
//!
//! A thin object that a camera blurs shows as a fraction of its height, so the result must be free to
//! go beyond the samples. But a blurring camera also leaves samples between surfaces. Where there are
//! none, the samples are the surfaces, and anything beyond them is ringing.

use super::measurement::Measurement;
use super::sides::keep_clean_steps;
use tch::Tensor;
use tch_guided_filter::internal::{Cast, extent, highest, in_tiles, is_needed, lowest, nearest, size_ratio};
use tch_guided_filter::{Result, box_mean};

/// How far, in output pixels, a sample may lie from the place that it shows.
const REACH: f64 = 8.0;
/// The reach in a map that is not enlarged.
const FULL_SIZE_REACH: i64 = 14;
/// A hole looks this many times as far, to see the surface on its other side too.
const HOLE_REACH: i64 = 3;
/// How far the result may go beyond the samples, in multiples of how far one lies between others.
const SLACK: f64 = 5.0;
/// A sample this near to an end of its neighbours' range is on a slope or noisy, and not between surfaces.
const ON_A_SURFACE: f64 = 0.07;
/// Samples are dense where at least this share is known.
const DENSE: f64 = 0.25;

/// Clamps `high`, which is in the units of `measurement.depth`.
pub fn confine(high: Tensor, measurement: &Measurement, photo: &Tensor) -> Result<Tensor> {
    let (Measurement { depth, weights, .. }, size) = (measurement, extent(&high));
    let high = if size == extent(depth) {
        in_tiles([depth, weights, photo, &high], |[depth, weights, photo, high]| {
            let holes = weights.f_eq(0)?;
            let windows = Window::near_and_far(&holes, &depth, FULL_SIZE_REACH)?;
            let [near, far] = windows.each_ref().map(|Window { radius, is_open }| {
                if !is_needed(&is_open.f_logical_not()?)? {
                    return Ok(high.shallow_clone());
                }
                Result::<_>::Ok(
                    high.f_where_self(is_open, &keep_clean_steps(&high, &depth, &weights, &photo, *radius)?)?,
                )
            });
            clamp(&far?.f_where_self(&holes, &near?)?, &depth, &holes, &windows)
        })?
    } else {
        let (holes, radius) =
            (weights.f_eq(0)?, (REACH / size_ratio(size, extent(depth))).ceil().max(2.0) as i64);
        clamp(&high, depth, &holes, &Window::near_and_far(&holes, depth, radius)?)?
    };
    Ok(high.f_maximum(&measurement.floor()?)?)
}

fn clamp(high: &Tensor, depth: &Tensor, holes: &Tensor, [near, far]: &[Window; 2]) -> Result<Tensor> {
    let (near, far) = (limits(depth, holes, near)?, limits(depth, holes, far)?);
    let limit = |end: usize| nearest(&far[end].f_where_self(holes, &near[end])?, extent(high));
    Ok(high.f_maximum(&limit(0)?)?.f_minimum(&limit(1)?)?)
}

/// The samples that a pixel looks at.
struct Window {
    radius: i64,
    /// Among sparse samples, or in a large hole, any surface of the scene may hide.
    is_open: Tensor,
}

impl Window {
    /// Those of a known pixel and of a hole.
    fn near_and_far(holes: &Tensor, depth: &Tensor, radius: i64) -> Result<[Self; 2]> {
        let holes = holes.cast(depth.kind())?;
        let window = |radius| {
            Result::<_>::Ok(Self { radius, is_open: box_mean(&holes, radius as usize)?.f_gt(1.0 - DENSE)? })
        };
        Ok([window(radius)?, window(HOLE_REACH * radius)?])
    }
}

/// The least and the most that the samples in a window allow.
fn limits(depth: &Tensor, holes: &Tensor, &Window { radius, ref is_open }: &Window) -> Result<[Tensor; 2]> {
    // Known depth is in [0, 1], so these stand-ins for a hole never win.
    let (least, most) = (lowest(&depth.f_masked_fill(holes, 1)?, radius)?, highest(depth, radius)?);
    let between = depth.f_sub(&least)?.f_minimum(&most.f_sub(depth)?)?.f_masked_fill_(holes, 0)?;
    let allowance = most.f_sub(&least)?.f_clamp_min_(0)?.f_mul_scalar_(ON_A_SURFACE)?;
    let slack = highest(&between, radius)?.f_sub(&allowance)?.f_clamp_min_(0)?.f_mul_scalar_(SLACK)?;
    Ok([least.f_masked_fill(is_open, 0)?.f_sub_(&slack)?, most.f_masked_fill(is_open, 1)?.f_add_(&slack)?])
}
