//! Reading and writing a plane in blocks, for the filters.

use super::access::{gather, prefetch_line, run, scatter};
use super::plane::{Plane, PlaneMut, typed};
use crate::Kind;
use crate::cpu::grid::{Place, Span, Tile};
use crate::cpu::hints::{pinned, prefetch, prefetch_near};
use crate::cpu::lanes::{Block, LINE, Lanes, enter};
use crate::cpu::sample::{Sample, Wide};
use bytemuck::Zeroable;
use std::marker::PhantomData;
use std::ops::Range;

/// The rows of a block, where they lie in a plane or in a copy.
#[derive(Clone, Copy)]
pub struct Rows<'a, V, T> {
    start: *mut T,
    /// From one row to the next, in bytes.
    step: usize,
    samples: PhantomData<&'a (V, T)>,
}

impl<'a, V: Lanes, T: Wide> Rows<'a, V, T> {
    #[inline(always)]
    pub fn zeros() -> Self {
        static ZEROS: [f64; LINE] = [0.0; LINE];
        Self { start: ZEROS.as_ptr().cast_mut().cast(), step: 0, samples: PhantomData }
    }

    /// What would be vector `part·N + row` of a block by rows.
    #[inline(always)]
    pub fn at(self, part: usize, row: usize) -> V {
        Row { rows: Self { start: self.start.wrapping_byte_add(row * self.step), ..self }, index: row }
            .at(part)
    }

    #[inline(always)]
    pub fn top(self) -> Row<'a, V, T> {
        Row { rows: self, index: 0 }
    }
}

/// One of a block's [`Rows`], which then start at it.
#[derive(Clone, Copy)]
pub struct Row<'a, V, T> {
    rows: Rows<'a, V, T>,
    index: usize,
}

impl<V: Lanes, T: Wide> Row<'_, V, T> {
    #[inline(always)]
    pub fn at(self, part: usize) -> V {
        assert!(part < V::PARTS && self.index < V::N);
        // SAFETY: there are `N` rows, each a whole line.
        T::load(&unsafe { run(self.rows.start, LINE) }[part * V::N..])
    }

    #[inline(always)]
    pub fn step_down(&mut self) {
        self.rows.start = pinned(self.rows.start.wrapping_byte_add(self.rows.step));
        self.index += 1;
    }

    /// Hints that the same row of the block below will be wanted.
    #[inline(always)]
    pub fn prefetch_below(self) {
        prefetch_line(self.rows.start.wrapping_byte_add(V::N * self.rows.step), 1);
    }

    /// The same for the block to the right. The processor does not follow this many rows by itself.
    #[inline(always)]
    pub fn prefetch_right(self) {
        prefetch_near(self.rows.start.wrapping_add(2 * LINE - 1));
    }
}

impl<'a> Plane<'a> {
    /// The rows of a block, with zeros where there is no pixel. They are copied to `room` unless they
    /// can be used where they are. With `ahead`, a copy hints at the block below.
    ///
    /// If `screened`, non-finite pixels become zero, since a running sum would carry them too far.
    #[inline(always)]
    pub fn rows<V: Lanes, T: Wide>(
        &self,
        screened: bool,
        place: &Place,
        ahead: bool,
        room: &'a mut Block<V>,
    ) -> Rows<'a, V, T> {
        if screened || self.kind != T::KIND || self.stride[2] != 1 || !self.holds(place) {
            return self.copy(screened, place, ahead, room);
        }
        let (start, step) = (
            self.at::<T>(place.frame, place.rows.start as usize, place.columns.start as usize),
            self.stride[1],
        );
        Rows { start, step: step * size_of::<T>(), samples: PhantomData }
    }

    #[inline(never)]
    fn copy<V: Lanes, T: Wide>(
        &self,
        screened: bool,
        place: &Place,
        ahead: bool,
        room: &'a mut Block<V>,
    ) -> Rows<'a, V, T> {
        if place.rows.is_empty() || place.columns.is_empty() {
            return Rows::zeros();
        }
        let lines: &mut [[T; LINE]] = &mut bytemuck::cast_slice_mut(room)[..V::N];
        enter!(V, || {
            typed!(self.kind, |S| self.each_row::<V, S>(
                place,
                ahead,
                #[inline(always)]
                |row, samples| lines[row] = T::convert::<V, S>(samples)
            ));
            if screened {
                for sample in lines.as_flattened_mut() {
                    *sample = if sample.is_finite() { *sample } else { T::zeroed() };
                }
            }
        });
        Rows { start: lines.as_mut_ptr().cast(), step: size_of::<[T; LINE]>(), samples: PhantomData }
    }

    /// Reads a block by rows, with zeros where there is no pixel. `ahead` hints at the block below.
    #[inline(always)]
    pub fn read<V: Lanes>(&self, place: &Place, ahead: bool, block: &mut Block<V>) {
        if !(self.plain && self.holds(place)) {
            return self.read_outlined(place, ahead, block);
        }
        let (mut start, step) = (
            self.at::<f32>(place.frame, place.rows.start as usize, place.columns.start as usize),
            self.stride[1],
        );
        for row in 0..V::N {
            // SAFETY: the block is inside the plane, whose rows are runs of f32.
            put_row::<V>(block, row, &f32::widen::<V>(unsafe { gather::<V, _>(start, 1, 0) }));
            if ahead {
                prefetch(start.wrapping_add(V::N * step));
            }
            start = start.wrapping_add(step);
        }
    }

    #[inline(never)]
    fn read_outlined<V: Lanes>(&self, place: &Place, ahead: bool, block: &mut Block<V>) {
        enter!(V, || {
            if place.rows.is_empty() || place.columns.is_empty() {
                return block.fill(V::zeroed());
            }
            typed!(self.kind, |S| self.each_row::<V, S>(
                place,
                ahead,
                #[inline(always)]
                |row, samples| put_row::<V>(block, row, &S::widen::<V>(samples))
            ))
        });
    }

    /// Whether every position of a block is a pixel of its own.
    #[inline(always)]
    fn holds(&self, &Place { frame, rows, columns, .. }: &Place) -> bool {
        assert!(frame < self.size[0] && rows.len() == self.size[1] && columns.len() == self.size[2]);
        rows.is_inside() && columns.is_inside()
    }

    /// Gives `take` each row of a block of this plane, whose samples are `S`.
    #[inline(always)]
    fn each_row<V: Lanes, S: Sample>(
        &self,
        place: &Place,
        ahead: bool,
        mut take: impl FnMut(usize, [S; LINE]),
    ) {
        let (Place { frame, rows, columns, .. }, whole) = (*place, self.holds(place));
        if whole {
            let (mut start, after) = (
                self.at::<S>(frame, rows.start as usize, columns.start as usize),
                self.size[2] - LINE - columns.start as usize,
            );
            macro_rules! with_step {
                ($step:expr) => {
                    for row in 0..V::N {
                        // SAFETY: the line is inside the plane.
                        take(row, unsafe { gather::<V, S>(start, $step, after) });
                        if ahead {
                            prefetch_line(start.wrapping_add(V::N * self.stride[1]), $step);
                        }
                        start = start.wrapping_add(self.stride[1]);
                    }
                };
            }
            // Runs and interleaved RGB are worth loops of their own.
            match self.stride[2] {
                1 => return with_step!(1),
                3 if after > 0 => return with_step!(3),
                _ => {}
            }
        }
        let ((x, places), width) = (columns.line(), self.size[2]);
        for row in 0..V::N {
            let mut samples = [S::zeroed(); LINE];
            if let Some(y) = rows.pixel(row) {
                let start = self.at::<S>(frame, y, x);
                // SAFETY: only pixels of the row are read.
                unsafe {
                    match width.checked_sub(x + LINE) {
                        Some(after) => samples = gather::<V, S>(start, self.stride[2], after),
                        None => {
                            (0..width).for_each(|k| samples[k] = run(start.add(k * self.stride[2]), 1)[0])
                        }
                    }
                }
                if !columns.is_inside() {
                    samples = S::arrange::<V>(samples, places);
                }
                if ahead {
                    self.prefetch(start, V::N);
                }
            }
            take(row, samples);
        }
    }
}

impl PlaneMut<'_> {
    /// Writes, or adds, the part of a block by rows that lies in `tile`.
    ///
    /// # Safety
    /// Nothing else may be using that tile of the plane.
    #[inline(always)]
    pub unsafe fn write<V: Lanes>(&self, place: &Place, tile: &Tile, add: bool, block: impl Fn(usize) -> V) {
        let (y, x, step) = (place.rows.start as usize, place.columns.start as usize, self.stride[1]);
        let covers = |range: &Range<usize>, start: usize, count: usize| {
            range.contains(&start) && start + count <= range.end
        };
        if !(self.plain
            && covers(&tile[0], place.time as usize, 1)
            && covers(&tile[1], y, V::N)
            && covers(&tile[2], x, LINE))
            || add
        {
            let mut whole = [V::zeroed(); LINE];
            for k in 0..LINE {
                whole[k] = block(k);
            }
            // SAFETY: passed on to the caller.
            return unsafe { self.write_any(place, tile, add, &whole) };
        }
        self.check(place.frame, y + V::N - 1, x + LINE);
        let mut start = self.at::<f32>(place.frame, y, x);
        for row in 0..V::N {
            let mut line = V::Line::zeroed();
            for part in 0..V::PARTS {
                line[part] = block(part * V::N + row);
            }
            // SAFETY: these pixels are in the plane and in the tile.
            unsafe { scatter::<V, _>(start, 1, 0..LINE, false, line) };
            prefetch(start.wrapping_add(V::N * step));
            start = start.wrapping_add(step);
        }
    }

    /// # Safety
    /// As [`Self::write`].
    #[inline(never)]
    unsafe fn write_any<V: Lanes>(&self, place: &Place, tile: &Tile, add: bool, block: &Block<V>) {
        let (rows, columns) = (clip(place.rows, V::N, &tile[1]), clip(place.columns, LINE, &tile[2]));
        if rows.is_empty() || columns.is_empty() || !tile[0].contains(&(place.time as usize)) {
            return;
        }
        let (y, x) = (
            (place.rows.start + rows.start as isize) as usize,
            (place.columns.start + columns.start as isize) as usize,
        );
        self.check(place.frame, y + rows.len() - 1, x + columns.len());
        enter!(V, || {
            if self.stride[2] == 1 && columns.len() == LINE && rows.len() == V::N {
                return typed!(self.kind, |T| for row in 0..V::N {
                    let start = self.at::<T>(place.frame, y + row, x);
                    // SAFETY: these pixels are in the plane and in the tile.
                    unsafe { scatter::<V, T>(start, 1, 0..LINE, add, take_row(block, row)) };
                    prefetch_line(start.wrapping_add(V::N * self.stride[1]), 1);
                });
            }
            typed!(self.kind, |T| for (y, row) in (y..).zip(rows) {
                let start = self.at::<T>(place.frame, y, x);
                // SAFETY: these pixels are in the plane and in the tile.
                unsafe { scatter::<V, T>(start, self.stride[2], columns.clone(), add, take_row(block, row)) };
                self.prefetch(start, V::N);
            })
        });
    }
}

#[inline(always)]
fn put_row<V: Lanes>(block: &mut Block<V>, row: usize, line: &V::Line) {
    for part in 0..V::PARTS {
        block[part * V::N + row] = line[part];
    }
}

#[inline(always)]
fn take_row<V: Lanes>(block: &Block<V>, row: usize) -> V::Line {
    let mut line = V::Line::zeroed();
    for part in 0..V::PARTS {
        line[part] = block[(part * V::N + row) % LINE];
    }
    line
}

/// Which of the first `count` positions of `span` lie in `range`.
#[inline(always)]
pub fn clip(span: &Span, count: usize, range: &Range<usize>) -> Range<usize> {
    let at = |bound: usize| (bound as isize - span.start).clamp(0, count as isize) as usize;
    at(range.start)..at(range.end)
}
