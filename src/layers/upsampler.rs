//! A trainable replacement for bilinear upsampling: the fast guided filter of He and Sun (2015), with a
//! learned guide as in Wu, Zheng, Zhang and Huang (2018).

use super::check;
use super::coefficients::Coefficients;
use super::learned::eps_from_log;
use super::settings::sized;
use crate::helpers::cast::{Cast, at_least_single};
use crate::helpers::convolution::{Conv, channels_last};
use crate::helpers::finite::clean;
use crate::helpers::resize::{area, bilinear};
use crate::helpers::shape::extent;
use crate::helpers::storage::Storage;
use crate::ops::depending_on;
use crate::{Alignment, Backend, Result};
use std::fmt;
use tch::{Tensor, nn};

/// The width of the guide's network.
const HIDDEN_CHANNELS: i64 = 16;
/// The standard deviation that the image has in the guide.
const CONTRAST: f64 = 0.25;
/// A guide pixel whose squared length is well above this is scaled to length 1.
const SOFT_LIMIT: f64 = 0.1;
/// Keeps a flat image from being divided by 0.
const LEAST_VARIANCE: f64 = 1e-8;
const FIRST_LOG_EPS: f64 = -4.5;
const FIRST_GAIN: f64 = 0.5;

/// The options of a [`GuidedUpsampler`].
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct GuidedUpsamplerConfig {
    channels: usize,
    image_channels: usize,
    guide_channels: usize,
    backend: Backend,
}

impl GuidedUpsamplerConfig {
    /// Options for a coarse map with `channels` channels.
    pub fn new(channels: usize) -> Self {
        Self { channels, image_channels: 3, guide_channels: 8, backend: Backend::default() }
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
    /// `guide.4`, and the vectors `log_eps`, `gain` and `smoothing`.
    ///
    /// # Errors
    /// If a count is out of range.
    pub fn build(self, path: &nn::Path) -> Result<GuidedUpsampler> {
        let channels = sized("channels", self.channels, 1)?;
        let (colours, guides) = (
            sized("image_channels", self.image_channels, 1)?,
            sized("guide_channels", self.guide_channels, 1)?,
        );
        let conv = |index: usize, shape @ [inputs, _, side]: [i64; 3]| {
            let bound = ((inputs * side * side) as f64).sqrt().recip();
            Conv::new(&(path / "guide" / index), shape, true, nn::Init::Uniform { lo: -bound, up: bound })
        };
        Ok(GuidedUpsampler {
            guide: [
                conv(0, [colours, HIDDEN_CHANNELS, 3])?,
                conv(2, [HIDDEN_CHANNELS, HIDDEN_CHANNELS, 1])?,
                conv(4, [HIDDEN_CHANNELS, guides, 1])?,
            ],
            log_eps: path.f_var("log_eps", &[guides], nn::Init::Const(FIRST_LOG_EPS))?,
            gain: path.f_var("gain", &[channels], nn::Init::Const(FIRST_GAIN))?,
            smoothing: path.f_zeros("smoothing", &[channels])?,
            config: self,
        })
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
/// `gain` and `smoothing` are learned for each channel. With both 0 this is bilinear upsampling, and
/// with both 1 it is the fast guided filter. They start at ½ and 0, so that each cell keeps its own
/// value, and thin things survive. A constant map always stays constant.
///
/// Each image is standardised by its own mean and variance, so [0, 1], 0–255 and ImageNet's
/// normalisation give one result. A non-finite pixel spoils the cells within 2 of its own, and the
/// outputs interpolated from those.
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
    guide: [Conv; 3],
    log_eps: Tensor,
    gain: Tensor,
    smoothing: Tensor,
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
        let GuidedUpsamplerConfig { channels, image_channels, backend, .. } = self.config;
        check::channels("coarse", coarse, &[channels as i64])?;
        check::companion("image", image, coarse)?;
        check::channels("image", image, &[image_channels as i64])?;
        self.guide[0].check_device("coarse", coarse)?;
        if coarse.numel() == 0 {
            // A rank of a distributed run waits for every parameter's gradient, even of an empty batch.
            let convolutions = self.guide.iter().flat_map(Conv::parameters);
            let others = convolutions.chain([image, &self.log_eps, &self.gain, &self.smoothing]);
            let output = bilinear(coarse, extent(image), Alignment::HalfPixel)?;
            return Storage::of(coarse).hold(&depending_on(&output, others)?);
        }
        // A NaN would reach every parameter's gradient, so it is taken out here and put back at the end.
        let wide = at_least_single(coarse.kind());
        let ((image, bad_pixels), (p, bad_cells)) = (clean(&image.cast(wide)?)?, clean(&coarse.cast(wide)?)?);

        let guide = self.guide(&image)?;
        let low = area(&guide, extent(coarse))?;
        let fit = Coefficients::fit(&low, &p, &eps_from_log(&self.log_eps)?, true, backend)?;
        let [gain, smoothing] =
            [&self.gain, &self.smoothing].map(|vector| vector.cast(wide)?.f_view([-1, 1, 1]));
        let (gain, explained) = (gain?, fit.slope_times(&low)?);
        let value = p.f_addcmul(&smoothing?, &explained.f_add(&fit.b)?.f_sub(&p)?)?;
        let (a, b) = (fit.a.f_mul(&gain.f_unsqueeze(1)?)?, value.f_sub(&explained.f_mul(&gain)?)?);

        let b = b.f_masked_fill(&spoiled(&bad_pixels, &bad_cells)?, f64::NAN)?;
        Coefficients { a, b }.apply(&guide, Alignment::HalfPixel, backend, coarse)
    }

    /// The standardised image plus the network's output, limited in length. The limit keeps a
    /// highlight from being extrapolated far beyond the cells that were fitted.
    fn guide(&self, image: &Tensor) -> Result<Tensor> {
        let mean = |map: &Tensor| map.f_mean_dim(3, true, None)?.f_mean_dim(2, true, None);
        let centred = image.f_sub(&mean(image)?)?;
        let standard =
            centred.f_mul(&mean(&centred.f_square()?)?.f_add_scalar(LEAST_VARIANCE)?.f_rsqrt()?)?;

        let [first, second, last] = &self.guide;
        let hidden = first.forward(&channels_last(&standard.cast(first.weight.kind())?)?)?.f_relu()?;
        let learned = last.forward(&second.forward(&hidden)?.f_relu()?)?;
        let padding = [0, 0, 0, 0, 0, learned.size()[1] - image.size()[1]];
        let guide = standard
            .f_mul_scalar(CONTRAST)?
            .f_constant_pad_nd(padding)?
            .f_add(&learned.cast(image.kind())?)?;
        let length = guide.f_square()?.f_sum_dim_intlist(1, true, None)?;
        Ok(guide.f_mul(&length.f_add_scalar(SOFT_LIMIT)?.f_rsqrt()?)?)
    }
}

/// The cells whose averaged fit has seen a bad cell, or a cell with a bad pixel.
fn spoiled(bad_pixels: &Tensor, bad_cells: &Tensor) -> Result<Tensor> {
    let share =
        area(&bad_pixels.cast(tch::Kind::Float)?, extent(bad_cells))?.f_sum_dim_intlist(1, true, None)?;
    Ok(share
        .f_add(&bad_cells.cast(tch::Kind::Float)?)?
        .f_max_pool2d([5; 2], [1; 2], [2; 2], [1; 2], false)?
        .f_gt(0)?)
}

impl fmt::Display for GuidedUpsampler {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let GuidedUpsamplerConfig { channels, image_channels, guide_channels, .. } = self.config;
        write!(
            f,
            "GuidedUpsampler(channels={channels}, image_channels={image_channels}, guide_channels={guide_channels})"
        )
    }
}
