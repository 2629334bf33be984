//! From the gradients of a tile's lines to those of the coarse map, of the guide's cell means and of the fit's parameters.

use super::guide::{FEATURES, Parameters};
use super::lines::{Cells, Fit, LARGEST, LEAST, Line, OFFSET, range, weighted_sum};
use super::tiles::Tile;
use super::vectors::{all, each_two};
use super::windows::{OTHERS, others};
use crate::EnlargeTask;
use crate::cpu::lanes::{Lanes, enter};
use crate::cpu::scratch::Arena;

const BLUR: f32 = EnlargeTask::BLUR as f32;

/// Tables of gradients. `low` and `parameters` are summed over the groups, and their lanes are yet to be summed.
pub struct Shares<'a, V> {
    pub lines: &'a mut [Line<V>],
    averages: &'a mut [Fit<V>],
    filled: &'a mut [V],
    pub coarse: &'a mut [V],
    pub low: &'a mut [[V; FEATURES]],
    /// In place of each logarithm's gradient, this has that of eps itself.
    pub parameters: &'a mut Parameters<V>,
}

impl<'a, V: Lanes> Shares<'a, V> {
    pub fn bytes(tile: &Tile) -> usize {
        tile.area() * (size_of::<Line<V>>() + size_of::<Fit<V>>() + (FEATURES + 2) * size_of::<V>())
            + size_of::<Parameters<V>>()
            + 384
    }

    pub fn new<'b: 'a>(tile: &Tile, arena: &mut Arena<'b>) -> Self {
        let (lines, averages, low) =
            (arena.zeroed(tile.area()), arena.zeroed(tile.area()), arena.zeroed(tile.area()));
        Self {
            lines,
            averages,
            low,
            filled: arena.take(tile.area()),
            coarse: arena.take(tile.area()),
            parameters: &mut arena.zeroed(1)[0],
        }
    }

    /// Takes one group's `lines`, and leaves them 0. Without `to_guide` it gives only `coarse`.
    pub fn take(&mut self, cells: &Cells<V>, has_holes: bool, to_guide: bool) {
        self.filled.fill(V::zeroed());
        self.coarse.fill(V::zeroed());
        self.of_lines(cells);
        self.of_windows(cells, to_guide);
        let (tile, [rows, columns]) = (cells.tile, cells.tile.around(2, cells.guide.cells()));
        enter!(V, || {
            for y in rows {
                for at in tile.place(y, columns.start)..tile.place(y, columns.end) {
                    let own = self.filled[at].if_finite(cells.known[at]);
                    self.coarse[at] = self.coarse[at] + own;
                    if has_holes && !cells.known[at].all_finite() {
                        self.share_out::<2>(cells, at, [(self.filled[at] - own) * all(0.5); 2]);
                    }
                }
            }
        })
    }

    /// Gives the gradients of the least and the largest known cell within `RADIUS` to those that tie for it.
    #[inline(always)]
    fn share_out<const RADIUS: usize>(&mut self, cells: &Cells<V>, at: usize, grads: [V; 2]) {
        let near = cells.tile.near(at, RADIUS);
        let extremes = range(near.clone().map(
            #[inline(always)]
            |at| cells.known[at],
        ));
        for (extreme, grad) in extremes.into_iter().zip(grads) {
            let mut count = V::zeroed();
            for at in near.clone() {
                count = count + is_equal(cells.known[at], extreme);
            }
            let share = grad * count.max(all(1.0)).recip();
            for at in near.clone() {
                self.coarse[at] = self.coarse[at].plus(share, is_equal(cells.known[at], extreme));
            }
        }
    }

    fn of_lines(&mut self, cells: &Cells<V>) {
        let (tile, Parameters { gain, smoothing, .. }) = (cells.tile, cells.guide.parameters);
        enter!(V, || {
            for y in tile.cells[0].clone() {
                for x in tile.cells[1].clone() {
                    let (at, share) = (tile.place(y, x), all::<V>(cells.share(0, y) * cells.share(1, x)));
                    let grads = std::mem::replace(&mut self.lines[at], bytemuck::Zeroable::zeroed());
                    let (sums, to_explained) =
                        (weighted_sum(cells.fits, at, tile.stride()), grads[OFFSET] * all(smoothing - gain));
                    let (to, mut explained) = (&mut *self.parameters, V::zeroed());
                    for j in 0..FEATURES {
                        let (slope, low) = (sums[j] * share, all(cells.windows[at].low[j]));
                        explained = explained.plus(slope, low);
                        to.gain = to.gain.plus(grads[j], slope);
                        self.low[at][j] = self.low[at][j].plus(to_explained, slope);
                        self.averages[at][j] = (grads[j] * all(gain)).plus(to_explained, low) * share;
                    }
                    to.gain = to.gain.minus(grads[OFFSET], explained);
                    to.smoothing = to.smoothing.plus(
                        grads[OFFSET],
                        explained.plus(sums[OFFSET], share).minus(cells.filled[at], all(BLUR)),
                    );
                    self.averages[at][OFFSET] = grads[OFFSET] * all(smoothing) * share;
                    self.filled[at] = grads[OFFSET] * all(1.0 - BLUR * smoothing);
                    self.share_out::<1>(cells, at, [grads[LEAST], grads[LARGEST]]);
                }
            }
        })
    }

    /// docs/derivation.md in `tch-guided-filter` derives this. `u` is the gradient of a window's covariance with the map.
    fn of_windows(&mut self, cells: &Cells<V>, to_guide: bool) {
        let (tile, size) = (cells.tile, cells.guide.cells());
        let [rows, columns] = tile.around(1, size);
        let within = |axis: usize, cell: usize| cell.saturating_sub(1)..size[axis].min(cell + 2);
        enter!(V, || {
            for y in rows {
                for x in columns.clone() {
                    let at = tile.place(y, x);
                    let (grads, window, fit) =
                        (weighted_sum(self.averages, at, tile.stride()), &cells.windows[at], cells.fits[at]);
                    // The gradient of each cell of the window, row by row.
                    let mut pulls = [grads[OFFSET] * all(BLUR); OTHERS + 1];
                    for (k, other) in others(at, tile.stride()).into_iter().enumerate() {
                        let mut pull = V::zeroed();
                        for map in 0..=FEATURES {
                            pull = pull.plus(all(window.weights[k][map]), grads[map]);
                        }
                        self.filled[other] = self.filled[other] + pull;
                        (pulls[k + k / 4], pulls[4]) = (pull, pulls[4] - pull);
                    }
                    self.filled[at] = self.filled[at] + pulls[4];
                    if !to_guide {
                        continue;
                    }
                    let (mut u, share) = (
                        [V::zeroed(); FEATURES],
                        all(1.0 / (within(0, y).len() * within(1, x).len()) as f32),
                    );
                    let mut explained = V::zeroed();
                    for i in 0..FEATURES {
                        explained = explained.plus(fit[i], all(window.mean[i]));
                        for j in 0..FEATURES {
                            u[i] = u[i].plus(
                                all(window.inverse[i][j]),
                                grads[j].minus(grads[OFFSET], all(window.mean[j])),
                            );
                        }
                        self.parameters.log_eps[i] = self.parameters.log_eps[i].minus(u[i], fit[i]);
                        u[i] = u[i] * share;
                    }
                    // What the offset, and each cell's gradient, would be if the offset held all of the window's mean.
                    let (offset, rest) = (
                        (fit[OFFSET] + explained) * all(1.0 / BLUR) - explained,
                        grads[OFFSET] * share * all(1.0 - BLUR),
                    );
                    for row in within(0, y) {
                        let means: [_; FEATURES] =
                            std::array::from_fn(|j| cells.guide.means(cells.n, row, j));
                        for column in within(1, x) {
                            let (cell, pull) =
                                (tile.place(row, column), pulls[3 * (row + 1 - y) + column + 1 - x] + rest);
                            let mut residual = cells.filled[cell] - offset;
                            for j in 0..FEATURES {
                                residual = residual.minus(fit[j], all(means[j][column]));
                            }
                            for j in 0..FEATURES {
                                self.low[cell][j] =
                                    self.low[cell][j].plus(u[j], residual).minus(fit[j], pull);
                            }
                        }
                    }
                }
            }
        })
    }
}

/// 1 or 0.
#[inline(always)]
fn is_equal<V: Lanes>(a: V, b: V) -> V {
    each_two(
        a,
        b,
        #[inline(always)]
        |a, b| if a == b { 1.0 } else { 0.0 },
    )
}
