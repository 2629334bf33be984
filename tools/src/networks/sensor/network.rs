//! A U-Net whose decoder doubles the size of a depth estimate four times.

use super::pyramid::{LEVELS, Pyramid};
use super::stage::{Shape, Stage};
use crate::networks::contrast::local_contrast;
use crate::networks::planes::to_blocks;
use crate::tensors::to_features;
use tch::{Kind, Tensor, nn};
use tch_guided_filter::Result;
use tch_guided_filter::internal::Conv;

/// The stages that work at 1/2, 1/4, 1/8 and 1/16 of the output's size.
const STAGES: [Shape; LEVELS] = [
    Shape { width: 32, inner: 16, encoder: 0, decoder: 2 },
    Shape { width: 48, inner: 32, encoder: 1, decoder: 2 },
    Shape { width: 64, inner: 48, encoder: 1, decoder: 2 },
    Shape { width: 64, inner: 48, encoder: 0, decoder: 1 },
];

#[derive(Debug)]
pub struct Network {
    /// Finest first.
    stages: Vec<Stage>,
}

impl Network {
    pub fn new(path: &nn::Path) -> Result<Self> {
        let stage = |level: usize| {
            let finer = level.checked_sub(1).map(|finer| STAGES[finer].width);
            Stage::new(&(path / "scales" / level), STAGES[level], finer)
        };
        Ok(Self { stages: (0..LEVELS).map(stage).collect::<Result<_>>()? })
    }

    /// The depth, from planes and a photograph whose sides are multiples of 16.
    pub fn forward(&self, planes: &Tensor, photo: &Tensor, kind: Kind) -> Result<Tensor> {
        let pyramid = Pyramid::new(planes, photo)?;
        let mut features = vec![to_features(&to_blocks(&local_contrast(photo)?)?, kind)?];
        for (level, stage) in self.stages.iter().enumerate() {
            features.push(stage.encode(&features[level], &pyramid.evidence(level)?)?);
        }

        let (mut depth, mut carried) = (pyramid.levels[LEVELS].depth.shallow_clone(), None);
        for (level, stage) in self.stages.iter().enumerate().rev() {
            let own = features.remove(level + 1);
            let state = if let Some(carried) = carried { own.f_add(&carried)? } else { own };
            (depth, carried) = stage.decode(&depth, &state, &pyramid, level)?;
        }
        Ok(depth)
    }

    pub fn first_layer(&self) -> &Conv {
        self.stages[0].first_layer()
    }
}
