//! Small steps on vectors.

use crate::cpu::lanes::{Block, LINE, Lanes, Number};
use crate::cpu::sample::Sample;

/// Implements `Pod` for a struct whose fields are arrays of its one parameter.
macro_rules! plain {
    ($name:ident) => {
        // SAFETY: values of one plain type, with no padding between them.
        unsafe impl<T: bytemuck::Pod> bytemuck::Zeroable for $name<T> {}
        // SAFETY: as above.
        unsafe impl<T: bytemuck::Pod> bytemuck::Pod for $name<T> {}
    };
}
pub(super) use plain;

/// With a share under 1, not even rounding takes this outside the two.
#[inline(always)]
pub fn mix<V: Lanes>(first: V, second: V, share: V) -> V {
    first.plus(share, second - first)
}

#[inline(always)]
pub fn dot<V: Number, const LEN: usize>(a: &[V], b: &[V; LEN]) -> V {
    let mut sum = a[0] * b[0];
    for j in 1..LEN {
        sum = sum.plus(a[j], b[j]);
    }
    sum
}

#[inline(always)]
pub fn store<V: Lanes>(row: &mut [V::Real], at: usize, vector: V) {
    row[at..at + V::N].copy_from_slice(vector.lanes());
}

/// The vector with `value` of each lane.
#[inline(always)]
pub fn by_lane<V: Lanes>(value: impl Fn(usize) -> V::Real) -> V {
    let mut vector = V::zeroed();
    for lane in 0..V::N {
        vector.lanes_mut()[lane] = value(lane);
    }
    vector
}

/// Each lane gets the value of the one so many after it, around the end.
#[inline(always)]
pub fn rotated<V: Lanes>(vector: V, by: usize) -> V {
    by_lane(
        #[inline(always)]
        |lane| vector.lanes()[(lane + by) % V::N],
    )
}

/// The sum of the lanes.
#[inline(always)]
pub fn total<V: Lanes>(mut vector: V) -> V::Real {
    for round in 1..=V::N.ilog2() {
        vector = vector + rotated(vector, V::N >> round);
    }
    vector.lanes()[0]
}

/// The same in f64, which is slower.
pub fn exact_total<V: Lanes>(vector: &V) -> f64 {
    vector.lanes().iter().map(|lane| lane.to_f64()).sum()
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

#[inline(always)]
pub fn values<V: Lanes>(vectors: &[V]) -> &[V::Real] {
    bytemuck::cast_slice(vectors)
}

#[inline(always)]
pub fn values_mut<V: Lanes>(vectors: &mut [V]) -> &mut [V::Real] {
    bytemuck::cast_slice_mut(vectors)
}

/// The vectors for a run of `len` values. They make whole lines, and a vector may start just after the run.
pub fn padded<V: Lanes>(len: usize) -> usize {
    (len / LINE + 2) * V::PARTS
}
