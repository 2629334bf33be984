//! Reading and writing an image in lines and rows, for interpolation.

use super::access::{gather, prefetch_line, put_run, run, scatter};
use super::plane::{Plane, PlaneMut, Strided, typed};
use crate::Kind;
use crate::cpu::hints::{prefetch, prefetch_near};
use crate::cpu::lanes::{LINE, Lanes, enter};
use crate::cpu::sample::Sample;
use bytemuck::Zeroable;
use std::ops::Range;

impl<const WRITTEN: bool> Strided<'_, WRITTEN> {
    /// Whether these rows have a whole line of f32 from pixel `x`.
    #[inline(always)]
    fn is_plain_at(&self, rows: &Range<usize>, x: usize) -> bool {
        self.plain && rows.end <= self.size[1] && x + LINE <= self.size[2]
    }

    /// How many lines at the start of a row lie in memory as they do in `V`'s vectors.
    #[inline(always)]
    fn real_lines<V: Lanes>(&self) -> usize {
        let real = if V::SINGLE { Kind::Float } else { Kind::Double };
        if self.kind == real && self.stride[2] == 1 { self.size[2] / LINE } else { 0 }
    }
}

impl Plane<'_> {
    /// Reads the line from pixel `x` of each of `rows`, and hints at as many rows below.
    #[inline(always)]
    pub fn read_lines<V: Lanes>(&self, rows: &Range<usize>, x: usize, lines: &mut [V::Line]) {
        let lines = &mut lines[..rows.len()];
        if !self.is_plain_at(rows, x) {
            return enter!(V, || {
                for (y, line) in rows.clone().zip(lines) {
                    *line = self.read_line::<V>(y, x, rows.len());
                }
            });
        }
        for (y, line) in (rows.start..).zip(lines) {
            // SAFETY: the line is inside the plane.
            *line = unsafe { self.read_plain::<V>(y, x, rows.len()) };
        }
    }

    /// # Safety
    /// The plane must be plain, and hold the whole line.
    #[inline(always)]
    pub unsafe fn read_plain<V: Lanes>(&self, y: usize, x: usize, ahead: usize) -> V::Line {
        let start = self.at::<f32>(0, y, 0).wrapping_add(x);
        prefetch(start.wrapping_add(ahead * self.stride[1]));
        prefetch_near(start.wrapping_add(3 * LINE));
        // SAFETY: the caller's promise.
        f32::widen::<V>(unsafe { gather::<V, _>(start, 1, 0) })
    }

    /// Reads row `y` into `lines`, and hints at the next.
    pub fn read_row<V: Lanes>(self, y: usize, lines: &mut [V::Line]) {
        self.check(0, y, 0);
        enter!(V, move || {
            let (whole, runs) = ((self.size[2] - 1) / LINE, self.real_lines::<V>());
            for (index, line) in lines[..runs].iter_mut().enumerate() {
                let start = self.at::<V::Real>(0, y, 0).wrapping_add(index * LINE);
                prefetch_line(start.wrapping_add(self.stride[1]), 1);
                // SAFETY: the line is in the plane.
                *line = unspill::<V>(unsafe { run(start, LINE) });
            }
            typed!(self.kind, |T| for (index, line) in lines[..whole].iter_mut().enumerate().skip(runs) {
                let start = self.at::<T>(0, y, index * LINE);
                self.prefetch(start, 1);
                // SAFETY: the line, and a pixel after it, are in the plane.
                *line = T::widen::<V>(unsafe { gather::<V, T>(start, self.stride[2], 1) });
            });
            if runs <= whole {
                lines[whole] = self.read_line::<V>(y, whole * LINE, 1);
            }
        })
    }

    /// Copies the pixel at each of `columns`, and the one `reach` after it, from two `rows` to their
    /// `pairs`. The last pixel stands in for those beyond it. It hints at the rows `ahead` further down.
    #[inline(always)]
    pub fn read_pairs<T: Sample>(
        &self,
        rows: [usize; 2],
        ahead: usize,
        columns: &[usize],
        reach: usize,
        [upper, lower]: [&mut [[T; 2]]; 2],
    ) {
        let ([.., width], [_, down, step]) = (self.size, self.stride);
        self.check(0, rows[0].max(rows[1]), 0);
        assert!(self.kind == T::KIND);
        let rows = [self.at::<T>(0, rows[0], 0), self.at::<T>(0, rows[1], 0)];
        let fours = if step == 1 && reach == 1 && width > 1 {
            columns.partition_point(|&x| x + 1 < width) / 4
        } else {
            0
        };
        let pairs = upper.as_chunks_mut::<4>().0.iter_mut().zip(lower.as_chunks_mut::<4>().0);
        for ((upper, lower), columns) in pairs.zip(&columns.as_chunks::<4>().0[..fours]) {
            for row in rows {
                prefetch(row.wrapping_add(ahead * down + columns[0]));
            }
            for k in 0..4 {
                let x = columns[k].min(width - 2);
                // SAFETY: both pixels are in their rows.
                unsafe {
                    (upper[k], lower[k]) =
                        (run(rows[0].add(x).cast(), 1)[0], run(rows[1].add(x).cast(), 1)[0])
                };
            }
        }
        for (row, pairs) in rows.into_iter().zip([upper, lower]) {
            for (pair, &x) in pairs.iter_mut().zip(columns).skip(4 * fours) {
                prefetch(row.wrapping_add(ahead * down + x * step));
                // SAFETY: as above.
                *pair = [x, x + reach].map(|x| unsafe { run(row.add(x.min(width - 1) * step), 1) }[0]);
            }
        }
    }

    /// The line of an image from pixel `(y, x)`, with zeros beyond the row. It hints at the one `ahead` rows down.
    #[inline(always)]
    pub fn read_line<V: Lanes>(&self, y: usize, x: usize, ahead: usize) -> V::Line {
        self.check(0, y, x + 1);
        let left = self.size[2] - x;
        if self.plain && left >= LINE {
            // SAFETY: the line is inside the plane.
            return unsafe { self.read_plain::<V>(y, x, ahead) };
        }
        let mut spilled = [V::Real::zeroed(); LINE];
        enter!(V, || {
            typed!(self.kind, |T| {
                let (start, mut samples) = (self.at::<T>(0, y, x), [T::zeroed(); LINE]);
                self.prefetch(start, ahead);
                // SAFETY: only the pixels that are left in the row are read.
                unsafe {
                    if left >= LINE {
                        samples = gather::<V, T>(start, self.stride[2], left - LINE);
                    } else {
                        (0..left).for_each(|k| samples[k] = run(start.add(k * self.stride[2]), 1)[0]);
                    }
                }
                spilled = spill::<V>(&T::widen::<V>(samples));
            })
        });
        unspill::<V>(&spilled)
    }
}

impl PlaneMut<'_> {
    /// Writes, or adds, as many of `lines` as there are `rows`, from pixel `x`. It hints at those
    /// `ahead` rows down.
    ///
    /// # Safety
    /// Nothing else may be using those pixels.
    #[inline(always)]
    pub unsafe fn write_lines<V: Lanes, const R: usize>(
        &self,
        rows: Range<usize>,
        [x, ahead]: [usize; 2],
        add: bool,
        lines: [V::Line; R],
    ) {
        if !self.is_plain_at(&rows, x) {
            // A copy leaves the lines themselves in registers.
            let mut spilled = [V::Line::zeroed(); R];
            for row in 0..R {
                for part in 0..V::PARTS {
                    spilled[row][part] = lines[row][part];
                }
            }
            return enter!(V, || {
                for (y, line) in rows.zip(&spilled) {
                    // SAFETY: the caller's promise.
                    unsafe { self.write_line::<V>(y, x, ahead, add, line) };
                }
            });
        }
        for row in 0..R {
            if row < rows.len() {
                let start = self.at::<f32>(0, rows.start + row, 0).wrapping_add(x);
                prefetch(start.wrapping_add(ahead * self.stride[1]));
                // SAFETY: the line is inside the plane, and is the caller's.
                unsafe { scatter::<V, _>(start, 1, 0..LINE, add, lines[row]) };
            }
        }
    }

    /// # Safety
    /// As [`Plane::read_plain`], and nothing else may be using the line.
    #[inline(always)]
    pub unsafe fn write_plain<V: Lanes>(&self, y: usize, x: usize, ahead: usize, line: &V::Line) {
        let start = self.at::<f32>(0, y, 0).wrapping_add(x);
        prefetch(start.wrapping_add(ahead * self.stride[1]));
        // SAFETY: the caller's promise.
        unsafe { scatter::<V, _>(start, 1, 0..LINE, false, *line) }
    }

    /// # Safety
    /// Nothing else may be using row `y`.
    pub unsafe fn write_row<V: Lanes>(self, y: usize, lines: &[V::Line]) {
        self.check(0, y, 0);
        enter!(V, move || {
            let runs = self.real_lines::<V>();
            for (index, &line) in lines[..runs].iter().enumerate() {
                let start = self.at::<V::Real>(0, y, 0).wrapping_add(index * LINE);
                prefetch_line(start.wrapping_add(self.stride[1]), 1);
                // SAFETY: the line is in the plane, and is the caller's.
                unsafe { put_run(start, &spill::<V>(&line)) };
            }
            typed!(self.kind, |T| for (x, line) in (0..self.size[2]).step_by(LINE).zip(lines).skip(runs) {
                self.prefetch(self.at::<T>(0, y, x), 1);
                // SAFETY: these pixels are in the plane, and are the caller's.
                unsafe {
                    scatter::<V, T>(
                        self.at(0, y, x),
                        self.stride[2],
                        0..LINE.min(self.size[2] - x),
                        false,
                        *line,
                    )
                };
            })
        })
    }

    /// Writes, or adds, as much of a line from pixel `(y, x)` as its row has room for.
    ///
    /// # Safety
    /// Nothing else may be using those pixels.
    #[inline(always)]
    pub unsafe fn write_line<V: Lanes>(&self, y: usize, x: usize, ahead: usize, add: bool, line: &V::Line) {
        self.check(0, y, x + 1);
        let count = LINE.min(self.size[2] - x);
        if self.plain && !add && count == LINE {
            // SAFETY: the line is inside the plane, and is the caller's.
            return unsafe { self.write_plain::<V>(y, x, ahead, line) };
        }
        let spilled = spill::<V>(line);
        enter!(V, || {
            typed!(self.kind, |T| {
                self.prefetch(self.at::<T>(0, y, x), ahead);
                // SAFETY: as above.
                unsafe {
                    scatter::<V, T>(self.at(0, y, x), self.stride[2], 0..count, add, unspill::<V>(&spilled))
                }
            })
        });
    }
}

/// A line's values. Passing these to another function leaves the line itself in registers.
#[inline(always)]
fn spill<V: Lanes>(line: &V::Line) -> [V::Real; LINE] {
    let mut values = [V::Real::zeroed(); LINE];
    for part in 0..V::PARTS {
        values[part * V::N..][..V::N].copy_from_slice(line[part].lanes());
    }
    values
}

#[inline(always)]
fn unspill<V: Lanes>(values: &[V::Real]) -> V::Line {
    let mut line = V::Line::zeroed();
    for part in 0..V::PARTS {
        line[part] = V::load(&values[part * V::N..]);
    }
    line
}
