//! Forte, "Approximate Fast Foreground Colour Estimation" (ICIP 2021), made to bear a rough matte.

use crate::helpers::cast::{Cast, at_least_single};
use crate::helpers::shape::{dot, extent};
use crate::layers::check;
use crate::{Result, box_mean};
use tch::Tensor;

/// The faintest alpha that does not round to 0 in 8 bits.
pub const FAINTEST: f64 = 0.501 / 255.0;

/// The radii of the two rounds are the short side over these.
const DIVISORS: [i64; 2] = [10, 50];
/// A pixel tells the colour of the foreground, and of the background, by this power of its purity.
const POWERS: [i64; 2] = [6, 4];
/// The weight of a pixel's own colour in the mean around it, for windows that hold none of a layer.
const OWN_WEIGHT: f64 = 1e-4;
/// Layers whose squared distance in colour is under this cannot tell the share, so the matte does.
const LEAST_CONTRAST: f64 = 0.01;
/// This power of the purity says how sure it is that a pixel is opaque, and must keep its colour.
const OPAQUE: i64 = 24;

/// The colour of the foreground, where `photo` shows it mixed with the background by `alpha`. Use it
/// in place of the photograph in a cut-out, which then has no fringe of the old background.
///
/// Each layer's colour is first guessed from the purest pixels nearby. A matte from a rough mask errs
/// by more than the fringe, so the share of each layer in a pixel is read from its colour. What the
/// guesses then leave unexplained goes to the foreground by that share. Opaque pixels are unchanged,
/// except within 1/50 of the short side of the edge. Where `alpha` is under [`FAINTEST`] the
/// result is 0, so nothing of the background stays hidden in a cut-out.
///
/// ```
/// use tch::{Tensor, kind::FLOAT_CPU};
/// use tch_guided_filter::imaging::estimate_foreground;
///
/// // A light object fades into a dark wall.
/// let alpha = (Tensor::arange(100, FLOAT_CPU) / 4.0 - 12.0).clamp(0, 1).expand([1, 1, 100, 100], false);
/// let foreground = estimate_foreground(&(&alpha * 0.8 + 0.1), &alpha)?;
/// approx::assert_abs_diff_eq!(foreground.double_value(&[0, 0, 50, 50]), 0.9, epsilon = 0.02);
/// # Ok::<(), tch_guided_filter::Error>(())
/// ```
///
/// # Shapes
/// `photo` is `[N or 1, C, H, W]` and not negative, `alpha` is `[N, 1, H, W]` in [0, 1], and the output
/// is `[N, C, H, W]`. It stays between 0 and the photograph's largest value, or 1 if that is larger.
///
/// # Errors
/// If the shapes are not these, or the devices differ.
pub fn estimate_foreground(photo: &Tensor, alpha: &Tensor) -> Result<Tensor> {
    check::channels("alpha", alpha, &[1])?;
    check::aligned("photo", photo, alpha)?;
    let (kind, [height, width]) = (at_least_single(alpha.kind()), extent(alpha));
    let (image, matte) = (photo.cast(kind)?, alpha.cast(kind)?.f_clamp(0, 1)?);
    let brightest = image.f_amax([1, 2, 3], true)?.f_clamp_min(1)?;
    let radii = DIVISORS.map(|divisor| (height.min(width) / divisor).max(2) as usize);
    // A rough matte calls mixed pixels opaque, so a pixel is pure only if its surroundings are too.
    let purity = |share: &Tensor| -> Result<Tensor> { Ok(box_mean(share, radii[1])?.f_mul(share)?) };
    let purities = [purity(&matte)?, purity(&matte.f_neg()?.f_add_scalar(1)?)?];
    let opaque = purities[0].f_pow_tensor_scalar(OPAQUE)?;
    let weights = [purities[0].f_pow_tensor_scalar(POWERS[0])?, purities[1].f_pow_tensor_scalar(POWERS[1])?];
    let (mut front, mut back) = (image.shallow_clone(), image.shallow_clone());
    for radius in radii {
        front = weighted_mean(&front, &weights[0], radius)?;
        back = weighted_mean(&back, &weights[1], radius)?;
        let (contrast, lift) = (front.f_sub(&back)?, image.f_sub(&back)?);
        let share = dot(&lift, &contrast)?
            .f_add(&matte.f_mul_scalar(LEAST_CONTRAST)?)?
            .f_div(&dot(&contrast, &contrast)?.f_add_scalar(LEAST_CONTRAST)?)?
            .f_clamp(0, 1)?
            .f_lerp_tensor(&matte, &opaque)?;
        let unexplained = lift.f_sub(&share.f_mul(&contrast)?)?;
        front = front.f_addcmul(&share, &unexplained)?.f_clamp_min(0)?.f_minimum(&brightest)?;
    }
    Ok(front.f_masked_fill(&matte.f_lt(FAINTEST)?, 0)?.cast(alpha.kind())?)
}

fn weighted_mean(image: &Tensor, weights: &Tensor, radius: usize) -> Result<Tensor> {
    let sums = box_mean(&image.f_mul(weights)?, radius)?.f_add(&image.f_mul_scalar(OWN_WEIGHT)?)?;
    Ok(sums.f_div(&box_mean(weights, radius)?.f_add_scalar(OWN_WEIGHT)?)?)
}
