//! One resolution of the network: its part of the encoder, and the step that doubles the depth.

use super::proposals::{CORRECTIONS, SURFACES, proposals};
use super::pyramid::{BLOCK, EVIDENCE, LEVELS, Pyramid, in_reliefs};
use crate::helpers::cast::Cast;
use crate::helpers::convolution::{Conv, to_features};
use crate::helpers::resize::halve;
use crate::helpers::shape::extent;
use crate::networks::planes::{self, doubled_blocks, to_blocks, to_planes};
use crate::{Alignment, FastGuidedFilter, LearnedEps, Precision, Result, box_mean};
use tch::{Tensor, nn};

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

/// The channels of the learned guide.
const GUIDES: i64 = 3;
/// The changes that a stage mixes: the proposals, the filter's for each guide channel, and a free one.
const CHANGES: i64 = SURFACES + CORRECTIONS + GUIDES + 1;
/// Where the learned eps starts.
const FIRST_EPS: f64 = 1e-3;
/// What the network's outputs are multiplied by. Small ones make training steadier.
const OUTPUT_GAIN: f64 = 0.15;
/// The radius, in cells of 16 pixels, over which a camera's flaws are taken to be the same.
/// It just covers a training crop.
const SURROUNDINGS: usize = 7;

#[derive(Debug)]
pub struct Stage {
    encode: Conv,
    observe: Conv,
    encoder: Vec<[Conv; 2]>,
    guide: Conv,
    filter: LearnedEps<FastGuidedFilter>,
    compare: Conv,
    decoder: Vec<[Conv; 2]>,
    mix: Conv,
    /// Reads the [`surroundings`]. The finest stage has none.
    context: Option<Conv>,
    /// Makes the finer stage's state.
    carry: Option<Conv>,
}

impl Stage {
    pub fn new(path: &nn::Path, shape: Shape, finer: Option<i64>) -> Result<Self> {
        let Shape { width, inner, .. } = shape;
        let random = |path: nn::Path, shape| Conv::random(&path, shape, true);
        let zero = |path: nn::Path, shape| Conv::new(&path, shape, true, nn::Init::Const(0.0));
        let blocks = |name: &str, count: usize| -> Result<Vec<_>> {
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
            encoder: blocks("encoder", shape.encoder)?,
            guide: zero(path / "guide", [width, BLOCK * GUIDES, 1])?,
            filter: filter.with_learned_eps(&(path / "filter"), GUIDES as usize)?,
            compare: random(path / "compare", [BLOCK * CHANGES, width, 1])?,
            decoder: blocks("decoder", shape.decoder)?,
            mix: zero(path / "mix", [width, BLOCK * CHANGES, 1])?,
            context: finer.map(|_| zero(path / "context", [width + width / 2, width, 1])).transpose()?,
            carry: finer.map(|finer| zero(path / "carry", [width, BLOCK * finer, 1])).transpose()?,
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
        let carried =
            self.carry.as_ref().map(|carry| Result::<_>::Ok(carry.forward_like(&x)?.f_pixel_shuffle(2)?));
        Ok((enlarged.f_pixel_shuffle(2)?, carried.transpose()?))
    }
}

/// The sum of `changes` by `weights`. The surfaces compete, with each other and with no change, so that
/// a pixel can land on one exactly.
fn mixed(changes: &Tensor, weights: &Tensor) -> Result<Tensor> {
    let split = |planes: &Tensor| {
        planes.f_unflatten(1, [CHANGES, BLOCK])?.f_split_with_sizes([SURFACES, CHANGES - SURFACES], 1)
    };
    let (changes, weights) = (split(changes)?, split(weights)?);
    let shares = weights[0]
        .f_constant_pad_nd([0, 0, 0, 0, 0, 0, 0, 1])?
        .f_softmax(1, None)?
        .f_narrow(1, 0, SURFACES)?;
    let sum = |changes: &Tensor, weights: &Tensor| changes.f_mul(weights)?.f_sum_dim_intlist(1, false, None);
    Ok(sum(&changes[0], &shares)?.f_add(&sum(&changes[1], &weights[1])?.f_mul_scalar(OUTPUT_GAIN)?)?)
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
fn residual(blocks: &[[Conv; 2]], mut x: Tensor) -> Result<Tensor> {
    for [first, second] in blocks {
        x = second.forward_like(&first.forward_like(&normalise(&x)?)?.f_relu_()?)?.f_add_(&x)?;
    }
    Ok(x)
}

fn normalise(x: &Tensor) -> Result<Tensor> {
    planes::normalise(x, 1e-2)
}
