//! Each cell's line: its slopes, its offset and its bounds, for a group of channels.

use super::guide::{FEATURES, Guide, Parameters};
use super::tiles::{MARGIN, Tile};
use super::vectors::{all, each, each_two, load, padded, transposed};
use super::windows::{self, OTHERS, Window, others};
use crate::EnlargeTask;
use crate::cpu::lanes::{Lanes, enter};
use crate::cpu::scratch::Arena;
use std::ops::Range;

/// The slopes, and then the offset.
pub type Fit<V> = [V; FEATURES + 1];
/// Those, and the least and the largest value.
pub type Line<V> = [V; MAPS];
pub const MAPS: usize = FEATURES + 3;
pub const OFFSET: usize = FEATURES;
pub const LEAST: usize = FEATURES + 1;
pub const LARGEST: usize = FEATURES + 2;

/// A tile's tables of cells. Those of the coarse map hold the group that was fitted last.
pub struct Cells<'a, V> {
    pub guide: &'a Guide<'a>,
    pub tile: &'a Tile,
    pub n: usize,
    pub windows: &'a [Window<f32>],
    /// The coarse map, with NaN in its holes and around it.
    pub known: &'a mut [V],
    /// The same with the middle of its neighbours' range in each hole, and 0 around it.
    pub filled: &'a mut [V],
    /// Those of the windows, and 0 around the map.
    pub fits: &'a mut [Fit<V>],
    /// A row of each channel.
    rows: &'a mut [f32],
}

impl<'a, V: Lanes> Cells<'a, V> {
    pub fn bytes(tile: &Tile) -> usize {
        windows::bytes(tile) + size_of::<V>() * (tile.area() * (FEATURES + 3) + padded(tile.stride())) + 512
    }

    pub fn new<'b: 'a>(guide: &'a Guide, n: usize, tile: &'a Tile, arena: &mut Arena<'b>) -> Self {
        let (windows, known) = (windows::windows::<V>(guide, n, tile, arena), arena.take(tile.area()));
        known.fill(all(f32::NAN));
        let (filled, fits) = (arena.zeroed(tile.area()), arena.zeroed(tile.area()));
        Self { guide, tile, n, windows, known, filled, fits, rows: arena.take(V::N * padded(tile.stride())) }
    }

    /// Fills the table of `lines` for these `channels`. If there are holes, it returns true, and their table has what
    /// they held, and 0 elsewhere.
    pub fn fit(&mut self, channels: Range<usize>, lines: &mut [Line<V>], holes: &mut [V]) -> bool {
        let has_holes = self.read(channels);
        if has_holes {
            self.fill(holes);
        }
        self.fit_windows();
        self.draw(lines, has_holes);
        has_holes
    }

    fn read(&mut self, channels: Range<usize>) -> bool {
        let ([rows, columns], room) =
            (self.tile.around(MARGIN, self.guide.cells()), padded(self.tile.stride()));
        self.rows[channels.len() * room..].fill(0.0);
        enter!(V, || {
            let mut probe = V::zeroed();
            for y in rows {
                for (c, row) in channels.clone().zip(self.rows.chunks_mut(room)) {
                    self.guide.task.coarse.plane(self.n, c).read_singles::<V>(
                        y,
                        columns.start,
                        &mut row[..columns.len()],
                    );
                }
                let place = self.tile.place(y, columns.start);
                let (known, filled) =
                    (&mut self.known[place..][..columns.len()], &mut self.filled[place..][..columns.len()]);
                for (x, known) in (0..).step_by(V::N).zip(known.chunks_mut(V::N)) {
                    let block = transposed(
                        #[inline(always)]
                        |lane| load::<V>(self.rows, lane * room + x),
                    );
                    for (known, value) in known.iter_mut().zip(block) {
                        // This overflows for a value that may count as infinite.
                        let large = value * V::constant(2.0 * f64::from(f32::MAX) / EnlargeTask::HUGE);
                        (*known, probe) = (value, probe.plus(large, V::zeroed()));
                    }
                }
                filled.copy_from_slice(known);
            }
            !probe.all_finite()
        })
    }

    #[cold]
    fn fill(&mut self, holes: &mut [V]) {
        let (tile, size) = (self.tile, self.guide.cells());
        let is_known = |value: f32| value.abs() < EnlargeTask::HUGE as f32;
        enter!(V, || {
            let [rows, columns] = tile.around(MARGIN, size);
            for y in rows {
                for at in tile.place(y, columns.start)..tile.place(y, columns.end) {
                    holes[at] = each(self.known[at], |value| if is_known(value) { 0.0 } else { value });
                    self.known[at] =
                        each(self.known[at], |value| if is_known(value) { value } else { f32::NAN });
                }
            }
            let [rows, columns] = tile.around(2, size);
            for y in rows {
                for at in (tile.place(y, columns.start)..tile.place(y, columns.end))
                    .filter(|&at| !self.known[at].all_finite())
                {
                    let [least, largest] = range(tile.near(at, 2).map(|at| self.known[at]));
                    let middle = (least + largest).if_finite(least) * all(0.5);
                    self.filled[at] =
                        each_two(
                            self.known[at],
                            middle,
                            |known, middle| if known.is_nan() { middle } else { known },
                        );
                }
            }
        })
    }

    fn fit_windows(&mut self) {
        let (tile, stride) = (self.tile, self.tile.stride());
        let [rows, columns] = tile.around(1, self.guide.cells());
        enter!(V, || {
            for y in rows {
                let (first, len) = (tile.place(y, columns.start), columns.len());
                let near = others(first, stride).map(|at| &self.filled[at..][..len]);
                let (centres, windows, fits) = (
                    &self.filled[first..][..len],
                    &self.windows[first..][..len],
                    &mut self.fits[first..][..len],
                );
                for x in 0..len {
                    let mut fit = [V::zeroed(); FEATURES + 1];
                    for k in 0..OTHERS {
                        let gap = near[k][x] - centres[x];
                        for map in 0..=FEATURES {
                            fit[map] = fit[map].plus(all(windows[x].weights[k][map]), gap);
                        }
                    }
                    fit[OFFSET] = fit[OFFSET].plus(centres[x], V::constant(EnlargeTask::BLUR));
                    fits[x] = fit;
                }
            }
        })
    }

    /// One over the total weight of the fits around a cell, along one axis.
    #[inline(always)]
    pub fn share(&self, axis: usize, cell: usize) -> f32 {
        const OWN: f32 = EnlargeTask::OWN_WEIGHT as f32;
        [1.0 / OWN, 1.0 / (OWN + 1.0), 1.0 / (OWN + 2.0)]
            [usize::from(cell > 0) + usize::from(cell + 1 < self.guide.cells()[axis])]
    }

    fn draw(&self, lines: &mut [Line<V>], has_holes: bool) {
        let (tile, Parameters { gain, smoothing, .. }) = (self.tile, self.guide.parameters);
        let (own, len, stride) = (EnlargeTask::OWN_WEIGHT, tile.cells[1].len(), tile.stride());
        enter!(V, || {
            for y in tile.cells[0].clone() {
                let (first, down) = (tile.place(y, tile.cells[1].start), self.share(0, y));
                let (lines, filled, windows) =
                    (&mut lines[first..][..len], &self.filled[first..][..len], &self.windows[first..][..len]);
                let (fits, known) =
                    (rows_around(self.fits, first, len, stride), rows_around(self.known, first, len, stride));
                // Each column of three is taken once, and serves three cells.
                let (mut before, mut middle) = (column_sum(fits, 0), column_sum(fits, 1));
                for x in 0..len {
                    let (after, mut sums, mut explained) = (column_sum(fits, x + 2), before, V::zeroed());
                    let (share, line) = (down * self.share(1, tile.cells[1].start + x), &mut lines[x]);
                    for map in 0..=FEATURES {
                        sums[map] = (before[map] + after[map]).plus(V::constant(own), middle[map]);
                    }
                    for j in 0..FEATURES {
                        line[j] = sums[j] * all(share * gain);
                        explained = explained.plus(sums[j], all(windows[x].low[j]));
                    }
                    let change = ((explained + sums[OFFSET]) * all(share))
                        .minus(filled[x], V::constant(EnlargeTask::BLUR));
                    let value = filled[x].plus(all(smoothing), change);
                    (line[OFFSET], before, middle) =
                        (value.minus(explained, all(share * gain)), middle, after);
                }
                let (mut before, mut middle) = (column_range(known, 0), column_range(known, 1));
                for (x, line) in lines.iter_mut().enumerate() {
                    let after = column_range(known, x + 2);
                    let (least, largest) =
                        (before[0].min(middle[0]).min(after[0]), before[1].max(middle[1]).max(after[1]));
                    (line[LEAST], line[LARGEST]) = if has_holes {
                        (least.if_finite(least), largest.if_finite(largest))
                    } else {
                        (least, largest)
                    };
                    (before, middle) = (middle, after);
                }
            }
        })
    }
}

/// The three rows of a table around `len` cells from the `first` on, each with one more cell at both ends.
#[inline(always)]
fn rows_around<T>(table: &[T], first: usize, len: usize, stride: usize) -> [&[T]; 3] {
    [
        &table[first - stride - 1..][..len + 2],
        &table[first - 1..][..len + 2],
        &table[first + stride - 1..][..len + 2],
    ]
}

#[inline(always)]
fn column_sum<V: Lanes>([above, row, below]: [&[Fit<V>]; 3], x: usize) -> Fit<V> {
    let mut sums = row[x];
    for map in 0..=FEATURES {
        sums[map] = (above[x][map] + below[x][map]).plus(V::constant(EnlargeTask::OWN_WEIGHT), row[x][map]);
    }
    sums
}

#[inline(always)]
fn column_range<V: Lanes>([above, row, below]: [&[V]; 3], x: usize) -> [V; 2] {
    range([above[x], row[x], below[x]].into_iter())
}

/// The least and the largest of the values that are not NaN. They are infinite if there are none.
#[inline(always)]
pub fn range<V: Lanes>(values: impl Iterator<Item = V>) -> [V; 2] {
    let mut range = [all(f32::INFINITY), all(f32::NEG_INFINITY)];
    for value in values {
        range = [value.min(range[0]), value.max(range[1])];
    }
    range
}

/// That of the 3×3 `fits` around the one `at` a place.
#[inline(always)]
pub fn weighted_sum<V: Lanes>(fits: &[Fit<V>], at: usize, stride: usize) -> Fit<V> {
    let rows = rows_around(fits, at, 1, stride);
    column_sum([&[column_sum(rows, 0)], &[column_sum(rows, 1)], &[column_sum(rows, 2)]], 0)
}
