//! The encoder and decoder that the stages form.

use super::pyramid::{DEPTH, Pyramid, SURROUNDINGS};
use super::stage::{Shape, Stage};
use crate::networks::contrast::local_contrast;
use crate::networks::parts::zero;
use crate::tensors::to_features;
use tch::{Kind, Tensor, nn};
use tch_guided_filter::internal::{Cast, Conv};
use tch_guided_filter::{Result, box_mean};

/// The stages that work at 1/2, 1/4, 1/8 and 1/16 of the output's size.
const STAGES: [Shape; DEPTH] = [
    Shape { width: 32, inner: 16, blocks: [0, 1] },
    Shape { width: 48, inner: 32, blocks: [1, 1] },
    Shape { width: 64, inner: 48, blocks: [1, 2] },
    Shape { width: 64, inner: 32, blocks: [1, 2] },
];

#[derive(Debug)]
pub struct Network {
    /// Finest first.
    stages: Vec<Stage>,
    /// Reads the mean features of a wide area, which tell what kind of camera this is.
    context: Conv,
}

impl Network {
    pub fn new(path: &nn::Path) -> Result<Self> {
        let stage = |level: usize| {
            let finer = level.checked_sub(1).map(|finer| STAGES[finer].width);
            Stage::new(&(path / "levels" / level), STAGES[level], finer)
        };
        let width = STAGES[DEPTH - 1].width;
        Ok(Self {
            stages: (0..DEPTH).map(stage).collect::<Result<_>>()?,
            context: zero(path / "context", [width, width, 1])?,
        })
    }

    /// The depth, from planes and a photograph whose sides are multiples of 16.
    pub fn forward(&self, planes: &Tensor, photo: &Tensor, kind: Kind) -> Result<Tensor> {
        let pyramid = Pyramid::new(planes, photo)?;
        let mut features = self.encode(&pyramid, kind)?;

        let (mut depth, mut hidden) = (pyramid.levels[DEPTH].depth.shallow_clone(), None);
        for (level, stage) in self.stages.iter().enumerate().rev() {
            let own = features.remove(level);
            let carried = hidden.map_or_else(|| self.context(&own, &pyramid), Ok)?;
            let levels = [level, level + 1].map(|level| &pyramid.levels[level]);
            (depth, hidden) = stage.decode(&depth, &own.f_add(&carried)?, levels, &pyramid.reliefs[level])?;
        }
        Ok(depth)
    }

    pub fn first_layer(&self) -> &Conv {
        self.stages[0].first_layer()
    }

    /// The features of every stage.
    fn encode(&self, pyramid: &Pyramid, kind: Kind) -> Result<Vec<Tensor>> {
        let mut finer = to_features(&local_contrast(&pyramid.levels[0].photo)?.f_pixel_unshuffle(2)?, kind)?;
        let mut features = Vec::new();
        for (level, stage) in self.stages.iter().enumerate() {
            features.push(stage.encode(&finer, &pyramid.evidence(level)?)?);
            finer = features[level].f_relu()?;
        }
        Ok(features)
    }

    /// Blur and misregistration show only at edges, so the mean is weighted by the relief.
    fn context(&self, features: &Tensor, pyramid: &Pyramid) -> Result<Tensor> {
        let weights = &pyramid.reliefs[DEPTH - 1].local;
        let sums = box_mean(&features.f_relu()?.cast(weights.kind())?.f_mul(weights)?, SURROUNDINGS)?;
        let mean = sums.f_div(&box_mean(weights, SURROUNDINGS)?)?;
        self.context.forward_like(&to_features(&mean, features.kind())?)
    }
}
