//! Reading and writing a run of one row as f32, for the strips and for enlarging.

use super::access::{gather, put_run, run, scatter};
use super::plane::{Plane, PlaneMut, typed};
use crate::Kind;
use crate::cpu::hints::prefetch;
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
        enter!(V, || {
            if self.kind == Kind::Byte {
                let step = self.stride[2];
                // SAFETY: this runs from the first of those pixels to the last, and `singles` has checked them.
                let bytes = unsafe { run(self.at::<u8>(0, y, x), (values.len() - 1) * step + 1) };
                return match step {
                    1 => values.iter_mut().zip(bytes).for_each(|(value, &byte)| *value = byte.into()),
                    _ => values.iter_mut().enumerate().for_each(|(k, value)| *value = bytes[k * step].into()),
                };
            }
            let (lines, rest) = values.as_chunks_mut::<LINE>();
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

#[inline(always)]
fn mixed_line<V: Lanes>((above, below): (&[f32; LINE], &[f32; LINE]), share: V) -> [f32; LINE] {
    let (mut line, below) = (f32::widen::<V>(*above), f32::widen::<V>(*below));
    for part in 0..V::PARTS {
        line[part] = line[part].plus(share, below[part] - line[part]);
    }
    f32::narrow::<V>(&line)
}

impl PlaneMut<'_> {
    /// Writes `above + share·(below − above)` to row `y` from pixel `x` on, if that is a line or more of f32 side by side.
    /// It returns whether it has, and hints at the next row.
    ///
    /// # Safety
    /// Nothing else may be using those pixels.
    #[inline(always)]
    pub unsafe fn write_mix<V: Lanes>(
        &self,
        y: usize,
        x: usize,
        [above, below]: [&[f32]; 2],
        share: f32,
    ) -> bool {
        self.check(0, y, x + above.len());
        let (Some(last), true) = (above.last_chunk().zip(below.last_chunk()), self.plain) else {
            return false;
        };
        let (start, share, down) = (self.at::<f32>(0, y, x), V::constant(share.into()), self.stride[1]);
        // SAFETY: each line is in the plane, and is the caller's. The last overlaps the one before it.
        unsafe {
            for (index, lines) in above.as_chunks().0.iter().zip(below.as_chunks().0).enumerate() {
                prefetch(start.wrapping_add(index * LINE + down));
                put_run(start.add(index * LINE), &mixed_line(lines, share));
            }
            put_run(start.add(above.len() - LINE), &mixed_line(last, share));
        }
        true
    }

    /// Writes `classes` to row `y` of a plane of i64, starting at pixel `x`.
    ///
    /// # Safety
    /// Nothing else may be using those pixels.
    pub unsafe fn write_classes(&self, y: usize, x: usize, classes: &[f32]) {
        self.check(0, y, x + classes.len());
        assert!(self.kind == Kind::Int64);
        for (x, &class) in (x..).zip(classes) {
            // SAFETY: the pixel is in the plane, and is the caller's.
            unsafe { put_run(self.at(0, y, x), &[class as i64]) };
        }
    }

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
