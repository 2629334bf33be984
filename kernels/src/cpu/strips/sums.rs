//! The running sums of a box filter, on folded rows. Their planes lie side by side at every pixel.

use super::groups::{MOST, Planes, load, nth_mut, size, store, vectors};
use crate::cpu::hints::{CACHE_LINE, prefetch_near};
use crate::cpu::lanes::{Lanes, Number};
use crate::cpu::scratch::Arena;
use bytemuck::Zeroable;
use std::ops::Range;

/// How many bytes ahead the ring is asked for.
const RING_AHEAD: usize = 2048;

/// The sums down each column, with margins through which a strip sees its neighbours, and a window on them.
pub struct Sums<'a, V> {
    columns: &'a mut [V],
    window: Planes<V>,
    radius: usize,
    len: usize,
}

impl<'a, V: Lanes> Sums<'a, V> {
    pub fn new(planes: usize, radius: usize, len: usize, arena: &mut Arena<'a>) -> Self {
        Self {
            columns: arena.zeroed(planes * (len + 2 * radius + 1)),
            window: Zeroable::zeroed(),
            radius,
            len,
        }
    }

    /// The sums of some columns, pixel by pixel.
    #[inline(always)]
    pub fn columns(&mut self, planes: usize, columns: &Range<usize>) -> &mut [V] {
        &mut self.columns[(self.radius + 1 + columns.start) * planes..][..columns.len() * planes]
    }

    /// Fills the margins from the columns at both ends, and puts the window before the first pixel.
    #[inline(always)]
    pub fn start(&mut self, planes: usize) {
        let (before, side, strip) = (self.radius + 1, 2 * self.radius + 1, self.len * planes);
        let (columns, mut window) = (&mut self.columns[..strip + side * planes], [V::zeroed(); MOST]);
        // Going outwards lets a margin that is longer than a strip copy from itself.
        for j in (0..before).rev() {
            let column = load::<V, V>(columns, planes, j + self.len);
            for (k, margin) in columns[j * planes..][..planes].iter_mut().enumerate() {
                *margin = shifted::<V, true>(column[k]);
                window[k] = window[k] + *margin;
            }
        }
        for j in before..side {
            let column = load::<V, V>(columns, planes, j);
            for (k, margin) in columns[j * planes + strip..][..planes].iter_mut().enumerate() {
                (*margin, window[k]) = (shifted::<V, false>(column[k]), window[k] + column[k]);
            }
        }
        store(&mut self.window, planes, 0, &window);
    }

    /// Moves the window over the next `pixels`, and gives `each` the number and the sums of every group.
    #[inline(always)]
    pub fn slide<T: Number>(
        &mut self,
        planes: usize,
        pixels: &Range<usize>,
        mut each: impl FnMut(usize, &Planes<T>),
    ) {
        let (len, mut window) = (pixels.len() * planes, load::<V, V>(&self.window, planes, 0));
        // In f32 a running sum drifts, so it is summed afresh about once in three windows.
        let side = 2 * self.radius + 1;
        if V::SINGLE && pixels.start > 0 && pixels.start % (3 * side) < pixels.len() {
            window = [V::zeroed(); MOST];
            for j in pixels.start..pixels.start + side {
                let column = load::<V, V>(self.columns, planes, j);
                for plane in 0..planes {
                    window[plane] = window[plane] + column[plane];
                }
            }
        }
        let leaving = &self.columns[pixels.start * planes..][..len];
        let entering = &self.columns[(pixels.start + 2 * self.radius + 1) * planes..][..len];
        // f32 adds up the changes first, so that the large sum is rounded less often.
        let mut running = if V::SINGLE { [V::zeroed(); MOST] } else { window };
        let before = window;
        for k in 0..pixels.len() / size::<V, T>() {
            let (mut sums, leaving) = (load::<V, T>(entering, planes, k), load::<V, T>(leaving, planes, k));
            for plane in 0..planes {
                sums[plane] = sums[plane] - leaving[plane];
                for change in vectors(&mut sums[plane]) {
                    running[plane] = running[plane] + *change;
                    window[plane] = if V::SINGLE { before[plane] + running[plane] } else { running[plane] };
                    *change = window[plane];
                }
            }
            each(k, &sums);
        }
        store(&mut self.window, planes, 0, &window);
    }
}

/// The second box filter. Its rows cannot be read again, so it keeps those that are in the windows.
pub struct Averages<'a, V> {
    pub sums: Sums<'a, V>,
    /// The rows that will leave the windows, and then one for all the others.
    ring: &'a mut [V],
    rows: usize,
}

impl<'a, V: Lanes> Averages<'a, V> {
    pub fn new(planes: usize, radius: usize, [rows, len]: [usize; 2], arena: &mut Arena<'a>) -> Self {
        Self {
            sums: Sums::new(planes, radius, len, arena),
            ring: arena.zeroed((rows + 1) * len * planes),
            rows,
        }
    }

    /// Some `pixels` of the row that enters, in place of the one in this `slot` of the ring.
    #[inline(always)]
    pub fn entering(&mut self, planes: usize, slot: usize, pixels: &Range<usize>) -> Entering<'_, V> {
        let first = slot.min(self.rows) * self.sums.len + pixels.start;
        let kept = &mut self.ring[first * planes..][..pixels.len() * planes];
        if slot >= self.rows {
            bytemuck::fill_zeroes(kept);
        }
        Entering { kept, columns: self.sums.columns(planes, pixels) }
    }
}

pub struct Entering<'a, V> {
    kept: &'a mut [V],
    columns: &'a mut [V],
}

impl<V: Lanes> Entering<'_, V> {
    #[inline(always)]
    pub fn put<T: Number>(&mut self, planes: usize, k: usize, values: &Planes<T>) {
        let len = size::<V, T>() * planes;
        let (kept, columns) = (nth_mut(self.kept, k, len), nth_mut(self.columns, k, len));
        // The ring has often left the second-level cache.
        for ahead in (0..size_of_val(kept)).step_by(CACHE_LINE) {
            prefetch_near(kept.as_ptr().wrapping_byte_add(ahead + RING_AHEAD));
        }
        for plane in 0..planes {
            for pixel in 0..size::<V, T>() {
                let (at, value): (_, V) = (pixel * planes + plane, vectors(&mut { values[plane] })[pixel]);
                (columns[at], kept[at]) = (columns[at] + (value - kept[at]), value);
            }
        }
    }
}

/// Each strip gets the value of the one before it, or else of the one after. Beyond the last is zero.
#[inline(always)]
fn shifted<V: Lanes, const BEFORE: bool>(vector: V) -> V {
    let mut shifted = V::zeroed();
    for strip in 1..V::N {
        let (to, from) = if BEFORE { (strip, strip - 1) } else { (strip - 1, strip) };
        shifted.lanes_mut()[to] = vector.lanes()[from];
    }
    shifted
}
