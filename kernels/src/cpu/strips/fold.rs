//! Moving a row of an image into the strips' layout, and back.

use crate::cpu::features::take;
use crate::cpu::grid::Factor;
use crate::cpu::hints::{CACHE_LINE, prefetch};
use crate::cpu::lanes::{LINE, Lanes};
use crate::cpu::pass::Pass;
use crate::cpu::planes::Plane;
use crate::cpu::scratch::Arena;
use crate::cpu::sink::Sink;
use std::ops::Range;

pub const STRIPS: usize = 4;

/// One pixel of each strip. Images stay in f32 until they are used, which halves their share of the cache.
pub type Quad = [f32; STRIPS];

/// The columns that a tile reads.
pub struct Fold<'a, V: Lanes> {
    pass: &'a Pass<V>,
    /// The position of the first strip's first pixel.
    start: isize,
    /// The pixels in a strip, a multiple of four.
    pub len: usize,
    outputs: Range<usize>,
    /// One row before it is folded.
    flat: &'a mut [f32],
}

impl<'a, V: Lanes> Fold<'a, V> {
    /// The [`Self::len`] of a tile with these `outputs`.
    pub fn len_for(pass: &Pass<V>, outputs: &Range<usize>) -> usize {
        let x = pass.axes[2];
        ((x.end(outputs, 2) - x.start(outputs, 2)) as usize).next_multiple_of(LINE) / STRIPS
    }

    pub fn new(pass: &'a Pass<V>, outputs: Range<usize>, arena: &mut Arena<'a>) -> Self {
        let (start, len) = (pass.axes[2].start(&outputs, 2), Self::len_for(pass, &outputs));
        Self { pass, start, len, outputs, flat: arena.zeroed(STRIPS * len) }
    }

    /// The part of `factor` that depends on the column.
    pub fn factors(&self, factor: Factor, arena: &mut Arena<'a>) -> &'a [V] {
        let table = arena.take::<V>(self.len);
        for (j, vector) in table.iter_mut().enumerate() {
            for (strip, lane) in vector.lanes_mut().iter_mut().enumerate() {
                *lane = self.pass.along(2, factor, self.start + (strip * self.len + j) as isize);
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
        let (start, bytes) = (start.wrapping_add(pixels.start * STRIPS * step), pixels.len() * STRIPS * step);
        // Where many channels are interleaved, only some lines hold a pixel.
        let mut offset = 0;
        while offset < bytes {
            prefetch(start.wrapping_add(offset));
            offset += step.max(CACHE_LINE);
        }
    }

    /// Reads row `y` of `plane`, with its border.
    #[inline(always)]
    pub fn read(&mut self, plane: &Plane, y: usize, row: &mut [Quad]) {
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
        let (flat, count) = (flat.as_chunks::<4>().0, self.len / 4);
        let strips = [
            &flat[..count],
            &flat[count..][..count],
            &flat[2 * count..][..count],
            &flat[3 * count..][..count],
        ];
        for (k, square) in row.as_chunks_mut().0[..count].iter_mut().enumerate() {
            *square = transposed([strips[0][k], strips[1][k], strips[2][k], strips[3][k]]);
        }
    }

    /// Writes the tile's own columns of `row` to row `y`.
    #[inline(always)]
    pub fn write(&mut self, sink: &Sink, y: usize, row: &[Quad]) {
        let (mut flat, count) = (self.flat.as_chunks_mut::<4>().0, self.len / 4);
        let [first, second, third, fourth] =
            [take(&mut flat, count), take(&mut flat, count), take(&mut flat, count), take(&mut flat, count)];
        for (k, &square) in row.as_chunks().0[..count].iter().enumerate() {
            [first[k], second[k], third[k], fourth[k]] = transposed(square);
        }
        let before = (self.outputs.start as isize - self.start) as usize;
        sink.put_singles::<V>(y, &self.flat[before..]);
    }
}

#[inline(always)]
fn transposed(rows: [Quad; 4]) -> [Quad; 4] {
    #[cfg(target_arch = "x86_64")]
    {
        let [mut a, mut b, mut c, mut d] = bytemuck::cast(rows);
        // SAFETY: SSE is part of x86-64.
        unsafe { std::arch::x86_64::_MM_TRANSPOSE4_PS(&mut a, &mut b, &mut c, &mut d) };
        bytemuck::cast([a, b, c, d])
    }
    #[cfg(target_arch = "aarch64")]
    {
        let mut block: [crate::cpu::neon::Singles; LINE] = bytemuck::cast([rows; 4]);
        Lanes::transpose(&mut block);
        bytemuck::cast([block[0], block[1], block[2], block[3]])
    }
    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
    std::array::from_fn(|column| rows.map(|row| row[column]))
}
