//! What the package in `python/` needs beyond the public layers. Not part of the stable API.

use crate::layers::{check, learned_moments};
use crate::{Backend, Error, GuidedUpsampler, Mode, Result};
use tch::Tensor;

pub use crate::bridge::{Manner, contained};

/// A [`GuidedUpsampler`] around the weight and bias of each convolution, and `log_eps`, `gain` and `smoothing`.
///
/// # Errors
/// If the parameters do not fit each other.
pub fn upsampler(
    guide: [[&Tensor; 2]; 3],
    vectors: [&Tensor; 3],
    backend: Backend,
) -> Result<GuidedUpsampler> {
    GuidedUpsampler::borrowing(guide, vectors, backend)
}

/// The first stage of [`ConvGuidedFilter`](crate::ConvGuidedFilter), after its checks: `mean(I)`, `mean(p)`,
/// `cov(I, p)` and `var(I)`, stacked.
///
/// # Errors
/// If that layer would reject the images.
pub fn moments(window: &Tensor, radius: usize, low_guide: &Tensor, low_input: &Tensor) -> Result<Tensor> {
    check::pair(["low_guide", "low_input"], low_guide, low_input, Mode::Joint)?;
    check::same_device("the layer", window, low_input)?;
    let [channels, 1, 3, 3] = window.size()[..] else {
        return Err(Error::shape("the window", window, "shape [C, 1, 3, 3]"));
    };
    check::channels("low_input", low_input, &[channels])?;
    check::channels("low_guide", low_guide, &[1, channels])?;
    Ok(Tensor::f_stack(&learned_moments(window, radius, low_guide, low_input)?, 0)?)
}
