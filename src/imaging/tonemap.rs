//! HDR compression after Durand and Dorsey (2002), with a guided filter for the base layer.

use super::Tuning;
use super::colour::{linear_to_srgb, luminance};
use crate::{Error, Result};
use tch::{Kind, Tensor};

/// The luminance weights of linear RGB (BT.709).
const LINEAR: [f64; 3] = [0.2126, 0.7152, 0.0722];
/// Compressing brightness alone exaggerates colour, which this exponent undoes.
const SATURATION: f64 = 0.8;

/// Fits a linear HDR image to a display: compresses the base of the log luminance to a ratio of at
/// most `contrast` (100 suits most scenes), and keeps the detail. Returns sRGB in [0, 1], whatever the
/// exposure. Defaults: radius 1/40 of the short side, eps 0.1 in squared log10 units.
///
/// Negative values and NaN count as black, and infinity as the largest half-precision number. Black pixels
/// stay black, and have no effect on the others.
///
/// # Errors
/// As [`smooth`](super::smooth), and if `contrast` is not above 1.
pub fn tonemap(hdr: &Tensor, contrast: f64, tuning: Tuning) -> Result<Tensor> {
    let (hdr, filter) = tuning.filter(hdr, 40.0, 0.1)?;
    if !(contrast > 1.0 && contrast.is_finite()) {
        return Err(Error::argument("the contrast", contrast, "a finite ratio above 1"));
    }
    let weights = filter.weights(&hdr)?;
    let hdr = hdr.f_nan_to_num(0.0, 65504.0, 0.0)?.f_clamp_min(0)?;
    let light = luminance(&hdr, LINEAR)?;
    let weights = weights.map_or(light.f_ones_like(), Ok)?;
    // Pure black has no logarithm, and is mostly a border. It and all that is six decades under the
    // highlights take no part.
    let floor =
        quantile(&light, &weights.f_mul(&light.f_gt(0)?)?, 0.995)?.f_mul_scalar(1e-6)?.f_clamp_min(1e-20)?;
    let weights = weights.f_mul(&light.f_gt_tensor(&floor)?)?;
    let light = light.f_maximum(&floor)?;
    let log = light.f_log10()?;
    let base = filter.weighted(weights.shallow_clone()).forward(&log, &log)?;

    let quantile = |image: &Tensor, share| quantile(image, &weights, share);
    let range = quantile(&base, 0.995)?.f_sub(&quantile(&base, 0.01)?)?;
    let compression = range.f_clamp_min(contrast.log10())?.f_reciprocal()?.f_mul_scalar(contrast.log10())?;
    let mapped = log.f_addcmul(&base, &compression.f_sub_scalar(1)?)?;
    let shown = mapped.f_sub(&quantile(&mapped, 0.995)?)?.f_mul_scalar(std::f64::consts::LN_10)?.f_exp()?;
    let linear = hdr
        .f_div(&light)?
        .f_clamp_min(1e-12)?
        .f_pow_tensor_scalar(SATURATION)?
        .f_mul(&shown)?
        .f_clamp_max(1)?;
    linear_to_srgb(&linear)
}

/// A weighted quantile of each image, as `[N, 1, 1, 1]`, from a grid of at most 256² of its pixels.
fn quantile(image: &Tensor, weights: &Tensor, share: f64) -> Result<Tensor> {
    let thin =
        |image: &Tensor, dim: i64| image.f_slice(dim, 0, None, (image.size()[dim as usize] + 255) / 256);
    let grid = |image: &Tensor| thin(&thin(image, 2)?, 3)?.f_flatten(1, 3);
    let (sorted, order) = grid(image)?.f_sort(1, false)?;
    let passed = grid(&weights.f_detach()?)?.f_gather(1, &order, false)?.f_cumsum(1, Kind::Float)?;
    let last = sorted.size()[1] - 1;
    let rank =
        passed.f_narrow(1, last, 1)?.f_sub_scalar(1)?.f_clamp_min(0)?.f_mul_scalar(share)?.f_round()?;
    let place = passed.f_le_tensor(&rank)?.f_sum_dim_intlist(1, true, Kind::Int64)?.f_clamp_max(last)?;
    Ok(sorted.f_gather(1, &place, false)?.f_reshape([-1, 1, 1, 1])?)
}
