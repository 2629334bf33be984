//! HDR compression after Durand and Dorsey (2002), with a guided filter for the base layer.

use super::Tuning;
use super::colour::{linear_to_srgb, luminance};
use super::tuning::default_radius;
use crate::{Error, Result, bridge};
use tch::{Kind, Tensor};

/// The luminance weights of linear RGB (BT.709).
const LINEAR: [f64; 3] = [0.2126, 0.7152, 0.0722];
/// Compressing brightness alone exaggerates colour, which this exponent undoes.
const SATURATION: f64 = 0.8;
const SIDE_IN_RADII: f64 = 40.0;
/// The pixels that a quantile is taken from.
const SAMPLES: i64 = 1 << 16;

/// Fits a linear HDR image to a display: compresses the base of the log luminance to a ratio of at
/// most `contrast` (100 suits most scenes), and keeps the detail. Returns sRGB in [0, 1], whatever the
/// exposure. Defaults: radius 1/40 of the short side without any black border, eps 0.1 in squared log10 units.
///
/// Negative values and NaN count as black, and infinity as the largest half-precision number. Black pixels
/// stay black, and have no effect on the others.
///
/// # Errors
/// As [`smooth`](super::smooth), and if `contrast` is not above 1.
pub fn tonemap(hdr: &Tensor, contrast: f64, tuning: Tuning) -> Result<Tensor> {
    let (hdr, filter) = tuning.filter(hdr, SIDE_IN_RADII, 0.1)?;
    if !(contrast > 1.0 && contrast.is_finite()) {
        return Err(Error::argument("the contrast", contrast, "a finite ratio above 1"));
    }
    let weights = filter.weights(&hdr)?;
    let hdr = hdr.f_nan_to_num(0.0, 65504.0, 0.0)?.f_clamp_min(0)?;
    let light = luminance(&hdr, LINEAR)?;
    let weights = weights.map_or(light.f_ones_like(), Ok)?;
    // Pure black has no logarithm, and is mostly a border. It and all that is six decades under the
    // highlights take no part.
    let floor = quantile(&light, &sample(&weights.f_mul(&light.f_gt(0)?)?)?, 0.995)?
        .f_mul_scalar(1e-6)?
        .f_clamp_min(1e-20)?;
    let weights = weights.f_mul(&light.f_gt_tensor(&floor)?)?;
    let light = light.f_maximum(&floor)?;
    let log = light.f_log10()?;
    let base = if tuning.radius.is_some() || bridge::is_tracing() || bridge::is_meta(&log) || log.numel() == 0
    {
        filter.weighted(weights.shallow_clone()).forward(&log, &log)?
    } else {
        let each = log.f_split(1, 0)?.into_iter().zip(weights.f_split(1, 0)?).map(|(log, weights)| {
            let radius = default_radius(lit_size(&weights)?, SIDE_IN_RADII);
            filter.with_radius(radius).weighted(weights).forward(&log, &log)
        });
        Tensor::f_cat(&each.collect::<Result<Vec<_>>>()?, 0)?
    };

    let places = sample(&weights)?;
    let quantile = |image: &Tensor, share| quantile(image, &places, share);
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

/// How many rows and columns of one image hold any weight. This waits for the device.
fn lit_size(weights: &Tensor) -> Result<[i64; 2]> {
    let count = |dim: i64| weights.f_amax(dim, false)?.f_gt(0)?.f_sum(Kind::Int64)?.f_int64_value(&[]);
    Ok([count(3)?, count(2)?])
}

/// The places of [`SAMPLES`] pixels of each image, drawn evenly by their weights. Pixels without any move none.
fn sample(weights: &Tensor) -> Result<Tensor> {
    let whole = weights.f_detach()?.f_flatten(1, 3)?.f_mul_scalar(255)?.f_ceil()?.f_to_kind(Kind::Int64)?;
    let (passed, last) = (whole.f_cumsum(1, None)?, whole.size()[1] - 1);
    let steps = passed.f_narrow(1, 0, 1)?.f_expand([-1, SAMPLES], false)?.f_ones_like()?.f_cumsum(1, None)?;
    // Each lies a share of its step back, which goes by the golden ratio, so that they do not line up in columns.
    let steps = steps.f_mul_scalar(987)?.f_sub(&steps.f_mul_scalar(610)?.f_remainder(987)?)?;
    let ranks = steps.f_mul(&passed.f_narrow(1, last, 1)?)?.f_floor_divide_scalar(987 * SAMPLES)?;
    Ok(ranks
        .f_clamp_min(1)?
        .f_searchsorted(&passed, false, false, "left", None::<Tensor>)?
        .f_clamp_max(last)?)
}

/// A quantile of the pixels at these `places` in each image, as `[N, 1, 1, 1]`.
fn quantile(image: &Tensor, places: &Tensor, share: f64) -> Result<Tensor> {
    let (sorted, _) = image.f_flatten(1, 3)?.f_gather(1, places, false)?.f_sort(1, false)?;
    Ok(sorted.f_narrow(1, (share * (SAMPLES - 1) as f64).round() as i64, 1)?.f_reshape([-1, 1, 1, 1])?)
}
