//! From a rough mask to an alpha matte (He, Sun and Tang, section 5).
//!
//! The filter alone finds fur, but it also fades things that are smaller than its window, and lets
//! texture leak across a hard edge. So the mask is believed wherever the colours do not contradict it.

use super::Tuning;
use super::ramp::ramp;
use crate::helpers::extremes::{highest, lowest};
use crate::helpers::resize::{area, bilinear};
use crate::helpers::shape::{extent, size_ratio};
use crate::layers::check;
use crate::{Alignment, Result, box_mean};
use tch::Tensor;

// Each pair is the range over which one matte fades into another.
/// A thing is large if it fills this share of some window.
const LARGE: [f64; 2] = [0.4, 0.6];
/// Colours explain a mask well, or somewhat, if they account for this share of its edge.
const WELL_EXPLAINED: [f64; 2] = [0.6, 0.9];
const SOMEWHAT_EXPLAINED: [f64; 2] = [0.2, 0.4];
/// An edge is soft if colour leaves it this share of the width that it has in the enlarged mask.
const SOFT: [f64; 2] = [0.55, 0.75];
/// Keeps a ratio at 1 where the mask is flat.
const TINY: f64 = 1e-6;

/// Turns a rough `[N, 1, h, w]` mask into an alpha matte that has the size of `photo` and follows its
/// edges. Defaults: radius 1/50 of the short side or two pixels of the mask, whichever is more, and eps 1e-4.
///
/// Small things keep their opacity. Along a hard edge, the grey pixels of a small mask are taken for how much
/// of each is covered.
///
/// # Errors
/// As [`smooth`](super::smooth), and if the mask has several channels.
pub fn feather(mask: &Tensor, photo: &Tensor, tuning: Tuning) -> Result<Tensor> {
    check::channels("mask", mask, &[1])?;
    check::companion("guide", photo, mask)?;
    let (size, ratio) = (extent(photo), size_ratio(extent(photo), extent(mask)));
    let radius = (size[0].min(size[1]) as f64 / 50.0).max(2.0 * ratio);
    let filter = tuning.filter_with(radius.round() as usize, 1e-4)?;
    let radius = filter.radius.min(size[0].max(size[1]) as usize);
    let enlarge = |small: &Tensor| bilinear(small, size, Alignment::HalfPixel);
    let blur = |image: &Tensor| box_mean(&box_mean(image, radius)?, radius);
    let share = |part: Tensor, whole: Tensor| {
        Result::<_>::Ok(blur(&part)?.f_add_scalar(TINY)?.f_div(&blur(&whole)?.f_add_scalar(TINY)?)?)
    };

    let rough = if extent(mask) == size { mask.shallow_clone() } else { enlarge(mask)? };
    let filtered = filter.forward(photo, &rough)?.f_clamp(0, 1)?;
    let rough = rough.f_clamp(0, 1)?;
    let explained = share(filtered.f_sub(&rough)?.f_square()?, blur(&rough)?.f_sub(&rough)?.f_square()?)?
        .f_rsub_scalar(1)?;
    // The smaller of the two sides counts, so that narrow gaps stay open too.
    let (mean, reach) = (box_mean(&rough, radius)?, radius as i64);
    let fills = highest(&mean, reach)?.f_minimum(&lowest(&mean, reach)?.f_rsub_scalar(1)?)?;
    let matte = rough
        .f_lerp_tensor(&filtered, &ramp(&fills, LARGE)?.f_maximum(&ramp(&explained, WELL_EXPLAINED)?)?)?;
    if ratio < 1.5 {
        return Ok(matte);
    }

    let (mask, mut covering) = (mask.f_clamp(0, 1)?, matte.shallow_clone());
    for _ in 0..2 {
        covering =
            covering.f_add(&enlarge(&mask.f_sub(&area(&covering, extent(&mask))?)?)?)?.f_clamp(0, 1)?;
    }
    let greyness = |image: &Tensor| image.f_mul(&image.f_rsub_scalar(1)?);
    let has_greys = enlarge(&highest(&greyness(&mask)?, 3)?.f_mul_scalar(16)?.f_clamp_max(1)?)?;
    let is_soft = ramp(&share(greyness(&covering)?, greyness(&rough)?)?, SOFT)?;
    let is_hard = is_soft.f_mul(&ramp(&explained, SOMEWHAT_EXPLAINED)?)?.f_rsub_scalar(1)?;
    Ok(matte.f_lerp_tensor(&covering, &has_greys.f_mul(&is_hard)?)?)
}
