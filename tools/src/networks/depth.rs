//! RGB-guided depth upsampling, as a cascade of learned guided filters.

use super::contrast::local_contrast;
use super::differences::neighbours;
use super::parts::{self, BLOCK, Carry, GUIDES, Residual, random, zero};
use crate::tensors::split;
use tch::{Tensor, nn};
use tch_guided_filter::internal::{
    Cast, Conv, at_least_single, bicubic, bilinear, channels_last, check, extent, halve,
};
use tch_guided_filter::{Alignment, Error, FastGuidedFilter, LearnedEps, Result, box_mean};

/// The channels and residual blocks of the stages that start at 1/2, 1/4, 1/8 and 1/16 size.
const STAGES: [(i64, usize); 4] = [(24, 1), (32, 2), (48, 2), (48, 3)];
/// A stage sees each guide channel's detail, the steps to four neighbours, and the residue.
const EVIDENCE: i64 = BLOCK * GUIDES + 4 + 1;
/// The least local spread, as a share of the depth's range.
const LEAST_SPREAD: f64 = 2e-3;
/// The residue is far smaller than the spread, and is magnified by this.
const RESIDUE_GAIN: i64 = 4;
/// How much of the learned part is added to the photograph to make the guide.
const GUIDE_GAIN: f64 = 0.1;
/// The free correction's size, in multiples of the spread.
const CORRECTION_GAIN: f64 = 0.25;

/// Upsamples depth by 4, 8 or 16 along the edges of a photograph.
///
/// Each ×2 stage runs a [`FastGuidedFilter`] with a learned guide, and a small network decides at
/// each pixel how much of each guide channel's detail to add to a bicubic estimate. The networks see
/// only differences of depth, divided by their local spread, so the units do not matter.
///
/// ```
/// use tch::{Device, Tensor, kind::FLOAT_CPU, nn};
/// use tch_guided_filter_tools::networks::DepthUpsampler;
///
/// let store = nn::VarStore::new(Device::Cpu);
/// let network = DepthUpsampler::new(&store.root(), 4)?;
/// // A wall at 2.5 m stays there, whatever is painted on it.
/// let wall = Tensor::full([1, 1, 6, 8], 2.5, FLOAT_CPU);
/// let high = network.forward(&wall, &Tensor::rand([1, 3, 24, 32], FLOAT_CPU))?;
/// assert!(high.equal(&Tensor::full([1, 1, 24, 32], 2.5, FLOAT_CPU)));
/// # Ok::<(), tch_guided_filter::Error>(())
/// ```
#[derive(Debug)]
pub struct DepthUpsampler {
    /// Finest first. A stage keeps its name at every scale, so one model can start from another.
    stages: Vec<Stage>,
}

#[derive(Debug)]
struct Stage {
    encode: Conv,
    guide: Conv,
    filter: LearnedEps<FastGuidedFilter>,
    evidence: Conv,
    blocks: Vec<Residual>,
    mix: Conv,
    carry: Carry,
}

impl DepthUpsampler {
    /// Makes the network, with its parameters under `path`. Untrained, it is bicubic.
    ///
    /// # Errors
    /// If `scale` is not 4, 8 or 16.
    pub fn new(path: &nn::Path, scale: usize) -> Result<Self> {
        if ![4, 8, 16].contains(&scale) {
            return Err(Error::argument("the scale", scale, "4, 8 or 16"));
        }
        Ok(Self {
            stages: (0..scale.ilog2() as usize)
                .map(|level| Stage::new(&(path / "stages" / level), level))
                .collect::<Result<_>>()?,
        })
    }

    /// The ratio of output to input size.
    pub fn scale(&self) -> usize {
        1 << self.stages.len()
    }

    /// Upsamples `depth`, which must have no holes. [`upsample_depth_by`](tch_guided_filter::imaging::upsample_depth_by) adds any ratio, and holes.
    ///
    /// # Shapes
    /// - `depth`: `[N, 1, h, w]`, in any units
    /// - `photo`: `[N, 3, scale·h, scale·w]`, in [0, 1]
    /// - output: `[N, 1, scale·h, scale·w]`, in the units of `depth`
    ///
    /// # Errors
    /// If the shapes are not these, or the kind or device of `depth` differs from the weights'.
    pub fn forward(&self, depth: &Tensor, photo: &Tensor) -> Result<Tensor> {
        check::channels("depth", depth, &[1])?;
        check::companion("photo", photo, depth)?;
        self.stages[0].encode.check("depth", depth)?;
        let [height, width] = extent(depth).map(|len| len * self.scale() as i64);
        if photo.size() != [depth.size()[0], 3, height, width] {
            return Err(Error::shape(
                "photo",
                photo,
                format!("shape {:?}", [depth.size()[0], 3, height, width]),
            ));
        }
        let photo = &photo.cast(depth.kind())?;
        let least = depth.f_amin([2, 3], true)?;
        let range = depth.f_amax([2, 3], true)?.f_sub(&least)?;
        let low = depth.f_sub(&least)?.f_div(&range.f_masked_fill(&range.f_eq(0)?, 1)?)?;
        let spread = local_spread(&low, LEAST_SPREAD)?;

        let (mut photos, mut features) = (vec![photo.shallow_clone()], Vec::<Tensor>::new());
        let mut encoded = channels_last(&local_contrast(photo)?.f_pixel_unshuffle(2)?)?;
        for (level, stage) in self.stages.iter().enumerate() {
            if level > 0 {
                photos.push(halve(&photos[level - 1])?);
            }
            features.push(stage.encode.forward(&encoded)?);
            encoded = features[level].f_relu()?;
        }

        let (mut estimate, mut hidden) = (low.shallow_clone(), None);
        for (level, stage) in self.stages.iter().enumerate().rev() {
            let size = extent(&estimate);
            // What the estimate so far fails to explain of the measurement.
            let residue =
                low.f_sub(&bicubic(&estimate.f_detach()?, extent(&low))?)?.f_mul_scalar(RESIDUE_GAIN)?;
            let context = bilinear(&Tensor::f_cat(&[&spread, &residue], 1)?, size, Alignment::HalfPixel)?
                .f_chunk(2, 1)?;
            (estimate, hidden) = stage.forward(
                &estimate,
                hidden,
                &photos[level],
                &features[level],
                [&context[0], &context[1]],
            )?;
        }
        Ok(least.f_addcmul(&estimate, &range)?)
    }
}

impl Stage {
    fn new(path: &nn::Path, level: usize) -> Result<Self> {
        let ((width, blocks), finer) = (STAGES[level], level.checked_sub(1).map(|finer| STAGES[finer].0));
        Ok(Self {
            encode: parts::encode(path, width, finer)?,
            guide: zero(path / "guide", [width, BLOCK * GUIDES, 1])?,
            filter: parts::filter(path)?,
            evidence: random(path / "evidence", [EVIDENCE, width, 1])?,
            blocks: Residual::chain(path / "blocks", blocks, [width; 2])?,
            mix: zero(path / "mix", [width, BLOCK * (GUIDES + 1), 1])?,
            carry: Carry::new(path, width, finer)?,
        })
    }

    /// Doubles the size of `depth`, and returns the next hidden state too.
    fn forward(
        &self,
        depth: &Tensor,
        hidden: Option<Tensor>,
        photo: &Tensor,
        features: &Tensor,
        [spread, residue]: [&Tensor; 2],
    ) -> Result<(Tensor, Option<Tensor>)> {
        let learned = self.guide.forward(&features.f_relu()?)?.f_mul_scalar(GUIDE_GAIN)?;
        let guide = photo.f_add(&learned.f_contiguous()?.f_pixel_shuffle(2)?)?;
        // CUDA autocast resizes in f32 and convolves in f16, and the result has the input's kind.
        let inputs = depth.cast(guide.kind())?.f_expand([-1, GUIDES, -1, -1], false)?;
        let filtered = self.filter.forward(&halve(&guide)?, &inputs, &guide)?;
        let base = depth.f_upsample_bicubic2d(extent(photo), false, None, None)?;
        let detail = filtered.f_sub(&base)?.f_pixel_unshuffle(2)?;

        let around = neighbours(depth)?;
        let steps = Tensor::f_cat(&[1, 3, 4, 6].map(|index| &around[index]), 1)?.f_sub(depth)?;
        let evidence = Tensor::f_cat(&[&detail, &steps, residue], 1)?.f_div(spread)?;

        let mut x = self.evidence.forward(&channels_last(&evidence)?)?.f_add_(features)?;
        if let Some(hidden) = hidden {
            x = x.f_add_(&hidden)?;
        }
        let x = Residual::run(&self.blocks, x)?;
        let [gains, free] = split(&self.mix.forward(&x)?.f_contiguous()?, [BLOCK * GUIDES, BLOCK])?;
        let chosen =
            gains.f_mul(&detail)?.f_unflatten(1, [GUIDES, BLOCK])?.f_sum_dim_intlist(1, false, None)?;
        let correction =
            chosen.f_addcmul(&free, &spread.f_mul_scalar(CORRECTION_GAIN)?)?.f_pixel_shuffle(2)?;
        Ok((base.f_add(&correction)?, self.carry.forward(&x)?))
    }
}

/// The standard deviation around each pixel, and at least `floor`.
fn local_spread(depth: &Tensor, floor: f64) -> Result<Tensor> {
    let wide = depth.cast(at_least_single(depth.kind()))?;
    let variance = box_mean(&wide.f_square()?, 1)?.f_sub(&box_mean(&wide, 1)?.f_square()?)?;
    Ok(box_mean(&variance.f_clamp_min(0)?, 1)?.f_add_scalar(floor * floor)?.f_sqrt()?.cast(depth.kind())?)
}
