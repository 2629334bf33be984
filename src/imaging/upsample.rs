//! Joint upsampling at any ratio.

use super::{Tuning, fill_holes};
use crate::helpers::cast::Cast;
use crate::helpers::extremes::{highest, lowest};
use crate::helpers::resize::{bicubic, bilinear, nearest};
use crate::helpers::shape::{extent, size_ratio, to_batch_of};
use crate::layers::check;
use crate::{Alignment, Result};
use tch::Tensor;

/// The command's `upsample --classic`, which brings `low` to the size of `guide` with no learned part. Both must show the
/// same field of view. Defaults: radius half the size ratio, eps 1e-4.
///
/// # Shapes
/// `low` is `[N, C, h, w]`, `guide` is `[N or 1, G, H, W]`, and the output is `[N, C, H, W]`.
///
/// # Errors
/// If the shapes are not these, or the devices differ.
pub fn upsample(low: &Tensor, guide: &Tensor, tuning: Tuning) -> Result<Tensor> {
    check::image("low", low)?;
    check::companion("guide", guide, low)?;
    let (small, large) = (extent(low), extent(guide));
    let ratio = size_ratio(large, small);
    let filter = tuning.filter_with((ratio / 2.0).round().max(1.0) as usize, 1e-4)?;
    let filtered = filter.forward(guide, &bicubic(low, large)?)?;
    if ratio < 1.5 {
        return Ok(filtered);
    }
    // The filter also blurs where the guide is flat. Adding back what the result no longer explains
    // of the input undoes that.
    let residue = low.f_sub(&bicubic(&filtered, small)?)?;
    Ok(filtered.f_add(&bicubic(&residue, large)?)?)
}

/// Runs a depth `network` of a fixed `scale` at any size ratio, on a grey or RGB photograph, and with holes filled.
pub(super) fn at_scale(
    depth: &Tensor,
    photo: &Tensor,
    scale: usize,
    network: impl Fn(&Tensor, &Tensor) -> Result<Tensor>,
) -> Result<Tensor> {
    check::companion("photo", photo, depth)?;
    check::channels("photo", photo, &[1, 3])?;
    if !(1..=64).contains(&scale) {
        return Err(crate::Error::argument("the scale", scale, "from 1 to 64"));
    }
    let photo = to_batch_of(&photo.cast(depth.kind())?.f_expand([-1, 3, -1, -1], false)?, depth)?;
    let depth = fill_holes(depth, &photo)?;

    let (size, native) = (extent(&photo), extent(&depth).map(|len| len * scale as i64));
    let high = if size == native || scale == 1 {
        network(&depth, &photo)?
    } else {
        let high = network(&depth, &bicubic(&photo, native)?)?;
        if size[0] * size[1] >= 4 * native[0] * native[1] {
            upsample(&high, &photo, Tuning::new())?
        } else {
            bilinear(&high, size, Alignment::HalfPixel)?
        }
    };
    let [least, most] = plausible_range(&depth)?.map(|bound| nearest(&bound, size));
    Ok(high.f_maximum(&least?)?.f_minimum(&most?)?)
}

/// The depths that each low-resolution pixel can hide. A thin object shows as a fraction of its true
/// height, so the bounds are wide where the depth varies. Where it is flat they are tight, which
/// stops an edge from ringing into it.
fn plausible_range(depth: &Tensor) -> Result<[Tensor; 2]> {
    const SLACK: f64 = 4.0;
    let (low, high) = (lowest(depth, 1)?, highest(depth, 1)?);
    let slack = high.f_sub(&low)?.f_mul_scalar(SLACK)?;
    // Nor may a positive distance become zero or less.
    let least = depth.f_amin([2, 3], true)?;
    let floor = least.f_mul_scalar(0.5)?.f_masked_fill(&least.f_lt(0)?, f64::NEG_INFINITY)?;
    Ok([low.f_sub(&slack)?.f_maximum(&floor)?, high.f_add(&slack)?])
}
