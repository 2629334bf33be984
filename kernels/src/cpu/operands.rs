//! The operands of a fit as planes, and the groups of channels that go through together.

use super::grid;
use super::observed::{Observed, Regulariser};
use super::planes::{Image, volume};
use crate::Result;
use crate::backends::primitives::{Eps, FitTask, Operands, Product};
use crate::bridge::heap::{room, table};
use crate::helpers::shape::pixel_dims;
use std::ops::Range;
use tch::Kind;

pub struct Planes<'a> {
    pub guide: Image<'a>,
    pub input: Image<'a>,
    pub eps: Result<Image<'a>, f64>,
    pub eps_is_map: bool,
    weights: Option<(Image<'a>, &'a [f64])>,
    pub features: usize,
}

/// The mean weight at or under which a window of each sample is empty.
pub fn floors(task: &FitTask) -> Result<Vec<f64>> {
    let Some(weights) = task.operands.weights else { return Ok(Vec::new()) };
    let largest = weights.f_detach()?.f_amax(pixel_dims(weights), false)?.f_to_kind(Kind::Double)?;
    let (mut floors, count) = (table(largest.numel(), |_| 0.0)?, largest.numel());
    largest.f_mul_scalar(task.plan.least_weight(&weights.size()))?.f_copy_data(&mut floors, count)?;
    Ok(floors)
}

impl<'a> Planes<'a> {
    pub fn new(task: &FitTask<'a>, floors: &'a [f64]) -> Result<Self> {
        let Operands { guide, input, eps, weights } = task.operands;
        let features = task.plan.mode.features(guide.size()[1]) as usize;
        // Every tile needs more than this. So a guide that is too wide is refused before its planes are listed.
        room::<f64>(features.saturating_mul(features))?;
        Ok(Self {
            guide: Image::new(guide)?,
            input: Image::new(input)?,
            eps: match eps {
                Eps::Tensor(eps) => Ok(Image::broadcast(eps, volume(input))?),
                Eps::Fixed(eps) => Err(eps),
            },
            eps_is_map: eps.is_map(),
            weights: weights.map(Image::new).transpose()?.map(|weights| (weights, floors)),
            features,
        })
    }

    /// The channel of the guide, and of eps, that is feature `j` for input channel `c`.
    pub fn feature(&self, c: usize, j: usize) -> usize {
        if self.features == 1 { c } else { j }
    }

    /// Whether all input channels have one guide.
    pub fn shares_guide(&self) -> bool {
        self.guide.size[1] == self.features
    }

    /// The channels that go through together.
    pub fn groups(&self, most: usize) -> Result<Vec<Range<usize>>> {
        let channels = self.input.size[1];
        let shares = self.shares_guide() && !self.eps.is_ok_and(|eps| eps.size[1] > self.features);
        let count = if shares { channels.div_ceil(most) } else { channels };
        table(count, |group| grid::part(channels, count, count - 1 - group))
    }

    pub fn observed(&self, n: usize, channels: &Range<usize>, with_inputs: bool) -> Observed<'a> {
        let of = |image: Image<'a>, j| image.plane(n, self.feature(channels.start, j));
        Observed {
            guide: (0..self.features).map(|j| of(self.guide, j)).collect(),
            inputs: channels.clone().filter(|_| with_inputs).map(|c| self.input.plane(n, c)).collect(),
            weights: self.weights.map(|(weights, floors)| (weights.plane(n, 0), floors[n % floors.len()])),
            eps: match self.eps {
                Ok(eps) if self.eps_is_map => {
                    Regulariser::Maps((0..self.features).map(|j| of(eps, j)).collect())
                }
                Ok(eps) => Regulariser::Values((0..self.features).map(|j| of(eps, j).get([0; 3])).collect()),
                Err(eps) => Regulariser::Values(vec![eps; self.features]),
            },
        }
    }

    /// The planes of `channels` in a product or its gradient, channel by channel.
    pub fn maps(&self, product: Product, channels: &Range<usize>) -> Vec<usize> {
        let maps = if product == Product::Filtered { 1 } else { self.features + 1 };
        channels.clone().flat_map(|c| (0..maps).map(move |map| map * self.input.size[1] + c)).collect()
    }
}
