//! Overrides for an application's filter.

use crate::helpers::cast::Cast;
use crate::helpers::finite;
use crate::helpers::shape::{convert_pair, extent};
use crate::layers::{check, valid_eps};
use crate::{Error, Extras, GuidedFilter, Mode, Result};
use tch::Tensor;

/// Overrides for the filter inside an application. What is not set takes that application's default.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Tuning {
    pub(super) radius: Option<usize>,
    eps: Option<f64>,
    subsample: Option<usize>,
    mode: Option<Mode>,
    holes: bool,
}

impl Tuning {
    /// Every default.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets the radius in pixels. Default: a share of the image's short side.
    #[must_use]
    pub fn with_radius(self, radius: usize) -> Self {
        Self { radius: Some(radius), ..self }
    }

    /// Sets eps. Default: the application's own.
    #[must_use]
    pub fn with_eps(self, eps: f64) -> Self {
        Self { eps: Some(eps), ..self }
    }

    /// Sets the subsampling factor. Default: 1.
    #[must_use]
    pub fn with_subsample(self, factor: usize) -> Self {
        Self { subsample: Some(factor), ..self }
    }

    /// Sets the mode. Default: [`Mode::Joint`].
    #[must_use]
    pub fn with_mode(self, mode: Mode) -> Self {
        Self { mode: Some(mode), ..self }
    }

    /// Sets whether pixels that are not finite, in the image or its guide, are holes. A hole has
    /// weight 0 in the filter, and comes out of it unchanged. Default: `false`, so that such a pixel
    /// spoils those around it.
    #[must_use]
    pub fn with_holes(self, holes: bool) -> Self {
        Self { holes, ..self }
    }

    /// eps, for an application whose filter is otherwise fixed.
    pub(super) fn only_eps(self, eps: f64) -> Result<f64> {
        if self.radius.is_some()
            || self.subsample.is_some_and(|factor| factor != 1)
            || self.mode == Some(Mode::PerChannel)
        {
            let needed = "left out for a map of classes, where only eps applies";
            return Err(Error::argument("a radius, a subsampling factor or a mode", "given", needed));
        }
        valid_eps(self.eps.unwrap_or(eps))
    }

    /// The filter for `image`, by default with a radius of its short side over `divisor`.
    pub(super) fn filter(self, image: &Tensor, divisor: f64, eps: f64) -> Result<Tuned> {
        check::image("image", image)?;
        let [height, width] = extent(image);
        self.filter_with((height.min(width) as f64 / divisor).round().max(2.0) as usize, eps)
    }

    pub(super) fn filter_with(self, radius: usize, eps: f64) -> Result<Tuned> {
        let filter = GuidedFilter::new(self.radius.unwrap_or(radius), self.eps.unwrap_or(eps))?;
        let filter =
            filter.with_mode(self.mode.unwrap_or(Mode::Joint)).with_subsample(self.subsample.unwrap_or(1));
        Ok(Tuned { filter, holes: self.holes })
    }
}

/// An application's filter.
pub(super) struct Tuned {
    filter: GuidedFilter,
    holes: bool,
}

impl Tuned {
    pub fn forward(&self, guide: &Tensor, input: &Tensor) -> Result<Tensor> {
        if !self.holes {
            return self.filter.forward(guide, input);
        }
        check::pair(["guide", "input"], guide, input, Mode::Joint)?;
        let whole = |image: &Tensor| image.f_isfinite()?.f_all_dim(1, true);
        let known = whole(guide)?.f_logical_and(&whole(input)?)?;
        let (weights, (clean_guide, clean_input)) =
            (known.cast(input.kind())?, convert_pair(guide, input, finite::zeroed)?);
        let output =
            self.filter.forward_with(&clean_guide, &clean_input, Extras::new().with_weights(&weights))?;
        Ok(output.f_where_self(&known, input)?)
    }
}
