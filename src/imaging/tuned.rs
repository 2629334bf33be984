//! An application's filter, with the weights and the eps that its tuning asks for.

use crate::helpers::cast::{Cast, at_least_single};
use crate::helpers::finite;
use crate::helpers::shape::convert_pair;
use crate::layers::check;
use crate::{Extras, GuidedFilter, Mode, Result, box_mean};
use tch::Tensor;

/// For a relative eps, nothing counts as darker than this share of the image's typical brightness.
const DARKEST: f64 = 1e-4;
/// Keeps a division finite, and an eps positive.
const TINY: f64 = 1e-30;

pub struct Tuned {
    pub(super) filter: GuidedFilter,
    pub radius: usize,
    /// Whether pixels that are not finite have weight 0.
    pub(super) holes: bool,
    pub(super) alpha: Option<Tensor>,
    pub(super) relative_eps: Option<f64>,
}

impl Tuned {
    /// The same filter with `alpha` as its weights.
    pub fn weighted(self, alpha: Tensor) -> Self {
        Self { alpha: Some(alpha), ..self }
    }

    /// The same filter with another radius, and no weights.
    pub fn with_radius(&self, radius: usize) -> Self {
        Self { filter: self.filter.clone().with_radii(radius, radius), radius, alpha: None, ..*self }
    }

    /// How much each pixel of `image` counts, unless all count alike.
    pub fn weights(&self, image: &Tensor) -> Result<Option<Tensor>> {
        let alpha = self.alpha.as_ref().map(Tensor::shallow_clone);
        if !self.holes {
            return Ok(alpha);
        }
        let known = image.f_isfinite()?.f_all_dim(1, true)?.cast(image.kind())?;
        Ok(Some(alpha.map_or(Ok(known.shallow_clone()), |alpha| alpha.f_mul(&known))?))
    }

    /// A pixel of weight 0 comes out unchanged.
    pub fn forward(&self, guide: &Tensor, input: &Tensor) -> Result<Tensor> {
        check::pair(["guide", "input"], guide, input, Mode::Joint)?;
        let Some((own, other)) = self.weights(input)?.zip(self.weights(guide)?) else {
            return self.run(guide, input, None);
        };
        let weights = own.f_mul(&other.f_gt(0)?)?;
        let (clean_guide, clean_input) = if self.holes {
            convert_pair(guide, input, finite::zeroed)?
        } else {
            (guide.shallow_clone(), input.shallow_clone())
        };
        Ok(self.run(&clean_guide, &clean_input, Some(&weights))?.f_where_self(&weights.f_gt(0)?, input)?)
    }

    fn run(&self, guide: &Tensor, input: &Tensor, weights: Option<&Tensor>) -> Result<Tensor> {
        let extras = weights.map_or(Extras::new(), |weights| Extras::new().with_weights(weights));
        let Some(eps) = self.relative_eps else { return self.filter.forward_with(guide, input, extras) };
        let level = finite::zeroed(&guide.cast(at_least_single(guide.kind()))?)?
            .f_abs()?
            .f_mean_dim(1, true, None)?;
        let weights = weights.map_or(level.f_ones_like(), |weights| weights.cast(level.kind()))?;
        let local = box_mean(&level.f_mul(&weights)?, self.radius)?
            .f_div(&box_mean(&weights, self.radius)?.f_clamp_min(TINY)?)?;
        let typical = geometric_mean(&level, &weights)?;
        let eps = local
            .f_maximum(&typical.f_mul_scalar(DARKEST)?)?
            .f_square()?
            .f_mul_scalar(eps)?
            .f_clamp(TINY, 1.0 / TINY)?;
        self.filter.forward_with(guide, input, extras.with_eps(&eps))
    }
}

/// That of each image's pixels that are not black. Unlike the plain mean, a sun hardly moves it.
fn geometric_mean(level: &Tensor, weights: &Tensor) -> Result<Tensor> {
    let mean = |map: &Tensor| map.f_mean_dim(3, true, None)?.f_mean_dim(2, true, None);
    let weights = weights.f_mul(&level.f_gt(0)?)?;
    let logs = mean(&level.f_clamp_min(TINY)?.f_log()?.f_mul(&weights)?)?;
    Ok(logs.f_div(&mean(&weights)?.f_clamp_min(TINY)?)?.f_exp()?)
}
