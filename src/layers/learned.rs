//! Layers whose eps is trained.

use super::{Extras, FastGuidedFilter, GuidedFilter};
use crate::helpers::cast::{Cast, at_least_single};
use crate::{Error, Result};
use std::fmt;
use tch::{Tensor, nn};

/// A [`GuidedFilter`] or [`FastGuidedFilter`] whose eps is a parameter, from `with_learned_eps`.
///
/// The parameter is `log_eps`, so eps is positive whatever the optimiser does. It stays on the
/// fused path. A learned [`GuidedFilter`] is also a self-guided [`nn::Module`].
///
/// ```
/// use tch::{Device, Tensor, nn};
/// use tch_guided_filter::GuidedFilter;
///
/// let store = nn::VarStore::new(Device::Cpu);
/// let filter = GuidedFilter::new(1, 0.25)?.with_learned_eps(&store.root(), 1)?;
/// // The variance is 1/4, so a = 1/2, the bright pixel becomes 3/4, and d/d(log eps) is -1/8.
/// let step = Tensor::from_slice(&[0f32, 1.]).view([1, 1, 1, 2]);
/// let bright = filter.forward(&step, &step)?.view(2).get(1);
/// bright.backward();
/// approx::assert_abs_diff_eq!(bright.double_value(&[]), 0.75, epsilon = 1e-6);
/// approx::assert_abs_diff_eq!(store.variables()["log_eps"].grad().double_value(&[0]), -0.125, epsilon = 1e-6);
/// # Ok::<(), tch_guided_filter::Error>(())
/// ```
#[derive(Debug)]
pub struct LearnedEps<L> {
    layer: L,
    log_eps: Tensor,
}

impl<L> LearnedEps<L> {
    fn new(layer: L, initial: f64, path: &nn::Path, channels: usize) -> Result<Self> {
        if channels == 0 {
            return Err(Error::argument("the number of eps channels", 0, "at least 1"));
        }
        Ok(Self { layer, log_eps: path.f_var("log_eps", &[channels as i64], nn::Init::Const(initial.ln()))? })
    }

    /// The current eps, as `[1, channels, 1, 1]`. Pass it to [`Extras::with_eps`] to combine it with
    /// confidence weights.
    ///
    /// # Errors
    /// If libtorch fails.
    pub fn eps(&self) -> Result<Tensor> {
        eps_from_log(&self.log_eps)
    }

    /// The layer whose eps is replaced.
    pub fn layer(&self) -> &L {
        &self.layer
    }
}

/// The eps of each channel, as `[1, channels, 1, 1]`.
pub(super) fn eps_from_log(log_eps: &Tensor) -> Result<Tensor> {
    // Within these bounds `exp` gives neither zero nor infinity in f32.
    Ok(log_eps.cast(at_least_single(log_eps.kind()))?.f_clamp(-80, 80)?.f_exp()?.f_view([1, -1, 1, 1])?)
}

/// The eps in the inner layer is the one that training starts from.
impl<L: fmt::Display> fmt::Display for LearnedEps<L> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "LearnedEps({}, channels={})", self.layer, self.log_eps.numel())
    }
}

impl GuidedFilter {
    /// Makes eps a parameter under `path`, starting at its present value. `channels` is 1 for a
    /// scalar, or the channel count described at [`Extras::with_eps`].
    ///
    /// # Errors
    /// If `channels` is 0.
    pub fn with_learned_eps(self, path: &nn::Path, channels: usize) -> Result<LearnedEps<Self>> {
        let initial = self.eps;
        LearnedEps::new(self, initial, path, channels)
    }
}

impl FastGuidedFilter {
    /// As [`GuidedFilter::with_learned_eps`].
    ///
    /// # Errors
    /// If `channels` is 0.
    pub fn with_learned_eps(self, path: &nn::Path, channels: usize) -> Result<LearnedEps<Self>> {
        let initial = self.eps;
        LearnedEps::new(self, initial, path, channels)
    }
}

impl LearnedEps<GuidedFilter> {
    /// Filters `input` with the learned eps.
    ///
    /// # Shapes
    /// As [`GuidedFilter::forward`].
    ///
    /// # Errors
    /// As [`GuidedFilter::forward_with`].
    pub fn forward(&self, guide: &Tensor, input: &Tensor) -> Result<Tensor> {
        self.layer.forward_with(guide, input, Extras::new().with_eps(&self.eps()?))
    }
}

impl nn::Module for LearnedEps<GuidedFilter> {
    fn forward(&self, input: &Tensor) -> Tensor {
        self.forward(input, input).unwrap_or_else(|error| panic!("{error}"))
    }
}

impl LearnedEps<FastGuidedFilter> {
    /// Upsamples `low_input` with the learned eps.
    ///
    /// # Shapes
    /// As [`FastGuidedFilter::forward`].
    ///
    /// # Errors
    /// As [`FastGuidedFilter::forward_with`].
    pub fn forward(&self, low_guide: &Tensor, low_input: &Tensor, guide: &Tensor) -> Result<Tensor> {
        self.layer.forward_with(low_guide, low_input, guide, Extras::new().with_eps(&self.eps()?))
    }
}
