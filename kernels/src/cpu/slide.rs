//! Running sums along each axis, a block at a time.
//!
//! A sum adds what enters its window and subtracts what leaves, so its cost does not depend on the
//! radius. Down a column that is one vector operation on a block by rows, and along a row one
//! on a block by columns. Transposing between the two is the only shuffling.

use super::hints::{CACHE_LINE, pinned, prefetch_near, unrolled};
use super::lanes::{Block, LINE, Lanes, enter};
use crate::Result;
use crate::heap::table;
use std::marker::PhantomData;

/// Where successive values go in a ring that holds one window: each replaces the one that leaves.
pub struct Slots<V> {
    /// Each slot's offset in bytes, and then the first [`LINE`] again.
    offsets: Vec<usize>,
    /// The slots in use begin here, and the next ones there.
    current: usize,
    next: usize,
    side: usize,
    stride: usize,
    vector: PhantomData<V>,
}

impl<V: Lanes> Slots<V> {
    /// For a ring of `side` slots, each `stride` vectors long.
    pub fn new(side: usize, stride: usize) -> Result<Self> {
        let offsets = table(side + LINE, |slot| slot % side * stride * size_of::<V>())?;
        Ok(Self { offsets, current: 0, next: 0, side, stride, vector: PhantomData })
    }

    /// Moves on to the next `count` slots.
    #[inline(always)]
    pub fn advance(&mut self, count: usize) {
        (self.current, self.next) = (self.next, self.next + count);
        while self.next >= self.side {
            self.next -= self.side;
        }
    }

    /// Splits `state` into the running sums and their ring.
    #[inline(always)]
    fn open<'a>(&'a self, state: &'a mut [V]) -> (&'a mut [V], Ring<'a, V>) {
        let (sums, ring) = state[..(self.side + 1) * self.stride].split_at_mut(self.stride);
        (sums, Ring { start: ring.as_mut_ptr(), offsets: &self.offsets[self.current..][..LINE] })
    }
}

#[derive(Clone, Copy)]
struct Ring<'a, V> {
    start: *mut V,
    offsets: &'a [usize],
}

impl<V: Lanes> Ring<'_, V> {
    /// The ring from entry `index` of each slot on.
    #[inline(always)]
    fn at(self, index: usize) -> Self {
        Self { start: pinned(self.start.wrapping_add(index)), ..self }
    }

    /// Hints at what [`Self::exchange`] would replace.
    #[inline(always)]
    fn prefetch(self, k: usize, index: usize) {
        prefetch_near(self.start.wrapping_add(index).wrapping_byte_add(self.offsets[k]));
    }

    /// Puts `value` at `index` of the `k`th slot in use, and returns its difference from what leaves.
    ///
    /// # Safety
    /// That entry must lie within its slot.
    #[inline(always)]
    unsafe fn exchange(self, k: usize, index: usize, value: V) -> V {
        // SAFETY: the offsets are those of slots of the ring.
        value - unsafe { self.start.add(index).byte_add(self.offsets[k]).replace(value) }
    }
}

/// Sums each window of a `state` afresh, which takes out the drift of its running sum.
pub fn refresh<V: Lanes>(state: &mut [V], planes: usize) {
    let (sums, ring) = state.split_at_mut(planes);
    enter!(V, || {
        for plane in 0..planes {
            let (mut sum, mut index) = (V::zeroed(), plane);
            while index < ring.len() {
                sum = sum + ring[index];
                index += planes;
            }
            sums[plane] = sum;
        }
    })
}

/// A sum down the rows is one chain for each part of a block. Two in step fill each other's waits,
/// and more would not fit the registers.
const fn in_step<V: Lanes>() -> usize {
    if V::PARTS > 1 { 2 } else { 1 }
}

/// Transposes each block of column `sums`, and sums it along the rows. `across` is the
/// running sums and then their ring.
#[inline(always)]
pub fn first_filter<V: Lanes>(across: &mut [V], slots: &Slots<V>, sums: &mut [Block<V>]) {
    enter!(V, move || {
        let (windows, ring) = slots.open(across);
        for (plane, (sums, kept)) in sums.iter_mut().zip(windows).enumerate() {
            let (mut window, ring) = (*kept, ring.at(plane));
            for first in (0..V::PARTS).step_by(in_step::<V>()) {
                // f32 adds up the changes first, so that the large sum is rounded less often.
                let (before, mut sum) = (window, if V::SINGLE { V::zeroed() } else { window });
                for part in first..first + in_step::<V>() {
                    let mut square = [V::zeroed(); LINE];
                    for k in 0..V::N {
                        square[k] = sums[part * V::N + k];
                    }
                    V::transpose(&mut square);
                    for k in 0..V::N {
                        // SAFETY: there are as many windows as the stride.
                        sum = sum + unsafe { ring.exchange(part * V::N + k, 0, square[k]) };
                        window = if V::SINGLE { before + sum } else { sum };
                        sums[part * V::N + k] = window;
                    }
                }
            }
            *kept = window;
        }
    })
}

/// Sums `coefficients`, which are by columns, along the rows. With `down`, also sums them down the
/// columns into `sums`, which are by rows. Each state is the running sums and then their ring.
#[inline(always)]
pub fn second_filter<V: Lanes>(
    coefficients: &[Block<V>],
    across: &mut [V],
    column_slots: &Slots<V>,
    down: Option<&mut [V]>,
    row_slots: &Slots<V>,
    sums: &mut [Block<V>],
) {
    enter!(V, || {
        let (together, sums) = (in_step::<V>(), &mut sums[..coefficients.len()]);
        assert!(
            column_slots.stride == coefficients.len() && row_slots.stride == coefficients.len() * V::PARTS
        );
        // The next block's state follows this one, and has left the first-level cache.
        let ahead = (row_slots.side + 1) * row_slots.stride;
        let ((windows, ring), mut down) =
            (column_slots.open(across), down.map(|state| row_slots.open(state)));
        for (plane, block) in coefficients.iter().enumerate() {
            let (mut window, ring) = (windows[plane], ring.at(plane));
            let mut down = down.as_mut().map(|(columns, ring)| {
                let own = ring.at(plane * V::PARTS);
                (&mut columns[plane * V::PARTS..][..V::PARTS], own, own.at(ahead))
            });
            unrolled(
                V::PARTS / together,
                #[inline(always)]
                |group| {
                    let (first, mut squares) = (group * together, [[V::zeroed(); LINE]; 2]);
                    for part in 0..together {
                        for k in 0..V::N {
                            let at = (first + part) * V::N + k;
                            // SAFETY: the stride is the number of planes.
                            window = window + unsafe { ring.exchange(at, 0, block[at]) };
                            squares[part][k] = window;
                        }
                        V::transpose(&mut squares[part]);
                    }
                    let Some((columns, ring, next)) = &mut down else { return };
                    let columns = &mut columns[first..][..together];
                    let mut sum = [columns[0], columns[together - 1]];
                    for k in 0..V::N {
                        for part in 0..together {
                            // SAFETY: the stride is the number of parts of all planes.
                            sum[part] =
                                sum[part] + unsafe { ring.exchange(k, first + part, squares[part][k]) };
                            sums[plane][(first + part) * V::N + k] = sum[part];
                            if ((first + part) * size_of::<V>()).is_multiple_of(CACHE_LINE) {
                                next.prefetch(k, first + part);
                            }
                        }
                    }
                    for part in 0..together {
                        columns[part] = sum[part];
                    }
                },
            );
            windows[plane] = window;
        }
    })
}
