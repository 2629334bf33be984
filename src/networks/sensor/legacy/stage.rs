//! One resolution of the network: its part of the encoder, and the step that doubles the depth.

use super::feedback::{self, Feedback, PROPOSALS};
use super::pyramid::{EVIDENCE, Level, Relief};
use crate::helpers::cast::Cast;
use crate::helpers::convolution::{Conv, to_features};
use crate::helpers::resize::{double, halve};
use crate::networks::differences::neighbours;
use crate::{Alignment, Extras, FastGuidedFilter, LearnedEps, Precision, Result};
use tch::{Tensor, nn};

/// The size of a stage.
#[derive(Clone, Copy)]
pub struct Shape {
    pub width: i64,
    /// The channels inside a residual block.
    pub inner: i64,
    /// The residual blocks of the encoder and of the decoder.
    pub blocks: [usize; 2],
}

/// The pixels of a 2×2 block, which the convolutions see as channels.
const BLOCK: i64 = 4;
/// Where the learned eps starts.
const FIRST_EPS: f64 = 1e-3;
/// The channels of the learned guide.
const GUIDES: i64 = 3;
/// A new pixel is a blend of the interpolated estimate, the measurement, the coarser pixel that it
/// lies in, and that pixel's neighbours.
const CHOICES: i64 = 2 + 9;
/// How much of the learned part is added to the photograph to make the guide.
const GUIDE_GAIN: f64 = 0.1;
/// The free correction's size, in multiples of the relief.
const CORRECTION_GAIN: f64 = 0.25;
/// The most that a detail or a proposal is multiplied by. Without a limit, an error in a flat area
/// can grow from stage to stage.
const LARGEST_GAIN: f64 = 2.0;
/// The least of either factor of a pixel's weight in the filter, so that no window is empty.
const LEAST_WEIGHT: f64 = 0.05;

#[derive(Debug)]
pub struct Stage {
    encode: Conv,
    observe: Conv,
    encoder: Vec<[Conv; 2]>,
    /// Makes the guide and the weights of the filter.
    guide: Conv,
    filter: LearnedEps<FastGuidedFilter>,
    compare: Conv,
    /// Reads the feedback.
    reflect: Conv,
    decoder: Vec<[Conv; 2]>,
    mix: Conv,
    /// Decides how much of each proposal of the feedback is taken.
    accept: Conv,
    /// Makes the next stage's hidden state. The finest stage has none.
    carry: Option<Conv>,
}

impl Stage {
    pub fn new(path: &nn::Path, Shape { width, inner, blocks }: Shape, finer: Option<i64>) -> Result<Self> {
        let random = |path: nn::Path, shape| Conv::random(&path, shape, true);
        let zero = |path: nn::Path, shape| Conv::new(&path, shape, true, nn::Init::Const(0.0));
        let chain = |name: &str, count: usize| -> Result<Vec<_>> {
            let block = |index| {
                let path = path / name / index;
                Ok([random(&path / 0, [width, inner, 3])?, zero(&path / 1, [inner, width, 3])?])
            };
            (0..count).map(block).collect()
        };
        let filter = FastGuidedFilter::new(1, FIRST_EPS)?
            .with_alignment(Alignment::HalfPixel)
            .with_precision(Precision::Single);
        Ok(Self {
            encode: random(path / "encode", [finer.unwrap_or(3 * BLOCK), width, 3])?
                .with_stride(if finer.is_some() { 2 } else { 1 }),
            observe: random(path / "observe", [EVIDENCE, width, 1])?,
            encoder: chain("encoder", blocks[0])?,
            guide: zero(path / "guide", [width, BLOCK * GUIDES + 1, 1])?,
            filter: filter.with_learned_eps(&(path / "filter"), GUIDES as usize)?,
            compare: random(path / "compare", [BLOCK * (GUIDES + 1) + 8, width, 1])?,
            reflect: zero(path / "reflect", [feedback::EVIDENCE, width, 1])?,
            accept: zero(path / "accept", [width, BLOCK * PROPOSALS, 1])?,
            decoder: chain("decoder", blocks[1])?,
            mix: zero(path / "mix", [width, BLOCK * (CHOICES + GUIDES + 1), 1])?,
            carry: finer.map(|finer| zero(path / "carry", [width, BLOCK * finer, 1])).transpose()?,
        })
    }

    pub fn first_layer(&self) -> &Conv {
        &self.encode
    }

    /// This stage's features, from those of the finer stage.
    pub fn encode(&self, finer: &Tensor, evidence: &Tensor) -> Result<Tensor> {
        let seen = self.observe.forward_like(&to_features(evidence, finer.kind())?)?;
        residual(&self.encoder, self.encode.forward_like(finer)?.f_add_(&seen)?)
    }

    /// Doubles the size of `depth`, which has that of `coarse`, and returns the next hidden state too.
    pub fn decode(
        &self,
        depth: &Tensor,
        state: &Tensor,
        [fine, coarse]: [&Level; 2],
        relief: &Relief,
    ) -> Result<(Tensor, Option<Tensor>)> {
        let planes = |layer: &Conv, x: &Tensor| -> Result<Tensor> {
            Ok(layer.forward_like(x)?.f_contiguous()?.cast(depth.kind())?)
        };
        let learned = planes(&self.guide, &state.f_relu()?)?.f_split_with_sizes([BLOCK * GUIDES, 1], 1)?;
        let guide = fine.photo.f_add(&learned[0].f_mul_scalar(GUIDE_GAIN)?.f_pixel_shuffle(2)?)?;
        // Non-finite features must show as a non-finite output, not as a refused weight.
        let trust = learned[1].f_sigmoid()?.f_nan_to_num(0.0, None, None)?.f_add_scalar(LEAST_WEIGHT)?;
        let weights = trust.f_mul(&coarse.known.f_add_scalar(LEAST_WEIGHT)?)?;
        let filtered = self.filter.layer().forward_with(
            &halve(&guide)?,
            &depth.f_expand([-1, GUIDES, -1, -1], false)?,
            &guide,
            Extras::new().with_weights(&weights).with_eps(&self.filter.eps()?),
        )?;

        let base = double(depth)?;
        let detail = filtered.f_sub(&base)?.f_pixel_unshuffle(2)?;
        let (base, measured) = (base.f_pixel_unshuffle(2)?, fine.depth.f_pixel_unshuffle(2)?);
        let steps = Tensor::f_cat(&neighbours(depth)?, 1)?.f_sub(depth)?;
        let evidence = relief.measure(&[&detail, &measured.f_sub(&base)?, &steps])?;
        let seen = self.compare.forward_like(&to_features(&evidence, state.kind())?)?;
        let feedback = Feedback::new(depth, coarse, relief)?;
        let reflected = self.reflect.forward_like(&to_features(&feedback.evidence, state.kind())?)?;
        let x = residual(&self.decoder, seen.f_add(state)?.f_add_(&reflected)?)?;

        let mix = planes(&self.mix, &x)?
            .f_unflatten(1, [-1, BLOCK])?
            .f_split_with_sizes([CHOICES, GUIDES, 1], 1)?;
        let sum = |terms: Tensor| terms.f_sum_dim_intlist(1, false, None);
        let bounded = |gains: &Tensor| gains.f_div_scalar(LARGEST_GAIN)?.f_tanh()?.f_mul_scalar(LARGEST_GAIN);
        let mut change = mix[2].f_squeeze_dim(1)?.f_mul(&relief.local.f_mul_scalar(CORRECTION_GAIN)?)?;
        change = change.f_add(&sum(bounded(&mix[1])?.f_mul(&detail.f_unflatten(1, [GUIDES, BLOCK])?)?)?)?;
        let accepted = planes(&self.accept, &x)?.f_unflatten(1, [PROPOSALS, BLOCK])?;
        change = change.f_add(&sum(bounded(&accepted)?.f_mul(&feedback.proposals.f_unsqueeze(2)?)?)?)?;
        let shares = mix[0].f_softmax(1, None)?.f_split_with_sizes([1, 1, 1, 8], 1)?;
        change = change
            .f_addcmul(&shares[0].f_squeeze_dim(1)?, &base.f_sub(depth)?)?
            .f_addcmul(&shares[1].f_squeeze_dim(1)?, &measured.f_sub(depth)?)?
            .f_add(&sum(shares[3].f_mul(&steps.f_unsqueeze(2)?)?)?)?;
        let hidden =
            self.carry.as_ref().map(|carry| -> Result<_> { Ok(carry.forward_like(&x)?.f_pixel_shuffle(2)?) });
        Ok((change.f_add(depth)?.f_pixel_shuffle(2)?, hidden.transpose()?))
    }
}

fn residual(blocks: &[[Conv; 2]], mut x: Tensor) -> Result<Tensor> {
    for [first, second] in blocks {
        x = second.forward_like(&first.forward_like(&x)?.f_relu_()?)?.f_add_(&x)?;
    }
    Ok(x)
}
