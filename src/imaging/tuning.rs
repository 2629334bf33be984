//! Overrides for an application's filter.

use super::tuned::Tuned;
use crate::helpers::shape::extent;
use crate::layers::{check, valid_eps};
use crate::{Error, GuidedFilter, Mode, Result};
use tch::Tensor;

/// Overrides for the filter inside an application. What is not set takes that application's default.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Tuning {
    pub(super) radius: Option<usize>,
    eps: Option<f64>,
    subsample: Option<usize>,
    mode: Option<Mode>,
    holes: bool,
    alpha: bool,
    relative: bool,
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

    /// Sets whether the image's last channel is its alpha, for [`smooth`](super::smooth), `enhance`,
    /// `denoise`, `dehaze` and `tonemap`. That is then each pixel's weight, in the filter and in every
    /// statistic, so what it hides has no effect. The result has the other channels. Default: `false`.
    #[must_use]
    pub fn with_alpha(self, alpha: bool) -> Self {
        Self { alpha, ..self }
    }

    /// Sets whether eps is multiplied by the square of the guide's local brightness. The result then does
    /// not depend on the exposure, and shadows are smoothed like highlights. Default: `false`.
    #[must_use]
    pub fn with_relative_eps(self, relative: bool) -> Self {
        Self { relative, ..self }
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

    /// The colours of `image`, and the filter for them, by default with a radius of the short side over `divisor`.
    pub(super) fn filter(self, image: &Tensor, divisor: f64, eps: f64) -> Result<(Tensor, Tuned)> {
        check::image("image", image)?;
        let (radius, channels) = (default_radius(extent(image), divisor), image.size()[1]);
        let filter = Self { alpha: false, ..self }.filter_with(radius, eps)?;
        if !self.alpha {
            return Ok((image.shallow_clone(), filter));
        }
        if channels < 2 {
            return Err(Error::shape("image", image, "a channel besides its alpha"));
        }
        Ok((image.f_narrow(1, 0, channels - 1)?, filter.weighted(image.f_narrow(1, channels - 1, 1)?)))
    }

    pub(super) fn filter_with(self, radius: usize, eps: f64) -> Result<Tuned> {
        if self.alpha {
            return Err(Error::argument("an alpha channel", "declared", "left out for this application"));
        }
        let (radius, eps) = (self.radius.unwrap_or(radius), self.eps.unwrap_or(eps));
        let filter = GuidedFilter::new(radius, eps)?
            .with_mode(self.mode.unwrap_or(Mode::Joint))
            .with_subsample(self.subsample.unwrap_or(1));
        Ok(Tuned {
            filter,
            radius,
            holes: self.holes,
            alpha: None,
            relative_eps: self.relative.then_some(eps),
        })
    }
}

/// The short side of `size` over `divisor`.
pub(super) fn default_radius([height, width]: [i64; 2], divisor: f64) -> usize {
    (height.min(width) as f64 / divisor).round().max(2.0) as usize
}
