//! The backward pass of an interpolation.
//!
//! With `g` the gradient of `q`, the guide's is `up(a)·g`, summed over the channels. Those of `a` and `b`
//! are `g·I` and `g`, shrunk by the adjoint of `up`. Each target row's part is first shared between the
//! source rows around it, at full width. A source row is collected horizontally once it has all of its share.

use super::direct;
use super::features::{MOST_FIXED, with_features};
use super::grid::{self, workers};
use super::lanes::{Kernel, LINE, Lanes, enter};
use super::planes::{Plane, PlaneMut};
use super::ramps::{Between, Ramp, Ramps, Shares, Sums, products, rows_in_registers};
use super::resampling::{BAND, Geometry, Lines, ROWS, Resampling, runs};
use super::scratch::Scratch;
use super::taps::Collect;
use crate::{Gradients, Host, Result, View, ViewMut};
use bytemuck::Zeroable;
use std::ops::Range;

/// Writes the gradients of the source and of the guide.
pub struct Gathered<'a> {
    pub resampling: Resampling<'a>,
    pub grad: View<'a>,
    pub to: &'a Gradients<ViewMut<'a>>,
    /// Whether some outputs may not have been finite. Those pass no gradient.
    pub screened: bool,
}

impl Kernel for Gathered<'_> {
    type Output = ();

    fn run<V: Lanes>(self, host: &dyn Host) -> Result<()> {
        let (Self { resampling, grad, to, screened }, geometry) =
            (&self, &Geometry::<V>::new(self.resampling)?);
        let (source, groups, collect) =
            (geometry.source, resampling.groups()?, &Collect::new(&geometry.columns)?);
        // The groups that share a guide add to one gradient, so one thread takes them in turn.
        let turns = if to.guide.is_some() { resampling.turns() } else { 1 };
        if let Some(to) = to.input.as_ref().filter(|_| geometry.weighted) {
            let [batch, channels, _, height, width] = source.size;
            for plane in (0..batch).map(|n| to.plane(n, channels - 1)) {
                // SAFETY: no other thread has started.
                (0..height * width)
                    .for_each(|pixel| unsafe { plane.set([0, pixel / width, pixel % width], 0.0) });
            }
        }
        let (height, longest) = (geometry.rows.source, geometry.rows.source.max(resampling.target[0]));
        // A band also reads the target rows of one source row before its own.
        let bands = longest.div_ceil(4 * BAND).next_multiple_of(2).min(height);
        let pixels =
            source.size[0] * geometry.channels * longest * resampling.target[1].max(geometry.columns.source);
        host.for_each(source.size[0] * groups.len() / turns * bands, workers(pixels / 4), &|index| {
            let (first, band) = (index / bands * turns, index % bands);
            for turn in first..first + turns {
                let (n, channels) = (turn / groups.len(), groups[turn % groups.len()].clone());
                let group = Group {
                    geometry,
                    collect,
                    guide: geometry.guide(n, channels.start),
                    grads: channels.clone().map(|c| grad.plane(n, c)).collect(),
                    to_source: to
                        .input
                        .iter()
                        .flat_map(|to| geometry.maps(channels.clone()).map(|map| to.plane(n, map)))
                        .collect(),
                    to_guide: to
                        .guide
                        .iter()
                        .flat_map(|to| geometry.features_of(channels.start).map(|j| to.plane(n, j)))
                        .collect(),
                    add: turn > first,
                    screened: *screened,
                };
                // SAFETY: the groups that share a plane take each band in turn.
                unsafe { group.run(n, channels, grid::part(height, bands, band)) }?;
            }
            Ok(())
        })
    }
}

/// Some channels of one sample, which have one guide.
struct Group<'a, V: Lanes> {
    geometry: &'a Geometry<'a, V>,
    collect: &'a Collect<V>,
    guide: Vec<Plane<'a>>,
    grads: Vec<Plane<'a>>,
    to_source: Vec<PlaneMut<'a>>,
    to_guide: Vec<PlaneMut<'a>>,
    /// Whether an earlier group has already written the guide's gradient.
    add: bool,
    screened: bool,
}

/// The present line of each feature, and of each channel's gradient.
struct Pixels<'a, V: Lanes> {
    i: &'a mut [Lines<V>],
    g: &'a mut [Lines<V>],
}

impl<V: Lanes> Group<'_, V> {
    /// Takes some source `rows`, with the target rows in their intervals.
    ///
    /// # Safety
    /// Nothing else may be using those rows of the gradients.
    unsafe fn run(&self, n: usize, channels: Range<usize>, rows: Range<usize>) -> Result<()> {
        let (geometry, count, width) = (self.geometry, channels.len(), self.geometry.columns.taps.len());
        let (maps, stride) = (count * (self.guide.len() + 1), self.collect.room(width) / LINE);
        let lines = 2 * maps * stride + (self.guide.len() + count) * ROWS;
        let mut scratch = Scratch::new(Between::bytes(geometry, count) + lines * size_of::<V::Line>())?;
        let arena = &mut scratch.arena();
        let (mut between, mut shares) =
            (Between::new(geometry, n, channels, arena), Shares::new(maps, stride, arena));
        let mut pixels = Pixels { i: arena.zeroed(self.guide.len()), g: arena.zeroed(count) };
        let direct = match count > 1 || self.screened || self.add {
            true => 0,
            false => direct::columns(geometry, self.guide.iter().chain(&self.grads), &self.to_guide),
        };

        // A source row also takes gradient from the interval before it.
        for first in rows.start.saturating_sub(usize::from(!self.to_source.is_empty()))..rows.end {
            let (interval, own) = (geometry.rows.interval(first), first >= rows.start);
            if !interval.is_empty() && (self.screened || geometry.weighted || !self.to_guide.is_empty()) {
                between.read(first);
            }
            let to_guide = if own { &self.to_guide[..] } else { &[] };
            for rows in runs(interval, if count > 1 { ROWS } else { ROWS / 2 }) {
                // SAFETY: the guide's gradient is written for the caller's own intervals only.
                unsafe { self.sweep_directly(&between, &rows, direct, to_guide, &mut shares) };
                enter!(V, || {
                    // SAFETY: as above.
                    unsafe { self.sweep(&between, [rows, direct..width], to_guide, &mut pixels, &mut shares) }
                });
                shares.fresh = [false; 2];
            }
            if own {
                // SAFETY: the caller's promise.
                unsafe { self.collect_row(first, &shares) };
            }
            shares.step_down();
        }
        Ok(())
    }

    /// [`Self::sweep`] as far as [`direct::columns`], for a few features at a time.
    ///
    /// # Safety
    /// As [`Self::sweep`].
    unsafe fn sweep_directly(
        &self,
        between: &Between<V>,
        rows: &Range<usize>,
        columns: usize,
        to_guide: &[PlaneMut],
        shares: &mut Shares<V>,
    ) {
        let planes = (self.grads[0], &self.guide[..], to_guide);
        for features in runs(0..if columns > 0 { self.guide.len() } else { 0 }, MOST_FIXED) {
            with_features!(features.len(), |G| enter!(V, || {
                let rows = (rows.clone(), &self.geometry.heights(rows)[..]);
                // SAFETY: the caller's promise.
                unsafe { direct::gather::<V, G>(between, planes, rows, [features.start, columns], shares) }
            }));
        }
    }

    /// Goes along some target rows of one interval.
    ///
    /// # Safety
    /// Nothing else may be using these rows of `to_guide`.
    #[inline(always)]
    unsafe fn sweep(
        &self,
        between: &Between<V>,
        [rows, columns]: [Range<usize>; 2],
        to_guide: &[PlaneMut],
        pixels: &mut Pixels<V>,
        shares: &mut Shares<V>,
    ) {
        let (heights, step) = (self.geometry.heights(&rows), rows_in_registers::<V>());
        for x in columns.step_by(LINE) {
            for (plane, lines) in self.grads.iter().zip(pixels.g.iter_mut()) {
                plane.read_lines::<V>(&rows, x, lines);
            }
            if self.screened || !self.to_source.is_empty() {
                for (plane, lines) in self.guide.iter().zip(pixels.i.iter_mut()) {
                    plane.read_lines::<V>(&rows, x, lines);
                }
            }
            let ramps = between.at(x);
            if self.screened || self.geometry.weighted {
                enter!(V, || self.screen(&ramps, &heights[..rows.len()], pixels));
            }
            if !self.to_source.is_empty() {
                share_out(&heights[..rows.len()], x, pixels, shares);
            }
            for (j, plane) in to_guide.iter().enumerate() {
                for turn in 0..rows.len().min(ROWS).div_ceil(step) {
                    let first = turn * step;
                    let terms = pixels.g.iter().enumerate().map(|(channel, g)| (ramps.slope(channel, j), g));
                    let sums = if self.screened {
                        finite_products(terms, &heights, first)
                    } else {
                        products(None, terms, &heights, first)
                    };
                    let own = rows.start + first..rows.end.min(rows.start + first + step);
                    // SAFETY: the caller's promise.
                    unsafe { plane.write_lines::<V, _>(own, [x, rows.len()], self.add, sums) };
                }
            }
        }
    }

    /// Applies the weights' gain to `g`, and sets it to zero where the output was not finite.
    #[inline(always)]
    fn screen(&self, ramps: &Ramps<V>, heights: &[V], Pixels { i, g }: &mut Pixels<V>) {
        for (row, &height) in heights.iter().enumerate() {
            for part in 0..V::PARTS {
                for (channel, g) in g.iter_mut().enumerate() {
                    let g = &mut g[row][part];
                    if self.geometry.weighted {
                        *g = *g * ramps.gain(part, height);
                    }
                    if self.screened {
                        *g = g.if_finite(ramps.offset(channel).at(part, height));
                        for (j, i) in i.iter().enumerate() {
                            *g =
                                g.if_finite(ramps.slope(channel, j).at(part, height)).if_finite(i[row][part]);
                        }
                    }
                }
                for i in i.iter_mut() {
                    i[row][part] = i[row][part].if_finite(i[row][part]);
                }
            }
        }
    }

    /// Writes source row `y` of each map, from the upper shares if it has any.
    ///
    /// # Safety
    /// Nothing else may be using that row.
    unsafe fn collect_row(&self, y: usize, shares: &Shares<V>) {
        enter!(V, || {
            for (map, plane) in self.to_source.iter().enumerate() {
                for x in (0..plane.size[2]).step_by(LINE) {
                    let row = bytemuck::cast_slice(&shares.upper[map * shares.stride..]);
                    let line = if shares.fresh[0] { V::Line::zeroed() } else { self.collect.line(row, x) };
                    // SAFETY: the caller's promise.
                    unsafe { plane.write_line::<V>(y, x, 1, false, &line) };
                }
            }
        })
    }
}

/// [`products`], which leaves out the slopes that are not finite. A gradient of zero does not cancel those.
#[inline(always)]
fn finite_products<'a, V: Lanes>(
    terms: impl Iterator<Item = (Ramp<'a, V>, &'a Lines<V>)>,
    heights: &[V; ROWS],
    first: usize,
) -> Sums<V> {
    let mut sums = Sums::<V>::zeroed();
    for (ramp, g) in terms {
        for row in 0..rows_in_registers::<V>() {
            for part in 0..V::PARTS {
                let slope = ramp.at(part, heights[first + row]);
                sums[row][part] = sums[row][part].plus(slope.if_finite(slope), g[first + row][part]);
            }
        }
    }
    sums
}

/// Gives `g·I` and `g` of the rows at these `heights` to the source rows around them.
#[inline(always)]
fn share_out<V: Lanes>(heights: &[V], x: usize, Pixels { i, g }: &Pixels<V>, shares: &mut Shares<V>) {
    for (channel, g) in g.iter().enumerate() {
        let (first, [mut all, mut below]) = (channel * (i.len() + 1), [V::Line::zeroed(); 2]);
        for (g, &height) in g.iter().zip(heights) {
            for part in 0..V::PARTS {
                (all[part], below[part]) = (all[part] + g[part], below[part].plus(g[part], height));
            }
        }
        shares.add(first + i.len(), x, [all, below]);
        for (j, i) in i.iter().enumerate() {
            let [mut all, mut below] = [V::Line::zeroed(); 2];
            for ((g, i), &height) in g.iter().zip(i).zip(heights) {
                for part in 0..V::PARTS {
                    let product = g[part] * i[part];
                    (all[part], below[part]) = (all[part] + product, below[part].plus(product, height));
                }
            }
            shares.add(first + j, x, [all, below]);
        }
    }
}
