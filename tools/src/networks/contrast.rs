//! How the depth networks look at a photograph.

use tch::Tensor;
use tch_guided_filter::internal::{bilinear, extent, halve};
use tch_guided_filter::{Alignment, Result, box_mean};

/// The variance under which detail is taken for noise, and is not amplified.
const NOISE_VARIANCE: f64 = 9e-4;
/// Local means are taken at a quarter of the size, over this radius.
const RADIUS: usize = 2;

/// The photograph less its local mean, over its local spread: a weak edge then looks like a strong one.
pub fn local_contrast(photo: &Tensor) -> Result<Tensor> {
    let shrink = |image: &Tensor| box_mean(&halve(&halve(image)?)?, RADIUS);
    let grow = |image: &Tensor| bilinear(image, extent(photo), Alignment::HalfPixel);
    let detail = photo.f_sub(&grow(&shrink(photo)?)?)?;
    let variance = shrink(&detail.f_square()?.f_mean_dim(1, true, None)?)?;
    Ok(detail.f_mul(&grow(&variance.f_add_scalar(NOISE_VARIANCE)?.f_rsqrt()?)?)?)
}
