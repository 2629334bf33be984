//! One resolution of the network: its part of the encoder, and the step that doubles the depth.

use super::proposals::{CORRECTIONS, SURFACES, proposals};
use super::pyramid::{EVIDENCE, LEVELS, Pyramid, in_reliefs};
use crate::networks::parts::{self, BLOCK, Carry, GUIDES, Residual, random, zero};
use crate::networks::planes::{doubled_blocks, normalise, to_blocks, to_planes};
use crate::tensors::{split, to_features};
use tch::{Tensor, nn};
use tch_guided_filter::internal::{Cast, Conv, extent, halve};
use tch_guided_filter::{FastGuidedFilter, LearnedEps, Result, box_mean};

/// The size of a stage.
#[derive(Clone, Copy)]
pub struct Shape {
    pub width: i64,
    /// The channels inside a residual block.
    pub inner: i64,
    /// The number of blocks in each half.
    pub encoder: usize,
    pub decoder: usize,
}

/// The changes that a stage mixes: the proposals, the filter's for each guide channel, and a free one.
const CHANGES: i64 = SURFACES + CORRECTIONS + GUIDES + 1;
/// What the network's outputs are multiplied by. Small ones make training steadier.
const OUTPUT_GAIN: f64 = 0.15;
/// The radius, in cells of 16 pixels, over which a camera's flaws are taken to be the same.
/// It just covers a training crop.
const SURROUNDINGS: usize = 7;

#[derive(Debug)]
pub struct Stage {
    encode: Conv,
    observe: Conv,
    encoder: Vec<Residual>,
    guide: Conv,
    filter: LearnedEps<FastGuidedFilter>,
    compare: Conv,
    decoder: Vec<Residual>,
    mix: Conv,
    /// Reads the [`surroundings`]. The finest stage has none.
    context: Option<Conv>,
    carry: Carry,
}

impl Stage {
    pub fn new(path: &nn::Path, shape: Shape, finer: Option<i64>) -> Result<Self> {
        let Shape { width, inner, .. } = shape;
        let chain = |name, count| Residual::chain(path / name, count, [width, inner]);
        Ok(Self {
            encode: parts::encode(path, width, finer)?,
            observe: random(path / "observe", [EVIDENCE, width, 1])?,
            encoder: chain("encoder", shape.encoder)?,
            guide: zero(path / "guide", [width, BLOCK * GUIDES, 1])?,
            filter: parts::filter(path)?,
            compare: random(path / "compare", [BLOCK * CHANGES, width, 1])?,
            decoder: chain("decoder", shape.decoder)?,
            mix: zero(path / "mix", [width, BLOCK * CHANGES, 1])?,
            context: finer.map(|_| zero(path / "context", [width + width / 2, width, 1])).transpose()?,
            carry: Carry::new(path, width, finer)?,
        })
    }

    pub fn first_layer(&self) -> &Conv {
        &self.encode
    }

    /// This stage's features, from those of the finer stage.
    pub fn encode(&self, finer: &Tensor, evidence: &Tensor) -> Result<Tensor> {
        let seen = self.observe.forward_like(&to_features(evidence, finer.kind())?)?;
        normalise(&residual(&self.encoder, self.encode.forward_like(finer)?.f_add_(&seen)?)?)
    }

    /// Brings `estimate` to the size of `level`, which is twice its own, and returns the finer stage's state too.
    pub fn decode(
        &self,
        estimate: &Tensor,
        state: &Tensor,
        pyramid: &Pyramid,
        level: usize,
    ) -> Result<(Tensor, Option<Tensor>)> {
        let (relief, start) = (&pyramid.reliefs[level], doubled_blocks(estimate)?);
        let planes = |layer: &Conv, x: &Tensor| {
            Result::<_>::Ok(to_planes(&layer.forward_like(x)?)?.cast(estimate.kind())?)
        };

        let learned = planes(&self.guide, state)?.f_mul_scalar(OUTPUT_GAIN)?.f_pixel_shuffle(2)?;
        let guide = pyramid.levels[level].photo.f_add(&learned)?;
        let filtered =
            self.filter.forward(&halve(&guide)?, &estimate.f_expand([-1, GUIDES, -1, -1], false)?, &guide)?;
        let mut changes = proposals(estimate, &start, pyramid, level)?;
        changes.push(
            to_blocks(&filtered)?
                .f_unflatten(1, [GUIDES, BLOCK])?
                .f_sub(&start.f_unsqueeze(1)?)?
                .f_flatten(1, 2)?
                .f_mul_scalar(2)?,
        );
        changes.push(relief.f_mul_scalar(0.5)?.f_expand([-1, BLOCK, -1, -1], false)?);
        let changes = in_reliefs(&changes, relief)?;

        let (first, rest) = self.decoder.split_at(1);
        let mut x = residual(
            first,
            self.compare.forward_like(&to_features(&changes, state.kind())?)?.f_add_(state)?,
        )?;
        if let Some(context) = &self.context {
            let read = context.forward_like(&surroundings(&x, &pyramid.reliefs[LEVELS - 1])?)?;
            x = read.f_upsample_nearest2d(extent(&x), None, None)?.f_add_(&x)?;
        }
        let x = normalise(&residual(rest, x)?)?;

        let enlarged = start.f_addcmul(&mixed(&changes, &planes(&self.mix, &x)?)?, relief)?;
        Ok((enlarged.f_pixel_shuffle(2)?, self.carry.forward(&x)?))
    }
}

/// The sum of `changes` by `weights`. The surfaces compete, with each other and with no change, so that
/// a pixel can land on one exactly.
fn mixed(changes: &Tensor, weights: &Tensor) -> Result<Tensor> {
    let parts =
        |planes: &Tensor| split(&planes.f_unflatten(1, [CHANGES, BLOCK])?, [SURFACES, CHANGES - SURFACES]);
    let ([surfaces, corrections], [scores, gains]) = (parts(changes)?, parts(weights)?);
    let shares =
        scores.f_constant_pad_nd([0, 0, 0, 0, 0, 0, 0, 1])?.f_softmax(1, None)?.f_narrow(1, 0, SURFACES)?;
    let sum = |changes: &Tensor, weights: &Tensor| changes.f_mul(weights)?.f_sum_dim_intlist(1, false, None);
    Ok(sum(&surfaces, &shares)?.f_add(&sum(&corrections, &gains)?.f_mul_scalar(OUTPUT_GAIN)?)?)
}

/// The mean of the features, and of products of them, around each cell of `relief`. A camera's shift and
/// blur show as correlations, and only at edges, so the mean is weighted by the relief.
fn surroundings(x: &Tensor, relief: &Tensor) -> Result<Tensor> {
    let (x, cell) = (normalise(x)?, [extent(x)[0] / extent(relief)[0]; 2]);
    let halves = x.f_chunk(2, 1)?;
    let pool = |x: &Tensor| x.f_avg_pool2d(cell, cell, [0; 2], false, true, None)?.cast(relief.kind());
    let pooled = Tensor::f_cat(&[pool(&x)?, pool(&halves[0].f_mul(&halves[1])?)?], 1)?;
    let mean = box_mean(&pooled.f_mul(relief)?, SURROUNDINGS)?.f_div(&box_mean(relief, SURROUNDINGS)?)?;
    // Means are small beside the features.
    to_features(&mean.f_mul_scalar(3)?, x.kind())
}

/// Without the norms, training turns a block's weights against the constant part of its input, until
/// its ReLU is off everywhere.
fn residual(blocks: &[Residual], x: Tensor) -> Result<Tensor> {
    blocks.iter().try_fold(x, |x, block| block.add(&x, &normalise(&x)?))
}
