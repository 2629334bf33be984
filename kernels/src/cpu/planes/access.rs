//! The only functions that follow a pointer into a plane.

use crate::cpu::hints::{CACHE_LINE, prefetch};
use crate::cpu::lanes::{LINE, Lanes};
use crate::cpu::sample::Sample;
use std::ops::Range;

/// The `len` samples from `start`.
///
/// # Safety
/// They must be in a plane, and nothing may write to them while the result lives.
#[inline(always)]
pub(super) unsafe fn run<'a, T>(start: *const T, len: usize) -> &'a [T] {
    // SAFETY: the caller's promise.
    unsafe { std::slice::from_raw_parts(start, len) }
}

/// Writes `samples` from `start` on.
///
/// # Safety
/// Those pixels must be in a plane, and nothing else may be using them.
#[inline(always)]
pub(super) unsafe fn put_run<T: Copy>(start: *mut T, samples: &[T]) {
    // SAFETY: the caller's promise.
    unsafe { start.copy_from_nonoverlapping(samples.as_ptr(), samples.len()) }
}

/// The samples of a line that starts at `start`, goes in `step`s, and has `after` more pixels after it in its row.
///
/// # Safety
/// The line and those pixels must be in a plane, and nothing may be writing to them.
#[inline(always)]
pub(super) unsafe fn gather<V: Lanes, T: Sample>(start: *const T, step: usize, after: usize) -> [T; LINE] {
    // SAFETY: the caller's promise. Interleaved channels are read up to the pixel after the line.
    unsafe {
        match step {
            0 => [*start; LINE],
            1 => start.cast::<[T; LINE]>().read(),
            2 if after > 0 => T::every::<V, 2>(run(start, 2 * LINE)),
            3 if after > 0 => T::every::<V, 3>(run(start, 3 * LINE)),
            4 if after > 0 => T::every::<V, 4>(run(start, 4 * LINE)),
            _ => {
                let mut samples = [T::zeroed(); LINE];
                for k in 0..LINE {
                    samples[k] = *start.add(k * step);
                }
                samples
            }
        }
    }
}

/// Hints at the line that starts at `start`, and goes in `step`s.
#[inline(always)]
pub(super) fn prefetch_line<T>(start: *const T, step: usize) {
    for part in 0..(step * size_of::<T>()).div_ceil(4).min(4) {
        prefetch(start.wrapping_byte_add(CACHE_LINE * part));
    }
}

/// Writes, or adds, the `columns` of a line, the first of which goes to `start`, and the rest in `step`s.
///
/// # Safety
/// Those pixels must be in a plane, and nothing else may be using them.
#[inline(always)]
pub(super) unsafe fn scatter<V: Lanes, T: Sample>(
    start: *mut T,
    step: usize,
    columns: Range<usize>,
    add: bool,
    mut line: V::Line,
) {
    let whole = columns.len() == LINE;
    // SAFETY: the caller's promise.
    unsafe {
        if add {
            let mut before = [T::zeroed(); LINE];
            if whole {
                before = gather::<V, T>(start, step, 0);
            } else {
                for k in columns.clone() {
                    before[k % LINE] = *start.add((k - columns.start) * step);
                }
            }
            let before = T::widen::<V>(before);
            for part in 0..V::PARTS {
                line[part] = line[part] + before[part];
            }
        }
        let samples = T::narrow::<V>(&line);
        if whole && step == 1 {
            start.cast::<[T; LINE]>().write(samples);
        } else if whole {
            for k in 0..LINE {
                *start.add(k * step) = samples[k];
            }
        } else {
            for k in columns.clone() {
                *start.add((k - columns.start) * step) = samples[k % LINE];
            }
        }
    }
}
