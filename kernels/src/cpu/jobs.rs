//! Cuts a box filter or a fit into jobs and tiles, and runs them on the host's threads.

use super::boxes::{self, BoxFilter};
use super::features::with_features;
use super::forward::{Forward, ForwardJob};
use super::grid::{Axis, Tile, tiles, workers};
use super::lanes::{Kernel, Lanes};
use super::operands::Planes;
use super::pass::Pass;
use super::sink::Sink;
use super::stream::{Layout, stream};
use super::strips;
use crate::{BoxTask, Boxing, FitTask, Host, Product, Result, ViewMut};
use std::ops::Range;

/// Channels that share a guide share its sums, up to this many at a time. More would push their
/// own sums out of the cache, and cost more than they save.
pub const CHANNELS_FORWARD: usize = 12;

/// A tile for a job that is only looked at.
pub static NOWHERE: Tile = [0..0, 0..0, 0..0];

/// Whether these vectors have `strips`.
pub const fn has_strips<V: Lanes>() -> bool {
    V::N == 4 && !V::SINGLE
}

/// The tiles of a program with this `layout`.
pub fn tiles_of<V: Lanes>(pass: &Pass<V>, layout: &Layout) -> Result<Vec<Tile>> {
    tiles(pass.axes, (pass.stages - 1) * layout.coefficients * size_of::<V::Real>(), V::SINGLE)
}

/// Runs `work` for each of `units` on each tile, and returns its results unit by unit.
pub fn each_tile<T: Send + Sync>(
    host: &dyn Host,
    (axes, tiles): ([Axis; 3], &[Tile]),
    units: usize,
    work: &(dyn Fn(usize, &Tile) -> Result<T> + Sync),
) -> Result<Vec<T>> {
    let pixels = units * axes.iter().map(|axis| axis.len).product::<usize>();
    host.map(units * tiles.len(), workers(pixels), &|index| {
        work(index / tiles.len(), &tiles[index % tiles.len()])
    })
}

/// Runs `attempt` on `tile` as if all pixels were finite. If it gives up on a part, runs it there again
/// with `true`, and returns true.
fn screening(tile: &Tile, attempt: &dyn Fn(&Tile, bool) -> Result<Option<Tile>>) -> Result<bool> {
    Ok(attempt(tile, false)?.map(|rest| attempt(&rest, true)).transpose()?.is_some())
}

/// A box filter. It returns whether it has replaced a non-finite pixel.
pub struct Boxed<'a> {
    pub task: BoxTask<'a>,
    pub output: &'a ViewMut<'a>,
    pub screened: bool,
    /// For each sample, to give one over the mean instead. See [`BoxFilter::floor`].
    pub floors: Option<&'a [f64]>,
}

impl Kernel for Boxed<'_> {
    type Output = bool;

    fn run<V: Lanes>(self, host: &dyn Host) -> Result<bool> {
        let BoxTask { input, window, boxing: boxing @ Boxing { adjoint, .. }, .. } = self.task;
        let [batch, channels, ..] = input.size;
        let (pass, layout) = (&Pass::<V>::new(input.volume(), window, boxing, 1)?, &boxes::layout());
        let met = each_tile(host, (pass.axes, &tiles_of(pass, layout)?), batch * channels, &|unit, tile| {
            let (n, c) = (unit / channels, unit % channels);
            let (input, floor) = (input.plane(n, c), self.floors.map(|floors| floors[n]));
            screening(tile, &|tile, again| {
                // SAFETY: each unit has its own plane, and its tiles are taken once.
                let output = unsafe { Sink::new(self.output.plane(n, c), tile, false) };
                let mut program = BoxFilter { pass, input, output, adjoint, screened: again, floor };
                stream(pass, tile, layout, self.screened && !again, &mut program)
            })
        })?;
        Ok(met.contains(&true))
    }
}

/// A fit. It returns whether it has replaced a non-finite pixel.
pub struct Fitted<'a> {
    pub planes: &'a Planes<'a>,
    pub output: &'a ViewMut<'a>,
}

impl Fitted<'_> {
    /// # Safety
    /// While the job lives, no other may have this tile of this sample and group.
    unsafe fn job<'a>(&'a self, n: usize, group: &Range<usize>, tile: &'a Tile) -> ForwardJob<'a> {
        let (planes, task) = (self.planes, self.planes.task);
        let maps =
            planes.maps(group).into_iter().chain((task.has_known() && group.start == 0).then(|| task.maps()));
        let is_own_guide = task.guide == task.input && group.len() == planes.features;
        ForwardJob {
            observed: planes.observed(n, group, !is_own_guide),
            channels: group.len(),
            filtered: task.product == Product::Filtered,
            // SAFETY: the caller's promise, and groups have their own planes.
            outputs: maps.map(|map| unsafe { Sink::new(self.output.plane(n, map), tile, false) }).collect(),
        }
    }
}

impl Kernel for Fitted<'_> {
    type Output = bool;

    fn run<V: Lanes>(self, host: &dyn Host) -> Result<bool> {
        let (FitTask { input, window, product, .. }, groups) =
            (*self.planes.task, self.planes.groups(CHANNELS_FORWARD)?);
        let pass = &Pass::<V>::new(input.volume(), window, Boxing::MEAN, product.stages())?;
        // SAFETY: the tile is empty.
        let first = unsafe { self.job(0, &groups[0], &NOWHERE) };
        let on_strips = has_strips::<V>() && first.filtered && strips::covers(pass, &first.observed);
        let tiles = if on_strips { strips::tiles(pass) } else { tiles_of(pass, &first.layout()) }?;
        let met = each_tile(host, (pass.axes, &tiles), input.size[0] * groups.len(), &|unit, tile| {
            let (n, group) = (unit / groups.len(), &groups[unit % groups.len()]);
            let rest = if const { has_strips::<V>() } && on_strips {
                // SAFETY: each unit's tiles are taken once.
                let job = unsafe { self.job(n, group, tile) };
                strips::filter::<V, false>(pass, tile, &job.observed, &job.outputs)?
            } else {
                Some(tile.clone())
            };
            let Some(tile) = &rest else { return Ok(false) };
            screening(tile, &|tile, again| {
                // SAFETY: as above.
                let job = &unsafe { self.job(n, group, tile) };
                with_features!(V: self.planes.features, |G| stream(
                    pass,
                    tile,
                    &job.layout(),
                    !again,
                    &mut Forward::<V, G>::new(pass, job, again)
                ))
            })
        })?;
        Ok(met.contains(&true))
    }
}
