//! The adjoint of `lines.rs`. It follows a few rows behind that down a tile.

use super::fit::{CELLS, Fit, LARGEST, LEAST, Line, MAPS, OFFSET, Settings, nine};
use super::guide::strip;
use super::lines::{Lines, flattened, slices};
use super::network::{FEATURES, Parameters};
use super::rows::{Laning, Rows, add_ends, join_strips, means};
use super::tiles::Tile;
use super::vectors::mix;
use crate::Result;
use crate::cpu::lanes::{Lanes, enter};
use crate::cpu::sample::Sample;
use bytemuck::{Zeroable, fill_zeroes};

/// The gradients that are sums over all channels. Those in vectors are yet to be summed over their lanes.
pub struct ToGuide<V: Lanes, L: Laning<V>> {
    pub pixels: Rows<[L::Shared; FEATURES]>,
    /// Those of the cell means, with the entries of one group.
    pub low: Rows<[V; FEATURES]>,
    pub parameters: Parameters<V>,
}

impl<V: Lanes, L: Laning<V>> ToGuide<V, L> {
    pub fn new(tile @ [down, across]: &Tile, entries: usize) -> Result<Self> {
        let width = strip::<V>(tile) * across.parts * if L::IS_FOLDED { 1 } else { V::N };
        let (pixels, low) = (Rows::whole(down.len * down.parts, width)?, Rows::whole(down.len, entries)?);
        Ok(Self { pixels, low, parameters: Zeroable::zeroed() })
    }
}

/// The last few rows of gradients, laid out as the tables of [`Lines`] are.
pub struct Gradients<V: Lanes, L: Laning<V>> {
    lines: Rows<Line<V>>,
    pub cells: Rows<[V; 1]>,
    pub guide: Option<ToGuide<V, L>>,
}

impl<V: Lanes, L: Laning<V>> Gradients<V, L> {
    pub fn new(lines: &Lines<V, L>, needs_guide: bool) -> Result<Self> {
        let (row, guide) =
            (lines.cells.row(0).len(), needs_guide.then(|| ToGuide::new(lines.tile, lines.len)));
        Ok(Self { lines: Rows::last(4, row)?, cells: Rows::last(4, row)?, guide: guide.transpose()? })
    }

    /// Goes back to the top.
    pub fn start(&mut self) {
        self.lines.clear();
        self.cells.clear();
    }

    /// The adjoint of [`Lines::apply`].
    pub fn of_pixels(&mut self, lines: &Lines<V, L>, y: usize, group: usize, grads: &[V]) {
        let (features, (row, down)) = (lines.guide.pixels.row(y), lines.tile[0].line(y));
        let entries = group * lines.len..(group + 1) * lines.len;
        let [above, below] = self.lines.pair_mut(row).map(|row| &mut row[entries.clone()]);
        let mut to_features = self.guide.as_mut().map(|guide| guide.pixels.row_mut(y));
        enter!(V, || {
            let (mut carried, mut last, down) = ([V::zeroed(); MAPS], 0, V::constant(down));
            let mut add = {
                #[inline(always)]
                |entry: usize, sums: &Line<V>| {
                    let (above, below): (&mut Line<V>, &mut Line<V>) = (&mut above[entry], &mut below[entry]);
                    for map in 0..MAPS {
                        (above[map], below[map]) =
                            (above[map] + sums[map].minus(sums[map], down), below[map].plus(sums[map], down));
                    }
                }
            };
            lines.walk(
                y,
                group,
                #[inline(always)]
                |span| {
                    let (mut sums, mut onward) = (carried, [V::zeroed(); MAPS]);
                    for (x, &share) in (span.first..).zip(span.shares) {
                        let (features, share, grad) =
                            (L::spread_all(&features[x]), V::splat(share), grads[x]);
                        let ([value, least, largest], mut parts) =
                            (span.at(&features, share), [V::zeroed(); MAPS]);
                        parts[LEAST] = grad.if_above(least, value);
                        parts[LARGEST] = (grad - parts[LEAST]).if_above(value, largest);
                        parts[OFFSET] = grad - parts[LEAST] - parts[LARGEST];
                        for j in 0..FEATURES {
                            parts[j] = parts[OFFSET] * features[j];
                        }
                        for map in 0..MAPS {
                            (sums[map], onward[map]) =
                                (sums[map] + parts[map], onward[map].plus(parts[map], share));
                        }
                        if let Some(to_features) = &mut to_features {
                            for j in 0..FEATURES {
                                L::add(
                                    &mut to_features[x][j],
                                    parts[OFFSET] * mix(span.left[j], span.right[j], share),
                                );
                            }
                        }
                    }
                    for map in 0..MAPS {
                        sums[map] = sums[map] - onward[map];
                    }
                    add(span.entry, &sums);
                    (carried, last) = (onward, span.entry + 1);
                },
            );
            add(last, &carried);
        })
    }

    /// Takes row `y` of the lines, which has all of its gradient, back to the averaged slopes and the cells' values.
    pub fn of_lines(&mut self, lines: &Lines<V, L>, y: usize) {
        let columns = lines.columns(0);
        let windows = &lines.guide.windows.row(y)[columns.clone()];
        enter!(V, || for group in 0..lines.groups() {
            let entries = lines.entries(group, &columns);
            let (grads, own) = (&mut self.lines.row_mut(y)[entries.clone()], &lines.lines.row(y)[entries]);
            if L::IS_FOLDED {
                add_ends(grads);
            }
            let mut to_low = self.guide.as_mut().map(|guide| &mut guide.low.row_mut(y)[columns.start + 1..]);
            for (x, (grads, window)) in grads[1..].iter_mut().zip(windows).enumerate() {
                for j in 0..FEATURES {
                    grads[j] = grads[j].minus(grads[OFFSET], L::spread(&window.low[j]));
                    if let Some(to_low) = &mut to_low {
                        to_low[x][j] = to_low[x][j].minus(grads[OFFSET], own[x + 1][j]);
                    }
                }
            }
            if L::IS_FOLDED {
                join_strips(grads);
            }
        })
    }

    /// Takes row `y` of the fits back to the cells around it. The rows of lines around it have been through
    /// [`Self::of_lines`], and the first of those is then cleared for its next use.
    pub fn of_fits(&mut self, lines: &Lines<V, L>, y: usize) {
        let (columns, own) = (lines.columns(1), lines.call.parameters.own_weight.to_f64());
        let windows = &lines.guide.windows.row(y)[columns.clone()];
        enter!(V, || for group in 0..lines.groups() {
            let (entries, settings) = (lines.entries(group, &columns), Settings::new(&lines.call.parameters));
            let cells = flattened(lines.cells.around(y), entries.clone());
            let grads = slices(self.lines.around(y), entries.clone());
            let mut to_cells = self.cells.around_mut(y).map(|row| row[entries.clone()].as_flattened_mut());
            means(
                grads,
                own,
                #[inline(always)]
                |x, slopes: [V; FEATURES]| {
                    let (mut grads, mut to_low) = (grads[1][x + 1], [[V::zeroed(); FEATURES]; CELLS]);
                    grads[..FEATURES].copy_from_slice(&slopes);
                    let fit = Fit::new::<L>(nine(cells, x), &windows[x], &settings);
                    let to_guide = self.guide.as_mut().map(|guide| (&mut guide.parameters, &mut to_low));
                    let shares = fit.adjoint::<L>(&grads, &windows[x], &settings, to_guide);
                    for (to_cells, shares) in to_cells.iter_mut().zip(shares.as_chunks::<3>().0) {
                        let to_cells = &mut to_cells[x..][..3];
                        for k in 0..3 {
                            to_cells[k] = to_cells[k] + shares[k];
                        }
                    }
                    let Some(guide) = &mut self.guide else { return };
                    for (row, shares) in (y - 1..).zip(to_low.as_chunks::<3>().0) {
                        let to_low = guide.low.row_mut(row)[columns.start + x..][..3].as_flattened_mut();
                        for (to, &share) in to_low.iter_mut().zip(shares.as_flattened()) {
                            *to = *to + share;
                        }
                    }
                },
            );
        });
        fill_zeroes(self.lines.row_mut(y - 1));
    }
}
