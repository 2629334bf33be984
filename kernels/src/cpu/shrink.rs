//! Bilinear shrinking, which reads only the pixels that it needs.

use super::grid::{self, workers};
use super::lanes::{Kernel, LINE, Lanes, enter};
use super::planes::{Plane, PlaneMut, typed};
use super::resampling::{Geometry, Resampling};
use super::sample::Sample;
use super::scratch::Scratch;
use crate::{Host, Kind, Result, ViewMut};
use bytemuck::Zeroable;
use std::ops::Range;

/// The target rows in one thread's share of work. They are few, since a row reads far more than it writes.
const BAND: usize = 16;

pub struct Shrunk<'a>(pub Resampling<'a>, pub &'a ViewMut<'a>);

impl Kernel for Shrunk<'_> {
    type Output = ();

    fn run<V: Lanes>(self, host: &dyn Host) -> Result<()> {
        let geometry = &Geometry::<V>::new(self.0)?;
        let (output, [batch, channels, _, height, _]) = (self.1, self.1.0.size);
        let bands = height.div_ceil(BAND);
        let pixels = batch * channels * height * geometry.columns.source;
        host.for_each(batch * channels * bands, workers(pixels / 4), &|index| {
            let (n, c, band) = (index / bands / channels, index / bands % channels, index % bands);
            let (source, rows) = (geometry.source.plane(n, c), grid::part(height, bands, band));
            // SAFETY: each plane's bands are taken once.
            typed!(source.kind, |T| unsafe { resize::<V, T>(geometry, source, output.plane(n, c), rows) })
        })
    }
}

/// # Safety
/// Nothing else may be using these `rows` of `output`.
unsafe fn resize<V: Lanes, T: Sample>(
    geometry: &Geometry<V>,
    source: Plane,
    output: PlaneMut,
    rows: Range<usize>,
) -> Result<()> {
    let (spread, count) = (&geometry.spread, output.size[2].div_ceil(LINE));
    // The right pixels of the last line are read as if one more pair followed.
    let pairs = count * LINE + 1;
    let mut scratch = Scratch::new(2 * pairs * size_of::<[T; 2]>() + count * size_of::<V::Line>())?;
    let mut arena = scratch.arena();
    let (upper, lower, lines) =
        (arena.zeroed::<[T; 2]>(pairs), arena.zeroed(pairs), arena.take::<V::Line>(count));
    for y in rows {
        let (first, weight) = geometry.rows.taps[y];
        let ahead = geometry.rows.taps.get(y + 1).map_or(0, |next| next.0 - first);
        enter!(V, || {
            let rows = [first, geometry.rows.second(first)];
            source.read_pairs(rows, ahead, spread.firsts(), geometry.columns.reach(), [upper, lower]);
            for (index, line) in lines.iter_mut().enumerate() {
                let mut sides = [V::Line::zeroed(); 2];
                for (side, mixed) in sides.iter_mut().enumerate() {
                    let at = 2 * LINE * index + side;
                    let upper = T::widen::<V>(T::every::<V, 2>(&upper.as_flattened()[at..][..2 * LINE]));
                    let lower = T::widen::<V>(T::every::<V, 2>(&lower.as_flattened()[at..][..2 * LINE]));
                    for part in 0..V::PARTS {
                        mixed[part] = upper[part].plus(lower[part] - upper[part], V::constant(weight));
                    }
                }
                let [left, right] = sides;
                for part in 0..V::PARTS {
                    line[part] =
                        left[part].plus(spread.weights(index * V::PARTS + part), right[part] - left[part]);
                }
            }
        });
        // SAFETY: the caller's promise.
        unsafe { output.write_row::<V>(y, lines) };
    }
    Ok(())
}
