//! Small steps on vectors of f32, and on rows of them.

use crate::cpu::lanes::{Block, LINE, Lanes, Number};
use crate::cpu::planes::Plane;
use std::ops::Range;

#[inline(always)]
pub fn all<V: Number>(value: f32) -> V {
    V::constant(value.into())
}

/// With a share under 1, not even rounding takes this outside the two.
#[inline(always)]
pub fn mix<V: Lanes>(first: V, second: V, share: V) -> V {
    first.plus(share, second - first)
}

#[inline(always)]
pub fn load<V: Number>(row: &[f32], at: usize) -> V {
    bytemuck::pod_read_unaligned(bytemuck::cast_slice(&row[at..at + size_of::<V>() / 4]))
}

#[inline(always)]
pub fn store<V: Number>(row: &mut [f32], at: usize, vector: V) {
    row[at..at + size_of::<V>() / 4].copy_from_slice(bytemuck::cast_slice(&[vector]));
}

/// `change` of each lane.
#[inline(always)]
pub fn each<V: Number>(vector: V, change: impl Fn(f32) -> f32) -> V {
    each_two(vector, vector, |value, _| change(value))
}

#[inline(always)]
pub fn each_two<V: Number>(a: V, b: V, change: impl Fn(f32, f32) -> f32) -> V {
    let (mut first, second) = ([a], [b]);
    for (a, &b) in bytemuck::cast_slice_mut(&mut first).iter_mut().zip(bytemuck::cast_slice(&second)) {
        *a = change(*a, b);
    }
    first[0]
}

#[inline(always)]
pub fn total<V: Lanes>(vector: V) -> f64 {
    let mut lanes = [0.0; LINE];
    vector.to_f64(&mut lanes);
    lanes.iter().sum()
}

/// The transposition of `vector(0..N)`.
#[inline(always)]
pub fn transposed<V: Lanes>(mut vector: impl FnMut(usize) -> V) -> Block<V> {
    let mut block = [V::zeroed(); LINE];
    for k in 0..V::N {
        block[k] = vector(k);
    }
    V::transpose(&mut block);
    block
}

/// Adds the sum of the lanes of `vector(0..len)` to each of `sums`, which is [`padded`].
#[inline(always)]
pub fn add_totals<V: Lanes>(sums: &mut [f32], len: usize, vector: impl Fn(usize) -> V) {
    for first in (0..len).step_by(V::N) {
        let block = transposed(
            #[inline(always)]
            |k| if first + k < len { vector(first + k) } else { V::zeroed() },
        );
        let mut sum = load::<V>(sums, first);
        for k in 0..V::N {
            sum = sum + block[k];
        }
        store(sums, first, sum);
    }
}

/// These `columns` of a row, and anything after them up to a whole [`LINE`]. They are copied to `room` only if need be.
#[inline(always)]
pub fn row_of<'a, V: Lanes>(
    plane: &Plane<'a>,
    y: usize,
    columns: Range<usize>,
    room: &'a mut [f32],
) -> &'a [f32] {
    let len = columns.len().next_multiple_of(LINE);
    if columns.start + len <= plane.size[2]
        && let Some(row) = plane.singles(y, columns.start..columns.start + len)
    {
        return row;
    }
    plane.read_singles::<V>(y, columns.start, &mut room[..columns.len()]);
    &room[..len]
}

/// The vectors of a row.
#[inline(always)]
pub fn vectors<V: Lanes>(row: &[f32]) -> impl Iterator<Item = V> {
    row.chunks_exact(V::N).map(
        #[inline(always)]
        |values| V::from_f32(values),
    )
}

/// A row that starts on a cache line, as vectors.
#[inline(always)]
pub fn aligned<V: Lanes>(row: &mut [f32]) -> &mut [V] {
    bytemuck::cast_slice_mut(row)
}

/// The room for a row of `len`, in which a vector may start at any of its values.
pub fn padded(len: usize) -> usize {
    len.next_multiple_of(LINE) + LINE
}
