//! Cuts a fit's backward pass into jobs and tiles.

use super::backward::{Backward, BackwardJob};
use super::features::with_features;
use super::grid::Tile;
use super::jobs::{CHANNELS_FORWARD, NOWHERE, each_tile, safer_sums, tiles_of};
use super::lanes::{Kernel, Lanes};
use super::operands::{Planes, group_count, shares_guide};
use super::pass::Pass;
use super::sink::Sink;
use super::stream::{Summing, is_tame, stream};
use super::strips;
use crate::heap::{room, table};
use crate::{Boxing, FitTask, Gradients, Host, Result, View, ViewMut};
use std::ops::Range;

/// As [`CHANNELS_FORWARD`], when the inputs are fitted again.
const CHANNELS_BACKWARD: usize = 8;

/// Whether several groups of channels add to the guide's gradient.
pub fn sums_guide(task: &FitTask) -> bool {
    shares_guide(task) && group_count(task, CHANNELS_BACKWARD) > 1
}

/// A fit's backward pass, from a gradient that is zero where the product is spoiled.
pub struct Differentiated<'a> {
    planes: &'a Planes<'a>,
    /// Whether the pixels may not be tame. Each tile then looks, and takes the cheapest sums that its pixels allow.
    screened: bool,
    grad: View<'a>,
    /// Under weights, after a second box filter: one over the mean weight, and the product itself
    /// if the weights need a gradient.
    inverse: Option<View<'a>>,
    result: Option<View<'a>>,
    to: &'a Gradients<ViewMut<'a>>,
    /// The gradient of eps, if that is a map, and else it is summed from each tile's total.
    to_eps_map: Option<&'a ViewMut<'a>>,
    groups: Vec<Range<usize>>,
    /// Groups that add to one gradient are taken in turn by one thread. This many are.
    turns: usize,
}

impl<'a> Differentiated<'a> {
    pub fn new(
        planes: &'a Planes,
        screened: bool,
        grad: View<'a>,
        [inverse, result]: [Option<View<'a>>; 2],
        to: &'a Gradients<ViewMut>,
    ) -> Result<Self> {
        let groups = planes.groups(if needs_inputs(to) { CHANNELS_BACKWARD } else { CHANNELS_FORWARD })?;
        let to_eps_map =
            to.eps.as_ref().filter(|_| planes.task.eps_view().is_some_and(|eps| eps.volume() != [1; 3]));
        let adds =
            (to.guide.is_some() && sums_guide(planes.task)) || to_eps_map.is_some() || to.weights.is_some();
        let turns = if adds { groups.len() } else { 1 };
        Ok(Self { planes, screened, grad, inverse, result, to, to_eps_map, groups, turns })
    }

    /// The job of the group with this `index`, counted through the samples.
    ///
    /// # Safety
    /// While it lives, no other job may have this tile of this group, or of one that shares its turns.
    unsafe fn job<'b>(&'b self, index: usize, tile: &'b Tile) -> BackwardJob<'b> {
        let (planes, n, group) =
            (self.planes, index / self.groups.len(), &self.groups[index % self.groups.len()]);
        let (maps, is_later) = (planes.maps(group), !index.is_multiple_of(self.groups.len()));
        // SAFETY: the caller's promise. Groups share a plane only if it has no channel for each of them.
        let sink =
            |to: &'b ViewMut, c, shared: bool| unsafe { Sink::new(to.plane(n, c), tile, shared && is_later) };
        let of_features = |to: Option<&'b ViewMut>| -> Vec<_> {
            let Some(to) = to else { return Vec::new() };
            (0..planes.features)
                .map(|j| sink(to, planes.feature(group.start, j), to.0.size[1] == planes.features))
                .collect()
        };
        let of_maps = |view: View<'b>| maps.iter().map(|&map| view.plane(n, map)).collect();
        BackwardJob {
            observed: planes.observed(n, group, needs_inputs(self.to)),
            channels: group.len(),
            product: planes.task.product,
            grads: of_maps(self.grad),
            results: self.result.map_or(Vec::new(), of_maps),
            inverse: self.inverse.map(|inverse| inverse.plane(n, 0)),
            to_guide: of_features(self.to.guide.as_ref()),
            to_inputs: self
                .to
                .input
                .iter()
                .flat_map(|to| group.clone().map(|c| sink(to, c, false)))
                .collect(),
            eps_needed: self.to.eps.is_some(),
            to_eps: of_features(self.to_eps_map),
            to_weights: self.to.weights.as_ref().map(|to| sink(to, 0, true)),
        }
    }

    /// Runs one group on one tile, and returns the tile's share of the gradient of each feature's eps.
    ///
    /// # Safety
    /// As [`Self::job`].
    unsafe fn tile<V: Lanes>(
        &self,
        (pass, doubles): (&Pass<V>, &Pass<V::Doubles>),
        index: usize,
        tile: &Tile,
    ) -> Result<Vec<f64>> {
        // SAFETY: the caller's promise.
        let job = &unsafe { self.job(index, tile) };
        if !self.screened || is_tame::<V>(pass.axes, tile, &job.observed, false)? {
            return self.summed(pass, job, tile, Summing::Running);
        }
        for &summing in safer_sums::<V>().iter().filter(|&&summing| summing != Summing::Local) {
            if is_tame::<V::Doubles>(pass.axes, tile, &job.observed, summing == Summing::Screened)? {
                return self.summed(doubles, job, tile, summing);
            }
        }
        self.summed(doubles, job, tile, Summing::Local)
    }

    fn summed<V: Lanes>(
        &self,
        pass: &Pass<V>,
        job: &BackwardJob,
        tile: &Tile,
        summing: Summing,
    ) -> Result<Vec<f64>> {
        let screened = summing != Summing::Running;
        if const { V::HAS_WIDTHS } && !screened && is_for_strips(pass, job) {
            return strips::gradients(pass, tile, job).map(|()| Vec::new());
        }
        with_features!(V: self.planes.features, |G| {
            let mut program = Backward::<V, G>::new(pass, tile, job, screened);
            stream(pass, tile, &job.layout(), (summing, None), &mut program)?;
            Ok(program.to_eps)
        })
    }

    /// Adds up the gradient of an eps that is no map. `totals` has each tile's, for each group of its turns.
    fn add_up_eps(&self, to: &ViewMut, totals: &[Vec<Vec<f64>>], tiles: usize) -> Result<()> {
        let [batch, channels, ..] = to.0.size;
        let mut sums = table(batch * channels, |_| 0.0)?;
        for (place, totals) in totals.iter().enumerate() {
            for (index, totals) in (place / tiles * self.turns..).zip(totals) {
                let (n, group) = (index / self.groups.len(), &self.groups[index % self.groups.len()]);
                for (j, total) in totals.iter().enumerate() {
                    sums[n % batch * channels + self.planes.feature(group.start, j) % channels] += total;
                }
            }
        }
        for (index, sum) in sums.into_iter().enumerate() {
            // SAFETY: the threads have finished.
            unsafe { to.plane(index / channels, index % channels).set([0; 3], sum) };
        }
        Ok(())
    }
}

fn is_for_strips<V: Lanes>(pass: &Pass<V>, job: &BackwardJob) -> bool {
    job.is_plain() && strips::covers(pass, &job.observed)
}

/// Whether the inputs must be fitted again, which their own gradient does not need.
fn needs_inputs(to: &Gradients<ViewMut>) -> bool {
    to.guide.is_some() || to.eps.is_some() || to.weights.is_some()
}

impl Kernel for Differentiated<'_> {
    type Output = ();

    fn run<V: Lanes>(self, host: &dyn Host) -> Result<()> {
        let FitTask { input, window, .. } = *self.planes.task;
        let pass = &Pass::<V>::new(input.volume(), window, Boxing::MEAN, 2)?;
        // SAFETY: the tile is empty.
        let first = unsafe { self.job(0, &NOWHERE) };
        let doubles = &Pass::new(input.volume(), window, Boxing::MEAN, 2)?;
        let tiles =
            if is_for_strips(pass, &first) { strips::tiles(pass) } else { tiles_of(pass, &first.layout()) }?;
        let to_eps = self.to.eps.as_ref().filter(|_| self.to_eps_map.is_none());
        let units = input.size[0] * self.groups.len() / self.turns;
        let totals = each_tile(host, (pass.axes, &tiles), units, &|unit, tile| {
            // Only the gradient of eps needs these, so nothing is kept for each tile otherwise.
            let mut totals = room(to_eps.map_or(0, |_| self.turns))?;
            for index in unit * self.turns..(unit + 1) * self.turns {
                // SAFETY: each unit's tiles are taken once, and its groups go in turn.
                let total = unsafe { self.tile((pass, doubles), index, tile) }?;
                totals.extend(to_eps.map(|_| total));
            }
            Ok(totals)
        })?;
        to_eps.map_or(Ok(()), |to| self.add_up_eps(to, &totals, tiles.len()))
    }
}
