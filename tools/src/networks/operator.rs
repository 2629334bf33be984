//! The networks of Wu, Zheng, Zhang and Huang, "Fast End-to-End Trainable Guided Filter" (CVPR 2018).

use serde::{Deserialize, Serialize};
use tch::{Tensor, nn};
use tch_guided_filter::internal::{AdaptiveNorm, Cast, Conv, check, extent, nearest};
use tch_guided_filter::{
    ConvGuidedFilter, ConvGuidedFilterConfig, Error, FastGuidedFilter, Result, Statistics,
};

// The published checkpoints fix all of these.
const LOW_WIDTH: i64 = 24;
const LOW_DILATIONS: [i64; 6] = [1, 2, 4, 8, 16, 1];
/// The guide map's channels before a fixed filter, and before a learned one.
const MAP_WIDTHS: [i64; 2] = [15, 16];
/// The fixed filter's eps with the image as its guide, and with a learned guide.
const EPS: [f64; 2] = [1e-8, 1e-4];
const LEAKY_SLOPE: f64 = 0.2;

/// Which parts of a [`DeepGuidedFilter`] are learned, besides its low-resolution network.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Variant {
    /// None: the published `lr` and `hr`.
    Plain,
    /// The guide: `hr_ad`.
    LearnedGuide,
    /// The filter: `conv_hr`.
    LearnedFilter,
    /// The guide and the filter: `conv_hr_ad`.
    Both,
}

/// Imitates an image operator: a small network runs at low resolution, and a guided filter carries
/// its result to full size. Parameters are named as in the PyTorch original.
///
/// ```
/// use tch::{Device, Tensor, nn};
/// use tch_guided_filter::Statistics;
/// use tch_guided_filter_tools::networks::{DeepGuidedFilter, Variant};
///
/// let store = nn::VarStore::new(Device::Cpu);
/// let network = DeepGuidedFilter::new(&store.root(), Variant::Plain, Statistics::PerImage)?;
/// // Untrained, it is the identity.
/// let image = Tensor::rand([1, 3, 96, 128], tch::kind::FLOAT_CPU);
/// assert!(network.apply(&image, 64, false)?.allclose(&image, 0., 1e-4, false));
/// # Ok::<(), tch_guided_filter::Error>(())
/// ```
#[derive(Debug)]
pub struct DeepGuidedFilter {
    low: Stack,
    guide_map: Option<Stack>,
    filter: Filter,
    clamps: bool,
}

#[derive(Debug)]
enum Filter {
    Fixed(FastGuidedFilter),
    Learned(Box<ConvGuidedFilter>),
}

impl DeepGuidedFilter {
    /// The short side of the low-resolution image that the published networks were trained with.
    pub const LOW_SIZE: usize = 64;

    /// Makes the network, with its parameters under `path`.
    ///
    /// # Errors
    /// If libtorch fails.
    pub fn new(path: &nn::Path, variant: Variant, statistics: Statistics) -> Result<Self> {
        let map = |width| Stack::identity(&(path / "guided_map"), width, 1, &[1], statistics);
        let fixed = |eps| FastGuidedFilter::new(1, eps).map(Filter::Fixed);
        let learned = || {
            ConvGuidedFilterConfig::new(3)
                .with_statistics(statistics)
                .build(&(path / "gf"))
                .map(Box::new)
                .map(Filter::Learned)
        };
        let (guide_map, filter) = match variant {
            Variant::Plain => (None, fixed(EPS[0])?),
            Variant::LearnedGuide => (Some(map(MAP_WIDTHS[0])?), fixed(EPS[1])?),
            Variant::LearnedFilter => (None, learned()?),
            Variant::Both => (Some(map(MAP_WIDTHS[1])?), learned()?),
        };
        let low = Stack::identity(&(path / "lr"), LOW_WIDTH, 3, &LOW_DILATIONS, statistics)?;
        Ok(Self { low, guide_map, filter, clamps: variant != Variant::LearnedGuide })
    }

    /// Runs on `image`, with the low-resolution part at a short side of `low_size`.
    ///
    /// # Shapes
    /// `[N, 3, H, W]` in [0, 1], and the same out.
    ///
    /// # Errors
    /// If the shape is not this, or the kind or device differs from the weights'.
    pub fn apply(&self, image: &Tensor, low_size: usize, train: bool) -> Result<Tensor> {
        self.forward_pair(&Self::shrink(image, low_size)?, image, train)
    }

    /// `image` at a short side of at most `low_size`, sampled at the nearest pixel centres.
    ///
    /// # Errors
    /// If `image` is not `[N, C, H, W]`, or `low_size` is 0.
    pub fn shrink(image: &Tensor, low_size: usize) -> Result<Tensor> {
        check::image("image", image)?;
        if low_size == 0 {
            return Err(Error::argument("the low size", 0, "at least 1"));
        }
        let [height, width] = extent(image);
        let short = height.min(width);
        let size = [height, width].map(|len| len * low_size.min(short as usize) as i64 / short);
        // CUDA autocast resizes in f32.
        Ok(nearest(image, size)?.cast(image.kind())?)
    }

    /// Runs on an image that is given at both resolutions.
    ///
    /// # Shapes
    /// `low` is `[N, 3, h, w]`. `image` and the output are `[N, 3, H, W]`.
    ///
    /// # Errors
    /// As [`Self::apply`].
    pub fn forward_pair(&self, low: &Tensor, image: &Tensor, train: bool) -> Result<Tensor> {
        let low_output = self.forward_low(low, train)?;
        check::upsampling(low, &low_output, image, tch_guided_filter::Mode::PerChannel)?;
        self.low.last.check("image", image)?;
        let guide = |image: &Tensor| match &self.guide_map {
            Some(map) => map.forward(image, train),
            None => Ok(image.shallow_clone()),
        };
        let (low_guide, guide) = (guide(low)?, guide(image)?);
        // Under autocast the convolutions return half precision.
        let low_output = low_output.cast(guide.kind())?;
        let output = match &self.filter {
            Filter::Fixed(filter) => filter.forward(&low_guide, &low_output, &guide)?,
            Filter::Learned(filter) => filter.forward_t(&low_guide, &low_output, &guide, None, train)?,
        };
        Ok(if self.clamps { output.f_clamp(0, 1)? } else { output })
    }

    /// Runs the low-resolution network alone.
    ///
    /// # Shapes
    /// `[N, 3, h, w]` in, and the same out.
    ///
    /// # Errors
    /// As [`Self::apply`].
    pub fn forward_low(&self, low: &Tensor, train: bool) -> Result<Tensor> {
        check::channels("image", low, &[3])?;
        self.low.last.check("image", low)?;
        self.low.forward(low, train)
    }
}

/// Runs [`DeepGuidedFilter::apply`] at the published low size, and panics on bad input.
impl nn::ModuleT for DeepGuidedFilter {
    fn forward_t(&self, image: &Tensor, train: bool) -> Tensor {
        self.apply(image, Self::LOW_SIZE, train).unwrap_or_else(|error| panic!("{error}"))
    }
}

/// RGB to RGB: convolutions, each with a norm and a leaky ReLU, then a 1×1 convolution.
#[derive(Debug)]
struct Stack {
    hidden: Vec<(Conv, AdaptiveNorm)>,
    last: Conv,
}

impl Stack {
    /// A stack that starts by passing a non-negative image through unchanged.
    fn identity(
        path: &nn::Path,
        width: i64,
        side: i64,
        dilations: &[i64],
        statistics: Statistics,
    ) -> Result<Self> {
        let conv = |index: usize, shape @ [inputs, outputs, side]: [i64; 3], bias| -> Result<Conv> {
            let conv = Conv::random(&(path / index), shape, bias)?;
            // The spare channels of a widening layer stay random: at zero they would never train.
            let kept = inputs.min(outputs);
            let rows = conv.weight.f_detach()?.f_narrow(0, 0, kept)?.f_zero_()?;
            let _ = rows.f_select(3, side / 2)?.f_select(2, side / 2)?.f_diagonal(0, 0, 1)?.f_fill_(1)?;
            Ok(conv)
        };
        let layer = |(layer, &dilation): (usize, &i64)| {
            let conv = conv(3 * layer, [if layer == 0 { 3 } else { width }, width, side], false)?
                .with_dilation(dilation);
            Ok((conv, AdaptiveNorm::new(&(path / (3 * layer + 1)), width, statistics)?))
        };
        Ok(Self {
            hidden: dilations.iter().enumerate().map(layer).collect::<Result<_>>()?,
            last: conv(3 * dilations.len(), [width, 3, 1], true)?,
        })
    }

    fn forward(&self, image: &Tensor, train: bool) -> Result<Tensor> {
        let mut x = image.shallow_clone();
        for (conv, norm) in &self.hidden {
            x = norm.forward(&conv.forward(&x)?, train)?;
            // tch's `leaky_relu` has a fixed slope.
            x = x.f_maximum(&x.f_mul_scalar(LEAKY_SLOPE)?)?;
        }
        self.last.forward(&x)
    }
}
