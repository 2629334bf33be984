//! He, Sun and Tang, "Single Image Haze Removal Using Dark Channel Prior" (CVPR 2009).

use super::Tuning;
use super::colour::{LUMA, luminance};
use super::confidence::fill_gaps;
use super::haze::{dark_channel, estimate_light, sky};
use crate::helpers::cast::Cast;
use crate::helpers::finite;
use crate::helpers::resize::{bicubic, bilinear};
use crate::helpers::shape::extent;
use crate::layers::check;
use crate::{Alignment, Error, Result, box_mean};
use tch::Tensor;

/// The paper's patch reaches 7 pixels, in images with a short side of about 400. Larger images are
/// shrunk to that side to find the haze, and smaller ones get a smaller patch.
const PATCH_RADIUS: f64 = 7.0;
const WORKING_SIDE: f64 = 400.0;
/// The most that noise is multiplied by in the sky.
const SKY_GAIN: f64 = 1.75;
/// Keeps the division by the light finite in a black image.
const LEAST_LIGHT: f64 = 1e-3;
const LEAST_TRANSMISSION: f64 = 0.1;

/// What [`dehaze_with`] is told about the haze.
#[derive(Debug, Clone, Copy)]
pub struct Haze<'a> {
    strength: f64,
    light: Option<&'a Tensor>,
}

impl Default for Haze<'_> {
    fn default() -> Self {
        Self { strength: 0.95, light: None }
    }
}

impl<'a> Haze<'a> {
    /// Every default.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets the share of the haze that is removed, from 0 to 1. Default: 0.95, since a little haze
    /// keeps a sense of distance.
    #[must_use]
    pub fn with_strength(self, strength: f64) -> Self {
        Self { strength, ..self }
    }

    /// Sets the colour of the haze. Give crops, or the frames of a video, the same one so that they
    /// match. Default: estimated from each image.
    ///
    /// # Shapes
    /// `[N or 1, C or 1, 1, 1]`, like [`Dehazed::light`].
    #[must_use]
    pub fn with_light(self, light: &'a Tensor) -> Self {
        Self { light: Some(light), ..self }
    }
}

/// The parts of the haze model `I = J·t + A·(1 − t)`.
#[derive(Debug)]
#[non_exhaustive]
pub struct Dehazed {
    /// `J`, as `[N, C, H, W]`, unclamped.
    pub image: Tensor,
    /// `t`, as `[N, 1, H, W]`, from 0.1 to 1.
    pub transmission: Tensor,
    /// `A`, as `[N, C, 1, 1]`.
    pub light: Tensor,
}

/// Removes haze by the dark channel prior, with the transmission refined by the filter. Defaults:
/// radius 1/12 of the short side, eps 1e-3. The result does not depend on the resolution.
/// A featureless sky keeps much of its haze, which would only uncover noise, and no pixel is pushed
/// beyond black or white.
///
/// # Errors
/// As [`smooth`](super::smooth).
pub fn dehaze(image: &Tensor, tuning: Tuning) -> Result<Dehazed> {
    dehaze_with(image, Haze::new(), tuning)
}

/// [`dehaze`] with a given strength or light.
///
/// # Errors
/// As [`dehaze`], and if the strength or the light's shape is out of range.
pub fn dehaze_with(image: &Tensor, haze: Haze, tuning: Tuning) -> Result<Dehazed> {
    let ((image, filter), size) = (tuning.filter(image, 12.0, 1e-3)?, extent(image));
    if !(0.0..=1.0).contains(&haze.strength) {
        return Err(Error::argument("the strength", haze.strength, "from 0 to 1"));
    }
    let scale = size[0].min(size[1]) as f64 / WORKING_SIDE;
    let radius = (PATCH_RADIUS * scale.min(1.0)).round().max(1.0) as i64;
    let shrink =
        |image: &Tensor| bicubic(image, size.map(|len| (len as f64 / scale.max(1.0)).round() as i64));
    // One bad pixel must not decide the light.
    let (mut clean, weights) = (finite::zeroed(&image)?, filter.weights(&image)?);
    if let Some(weights) = &weights {
        clean = clean.f_mul(&weights.f_gt(0)?)?;
    }
    let (small, unseen) = match &weights {
        Some(weights) => {
            let seen = shrink(weights)?;
            let unseen = seen.f_lt_tensor(&seen.f_amax([2, 3], true)?.f_mul_scalar(0.25)?)?;
            let mean =
                shrink(&clean.f_mul(weights)?)?.f_div(&seen.f_masked_fill(&unseen, 1)?.f_clamp_min(1e-6)?)?;
            (fill_gaps(&mean, &unseen.f_logical_not()?)?, Some(unseen))
        }
        None => (shrink(&clean)?, None),
    };
    let light = match haze.light {
        Some(light) => fit_light(light, &image)?,
        None => estimate_light(&small, unseen.as_ref(), radius)?,
    }
    .f_clamp_min(LEAST_LIGHT)?;

    let enlarge = |small: &Tensor| bilinear(small, size, Alignment::HalfPixel);
    let removing = |haziness: Tensor| haziness.f_mul_scalar(-haze.strength)?.f_add_scalar(1);
    let relative = small.f_div(&light)?;
    let rough = removing(dark_channel(&relative, radius)?)?;
    let [sky, is_noisy] = sky(&relative)?;
    let rough = rough.f_lerp_tensor(&rough.f_clamp_min(1.0 / SKY_GAIN)?, &sky.f_mul(&is_noisy)?)?;
    let smooth = filter.forward(&luminance(&image, LUMA)?, &enlarge(&rough)?)?;
    // The most haze that each pixel can hold, if it is to stay between black and white.
    let white = clean.f_amax([1, 2, 3], true)?.f_clamp_min(1)?;
    let room = white
        .f_sub(&clean)?
        .f_add_scalar(LEAST_LIGHT)?
        .f_div(&white.f_sub(&light)?.f_clamp_min(0)?.f_add_scalar(LEAST_LIGHT)?)?;
    // Only half of the way to white is taken, so that a lamp keeps its gradations.
    let room = room.f_mul(&room.f_clamp_max(1)?.f_add_scalar(1)?)?.f_div_scalar(2)?;
    let most = room.f_minimum(&clean.f_div(&light)?)?.f_amin([1], true)?;
    let transmission = smooth.f_maximum(&removing(most)?)?.f_clamp(LEAST_TRANSMISSION, 1.0)?;

    // In the sky, what is finer than a patch is noise, and is not multiplied in full.
    let noise = image.f_sub(&enlarge(&box_mean(&box_mean(&small, radius as usize)?, radius as usize)?)?)?;
    let excess =
        transmission.f_mul_scalar(SKY_GAIN)?.f_rsub_scalar(1)?.f_clamp_min(0)?.f_mul(&enlarge(&sky)?)?;
    let lifted = image.f_sub(&noise.f_mul(&excess)?)?.f_sub(&light)?;
    Ok(Dehazed { image: light.f_addcdiv(&lifted, &transmission)?, transmission, light })
}

fn fit_light(light: &Tensor, image: &Tensor) -> Result<Tensor> {
    check::companion("light", light, image)?;
    let (batch, channels, ..) = image.size4()?;
    if extent(light) != [1, 1] || ![1, channels].contains(&light.size()[1]) {
        return Err(Error::shape(
            "light",
            light,
            format!("one value, or one for each of the image's {channels} channels"),
        ));
    }
    Ok(light.cast(image.kind())?.f_expand([batch, channels, 1, 1], false)?)
}
