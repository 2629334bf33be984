//! One resolution of the network: its part of the encoder, and the step that doubles the depth.

use super::feedback::{self, Feedback, PROPOSALS};
use super::pyramid::{EVIDENCE, Level, Relief};
use crate::networks::differences::neighbours;
use crate::networks::parts::{self, BLOCK, Carry, GUIDES, Residual, random, zero};
use crate::tensors::{split, to_features};
use tch::{Tensor, nn};
use tch_guided_filter::internal::{Cast, Conv, double, halve};
use tch_guided_filter::{Extras, FastGuidedFilter, LearnedEps, Result};

/// The size of a stage.
#[derive(Clone, Copy)]
pub struct Shape {
    pub width: i64,
    /// The channels inside a residual block.
    pub inner: i64,
    /// The residual blocks of the encoder and of the decoder.
    pub blocks: [usize; 2],
}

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
    encoder: Vec<Residual>,
    /// Makes the guide and the weights of the filter.
    guide: Conv,
    filter: LearnedEps<FastGuidedFilter>,
    compare: Conv,
    /// Reads the feedback.
    reflect: Conv,
    decoder: Vec<Residual>,
    mix: Conv,
    /// Decides how much of each proposal of the feedback is taken.
    accept: Conv,
    carry: Carry,
}

impl Stage {
    pub fn new(path: &nn::Path, Shape { width, inner, blocks }: Shape, finer: Option<i64>) -> Result<Self> {
        let chain = |name, count| Residual::chain(path / name, count, [width, inner]);
        Ok(Self {
            encode: parts::encode(path, width, finer)?,
            observe: random(path / "observe", [EVIDENCE, width, 1])?,
            encoder: chain("encoder", blocks[0])?,
            guide: zero(path / "guide", [width, BLOCK * GUIDES + 1, 1])?,
            filter: parts::filter(path)?,
            compare: random(path / "compare", [BLOCK * (GUIDES + 1) + 8, width, 1])?,
            reflect: zero(path / "reflect", [feedback::EVIDENCE, width, 1])?,
            accept: zero(path / "accept", [width, BLOCK * PROPOSALS, 1])?,
            decoder: chain("decoder", blocks[1])?,
            mix: zero(path / "mix", [width, BLOCK * (CHOICES + GUIDES + 1), 1])?,
            carry: Carry::new(path, width, finer)?,
        })
    }

    pub fn first_layer(&self) -> &Conv {
        &self.encode
    }

    /// This stage's features, from those of the finer stage.
    pub fn encode(&self, finer: &Tensor, evidence: &Tensor) -> Result<Tensor> {
        let seen = self.observe.forward_like(&to_features(evidence, finer.kind())?)?;
        Residual::run(&self.encoder, self.encode.forward_like(finer)?.f_add_(&seen)?)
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
        let [learned, trust] = split(&planes(&self.guide, &state.f_relu()?)?, [BLOCK * GUIDES, 1])?;
        let guide = fine.photo.f_add(&learned.f_mul_scalar(GUIDE_GAIN)?.f_pixel_shuffle(2)?)?;
        // Non-finite features must show as a non-finite output, not as a refused weight.
        let trust = trust.f_sigmoid()?.f_nan_to_num(0.0, None, None)?.f_add_scalar(LEAST_WEIGHT)?;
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
        let x = Residual::run(&self.decoder, seen.f_add(state)?.f_add_(&reflected)?)?;

        let [choices, gains, free] =
            split(&planes(&self.mix, &x)?.f_unflatten(1, [-1, BLOCK])?, [CHOICES, GUIDES, 1])?;
        let sum = |terms: Tensor| terms.f_sum_dim_intlist(1, false, None);
        let bounded = |gains: &Tensor| gains.f_div_scalar(LARGEST_GAIN)?.f_tanh()?.f_mul_scalar(LARGEST_GAIN);
        let mut change = free.f_squeeze_dim(1)?.f_mul(&relief.local.f_mul_scalar(CORRECTION_GAIN)?)?;
        change = change.f_add(&sum(bounded(&gains)?.f_mul(&detail.f_unflatten(1, [GUIDES, BLOCK])?)?)?)?;
        let accepted = planes(&self.accept, &x)?.f_unflatten(1, [PROPOSALS, BLOCK])?;
        change = change.f_add(&sum(bounded(&accepted)?.f_mul(&feedback.proposals.f_unsqueeze(2)?)?)?)?;
        let [of_base, of_measured, _, of_steps] = split(&choices.f_softmax(1, None)?, [1, 1, 1, 8])?;
        change = change
            .f_addcmul(&of_base.f_squeeze_dim(1)?, &base.f_sub(depth)?)?
            .f_addcmul(&of_measured.f_squeeze_dim(1)?, &measured.f_sub(depth)?)?
            .f_add(&sum(of_steps.f_mul(&steps.f_unsqueeze(2)?)?)?)?;
        Ok((change.f_add(depth)?.f_pixel_shuffle(2)?, self.carry.forward(&x)?))
    }
}
