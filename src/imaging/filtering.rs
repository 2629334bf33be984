//! The applications that are one pass of the filter (He, Sun and Tang, section 5).

use super::Tuning;
use crate::{Error, Result};
use tch::Tensor;

/// Smooths `image`, keeping the edges of `guide`, or its own. Defaults: radius 1/100 of the short
/// side, eps 1e-2.
///
/// # Errors
/// As [`GuidedFilter::forward`](crate::GuidedFilter::forward), and if the tuning is out of range.
pub fn smooth(image: &Tensor, guide: Option<&Tensor>, tuning: Tuning) -> Result<Tensor> {
    let (image, filter) = tuning.filter(image, 100.0, 1e-2)?;
    filter.forward(guide.unwrap_or(&image), &image)
}

/// Boosts detail: `base + amount·(image − base)`, unclamped. Unlike a bilateral base, a guided one
/// does not reverse the gradient at soft edges. Defaults: radius 1/40 of the short side, eps 1e-2.
///
/// # Errors
/// As [`smooth`], and if `amount` is not finite.
pub fn enhance(image: &Tensor, amount: f64, tuning: Tuning) -> Result<Tensor> {
    if !amount.is_finite() {
        return Err(Error::argument("the amount", amount, "finite"));
    }
    let (image, filter) = tuning.filter(image, 40.0, 1e-2)?;
    Ok(filter.forward(&image, &image)?.f_lerp(&image, amount)?)
}

/// Removes the noise of an ambient-light photograph with the detail of a `flash` one, keeping the
/// ambient colour. Defaults: radius 1/100 of the short side, eps 4e-4.
///
/// # Errors
/// As [`smooth`].
pub fn denoise(noisy: &Tensor, flash: &Tensor, tuning: Tuning) -> Result<Tensor> {
    let (noisy, filter) = tuning.filter(noisy, 100.0, 4e-4)?;
    filter.forward(flash, &noisy)
}
