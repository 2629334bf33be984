//! Reading and writing a run of one row as f32, for the strips.

use super::access::{gather, put_run, run, scatter};
use super::plane::{Plane, PlaneMut, typed};
use crate::Kind;
use crate::cpu::lanes::{LINE, Lanes, enter};
use crate::cpu::sample::Sample;
use std::ops::Range;

impl<'a> Plane<'a> {
    /// These `columns` of row `y`, if they lie side by side as f32.
    #[inline(always)]
    pub fn singles(&self, y: usize, columns: Range<usize>) -> Option<&'a [f32]> {
        self.check(0, y, columns.end);
        // SAFETY: the run is in the plane.
        self.plain.then(|| unsafe { run(self.at(0, y, columns.start), columns.len()) })
    }

    /// Fills `values` from row `y`, starting at pixel `x`.
    pub fn read_singles<V: Lanes>(&self, y: usize, x: usize, values: &mut [f32]) {
        if let Some(run) = self.singles(y, x..x + values.len()) {
            return values.copy_from_slice(run);
        }
        let (lines, rest) = values.as_chunks_mut::<LINE>();
        enter!(V, || {
            typed!(self.kind, |T| {
                for (x, line) in (x..).step_by(LINE).zip(lines.iter_mut()) {
                    // SAFETY: `singles` has checked that the run is in the plane.
                    *line = T::singles::<V>(unsafe {
                        gather::<V, T>(self.at(0, y, x), self.stride[2], self.size[2] - x - LINE)
                    });
                }
                for (x, value) in (x + lines.len() * LINE..).zip(rest) {
                    // SAFETY: as above.
                    *value = Sample::to_f64(unsafe { run(self.at::<T>(0, y, x), 1) }[0]) as f32;
                }
            })
        })
    }
}

impl PlaneMut<'_> {
    /// Writes, or adds, `values` to row `y`, starting at pixel `x`.
    ///
    /// # Safety
    /// Nothing else may be using those pixels.
    pub unsafe fn write_singles<V: Lanes>(&self, y: usize, x: usize, add: bool, values: &[f32]) {
        self.check(0, y, x + values.len());
        if self.plain && !add {
            // SAFETY: the run is in the plane, and is the caller's.
            return unsafe { put_run(self.at(0, y, x), values) };
        }
        let ((lines, rest), mut last) = (values.as_chunks::<LINE>(), [0.0; LINE]);
        last[..rest.len()].copy_from_slice(rest);
        enter!(V, || {
            typed!(self.kind, |T| for (index, line) in lines.iter().chain([&last]).enumerate() {
                let (start, count) = (self.at(0, y, x + index * LINE), LINE.min(values.len() - index * LINE));
                // SAFETY: as above.
                unsafe { scatter::<V, T>(start, self.stride[2], 0..count, add, f32::widen::<V>(*line)) };
            })
        })
    }
}
