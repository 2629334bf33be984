//! The operands of a fit as planes, and the groups of channels that go through together.

use super::grid;
use super::observed::{Observed, Regulariser};
use crate::heap::{room, table};
use crate::{Eps, FitTask, Product, Result, View};
use std::ops::Range;

pub struct Planes<'a> {
    pub task: &'a FitTask<'a>,
    pub features: usize,
    /// The mean weight at or under which a window of each sample is empty.
    pub floors: Vec<f64>,
}

/// Whether all input channels have one guide.
pub fn shares_guide(task: &FitTask) -> bool {
    task.guide.size[1] == task.features()
}

/// How many groups the channels go through in, with at `most` so many in each.
pub fn group_count(task: &FitTask, most: usize) -> usize {
    let shares = shares_guide(task) && task.eps_view().is_none_or(|eps| eps.size[1] <= task.features());
    task.input.size[1].div_ceil(if shares { most } else { 1 })
}

impl<'a> Planes<'a> {
    pub fn new(task: &'a FitTask) -> Result<Self> {
        let features = task.features();
        // Every tile needs more than this. So a guide that is too wide is refused before its planes are listed.
        room::<f64>(features.saturating_mul(features))?;
        let floors = task.weights.map(|weights| {
            table(weights.largest.size[0], |n| weights.largest.plane(n, 0).get([0; 3]) * task.least_weight())
        });
        Ok(Self { task, features, floors: floors.transpose()?.unwrap_or_default() })
    }

    /// The channel of the guide, and of eps, that is feature `j` for input channel `c`.
    pub fn feature(&self, c: usize, j: usize) -> usize {
        if self.features == 1 { c } else { j }
    }

    /// The channels that go through together.
    pub fn groups(&self, most: usize) -> Result<Vec<Range<usize>>> {
        let count = group_count(self.task, most);
        table(count, |group| grid::part(self.task.input.size[1], count, count - 1 - group))
    }

    pub fn observed(&self, n: usize, channels: &Range<usize>, with_inputs: bool) -> Observed<'a> {
        let FitTask { guide, input, eps, weights, .. } = *self.task;
        let features = |view: View<'a>| {
            (0..self.features)
                .map(move |j| view.plane(n, self.feature(channels.start, j)).spread(input.volume()))
        };
        Observed {
            guide: features(guide).collect(),
            inputs: channels.clone().filter(|_| with_inputs).map(|c| input.plane(n, c)).collect(),
            weights: weights.map(|weights| (weights.values.plane(n, 0), self.floors[n % self.floors.len()])),
            eps: match eps {
                Eps::Each(eps) if eps.volume() != [1; 3] => Regulariser::Maps(features(eps).collect()),
                Eps::Each(eps) => Regulariser::Values(features(eps).map(|eps| eps.get([0; 3])).collect()),
                Eps::Fixed(eps) => Regulariser::Values(vec![eps; self.features]),
            },
        }
    }

    /// The planes of `channels` in the product or its gradient, channel by channel.
    pub fn maps(&self, channels: &Range<usize>) -> Vec<usize> {
        let maps = if self.task.product == Product::Filtered { 1 } else { self.features + 1 };
        channels.clone().flat_map(|c| (0..maps).map(move |map| map * self.task.input.size[1] + c)).collect()
    }
}
