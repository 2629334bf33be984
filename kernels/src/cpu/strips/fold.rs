//! Moving a row of an image into the strips' layout, and back.

use crate::cpu::grid::Factor;
use crate::cpu::hints::{CACHE_LINE, prefetch};
use crate::cpu::lanes::{LINE, Lanes};
use crate::cpu::pass::Pass;
use crate::cpu::planes::Plane;
use crate::cpu::scratch::Arena;
use crate::cpu::sink::Sink;
use bytemuck::Zeroable;
use std::ops::Range;

/// The columns that a tile reads.
pub struct Fold<'a, V: Lanes> {
    pass: &'a Pass<V>,
    /// The position of the first strip's first pixel.
    start: isize,
    /// The pixels in a strip, a multiple of four. There are at least as many as there are strips.
    pub len: usize,
    outputs: Range<usize>,
    /// One row before it is folded.
    flat: &'a mut [f32],
}

impl<'a, V: Lanes> Fold<'a, V> {
    /// The [`Self::len`] of a tile with these `outputs`.
    pub fn len_for(pass: &Pass<V>, outputs: &Range<usize>) -> usize {
        let x = pass.axes[2];
        ((x.end(outputs, 2) - x.start(outputs, 2)) as usize).div_ceil(V::N).next_multiple_of(4).max(V::N)
    }

    pub fn new(pass: &'a Pass<V>, outputs: Range<usize>, arena: &mut Arena<'a>) -> Self {
        let (start, len) = (pass.axes[2].start(&outputs, 2), Self::len_for(pass, &outputs));
        Self { pass, start, len, outputs, flat: arena.zeroed(V::N * len) }
    }

    /// The part of `factor` that depends on the column.
    pub fn factors(&self, factor: Factor, arena: &mut Arena<'a>) -> &'a [V] {
        // No window reaches further than this.
        let last = self.pass.axes[2].end(&self.outputs, 2) + 2 * self.pass.axes[2].radius as isize;
        let table = arena.take::<V>(self.len);
        for (j, vector) in table.iter_mut().enumerate() {
            for (strip, lane) in vector.lanes_mut().iter_mut().enumerate() {
                *lane = self.pass.along(2, factor, last.min(self.start + (strip * self.len + j) as isize));
            }
        }
        table
    }

    /// The columns of the image that are read as they lie.
    #[inline(always)]
    pub fn inside(&self) -> Range<usize> {
        self.start.max(0) as usize
            ..((self.start + self.flat.len() as isize) as usize).min(self.pass.axes[2].len)
    }

    /// Asks for as large a part of a row as these `pixels` are of a strip. The row is at [`Plane::address`].
    #[inline(always)]
    pub fn hint(&self, (start, step): (*const u8, usize), pixels: &Range<usize>) {
        let (start, bytes) = (start.wrapping_add(pixels.start * V::N * step), pixels.len() * V::N * step);
        // Where many channels are interleaved, only some lines hold a pixel.
        let mut offset = 0;
        while offset < bytes {
            prefetch(start.wrapping_add(offset));
            offset += step.max(CACHE_LINE);
        }
    }

    /// Reads row `y` of `plane`, with its border.
    #[inline(always)]
    pub fn read(&mut self, plane: &Plane, y: usize, row: &mut [V::Floats]) {
        let (x, inside) = (self.pass.axes[2], self.inside());
        let before = (inside.start as isize - self.start) as usize;
        let flat = match plane.run(y, inside.clone()) {
            Some(pixels) if pixels.len() == self.flat.len() => pixels,
            _ => {
                plane.read_run::<V, _>(y, inside.start, &mut self.flat[before..][..inside.len()]);
                for k in (0..before).chain(before + inside.len()..self.flat.len()) {
                    // What lies further out than any window reaches may be anything finite.
                    let pixel = x.pixel(self.start + k as isize).filter(|pixel| inside.contains(pixel));
                    self.flat[k] = pixel.map_or(0.0, |pixel| self.flat[before + pixel - inside.start]);
                }
                &*self.flat
            }
        };
        for first in squares::<V>(self.len) {
            let mut square = [V::Floats::zeroed(); LINE];
            for strip in 0..V::N {
                square[strip].as_mut().copy_from_slice(&flat[strip * self.len + first..][..V::N]);
            }
            V::transpose_floats(&mut square);
            row[first..][..V::N].copy_from_slice(&square[..V::N]);
        }
    }

    /// Writes the tile's own columns of `row` to row `y`.
    #[inline(always)]
    pub fn write(&mut self, sink: &Sink, y: usize, row: &[V::Floats]) {
        for first in squares::<V>(self.len) {
            let mut square = [V::Floats::zeroed(); LINE];
            square[..V::N].copy_from_slice(&row[first..][..V::N]);
            V::transpose_floats(&mut square);
            for strip in 0..V::N {
                self.flat[strip * self.len + first..][..V::N].copy_from_slice(square[strip].as_ref());
            }
        }
        let before = (self.outputs.start as isize - self.start) as usize;
        sink.put_singles::<V>(y, &self.flat[before..]);
    }
}

/// Where the squares start that cover strips of this `len`. The last may overlap the one before it.
#[inline(always)]
fn squares<V: Lanes>(len: usize) -> impl Iterator<Item = usize> {
    (0..len.div_ceil(V::N)).map(move |square| (square * V::N).min(len - V::N))
}
