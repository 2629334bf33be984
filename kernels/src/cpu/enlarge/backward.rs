//! The backward pass. It is linear in the output's gradient, so each tile follows its own part all the way to the cells
//! and to the guide's pixels. Tiles overlap there, and their shares are added in a fixed order.

use super::guide::{FEATURES, Guide, Parameters};
use super::guide_backward::{Totals, to_image, to_network, totals};
use super::lines::{Cells, LARGEST, LEAST, Line, MAPS, OFFSET};
use super::lines_backward::Shares;
use super::rows::{Holes, Layout, Pixels, applied, as_runs};
use super::tiles::{MARGIN, Tile, readers};
use super::vectors::{add_totals, aligned, all, each_two, load, padded, row_of, store, transposed, vectors};
use super::windows::eps;
use crate::cpu::grid::workers;
use crate::cpu::lanes::{Kernel, LINE, Lanes, enter};
use crate::cpu::scratch::Scratch;
use crate::heap::table;
use crate::host::Buffer;
use crate::{Device, EnlargeTask, Error, Gradients, Host, Kind, Result, View, ViewMut};
use bytemuck::Zeroable;
use std::ops::Range;

/// The tiles whose shares are held at once.
const WAVE: usize = 64;

pub struct Reduced<'a> {
    pub task: &'a EnlargeTask<'a>,
    pub grad: View<'a>,
    pub to: &'a Gradients<ViewMut<'a>>,
}

impl Kernel for Reduced<'_> {
    type Output = ();

    fn run<V: Lanes>(self, host: &dyn Host) -> Result<()> {
        if const { V::SINGLE } { self.reduce::<V>(host) } else { Err(Error::Declined) }
    }
}

/// A tile's share of some planes, in padded rows.
struct Patch {
    n: usize,
    area: [Range<usize>; 2],
    values: Vec<f32>,
}

impl Patch {
    fn new(n: usize, planes: usize, area: [Range<usize>; 2]) -> Result<Self> {
        Ok(Self { n, values: table(planes * area[0].len() * padded(area[1].len()), |_| 0.0)?, area })
    }

    #[inline(always)]
    fn row(&self, plane: usize, y: usize) -> Range<usize> {
        let room = padded(self.area[1].len());
        let start = (plane * self.area[0].len() + y - self.area[0].start) * room;
        start..start + room
    }

    #[inline(always)]
    fn row_mut(&mut self, plane: usize, y: usize) -> &mut [f32] {
        let row = self.row(plane, y);
        &mut self.values[row]
    }
}

/// Planes of zeros.
fn zeros<V: Lanes>(host: &dyn Host, size @ [_, planes, _, height, width]: [usize; 5]) -> Result<Buffer> {
    let (mut buffer, row) = (host.buffer(Device::Cpu, size, Kind::Float)?, table(width, |_| 0.0)?);
    let view = buffer.view_mut();
    for (plane, y) in (0..size[0] * planes).flat_map(|plane| (0..height).map(move |y| (plane, y))) {
        // SAFETY: the buffer is new.
        unsafe { view.plane(plane / planes, plane % planes).write_singles::<V>(y, 0, false, &row) };
    }
    Ok(buffer)
}

fn add_patches<V: Lanes>(host: &dyn Host, sums: &mut Buffer, patches: Vec<&Patch>) -> Result<()> {
    let (sums, values) = (sums.view_mut(), patches.iter().map(|patch| patch.values.len()).sum::<usize>());
    host.for_each(sums.0.size[1], workers(values / 8), &|plane| {
        for patch @ Patch { n, area: [rows, columns], values } in patches.iter().copied() {
            for y in rows.clone() {
                // SAFETY: each job has its own planes.
                unsafe {
                    sums.plane(*n, plane).write_singles::<V>(
                        y,
                        columns.start,
                        true,
                        &values[patch.row(plane, y)][..columns.len()],
                    )
                };
            }
        }
        Ok(())
    })
}

impl Reduced<'_> {
    fn reduce<V: Lanes>(&self, host: &dyn Host) -> Result<()> {
        let (guide, [batch, channels, _, height, width]) =
            (&Guide::new::<V>(host, self.task)?, self.task.coarse.size);
        let (tiles, [rows, columns]) =
            (guide.taps.tiles([8, 64], [128, 512])?, guide.taps.grid.guide_in_image);
        let needs_guide = self.to.guide.is_some() || self.to.weights.is_some();
        // The coarse map's channels, and then the guide's cell means.
        let mut cells = zeros::<V>(host, [batch, channels + FEATURES, 1, height, width])?;
        let mut pixels = needs_guide
            .then(|| zeros::<V>(host, [batch, FEATURES, 1, rows.count, columns.count]))
            .transpose()?;
        let (mut totals, jobs): (Totals, _) = (Zeroable::zeroed(), batch * tiles.len());
        for first in (0..jobs).step_by(WAVE) {
            let work = |job| {
                self.of_tile::<V>(
                    guide,
                    (first + job) / tiles.len(),
                    &tiles[(first + job) % tiles.len()],
                    needs_guide,
                )
            };
            let shares = host.map(WAVE.min(jobs - first), guide.workers() * channels, &work)?;
            add_patches::<V>(host, &mut cells, shares.iter().map(|share| &share.0).collect())?;
            if let Some(pixels) = &mut pixels {
                add_patches::<V>(host, pixels, shares.iter().map(|share| &share.1).collect())?;
            }
            shares
                .iter()
                .for_each(|share| totals.iter_mut().zip(share.2).for_each(|(total, share)| *total += share));
        }

        if let Some(to) = &self.to.input {
            let cells = cells.view();
            for (n, c, y) in (0..batch * channels * height)
                .map(|row| (row / height / channels, row / height % channels, row % height))
            {
                let mut row = [0.0; 256];
                for x in (0..width).step_by(row.len()) {
                    let row = &mut row[..(width - x).min(256)];
                    cells.plane(n, c).read_singles::<V>(y, x, row);
                    // SAFETY: no other thread is running.
                    unsafe { to.plane(n, c).write_singles::<V>(y, x, false, row) };
                }
            }
        }
        let Some(pixels) = &mut pixels else { return Ok(()) };
        let sums = to_network::<V>(host, guide, cells.view(), pixels, &mut totals)?;
        if let Some(to) = &self.to.weights {
            let mut totals: Parameters<f64> = bytemuck::cast(totals);
            for (total, (eps, is_free)) in totals.log_eps.iter_mut().zip(eps(guide)) {
                *total = if is_free { *total * f64::from(eps) } else { 0.0 };
            }
            // SAFETY: no other thread is running.
            unsafe {
                to.plane(0, 0).write_singles::<V>(
                    0,
                    0,
                    false,
                    &bytemuck::cast::<_, Totals>(totals).map(|total| total as f32),
                )
            };
        }
        self.to.guide.as_ref().map_or(Ok(()), |to| to_image::<V>(host, guide, pixels.view(), &sums, to))
    }

    /// A tile's shares of the cells' gradients, of the guide's, and of the parameters'.
    fn of_tile<V: Lanes>(
        &self,
        guide: &Guide,
        n: usize,
        tile: &Tile,
        needs_guide: bool,
    ) -> Result<(Patch, Patch, Totals)> {
        let (channels, width, len) = (self.task.coarse.size[1], tile.output[1].len(), tile.guide[1].len());
        let (layout, around) = (Layout { width, interleaved: None }, tile.around(MARGIN, guide.cells()));
        let mut to_cells = Patch::new(n, channels + FEATURES, around.clone())?;
        let mut to_pixels = Patch::new(n, if needs_guide { FEATURES } else { 0 }, tile.guide.clone())?;
        let own = tile.area() * size_of::<Line<V>>()
            + (FEATURES + 1) * len * size_of::<V>()
            + 4 * (layout.room::<V>() + padded(width));
        let parts = Cells::<V>::bytes(tile)
            + Pixels::bytes(guide, tile)
            + Holes::<V>::bytes(tile, layout, 1)
            + Shares::<V>::bytes(tile);
        let mut scratch = Scratch::new(own + parts)?;
        let arena = &mut scratch.arena();
        let (mut cells, pixels) =
            (Cells::<V>::new(guide, n, tile, arena), Pixels::new::<V>(guide, n, tile, arena));
        let (mut holes, mut shares) =
            (Holes::<V>::new(guide, tile, layout, 1, arena), Shares::<V>::new(tile, arena));
        let (lines, grads, to_features) =
            (arena.take(tile.area()), arena.take::<V>(len), arena.take::<[V; FEATURES]>(len));
        let (sums, row) = (arena.take::<f32>(layout.room::<V>()), arena.zeroed::<f32>(padded(width)));
        let [down, across] = [0, 1].map(|axis| &guide.taps.output_in_guide[axis][tile.output[axis].clone()]);

        for group in (0..channels).step_by(V::N).map(|first| first..channels.min(first + V::N)) {
            let has_holes = cells.fit(group.clone(), lines, holes.tables);
            let planes: [_; LINE] = std::array::from_fn(|lane| self.grad.plane(n, group.start + lane));
            // Where the gradient's channels lie side by side, a pixel's are a vector already.
            let runs = as_runs(self.grad)
                .filter(|runs| runs.kind == Kind::Float && !has_holes && group.len() == V::N);
            let (runs, columns) = (runs.map(|runs| runs.plane(n, 0)), &tile.output[1]);
            holes.pair.forget();
            for y in tile.guide[0].clone() {
                sums.fill(0.0);
                grads.fill(V::zeroed());
                enter!(V, || {
                    for reader in readers(down, y) {
                        let (share, y) = (all::<V>(down[reader].share_of(y)), tile.output[0].start + reader);
                        if let Some(run) = runs.as_ref().and_then(|runs| {
                            runs.singles(y, columns.start * channels..columns.end * channels)
                        }) {
                            for (sum, pixel) in aligned::<V>(sums).iter_mut().zip(run.chunks(channels)) {
                                *sum = sum.plus(share, load(pixel, group.start));
                            }
                            continue;
                        }
                        let holes = has_holes.then(|| holes.row(y));
                        for (lane, sums) in sums.chunks_mut(padded(width)).take(group.len()).enumerate() {
                            let given = row_of::<V>(&planes[lane], y, tile.output[1].clone(), row);
                            if let Some(holes) = holes {
                                for ((sum, grad), hole) in aligned::<V>(sums)
                                    .iter_mut()
                                    .zip(vectors(given))
                                    .zip(vectors(&holes[lane * padded(width)..]))
                                {
                                    *sum = sum.plus(
                                        share,
                                        each_two(
                                            grad,
                                            hole,
                                            |grad, hole| if hole == 0.0 { grad } else { 0.0 },
                                        ),
                                    );
                                }
                                continue;
                            }
                            for (sum, grad) in aligned::<V>(sums).iter_mut().zip(vectors(given)) {
                                *sum = sum.plus(share, grad);
                            }
                        }
                    }
                    for (x, taps) in (0..).step_by(V::N).zip(across.chunks(V::N)) {
                        let mut block = [V::zeroed(); LINE];
                        if runs.is_some() {
                            block[..V::N].copy_from_slice(&aligned(sums)[x..][..V::N]);
                        } else {
                            block = transposed(
                                #[inline(always)]
                                |lane| load::<V>(sums, lane * padded(width) + x),
                            );
                        }
                        for (tap, grad) in taps.iter().zip(block) {
                            let [left, right] = tap.from(tile.guide[1].start);
                            grads[left] = grads[left].plus(grad, all(1.0 - tap.share));
                            grads[right] = grads[right].plus(grad, all(tap.share));
                        }
                    }
                });
                to_lines(&pixels, y, lines, grads, shares.lines, to_features);
                if needs_guide {
                    enter!(V, || (0..FEATURES).for_each(
                        #[inline(always)]
                        |j| add_totals(
                            to_pixels.row_mut(j, y),
                            len,
                            #[inline(always)]
                            |x| to_features[x][j]
                        )
                    ));
                }
            }
            shares.take(&cells, has_holes, needs_guide);
            enter!(V, || {
                for y in around[0].clone() {
                    let row = &shares.coarse[tile.place(y, around[1].start)..][..around[1].len()];
                    for x in (0..row.len()).step_by(V::N) {
                        for (c, vector) in group.clone().zip(transposed(
                            #[inline(always)]
                            |k| row[(x + k).min(row.len() - 1)],
                        )) {
                            store(to_cells.row_mut(c, y), x, vector);
                        }
                    }
                }
            });
        }
        enter!(V, || {
            for y in around[0].clone() {
                let row = &shares.low[tile.place(y, around[1].start)..];
                for j in 0..FEATURES {
                    add_totals(
                        to_cells.row_mut(channels + j, y),
                        around[1].len(),
                        #[inline(always)]
                        |x| row[x][j],
                    );
                }
            }
        });
        Ok((to_cells, to_pixels, totals(shares.parameters)))
    }
}

/// The adjoint of [`Pixels::apply`]. It adds to the table of the lines' gradients, and writes the row of the guide's.
fn to_lines<V: Lanes>(
    pixels: &Pixels,
    y: usize,
    lines: &[Line<V>],
    grads: &[V],
    to_lines: &mut [Line<V>],
    to_features: &mut [[V; FEATURES]],
) {
    enter!(V, || {
        let (tile, down, mut carried) = (pixels.tile, pixels.down[y], [V::zeroed(); MAPS]);
        pixels.walk(
            y,
            lines,
            #[inline(always)]
            |cell, column, pixels, left, rise| {
                let (mut sums, mut onward) = (carried, [V::zeroed(); MAPS]);
                for ((pixel, &grad), to_features) in
                    pixels.iter().zip(&grads[column..]).zip(&mut to_features[column..])
                {
                    let ([value, least, largest], share, mut parts) =
                        (applied(left, rise, pixel), all(pixel[FEATURES]), [V::zeroed(); MAPS]);
                    parts[LEAST] = grad.if_above(least, value);
                    parts[LARGEST] = (grad - parts[LEAST]).if_above(value, largest);
                    parts[OFFSET] = grad - parts[LEAST] - parts[LARGEST];
                    for j in 0..FEATURES {
                        parts[j] = parts[OFFSET] * all(pixel[j]);
                        to_features[j] = parts[OFFSET] * left[j].plus(share, rise[j]);
                    }
                    for map in 0..MAPS {
                        (sums[map], onward[map]) =
                            (sums[map] + parts[map], onward[map].plus(parts[map], share));
                    }
                }
                for (row, share) in [(down.first, 1.0 - down.share), (down.second, down.share)] {
                    let to = &mut to_lines[tile.place(row as usize, tile.cells[1].start + cell)];
                    for map in 0..MAPS {
                        to[map] = to[map].plus(sums[map] - onward[map], all(share));
                    }
                }
                carried = onward;
            },
        )
    })
}
