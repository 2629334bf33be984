//! The learned filter of Wu, Zheng, Zhang and Huang, "Fast End-to-End Trainable Guided Filter".

use super::check;
use super::coefficients::Coefficients;
use super::settings::sized;
use crate::bridge::minus_product;
use crate::helpers::cast::{Cast, at_least_single};
use crate::helpers::convolution::Conv;
use crate::helpers::norm::{AdaptiveNorm, Statistics};
use crate::helpers::resize::bilinear;
use crate::helpers::shape::{extent, to_batch_of};
use crate::ops::depending_on;
use crate::{Alignment, Backend, Error, Mode, Result};
use std::fmt;
use tch::{Tensor, nn};

/// The options of a [`ConvGuidedFilter`]. The defaults are DeepGuidedFilter's.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ConvGuidedFilterConfig {
    channels: usize,
    radius: usize,
    hidden_channels: usize,
    feature_channels: usize,
    statistics: Statistics,
    alignment: Alignment,
    backend: Backend,
}

impl ConvGuidedFilterConfig {
    /// Options for an input with `channels` channels.
    pub fn new(channels: usize) -> Self {
        Self {
            channels,
            radius: 1,
            hidden_channels: 32,
            feature_channels: 0,
            statistics: Statistics::default(),
            alignment: Alignment::default(),
            backend: Backend::default(),
        }
    }

    /// Sets the dilation of the learned 3×3 window. Default: 1.
    #[must_use]
    pub fn with_radius(self, radius: usize) -> Self {
        Self { radius, ..self }
    }

    /// Sets the width of the coefficient network. Default: 32.
    #[must_use]
    pub fn with_hidden_channels(self, hidden_channels: usize) -> Self {
        Self { hidden_channels, ..self }
    }

    /// Gives the coefficient network this many channels of low-resolution features, such as a
    /// decoder's last hidden state. Default: 0.
    #[must_use]
    pub fn with_feature_channels(self, feature_channels: usize) -> Self {
        Self { feature_channels, ..self }
    }

    /// Sets the statistics of the norms. Default: [`Statistics::PerImage`].
    #[must_use]
    pub fn with_statistics(self, statistics: Statistics) -> Self {
        Self { statistics, ..self }
    }

    /// Sets how the two resolutions line up. Default: [`Alignment::Corners`].
    #[must_use]
    pub fn with_alignment(self, alignment: Alignment) -> Self {
        Self { alignment, ..self }
    }

    /// Sets the implementation of the full-resolution stage. Default: [`Backend::Auto`].
    #[must_use]
    pub fn with_backend(self, backend: Backend) -> Self {
        Self { backend, ..self }
    }

    /// Makes the layer, with its parameters under `path` and named as in DeepGuidedFilter.
    ///
    /// # Errors
    /// If a count or the radius is out of range.
    pub fn build(self, path: &nn::Path) -> Result<ConvGuidedFilter> {
        let (channels, hidden) =
            (sized("channels", self.channels, 1)?, sized("hidden_channels", self.hidden_channels, 1)?);
        let (features, _) =
            (sized("feature_channels", self.feature_channels, 0)?, sized("radius", self.radius, 1)?);
        let window = Conv::new(&(path / "box_filter"), [1, channels, 3], false, nn::Init::Const(1.0))?;
        let net = path / "conv_a";
        let hidden_layer = |index: usize, inputs| -> Result<_> {
            Ok((
                Conv::random(&(&net / index), [inputs, hidden, 1], false)?,
                AdaptiveNorm::new(&(&net / (index + 1)), hidden, self.statistics)?,
            ))
        };
        Ok(ConvGuidedFilter {
            window,
            hidden: [hidden_layer(0, 2 * channels + features)?, hidden_layer(3, hidden)?],
            slopes: Conv::random(&(&net / 6), [hidden, channels, 1], false)?,
            config: self,
        })
    }
}

/// Guided upsampling with a learned window, and a small network in place of `cov / (var + eps)`.
///
/// ```
/// use tch::{Device, Tensor, nn};
/// use tch_guided_filter::ConvGuidedFilterConfig;
///
/// let store = nn::VarStore::new(Device::Cpu);
/// let layer = ConvGuidedFilterConfig::new(1).build(&store.root())?;
/// // Under a flat guide the slope has nothing to act on, and b is the window's mean.
/// let low = Tensor::from_slice(&[2f32, 4.]).view([1, 1, 1, 2]);
/// let guide = Tensor::ones([1, 1, 3, 5], tch::kind::FLOAT_CPU);
/// let high = layer.forward_t(&low.ones_like(), &low, &guide, None, false)?;
/// assert!(high.allclose(&(guide * 3), 0., 1e-6, false));
/// # Ok::<(), tch_guided_filter::Error>(())
/// ```
#[derive(Debug)]
pub struct ConvGuidedFilter {
    config: ConvGuidedFilterConfig,
    window: Conv,
    hidden: [(Conv, AdaptiveNorm); 2],
    slopes: Conv,
}

impl ConvGuidedFilter {
    /// Brings `low_input` to the resolution of `guide`. `train` updates the running statistics.
    ///
    /// # Shapes
    /// - `low_guide`: `[N or 1, C or 1, h, w]`
    /// - `low_input`: `[N, C, h, w]`
    /// - `guide`: `[N or 1, C or 1, H, W]`, with the channels of `low_guide`
    /// - `features`: `[N or 1, feature_channels, h, w]`, or `None` if that count is 0
    /// - output: `[N, C, H, W]`, of the input's kind, and channels-last if the input is
    ///
    /// # Errors
    /// If the shapes are not these, a device differs from the weights', or libtorch fails.
    pub fn forward_t(
        &self,
        low_guide: &Tensor,
        low_input: &Tensor,
        guide: &Tensor,
        features: Option<&Tensor>,
        train: bool,
    ) -> Result<Tensor> {
        self.check(low_guide, low_input, guide, features)?;
        let ConvGuidedFilterConfig { alignment, backend, .. } = self.config;
        if low_input.numel() == 0 {
            return depending_on(&bilinear(low_input, extent(guide), alignment)?, [low_guide, guide]);
        }
        let kind = self.window.weight.kind();
        let [mean_i, mean_p, cov_ip, var_i] =
            learned_moments(&self.window.weight, self.config.radius, low_guide, low_input)?;
        let mut moments = vec![cov_ip.cast(kind)?, var_i.cast(kind)?];
        moments.extend(features.map(|features| to_batch_of(&features.cast(kind)?, &mean_p)).transpose()?);
        let hidden = |x: Tensor, (conv, norm): &(Conv, AdaptiveNorm)| -> Result<_> {
            Ok(norm.forward(&conv.forward(&x)?, train)?.f_relu()?)
        };
        let a = self.slopes.forward(&self.hidden.iter().try_fold(Tensor::f_cat(&moments, 1)?, hidden)?)?;
        let b = minus_product(&mean_p, &a, &mean_i)?;
        Coefficients { a, b }.apply(guide, alignment, backend, low_input)
    }

    fn check(
        &self,
        low_guide: &Tensor,
        low_input: &Tensor,
        guide: &Tensor,
        features: Option<&Tensor>,
    ) -> Result<()> {
        let ConvGuidedFilterConfig { channels, feature_channels, .. } = self.config;
        check::upsampling(low_guide, low_input, guide, Mode::Joint)?;
        self.window.check_device("low_input", low_input)?;
        check::channels("low_input", low_input, &[channels as i64])?;
        check::channels("low_guide", low_guide, &[1, channels as i64])?;
        match features {
            Some(features) => check::aligned("features", features, low_input).and(check::channels(
                "features",
                features,
                &[feature_channels as i64],
            )),
            None if feature_channels > 0 => {
                Err(Error::argument("features", "None", format!("a tensor with {feature_channels} channels")))
            }
            None => Ok(()),
        }
    }
}

/// `mean(I)`, `mean(p)`, `cov(I, p)` and `var(I)` under a `[C, 1, 3, 3]` window that is dilated by `radius`.
fn learned_moments(window: &Tensor, radius: usize, guide: &Tensor, input: &Tensor) -> Result<[Tensor; 4]> {
    // The moments cancel, so they are formed in f32 at least, whatever the weights are.
    let wide = at_least_single(window.kind());
    let (i, p) = (guide.cast(wide)?.f_expand_as(input)?, input.cast(wide)?);
    let means = means(window, radius, &Tensor::f_stack(&[&i, &p, &i.f_mul(&p)?, &i.f_square()?], 0)?)?;
    let means = means.f_unbind(0)?;
    let [mean_i, mean_p] = [0, 1].map(|index| means[index].shallow_clone());
    let (cov_ip, var_i) =
        (minus_product(&means[2], &mean_i, &mean_p)?, minus_product(&means[3], &mean_i, &mean_i)?);
    Ok([mean_i, mean_p, cov_ip, var_i])
}

/// The learned window's means of a stack of `[N, C, h, w]` tensors. A convolution would be shorter,
/// but CUDA runs those in TF32 or f16, which leaves nothing of a small variance.
fn means(window: &Tensor, radius: usize, stack: &Tensor) -> Result<Tensor> {
    let weights = window.cast(stack.kind())?.f_flatten(1, 3)?.f_unsqueeze(2)?.f_split(1, 1)?;
    let sums = |planes: &Tensor| -> Result<Tensor> {
        let [height, width] = [3, 4].map(|dim| planes.size()[dim]);
        let [down, across] = [height, width].map(|len| len.min(radius as i64));
        let padded = planes.f_constant_pad_nd([across, across, down, down])?;
        let tap =
            |index: i64| padded.f_narrow(3, index / 3 * down, height)?.f_narrow(4, index % 3 * across, width);
        Ok((1..9).try_fold(tap(0)?.f_mul(&weights[0])?, |sum, index| {
            sum.f_addcmul(&tap(index)?, &weights[index as usize])
        })?)
    };
    let one_sample = stack.f_narrow(0, 0, 1)?.f_slice(1, 0, 1, 1)?;
    Ok(sums(stack)?.f_div(&sums(&one_sample.f_ones_like()?)?)?)
}

impl fmt::Display for ConvGuidedFilter {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let ConvGuidedFilterConfig {
            channels,
            radius,
            hidden_channels,
            feature_channels,
            statistics,
            alignment,
            ..
        } = self.config;
        write!(
            f,
            "ConvGuidedFilter(channels={channels}, radius={radius}, hidden_channels={hidden_channels}, "
        )?;
        write!(f, "feature_channels={feature_channels}, {statistics:?}, {alignment:?})")
    }
}
