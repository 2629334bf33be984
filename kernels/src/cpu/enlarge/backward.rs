//! The backward pass. It is linear in the output's gradient, so each tile follows its own part all the way to the cells
//! and to the image.

use super::guide::{Guide, row_of, strip};
use super::guide_backward::{to_image, to_network};
use super::holes::{Holes, unless_reached};
use super::lines::{Layout, Lines};
use super::lines_backward::Gradients as Tables;
use super::network::Parameters;
use super::patches::{Patch, add, assemble};
use super::resampling::{Fold, unfold};
use super::rows::{Channels, Laning, Strips, add_ends};
use super::tiles::{Call, Tap, Tile, reach, readers};
use super::vectors::{by_lane, exact_total, padded, values, values_mut};
use crate::cpu::grid::{part, workers};
use crate::cpu::lanes::{Kernel, Lanes, Real, enter};
use crate::cpu::scratch::Room;
use crate::heap::table;
use crate::{EnlargeTask, Gradients, Host, Result, View, ViewMut};
use std::marker::PhantomData;
use std::ops::Range;

/// The most planes of one job.
const PLANES: usize = 48;

pub struct Reduced<'a> {
    pub task: &'a EnlargeTask<'a>,
    pub grad: View<'a>,
    pub to: &'a Gradients<ViewMut<'a>>,
}

impl Kernel for Reduced<'_> {
    type Output = ();

    fn run<V: Lanes>(self, host: &dyn Host) -> Result<()> {
        let call = &Call::<V>::new(host, self.task)?;
        let to_coarse = self.to.input.as_ref().map_or(self.task.coarse, |to| to.0);
        if const { V::SINGLE } && Layout::is_for_channels::<V>(&[self.task.coarse, self.grad, to_coarse]) {
            self.reduce::<V, Channels>(host, call)
        } else {
            self.reduce::<V, Strips>(host, call)
        }
    }
}

/// A job's shares of the gradients: of the cells, of the image's three colours, and of the parameters.
struct Shares<R> {
    cells: Patch<R>,
    colours: Option<Patch<R>>,
    parameters: Vec<f64>,
}

impl Reduced<'_> {
    fn reduce<V: Lanes, L: Laning<V>>(&self, host: &dyn Host, call: &Call<V>) -> Result<()> {
        let [batch, channels, _, height, width] = self.grad.size;
        let (layout, [high, _]) = (Layout::new::<V, L>(channels), call.grid.parts());
        // The sums depend on how the work is cut, so that must not follow the threads.
        let (cells, pixels) = layout.largest_tile();
        let (tiles, parts) = (call.tiles([128 / high, cells[1]], pixels)?, layout.planes.div_ceil(PLANES));
        let shares =
            host.map(batch * tiles.len() * parts, workers(batch * channels * height * width), &|job| {
                let (n, tile) = (job / parts / tiles.len(), &tiles[job / parts % tiles.len()]);
                self.of_tile::<V, L>(call, n, tile, part(layout.planes, parts, job % parts))
            })?;

        if let Some(to) = &self.to.input {
            let patches: Vec<_> = shares.iter().map(|shares| &shares.cells).collect();
            let to = &ViewMut(layout.view(to.0), PhantomData);
            assemble::<V>(host, &patches, &|plane| plane..plane + 1, &|_, _, _| Ok(()), to)?;
        }
        if let Some(to) = &self.to.weights {
            let total = |index: usize| shares.iter().map(|shares| shares.parameters[index]).sum();
            let mut totals: Parameters<f64> =
                bytemuck::cast::<[f64; EnlargeTask::PARAMETERS], _>(std::array::from_fn(total));
            for (total, (eps, is_free)) in totals.log_eps.iter_mut().zip(call.parameters.eps()) {
                *total = if is_free { *total * eps } else { 0.0 };
            }
            for (x, &total) in bytemuck::cast_slice(&[totals]).iter().enumerate() {
                // SAFETY: no other thread is running.
                unsafe { to.plane(0, 0).set([0, 0, x], total) };
            }
        }
        let patches: Vec<_> = shares.iter().flat_map(|shares| &shares.colours).collect();
        self.to.guide.as_ref().map_or(Ok(()), |to| to_image(host, call, &patches, to))
    }

    fn of_tile<V: Lanes, L: Laning<V>>(
        &self,
        call: &Call<V>,
        n: usize,
        tile @ [down, _]: &Tile,
        planes: Range<usize>,
    ) -> Result<Shares<V::Real>> {
        let guide = &Guide::<V, L>::new(call, n, tile)?;
        let mut lines = Lines::new(call, n, tile, guide, planes.len())?;
        let mut tables = Tables::new(&lines, self.to.guide.is_some() || self.to.weights.is_some())?;
        let mut narrower = Narrower::new(&lines, self.grad, planes.len())?;
        let mut cells = Patch::new(n, [planes.clone(), down.cells(), lines.layout.run(&lines.columns)])?;
        let mut flat = Room::<V>::new(lines.len)?;

        for planes in Layout::batches(planes) {
            lines.start(planes);
            tables.start();
            narrower.holes = None;
            // Each step can finish a row once the step before has finished the row below it.
            for y in down.lines.start..down.lines.end + 4 {
                if y + 1 < down.lines.end {
                    lines.advance(y + 1);
                    for y in down.between(y) {
                        narrower.gather(&lines, y)?;
                        for group in 0..lines.groups() {
                            tables.of_pixels(&lines, y, group, narrower.narrow(&lines, group));
                        }
                    }
                }
                if y < down.lines.end {
                    tables.of_lines(&lines, y);
                }
                if y < down.lines.end + 2 {
                    tables.of_fits(&lines, y - 1);
                }
                add_cells(&lines, y - 2, tables.cells.row_mut(y - 2), &mut flat, &mut cells);
            }
        }

        let Some(to_guide) = tables.guide else {
            return Ok(Shares { cells, colours: None, parameters: Vec::new() });
        };
        let (parameters, colours) = to_network(call, n, tile, to_guide, self.to.guide.is_some())?;
        let parameters = bytemuck::cast_slice::<_, V>(&[parameters]).iter().map(exact_total).collect();
        Ok(Shares { cells, colours, parameters })
    }
}

/// Moves row `y` of the cells' gradients to the `patch`.
fn add_cells<V: Lanes, L: Laning<V>>(
    lines: &Lines<V, L>,
    y: usize,
    row: &mut [[V; 1]],
    flat: &mut [V],
    patch: &mut Patch<V::Real>,
) {
    let ([down, across], unit) = (lines.tile, lines.layout.unit);
    enter!(V, || for (group, grads) in row.chunks_mut(lines.len).take(lines.groups()).enumerate() {
        if L::IS_FOLDED {
            add_ends(grads);
            unfold(grads[1..lines.len - 1].as_flattened(), values_mut(flat));
            let to = patch.row_mut(lines.planes.start + group, down.cell(y));
            across.around(2).for_each(|x| to[lines.places[x]] = to[lines.places[x]] + values(flat)[x]);
            continue;
        }
        let (to, lanes) = (&mut patch.row_mut(0, down.cell(y))[group * V::N..], unit - group * V::N);
        for x in across.around(2) {
            let (to, [grad]) = (&mut to[lines.places[x] * unit..], &grads[x + 1]);
            if lanes >= V::N {
                add(&mut to[..V::N], grad.lanes())
            } else {
                add(&mut to[..lanes], grad.lanes())
            }
        }
    });
    bytemuck::fill_zeroes(row);
}

/// Brings the output's gradient to the guide's pixels.
struct Narrower<'a, V: Lanes> {
    grad: View<'a>,
    down: &'a [Tap],
    across: &'a [Tap],
    holes: Option<Holes<'a, V>>,
    /// A row of the output. Then a padded run for each plane, at a row of the guide and at the output's columns.
    given: Room<V>,
    sums: Room<V>,
    fold: Fold<V>,
    grads: Room<V>,
}

impl<'a, V: Lanes> Narrower<'a, V> {
    fn new<L: Laning<V>>(lines: &Lines<'a, V, L>, grad: View<'a>, planes: usize) -> Result<Self> {
        let (call, tile, len) = (lines.call, lines.tile, strip::<V>(lines.tile) * lines.tile[1].parts);
        let [down, across] = [0, 1].map(|axis| &call.output_in_guide[axis][tile[axis].output.clone()]);
        let (pixels, first) = (&tile[1].pixels, reach(across).start);
        let fold = if call.grid.output_in_guide[1].is_identity() {
            // The sums end in zeros.
            Fold::copies(len, |x| if pixels.contains(&x) { x - pixels.start } else { across.len() })?
        } else {
            let run = |x| if pixels.contains(&x) { readers(across, first + x - pixels.start) } else { 0..0 };
            Fold::sums(len, &table(len * V::N, run)?, |x, reader| {
                across[reader].share_of(first + x - pixels.start)
            })?
        };
        let run = padded::<V>(across.len() * lines.layout.unit);
        let together = Layout::batches(0..planes).next().unwrap_or(0..0).len();
        let (given, sums, grads) =
            (Room::new(run)?, Room::new(together * run)?, Room::new(lines.pixels().end)?);
        Ok(Self { grad: lines.layout.view(grad), down, across, holes: None, given, sums, fold, grads })
    }

    /// Sums the rows of the output that read row `y` of the guide. An output that a hole reaches passes no gradient.
    fn gather<L: Laning<V>>(&mut self, lines: &Lines<'a, V, L>, y: usize) -> Result<()> {
        let ([down, across], run) = (lines.tile, self.given.len());
        let (y, columns) = (down.pixel(y), lines.layout.run(&across.output));
        if lines.has_holes && self.holes.is_none() {
            self.holes =
                Some(Holes::new(lines.call, lines.n, lines.tile, lines.layout, lines.planes.clone())?);
        }
        bytemuck::fill_zeroes(&mut self.sums);
        for reader in readers(self.down, y) {
            let (share, y) = (self.down[reader].share_of(y), down.output.start + reader);
            let holes = self.holes.as_mut().map(|holes| holes.row(y));
            for (index, (plane, sums)) in lines.planes.clone().zip(self.sums.chunks_mut(run)).enumerate() {
                let given = row_of(&self.grad.plane(lines.n, plane), y, columns.clone(), &mut self.given);
                enter!(V, || {
                    let (terms, share) = (sums.iter_mut().zip(given.chunks_exact(V::N)), V::constant(share));
                    if let Some(holes) = holes {
                        for ((sum, grads), &holes) in terms.zip(&holes[index * run..]) {
                            *sum = sum.plus(share, unless_reached(V::load(grads), holes));
                        }
                    } else {
                        for (sum, grads) in terms {
                            *sum = sum.plus(share, V::load(grads));
                        }
                    }
                });
                values_mut(sums)[columns.len()] = Real::of(0.0);
            }
        }
        Ok(())
    }

    /// A group's gradient at that row of the guide.
    fn narrow<L: Laning<V>>(&mut self, lines: &Lines<V, L>, group: usize) -> &[V] {
        if L::IS_FOLDED {
            self.fold.apply(values(&self.sums[group * self.given.len()..]), &mut self.grads);
            return &self.grads;
        }
        let (unit, first) = (lines.layout.unit, self.across[0].first);
        let (sums, grads) = (&values(&self.sums)[group * V::N..], &mut self.grads[lines.pixels()]);
        enter!(V, || {
            // The lanes after the last channel hold the next pixel's.
            let is_own: V = by_lane(|lane| Real::of((group * V::N + lane < unit).into()));
            if matches!(self.fold, Fold::Copies(..)) {
                for (x, grad) in grads.iter_mut().enumerate() {
                    *grad = V::load(&sums[x * unit..]).if_above(is_own, V::zeroed());
                }
                return;
            }
            grads.fill(V::zeroed());
            for (x, tap) in self.across.iter().enumerate() {
                let (grad, share) =
                    (V::load(&sums[x * unit..]).if_above(is_own, V::zeroed()), V::constant(tap.share));
                grads[tap.first - first] = grads[tap.first - first] + grad.minus(grad, share);
                grads[tap.second - first] = grads[tap.second - first].plus(grad, share);
            }
        });
        &self.grads
    }
}
