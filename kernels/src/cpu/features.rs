//! Vectors and symmetric matrices with an entry for each feature of the guide.
//!
//! The kernels take the number of features as a constant `G`. Up to [`MOST_FIXED`] it is compiled in,
//! and the values of a window stay in registers. [`ANY`] is one more copy of the same code for every
//! wider guide. Its values lie in memory, and it works on more pixels at a time to pay for its loops.

use super::lanes::Number;
use std::ops::{Deref, DerefMut, Range};

pub const MOST_FIXED: usize = 4;
/// The `G` of a guide whose width is only known at run time.
pub const ANY: usize = 0;

/// Evaluates `$body` with the constant `$G` for this many features. Given the vector type, that may be [`ANY`] for all.
macro_rules! with_features {
    ($V:ty: $features:expr, |$G:ident| $body:expr) => {
        if const { <$V>::HAS_WIDTHS } {
            with_features!($features, |$G| $body)
        } else {
            with_features!($crate::cpu::features::ANY, $G, $body)
        }
    };
    ($features:expr, |$G:ident| $body:expr) => {
        match $features {
            1 => with_features!(1, $G, $body),
            2 => with_features!(2, $G, $body),
            3 => with_features!(3, $G, $body),
            4 => with_features!(4, $G, $body),
            _ => with_features!($crate::cpu::features::ANY, $G, $body),
        }
    };
    ($value:expr, $G:ident, $body:expr) => {{
        const $G: usize = $value;
        $body
    }};
}
pub(super) use with_features;

/// `features`, as a constant if `G` is one.
#[inline(always)]
pub const fn width<const G: usize>(features: usize) -> usize {
    if G == ANY { features } else { G }
}

/// What a loop over `part` of the features goes through. Only a loop of fixed length unrolls, so
/// for a fixed `G` that is all of them, and the loop must skip the others.
#[inline(always)]
pub fn covering<const G: usize>(part: Range<usize>) -> Range<usize> {
    if G == ANY { part } else { 0..G }
}

/// The number of entries in a triangle of side `n`, which is also where row `n` begins.
#[inline(always)]
pub const fn triangle(n: usize) -> usize {
    n * (n + 1) / 2
}

/// Where entry `(i, j)` of a symmetric matrix is stored.
#[inline(always)]
pub const fn symmetric(i: usize, j: usize) -> usize {
    if i >= j { triangle(i) + j } else { triangle(j) + i }
}

/// `I` and the triangle of `I Iᵀ`.
#[inline(always)]
pub const fn guide_terms(features: usize) -> usize {
    features + triangle(features)
}

/// Splits the first `len` entries off `rest`.
#[inline(always)]
pub fn take<'a, T>(rest: &mut &'a mut [T], len: usize) -> &'a mut [T] {
    rest.split_off_mut(..len).expect("the layout has room")
}

/// The planes of one of several channels, each of which has one plane for each feature and then one
/// more: `I·p` and `p`, or `a` and `b`.
#[inline(always)]
pub fn of_channel<T>(planes: &[T], channel: usize, features: usize) -> (&[T], &T) {
    let own = &planes[channel * (features + 1)..][..features + 1];
    (&own[..features], &own[features])
}

/// As [`of_channel`].
#[inline(always)]
pub fn of_channel_mut<T>(planes: &mut [T], channel: usize, features: usize) -> (&mut [T], &mut T) {
    let (each, last) = planes[channel * (features + 1)..][..features + 1].split_at_mut(features);
    (each, &mut last[0])
}

pub type Vector<'a, T, const G: usize> = Values<'a, T, G, MOST_FIXED>;
/// Its entries are found by [`symmetric`].
pub type Symmetric<'a, T, const G: usize> = Values<'a, T, G, { triangle(MOST_FIXED) }>;

pub struct Values<'a, T, const G: usize, const MOST: usize> {
    fixed: [T; MOST],
    any: &'a mut [T],
}

impl<'a, T: Number, const G: usize, const MOST: usize> Values<'a, T, G, MOST> {
    /// Only [`ANY`] takes its `len` entries from `room`.
    #[inline(always)]
    pub fn new(len: usize, room: &mut &'a mut [T]) -> Self {
        Self { fixed: [T::zeroed(); MOST], any: if G == ANY { take(room, len) } else { &mut [] } }
    }

    #[inline(always)]
    pub fn clear(&mut self) {
        if G == ANY { self.any.fill(T::zeroed()) } else { self.fixed = [T::zeroed(); MOST] }
    }
}

impl<T, const G: usize, const MOST: usize> Deref for Values<'_, T, G, MOST> {
    type Target = [T];

    #[inline(always)]
    fn deref(&self) -> &[T] {
        if G == ANY { self.any } else { &self.fixed }
    }
}

impl<T, const G: usize, const MOST: usize> DerefMut for Values<'_, T, G, MOST> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [T] {
        if G == ANY { self.any } else { &mut self.fixed }
    }
}
