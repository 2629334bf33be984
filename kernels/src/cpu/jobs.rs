//! Cuts a box filter or a fit into jobs and tiles, and runs them on the host's threads.

use super::boxes::{self, BoxFilter};
use super::features::with_features;
use super::forward::{Forward, ForwardJob};
use super::grid::{Axis, Tile, tiles, workers};
use super::lanes::{Kernel, Lanes};
use super::observed::{Observed, Regulariser};
use super::operands::Planes;
use super::pass::Pass;
use super::sink::Sink;
use super::stream::{Layout, Summing, stream};
use super::strips;
use crate::heap::room;
use crate::{BoxTask, Boxing, FitTask, Host, Product, Result, ViewMut};
use std::ops::Range;

/// Channels that share a guide share its sums, up to this many at a time. More would push their
/// own sums out of the cache, and cost more than they save.
pub const CHANNELS_FORWARD: usize = 12;

/// A tile for a job that is only looked at.
pub static NOWHERE: Tile = [0..0, 0..0, 0..0];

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

/// The sums in f64 for pixels that running sums in `V` cannot take, cheapest first. The last take any.
pub fn safer_sums<V: Lanes>() -> &'static [Summing] {
    &[Summing::Running, Summing::Screened, Summing::Local][usize::from(!V::SINGLE)..]
}

/// A tile of one unit of work.
type Piece = (usize, Tile);

/// Work that takes running sums first, and hands what is not tame to safer sums.
trait Cautious: Sync {
    fn pass<V: Lanes>(&self) -> Result<Pass<V>>;

    /// How many units there are, and the tiles of each.
    fn cut<V: Lanes>(&self, pass: &Pass<V>) -> Result<(usize, Vec<Tile>)>;

    /// Computes a tile of a unit, and returns what is left of it. With local sums nothing is.
    ///
    /// # Safety
    /// No other thread may have that tile of that unit.
    unsafe fn attempt<V: Lanes>(
        &self,
        pass: &Pass<V>,
        unit: usize,
        tile: &Tile,
        summing: Summing,
    ) -> Result<Option<Tile>>;

    /// Computes every tile, and returns whether some pixels were not tame. What is left of a tile goes on to
    /// the next of the [`safer_sums`].
    fn all_tiles<V: Lanes>(&self, host: &dyn Host) -> Result<bool> {
        let pass = &self.pass::<V>()?;
        let (units, tiles) = self.cut(pass)?;
        let left = each_tile(host, (pass.axes, &tiles), units, &|unit, tile| {
            // SAFETY: each unit's tiles are taken once.
            Ok(unsafe { self.attempt(pass, unit, tile, Summing::Running) }?.map(|rest| (unit, rest)))
        })?;
        let mut pieces: Vec<Piece> = room(left.iter().flatten().count())?;
        pieces.extend(left.into_iter().flatten());
        if pieces.is_empty() {
            return Ok(false);
        }
        let pass = &self.pass::<V::Doubles>()?;
        host.for_each(pieces.len(), pieces.len(), &|index| {
            let (unit, tile) = &pieces[index];
            let mut rest = tile.clone();
            for &summing in safer_sums::<V>() {
                // SAFETY: the pieces are parts of different tiles.
                let Some(left) = unsafe { self.attempt(pass, *unit, &rest, summing) }? else { break };
                rest = left;
            }
            Ok(())
        })?;
        Ok(true)
    }
}

/// A box filter. It returns whether some pixels were not tame.
pub struct Boxed<'a> {
    pub task: BoxTask<'a>,
    pub output: &'a ViewMut<'a>,
    /// For each sample, to give one over the mean instead. See [`BoxFilter::floor`].
    pub floors: Option<&'a [f64]>,
}

impl Cautious for Boxed<'_> {
    fn pass<V: Lanes>(&self) -> Result<Pass<V>> {
        Pass::new(self.task.input.volume(), self.task.window, self.task.boxing, 1)
    }

    fn cut<V: Lanes>(&self, pass: &Pass<V>) -> Result<(usize, Vec<Tile>)> {
        let [batch, channels, ..] = self.task.input.size;
        Ok((batch * channels, tiles_of(pass, &boxes::layout())?))
    }

    unsafe fn attempt<V: Lanes>(
        &self,
        pass: &Pass<V>,
        unit: usize,
        tile: &Tile,
        summing: Summing,
    ) -> Result<Option<Tile>> {
        let channels = self.task.input.size[1];
        let (n, c) = (unit / channels, unit % channels);
        let (input, floor) = (self.task.input.plane(n, c), self.floors.map(|floors| floors[n]));
        // SAFETY: the caller's promise, and each unit has its own plane.
        let output = unsafe { Sink::new(self.output.plane(n, c), tile, false) };
        let observed =
            Observed { guide: vec![], inputs: vec![input], weights: None, eps: Regulariser::Values(vec![]) };
        // A box filter has no screen, and local sums carry a NaN just as far as they should.
        let summing = if summing == Summing::Screened { Summing::Local } else { summing };
        let mut program = BoxFilter { pass, input, output, adjoint: self.task.boxing.adjoint, floor };
        stream(pass, tile, &boxes::layout(), (summing, Some(&observed)), &mut program)
    }
}

impl Kernel for Boxed<'_> {
    type Output = bool;

    fn run<V: Lanes>(self, host: &dyn Host) -> Result<bool> {
        self.all_tiles::<V>(host)
    }
}

/// A fit. It returns whether some pixels were not tame.
pub struct Fitted<'a> {
    planes: &'a Planes<'a>,
    output: &'a ViewMut<'a>,
    groups: Vec<Range<usize>>,
}

impl<'b> Fitted<'b> {
    pub fn new(planes: &'b Planes, output: &'b ViewMut) -> Result<Self> {
        Ok(Self { planes, output, groups: planes.groups(CHANNELS_FORWARD)? })
    }

    /// # Safety
    /// While the job lives, no other may have this tile of this unit, which is a group of one sample.
    unsafe fn job<'a>(&'a self, unit: usize, tile: &'a Tile) -> ForwardJob<'a> {
        let (n, group) = (unit / self.groups.len(), &self.groups[unit % self.groups.len()]);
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

fn is_for_strips<V: Lanes>(pass: &Pass<V>, job: &ForwardJob) -> bool {
    job.filtered && strips::covers(pass, &job.observed)
}

impl Cautious for Fitted<'_> {
    fn pass<V: Lanes>(&self) -> Result<Pass<V>> {
        let FitTask { input, window, product, .. } = *self.planes.task;
        Pass::new(input.volume(), window, Boxing::MEAN, product.stages())
    }

    fn cut<V: Lanes>(&self, pass: &Pass<V>) -> Result<(usize, Vec<Tile>)> {
        // SAFETY: the tile is empty.
        let first = unsafe { self.job(0, &NOWHERE) };
        let tiles =
            if is_for_strips(pass, &first) { strips::tiles(pass) } else { tiles_of(pass, &first.layout()) };
        Ok((self.planes.task.input.size[0] * self.groups.len(), tiles?))
    }

    unsafe fn attempt<V: Lanes>(
        &self,
        pass: &Pass<V>,
        unit: usize,
        tile: &Tile,
        summing: Summing,
    ) -> Result<Option<Tile>> {
        // SAFETY: the caller's promise.
        let job = &unsafe { self.job(unit, tile) };
        let screened = summing != Summing::Running;
        if const { V::HAS_WIDTHS } && !screened && is_for_strips(pass, job) {
            return strips::filter::<V, false>(pass, tile, &job.observed, &job.outputs);
        }
        with_features!(V: self.planes.features, |G| {
            let mut program = Forward::<V, G>::new(pass, job, screened);
            stream(pass, tile, &job.layout(), (summing, Some(&job.observed)), &mut program)
        })
    }
}

impl Kernel for Fitted<'_> {
    type Output = bool;

    fn run<V: Lanes>(self, host: &dyn Host) -> Result<bool> {
        self.all_tiles::<V>(host)
    }
}
