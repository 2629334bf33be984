//! What a picture tells of its haze: the light, the dark channel, and where the sky is.

use super::ramp::ramp;
use crate::helpers::extremes::{highest, lowest};
use crate::helpers::resize::{bicubic, bilinear};
use crate::helpers::shape::extent;
use crate::{Alignment, Result, box_mean};
use tch::Tensor;

/// The light is the mean colour of the haziest one in this many pixels, ...
const HAZIEST: i64 = 1000;
/// ... by patches this many times as wide, which no lamp fills.
const LIGHT_PATCH: i64 = 4;
/// The prior does not hold in the sky. That is where the detail, and how much darker than the light it is,
/// fall through these shares of the light.
const SKY_DETAIL: [f64; 2] = [0.006, 0.003];
const SKY_DARKNESS: [f64; 2] = [0.4, 0.2];
/// Those are measured at this short side and over this radius, so that they do not depend on the resolution.
const SKY_SIDE: f64 = 256.0;
const SKY_RADIUS: usize = 4;
/// A sky whose noise rises through these shares of the light keeps its haze, since it would turn blotchy.
const SKY_NOISE: [f64; 2] = [0.002, 0.004];
/// A pixel is a lamp if it is this much brighter than all that fills a patch around it.
const LAMP: f64 = 0.03;

/// From 0 to 1, how much each place of an image that is divided by its light looks like the sky, and how noisy it is.
pub fn sky(relative: &Tensor) -> Result<[Tensor; 2]> {
    let size = extent(relative);
    let scale = (SKY_SIDE / size[0].min(size[1]) as f64).min(1.0);
    let (relative, radius) =
        (&bicubic(relative, size.map(|len| (len as f64 * scale).round() as i64))?, SKY_RADIUS);
    let spread = |a: &Tensor, b: &Tensor| {
        Result::<_>::Ok(box_mean(&a.f_sub(b)?.f_square()?, radius)?.f_clamp_min(1e-12)?.f_sqrt()?)
    };
    let grey = relative.f_mean_dim(1, true, None)?;
    let calm = box_mean(&grey, 1)?;
    let (noise, detail) = (spread(&grey, &calm)?, spread(&calm, &box_mean(&calm, radius)?)?);
    let darkness = box_mean(relative, radius)?.f_amin([1], true)?.f_rsub_scalar(1)?;
    let [sky, is_noisy] =
        [ramp(&detail, SKY_DETAIL)?.f_mul(&ramp(&darkness, SKY_DARKNESS)?)?, ramp(&noise, SKY_NOISE)?]
            .map(|share| bilinear(&share, size, Alignment::HalfPixel));
    Ok([sky?, is_noisy?])
}

/// The colour of the haze, as `[N, C, 1, 1]`, from the pixels that are not `unseen`.
pub fn estimate_light(image: &Tensor, unseen: Option<&Tensor>, radius: i64) -> Result<Tensor> {
    let radius = LIGHT_PATCH * radius;
    let (_, channels, height, width) = image.size4()?;
    let mut haziness = dark_channel(&image.f_detach()?, radius)?;
    if let Some(unseen) = unseen {
        haziness = haziness.f_masked_fill(unseen, f64::NEG_INFINITY)?;
    }
    let count = (height * width / HAZIEST).max(1);
    let (_, haziest) = haziness.f_flatten(2, 3)?.f_topk(count, 2, true, false)?;
    // A lamp in the sky lies in a hazy patch too, so the colours are read with such things removed.
    let surroundings =
        highest(&lowest(image, radius)?, radius)?.f_add_scalar(LAMP)?.f_minimum(image)?.f_flatten(2, 3)?;
    let colours = surroundings.f_gather(2, &haziest.f_expand([-1, channels, -1], false)?, false)?;
    Ok(colours.f_mean_dim(2, true, None)?.f_unsqueeze(3)?)
}

/// The least value of any channel in each patch.
pub fn dark_channel(image: &Tensor, radius: i64) -> Result<Tensor> {
    lowest(&image.f_amin([1], true)?, radius)
}
