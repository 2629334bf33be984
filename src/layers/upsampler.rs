//! A trainable replacement for bilinear upsampling: the fast guided filter of He and Sun (2015), with a
//! learned guide as in Wu, Zheng, Zhang and Huang (2018).

use super::first::Marker;
use super::grid::UpsampleOptions;
use super::settings::sized;
use super::upsampling::Weights;
use super::{numbers, pretrained, trainable};
use crate::{Backend, Error, Result};
use std::fmt;
use tch::{Tensor, nn};

/// The options of a [`GuidedUpsampler`].
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct GuidedUpsamplerConfig {
    /// `None` for the pretrained kind.
    channels: Option<usize>,
    image_channels: usize,
    guide_channels: usize,
    backend: Backend,
}

impl GuidedUpsamplerConfig {
    /// Options for a coarse map with `channels` channels.
    pub fn new(channels: usize) -> Self {
        Self { channels: Some(channels), image_channels: 3, guide_channels: 8, backend: Backend::default() }
    }

    /// Options for [`guided_upsample`](crate::guided_upsample) as a layer, to fine-tune. It takes any number of
    /// channels, and an image of any bands. Its guide has a fixed width.
    pub fn pretrained() -> Self {
        Self { channels: None, guide_channels: 4, ..Self::new(0) }
    }

    /// Sets the channels of the image. Default: 3.
    #[must_use]
    pub fn with_image_channels(self, image_channels: usize) -> Self {
        Self { image_channels, ..self }
    }

    /// Sets the width of the learned guide. Default: 8.
    #[must_use]
    pub fn with_guide_channels(self, guide_channels: usize) -> Self {
        Self { guide_channels, ..self }
    }

    /// Sets which implementation may be used. Default: [`Backend::Auto`].
    #[must_use]
    pub fn with_backend(self, backend: Backend) -> Self {
        Self { backend, ..self }
    }

    /// Makes the layer. Its parameters under `path` are the convolutions `guide.0`, `guide.2` and
    /// `guide.4`, and the vectors `log_eps`, `gain` and `smoothing`. The pretrained kind has no `guide.4`.
    ///
    /// # Errors
    /// If a count is out of range.
    pub fn build(self, path: &nn::Path) -> Result<GuidedUpsampler> {
        let colours = sized("image_channels", self.image_channels, 1)?;
        let features = sized("guide_channels", self.guide_channels, 1)?;
        let weights = match self.channels {
            Some(channels) => {
                trainable::new_weights(path, sized("channels", channels, 1)?, colours, features)?
            }
            None if features == 4 => numbers::variables(path)?,
            None => {
                return Err(Error::argument(
                    "a pretrained layer's guide_channels",
                    features,
                    "left as it is",
                ));
            }
        };
        Ok(GuidedUpsampler { config: self, weights, marker: Marker::default() })
    }
}

/// Upsamples any coarse map, such as logits, features, depth or alpha, with the edges of the image.
///
/// A small network makes a guide `I` of the image, and `low` is its mean over each coarse cell. The
/// guided filter fits the coarse map `p` to `low` in 3×3 windows, which gives its averaged `a` and `b`:
///
/// ```text
/// value  = p + smoothing·(a·low + b − p)
/// output = up(gain·a)·I + up(value − gain·a·low)
/// ```
///
/// With `gain` and `smoothing` both 0 this is bilinear upsampling, and with both 1 it is the fast guided filter. Each
/// image is standardised by its own mean and variance, so [0, 1], 0–255 and ImageNet's normalisation give one result.
///
/// There are two kinds. [`GuidedUpsamplerConfig::pretrained`] starts as [`guided_upsample`](crate::guided_upsample), which
/// adds some steps to that formula, and keeps that function's promises however it is trained.
/// [`GuidedUpsamplerConfig::new`] starts at random, has a larger network, and
/// learns `gain` and `smoothing` for each channel. That kind may overshoot its cells' range, and takes only float images.
/// A pixel of its image that is not finite makes NaN of the cells within 2 of its own, and of the outputs interpolated from
/// those. In both kinds, a cell that is not finite spreads as it does in bilinear upsampling.
///
/// ```
/// use tch::{Device, Tensor, kind::FLOAT_CPU, nn};
/// use tch_guided_filter::GuidedUpsamplerConfig;
///
/// let store = nn::VarStore::new(Device::Cpu);
/// let upsampler = GuidedUpsamplerConfig::new(1).build(&store.root())?;
/// // A mask with the image's edge, shrunk by 8. Even untrained, the layer brings back much of that edge.
/// let mask = Tensor::arange(64, FLOAT_CPU).ge(28).to_kind(tch::Kind::Float).repeat([1, 1, 64, 1]);
/// let (image, coarse) = (mask.repeat([1, 3, 1, 1]), mask.adaptive_avg_pool2d([8, 8]));
/// let error = |output: Tensor| (output - &mask).square().mean(None).double_value(&[]);
/// let bilinear = coarse.upsample_bilinear2d([64, 64], false, None, None);
/// assert!(error(upsampler.forward(&image, &coarse)?) < 0.5 * error(bilinear));
/// # Ok::<(), tch_guided_filter::Error>(())
/// ```
#[derive(Debug)]
pub struct GuidedUpsampler {
    config: GuidedUpsamplerConfig,
    weights: Weights,
    marker: Marker,
}

impl GuidedUpsampler {
    /// Brings `coarse` to the size of `image`, at any ratio. Their outer edges coincide, as they do in
    /// `upsample_bilinear2d` without `align_corners`.
    ///
    /// # Shapes
    /// - `image`: `[N or 1, image_channels, H, W]`
    /// - `coarse`: `[N, channels, h, w]`
    /// - output: `[N, channels, H, W]`, of the kind of `coarse`, and channels-last if that is
    ///
    /// # Errors
    /// If the shapes are not these, a device differs from the weights', a kind is not floating-point,
    /// or libtorch fails.
    pub fn forward(&self, image: &Tensor, coarse: &Tensor) -> Result<Tensor> {
        self.forward_with(image, coarse, UpsampleOptions::new())
    }

    /// [`Self::forward`] with another size, another place for the grid, or fixed statistics.
    ///
    /// # Errors
    /// As that, or if an option is out of range.
    pub fn forward_with(&self, image: &Tensor, coarse: &Tensor, options: UpsampleOptions) -> Result<Tensor> {
        let Self { config, weights, marker } = self;
        match config.channels {
            Some(_) => trainable::forward(weights, image, coarse, options, config.backend),
            None => pretrained::forward(weights, marker, [image, coarse], options, config.backend),
        }
    }
}

impl fmt::Display for GuidedUpsampler {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let GuidedUpsamplerConfig { channels, image_channels, guide_channels, .. } = self.config;
        let Some(channels) = channels else { return f.write_str("GuidedUpsampler(pretrained)") };
        write!(
            f,
            "GuidedUpsampler(channels={channels}, image_channels={image_channels}, guide_channels={guide_channels})"
        )
    }
}
