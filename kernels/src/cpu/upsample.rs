//! `q = up(a)·I + up(b)`, without forming the full-size maps, for any number of guide features.
//!
//! A few rows go by together, a line at a time. The guide's pixels are read once for a group of channels.

use super::direct;
use super::features::{MOST_FIXED, with_features};
use super::grid::{self, workers};
use super::lanes::{Kernel, LINE, Lanes, enter};
use super::planes::{Plane, PlaneMut};
use super::ramps::{Between, products, rows_in_registers};
use super::resampling::{BAND, Geometry, Lines, ROWS, Resampling, runs};
use super::scratch::Scratch;
use crate::{Host, Result, ViewMut};
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};

/// Returns whether any of the result is not finite.
#[derive(Clone, Copy)]
pub struct Upsampled<'a>(pub Resampling<'a>, pub &'a ViewMut<'a>);

impl Kernel for Upsampled<'_> {
    type Output = bool;

    fn run<V: Lanes>(self, host: &dyn Host) -> Result<bool> {
        let (Self(resampling, output), geometry) = (self, &Geometry::<V>::new(self.0)?);
        let ([batch, _, _, height, width], [_, across, .., along]) = (output.0.size, output.0.stride);
        let (groups, bands, spoiled) = (resampling.groups()?, height.div_ceil(BAND), AtomicBool::new(false));
        // One thread takes a band's groups while they share cache lines, of the guide or the output.
        let together = if across < along || resampling.shares_guide() { groups.len() } else { 1 };
        let pixels = batch * geometry.channels * height * width.max(geometry.columns.source);
        host.for_each(batch * groups.len() / together * bands, workers(pixels / 4), &|index| {
            let (first, band) = (index / bands * together, index % bands);
            for group in first..first + together {
                let (n, channels) = (group / groups.len(), groups[group % groups.len()].clone());
                let outputs = channels.clone().map(|c| output.plane(n, c)).collect();
                let group = Group { geometry, guide: geometry.guide(n, channels.start), outputs };
                // SAFETY: each plane's bands are taken once.
                let finite = unsafe { group.run(n, channels, grid::part(height, bands, band)) }?;
                spoiled.fetch_or(!finite, Ordering::Relaxed);
            }
            Ok(())
        })?;
        Ok(spoiled.into_inner())
    }
}

/// Some channels of one sample, which have one guide.
struct Group<'a, V: Lanes> {
    geometry: &'a Geometry<'a, V>,
    guide: Vec<Plane<'a>>,
    outputs: Vec<PlaneMut<'a>>,
}

impl<V: Lanes> Group<'_, V> {
    /// Returns whether all results are finite.
    ///
    /// # Safety
    /// Nothing else may be using these `rows` of the outputs.
    unsafe fn run(&self, n: usize, channels: Range<usize>, rows: Range<usize>) -> Result<bool> {
        let (geometry, count) = (self.geometry, channels.len());
        let mut scratch =
            Scratch::new(Between::bytes(geometry, count) + self.guide.len() * size_of::<Lines<V>>())?;
        let mut arena = scratch.arena();
        let (mut between, pixels) =
            (Between::new(geometry, n, channels, &mut arena), arena.zeroed(self.guide.len()));
        let is_worth_copying = count > 1 && self.guide.len() > MOST_FIXED;
        let direct =
            if is_worth_copying { 0 } else { direct::columns(geometry, self.guide.iter(), &self.outputs) };
        let (mut finite, mut top) = (true, rows.start);
        while top < rows.end {
            let first = geometry.rows.taps[top].0;
            let end = geometry.rows.interval(first).end.min(rows.end);
            between.read(first);
            for rows in runs(top..end, if direct > 0 { direct::ROWS } else { ROWS }) {
                // SAFETY: the caller's promise.
                finite &= direct == 0 || unsafe { self.apply_directly(&between, &rows, direct) };
                if direct < geometry.columns.taps.len() {
                    finite &= enter!(V, || {
                        // SAFETY: as above.
                        unsafe { self.apply(&between, rows, direct, pixels) }
                    });
                }
            }
            top = end;
        }
        Ok(finite)
    }

    /// [`Self::run`] on rows of one interval, as far as [`direct::columns`].
    ///
    /// # Safety
    /// As [`Self::run`].
    unsafe fn apply_directly(&self, between: &Between<V>, rows: &Range<usize>, columns: usize) -> bool {
        with_features!(V: self.guide.len(), |G| enter!(V, || {
            let (heights, mut total) = (self.geometry.heights(rows), V::zeroed());
            for (channel, &output) in self.outputs.iter().enumerate() {
                // SAFETY: the caller's promise.
                total = total
                    + unsafe {
                        direct::apply::<V, G>(
                            between,
                            channel,
                            (&self.guide, output),
                            (rows.clone(), &heights),
                            columns,
                        )
                    };
            }
            total.all_finite()
        }))
    }

    /// The same from pixel `start` on. `pixels` is room for the guide.
    ///
    /// # Safety
    /// As [`Self::run`].
    #[inline(always)]
    unsafe fn apply(
        &self,
        between: &Between<V>,
        rows: Range<usize>,
        start: usize,
        pixels: &mut [Lines<V>],
    ) -> bool {
        let (heights, step, mut total) =
            (self.geometry.heights(&rows), rows_in_registers::<V>(), V::zeroed());
        for x in (start..self.geometry.columns.taps.len()).step_by(LINE) {
            for (plane, lines) in self.guide.iter().zip(pixels.iter_mut()) {
                plane.read_lines::<V>(&rows, x, lines);
            }
            let ramps = between.at(x);
            for (channel, output) in self.outputs.iter().enumerate() {
                for turn in 0..rows.len().min(ROWS).div_ceil(step) {
                    let first = turn * step;
                    let mut q = products(
                        Some(ramps.offset(channel)),
                        ramps.slopes(channel).zip(&*pixels),
                        &heights,
                        first,
                    );
                    for row in 0..step {
                        if self.geometry.weighted {
                            for part in 0..V::PARTS {
                                q[row][part] = q[row][part] * ramps.gain(part, heights[first + row]);
                            }
                        }
                        if first + row < rows.len() {
                            total = total
                                + (1..V::PARTS).fold(
                                    q[row][0],
                                    #[inline(always)]
                                    |sum, part| sum + q[row][part],
                                );
                        }
                    }
                    let own = rows.start + first..rows.end.min(rows.start + first + step);
                    // SAFETY: the caller's promise.
                    unsafe { output.write_lines::<V, _>(own, [x, rows.len()], false, q) };
                }
            }
        }
        total.all_finite()
    }
}
