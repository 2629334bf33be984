//! Reading and writing a run of one row, for the strips and for enlarging.

use super::access::{gather, put_run, run, scatter};
use super::plane::{Plane, PlaneMut, typed};
use crate::Kind;
use crate::cpu::hints::prefetch;
use crate::cpu::lanes::{LINE, Lanes, enter};
use crate::cpu::sample::{Sample, Wide};
use std::ops::Range;

impl<'a> Plane<'a> {
    /// These `columns` of row `y`, if they lie side by side as `W`.
    #[inline(always)]
    pub fn run<W: Wide>(&self, y: usize, columns: Range<usize>) -> Option<&'a [W]> {
        self.check(0, y, columns.end);
        // SAFETY: the run is in the plane, and is of this kind.
        (self.kind == W::KIND && self.stride[2] == 1)
            .then(|| unsafe { run(self.at(0, y, columns.start), columns.len()) })
    }

    /// Fills `values` from row `y`, starting at pixel `x`.
    pub fn read_run<V: Lanes, W: Wide>(&self, y: usize, x: usize, values: &mut [W]) {
        if let Some(run) = self.run(y, x..x + values.len()) {
            return values.copy_from_slice(run);
        }
        enter!(V, || {
            if self.kind == Kind::Byte {
                let (step, wide) = (self.stride[2], |byte: u8| W::from_f64(byte.into()));
                // SAFETY: this runs from the first of those pixels to the last, and `run` has checked them.
                let bytes = unsafe { run(self.at::<u8>(0, y, x), (values.len() - 1) * step + 1) };
                return match step {
                    1 => values.iter_mut().zip(bytes).for_each(|(value, &byte)| *value = wide(byte)),
                    _ => values.iter_mut().enumerate().for_each(|(k, value)| *value = wide(bytes[k * step])),
                };
            }
            let (lines, rest) = values.as_chunks_mut::<LINE>();
            typed!(self.kind, |T| {
                for (x, line) in (x..).step_by(LINE).zip(lines.iter_mut()) {
                    // SAFETY: `run` has checked that the pixels are in the plane.
                    *line = W::convert::<V, T>(unsafe {
                        gather::<V, T>(self.at(0, y, x), self.stride[2], self.size[2] - x - LINE)
                    });
                }
                for (x, value) in (x + lines.len() * LINE..).zip(rest) {
                    // SAFETY: as above.
                    *value = W::from_f64(Sample::to_f64(unsafe { run(self.at::<T>(0, y, x), 1) }[0]));
                }
            })
        })
    }

    /// Fills `values` from these `columns` of row `y`.
    pub fn read_columns(&self, y: usize, columns: &[usize], values: &mut [f64]) {
        self.check(0, y, 0);
        let ([.., width], [.., step]) = (self.size, self.stride);
        let pixels = values.iter_mut().zip(columns);
        if self.kind == Kind::Byte {
            // SAFETY: this runs from the row's first sample to its last.
            let row = unsafe { run(self.at::<u8>(0, y, 0), (width - 1) * step + 1) };
            return pixels.for_each(|(value, x)| *value = row[x * step].into());
        }
        typed!(self.kind, |T| {
            // SAFETY: as above.
            let row = unsafe { run(self.at::<T>(0, y, 0), (width - 1) * step + 1) };
            pixels.for_each(|(value, x)| *value = Sample::to_f64(row[x * step]))
        })
    }
}

impl PlaneMut<'_> {
    /// Writes `above + share·(below − above)` to these `columns` of row `y`, and hints at the next row. With a share
    /// of 0 it writes `above` as it is. Both hold whole lines.
    ///
    /// # Safety
    /// Nothing else may be using those pixels.
    pub unsafe fn write_mix<V: Lanes>(
        &self,
        y: usize,
        columns: Range<usize>,
        [above, below]: [&[V]; 2],
        share: f64,
    ) {
        self.check(0, y, columns.end);
        let ([_, down, step], len) = (self.stride, columns.len());
        let [above, below] = [above, below].map(|row| &row[..len.div_ceil(LINE) * V::PARTS]);
        let (above, below): (&[V::Line], &[V::Line]) =
            (bytemuck::cast_slice(above), bytemuck::cast_slice(below));
        enter!(V, move || {
            let (mixes, share) = (share != 0.0, V::constant(share));
            typed!(self.kind, |T| {
                let start = self.at::<T>(0, y, columns.start);
                for (index, (above, below)) in above.iter().zip(below).enumerate() {
                    let (mut line, to) = (*above, start.wrapping_add(index * LINE * step));
                    if mixes {
                        for part in 0..V::PARTS {
                            line[part] = above[part].plus(share, below[part] - above[part]);
                        }
                    }
                    prefetch(to.wrapping_add(down));
                    // SAFETY: the pixels are in the plane, and are the caller's.
                    unsafe {
                        if step == 1 && (index + 1) * LINE <= len {
                            put_run(to, &T::narrow::<V>(&line));
                        } else {
                            scatter::<V, T>(to, step, 0..LINE.min(len - index * LINE), false, line);
                        }
                    }
                }
            })
        })
    }

    /// Writes `classes` to row `y` of a plane of i64, starting at pixel `x`.
    ///
    /// # Safety
    /// Nothing else may be using those pixels.
    pub unsafe fn write_classes<W: Wide>(&self, y: usize, x: usize, classes: &[W]) {
        self.check(0, y, x + classes.len());
        assert!(self.kind == Kind::Int64);
        for (x, &class) in (x..).zip(classes) {
            // SAFETY: the pixel is in the plane, and is the caller's.
            unsafe { put_run(self.at(0, y, x), &[class.to_f64() as i64]) };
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
