//! A few neighbouring pixels of the strips, as one number `T`: a vector, or `Two` or `Four` of them.
//!
//! A solve is one long chain, and further pixels fill its waits, as far as the registers allow.
//! Wherever `planes` is passed it must be a constant, so that the values stay in registers.

use crate::cpu::lanes::{Lanes, Number};

/// The most planes that go through a sum together.
pub const MOST: usize = 9;

/// The values of one group. Only the first `planes` count.
pub type Planes<T> = [T; MOST];

/// The pixels in a group.
pub const fn size<V, T>() -> usize {
    size_of::<T>() / size_of::<V>()
}

#[inline(always)]
pub fn vectors<V: Lanes, T: Number>(group: &mut T) -> &mut [V] {
    bytemuck::cast_slice_mut(std::slice::from_mut(group))
}

#[inline(always)]
pub fn repeated<V: Lanes, T: Number>(vector: V) -> T {
    let mut group = T::zeroed();
    vectors(&mut group).fill(vector);
    group
}

/// Group `k` of `values`, which has `planes` vectors for each pixel.
#[inline(always)]
pub fn load<V: Lanes, T: Number>(values: &[V], planes: usize, k: usize) -> Planes<T> {
    let (values, mut group) = (nth(values, k, size::<V, T>() * planes), [T::zeroed(); MOST]);
    for plane in 0..planes {
        for pixel in 0..size::<V, T>() {
            vectors(&mut group[plane])[pixel] = values[pixel * planes + plane];
        }
    }
    group
}

/// The way back from [`load`].
#[inline(always)]
pub fn store<V: Lanes, T: Number>(values: &mut [V], planes: usize, k: usize, group: &Planes<T>) {
    let values = nth_mut(values, k, size::<V, T>() * planes);
    for plane in 0..planes {
        for pixel in 0..size::<V, T>() {
            values[pixel * planes + plane] = vectors(&mut { group[plane] })[pixel];
        }
    }
}

/// Group `k` of an image's row.
#[inline(always)]
pub fn widen<V: Lanes, T: Number>(row: &[V::Floats], k: usize) -> T {
    let (pixels, mut group) = (nth(row, k, size::<V, T>()), T::zeroed());
    for pixel in 0..size::<V, T>() {
        vectors(&mut group)[pixel] = V::from_f32(pixels[pixel].as_ref());
    }
    group
}

/// The way back from [`widen`].
#[inline(always)]
pub fn narrow<V: Lanes, T: Number>(row: &mut [V::Floats], k: usize, mut group: T) {
    let pixels = nth_mut(row, k, size::<V, T>());
    for pixel in 0..size::<V, T>() {
        vectors::<V, T>(&mut group)[pixel].to_f32(pixels[pixel].as_mut());
    }
}

/// One of several runs of `len` values.
#[inline(always)]
fn nth<T>(values: &[T], index: usize, len: usize) -> &[T] {
    // In this form the compiler sees that an index under `values.len() / len` needs no check.
    assert!(index < values.len() / len);
    // SAFETY: the run ends within `values`.
    unsafe { std::slice::from_raw_parts(values.as_ptr().add(index * len), len) }
}

/// As [`nth`].
#[inline(always)]
pub fn nth_mut<T>(values: &mut [T], index: usize, len: usize) -> &mut [T] {
    assert!(index < values.len() / len);
    // SAFETY: the run ends within `values`.
    unsafe { std::slice::from_raw_parts_mut(values.as_mut_ptr().add(index * len), len) }
}
