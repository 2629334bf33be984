//! Reading and writing an image in lines and rows, for interpolation.

use super::plane::{Plane, gather, scatter, typed};
use crate::backends::cpu::hints::prefetch;
use crate::backends::cpu::lanes::{LINE, Lanes};
use crate::backends::cpu::sample::Sample;
use bytemuck::Zeroable;
use tch::Kind;

impl Plane<'_> {
    /// [`Self::read_line`].
    ///
    /// # Safety
    /// With `PLAIN`, the plane must be plain, and hold the whole line.
    #[inline(always)]
    pub unsafe fn line<V: Lanes, const PLAIN: bool>(&self, y: usize, x: usize, ahead: usize) -> V::Line {
        // SAFETY: the caller's promise.
        if PLAIN { unsafe { self.read_plain::<V>(y, x, ahead) } } else { self.read_line::<V>(y, x, ahead) }
    }

    pub fn is_plain(&self) -> bool {
        self.plain
    }

    /// # Safety
    /// The plane must be plain, and hold the whole line.
    #[inline(always)]
    unsafe fn read_plain<V: Lanes>(&self, y: usize, x: usize, ahead: usize) -> V::Line {
        let start = self.at::<f32>(0, y, 0).wrapping_add(x);
        prefetch(start.wrapping_add(ahead * self.stride[1]));
        // SAFETY: the caller's promise.
        f32::widen::<V>(unsafe { start.cast::<[f32; LINE]>().read() })
    }

    /// # Safety
    /// As [`Self::read_plain`], and nothing else may be using the line.
    #[inline(always)]
    pub unsafe fn write_plain<V: Lanes>(&self, y: usize, x: usize, ahead: usize, line: &V::Line) {
        let start = self.at::<f32>(0, y, 0).wrapping_add(x);
        prefetch(start.wrapping_add(ahead * self.stride[1]));
        // SAFETY: the caller's promise.
        unsafe { start.cast::<[f32; LINE]>().write(f32::narrow::<V>(line)) }
    }

    /// Reads row `y` into `lines`, and hints at the next.
    pub fn read_row<V: Lanes>(self, y: usize, lines: &mut [V::Line]) {
        self.check(0, y, 0);
        V::enter(
            #[inline(always)]
            move || {
                let whole = (self.size[2] - 1) / LINE;
                typed!(self.kind, |T| for (index, line) in lines[..whole].iter_mut().enumerate() {
                    let start = self.at::<T>(0, y, index * LINE);
                    self.prefetch(start, 1);
                    // SAFETY: the line, and a pixel after it, are in the plane.
                    *line = T::widen::<V>(unsafe { gather::<V, T>(start, self.stride[2], 1) });
                });
                lines[whole] = self.read_line::<V>(y, whole * LINE, 1);
            },
        )
    }

    /// Copies the pixel at each of `columns` of row `y`, and the one `reach` after it, to `pairs`. The
    /// last pixel stands in for those beyond it. It hints at the row `ahead` rows down.
    #[inline(always)]
    pub fn read_pairs<T: Sample>(
        &self,
        y: usize,
        ahead: usize,
        columns: &[usize],
        reach: usize,
        pairs: &mut [[T; 2]],
    ) {
        let ([.., width], [_, down, step]) = (self.size, self.stride);
        self.check(0, y, 0);
        assert!(self.kind.elt_size_in_bytes() == size_of::<T>());
        // SAFETY: this runs from the row's first sample to its last.
        let row = unsafe { std::slice::from_raw_parts(self.at::<T>(0, y, 0), (width - 1) * step + 1) };
        let neighbours =
            if step == 1 && reach == 1 { columns.partition_point(|&x| x + 1 < width) / 4 } else { 0 };
        for (pairs, columns) in
            pairs.as_chunks_mut::<4>().0.iter_mut().zip(&columns.as_chunks::<4>().0[..neighbours])
        {
            prefetch(row.as_ptr().wrapping_add(ahead * down + columns[0]));
            for k in 0..4 {
                pairs[k].copy_from_slice(&row[columns[k]..columns[k] + 2]);
            }
        }
        for (pair, &x) in pairs.iter_mut().zip(columns).skip(4 * neighbours) {
            prefetch(row.as_ptr().wrapping_add(ahead * down + x * step));
            *pair = [row[x * step], row[(x + reach).min(width - 1) * step]];
        }
    }

    /// # Safety
    /// Nothing else may be using row `y`.
    pub unsafe fn write_row<V: Lanes>(self, y: usize, lines: &[V::Line]) {
        self.check(0, y, 0);
        V::enter(
            #[inline(always)]
            move || {
                typed!(self.kind, |T| for (x, line) in (0..self.size[2]).step_by(LINE).zip(lines) {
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
            },
        )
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
        V::enter(
            #[inline(always)]
            || {
                typed!(self.kind, |T| {
                    let (start, mut samples) = (self.at::<T>(0, y, x), [T::zeroed(); LINE]);
                    self.prefetch(start, ahead);
                    // SAFETY: only the pixels that are left in the row are read.
                    unsafe {
                        if left >= LINE {
                            samples = gather::<V, T>(start, self.stride[2], left - LINE);
                        } else {
                            (0..left).for_each(|k| samples[k] = *start.add(k * self.stride[2]));
                        }
                    }
                    spilled = spill::<V>(&T::widen::<V>(samples));
                })
            },
        );
        unspill::<V>(&spilled)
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
        V::enter(
            #[inline(always)]
            || {
                typed!(self.kind, |T| {
                    self.prefetch(self.at::<T>(0, y, x), ahead);
                    // SAFETY: as above.
                    unsafe {
                        scatter::<V, T>(
                            self.at(0, y, x),
                            self.stride[2],
                            0..count,
                            add,
                            unspill::<V>(&spilled),
                        )
                    }
                })
            },
        );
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
fn unspill<V: Lanes>(values: &[V::Real; LINE]) -> V::Line {
    let mut line = V::Line::zeroed();
    for part in 0..V::PARTS {
        line[part] = V::load(&values[part * V::N..]);
    }
    line
}
