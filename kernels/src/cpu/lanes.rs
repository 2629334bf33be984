//! Vectors of f64 or f32, as the kernels see them.
//!
//! Kernels are generic over [`Lanes`]. Their hot code runs inside [`enter`], which enables the
//! instructions, so all that it calls must be `#[inline(always)]` or enter again.

use crate::Element;
use crate::{Host, Result};
use bytemuck::{Pod, Zeroable};
use half::f16;
use std::ops::{Add, IndexMut, Mul, Sub};

/// The pixels of a row that are read or written at once. It is a multiple of every vector's length.
pub const LINE: usize = 16;

/// `N` rows of [`LINE`] pixels, in one of two layouts.
///
/// - By rows: vector `part·N + row` holds `N` neighbouring pixels of that row.
/// - By columns: vector `column` holds that column's pixel of every row.
pub type Block<V> = [V; LINE];

pub trait Sample: Element {
    fn narrow<V: Lanes>(line: &V::Line) -> [Self; LINE];
    fn singles<V: Lanes>(samples: [Self; LINE]) -> [f32; LINE];
    fn to_f64(self) -> f64;
    fn from_f64(value: f64) -> Self;
    fn is_finite(self) -> bool;

    #[inline(always)]
    fn widen<V: Lanes>(samples: [Self; LINE]) -> V::Line {
        f32::widen::<V>(Self::singles::<V>(samples))
    }

    #[inline(always)]
    fn doubles<V: Lanes>(samples: [Self; LINE]) -> [f64; LINE] {
        let (singles, mut line) = (Self::singles::<V>(samples), [0.0; LINE]);
        for k in 0..LINE {
            line[k] = singles[k].into();
        }
        line
    }

    /// [`Lanes::arrange`]
    #[inline(always)]
    fn arrange<V: Lanes>(line: [Self; LINE], places: &[i32; LINE]) -> [Self; LINE] {
        arranged(line, places)
    }

    /// Every `STRIDE`th of `STRIDE · LINE` samples.
    #[inline(always)]
    fn every<V: Lanes, const STRIDE: usize>(samples: &[Self]) -> [Self; LINE] {
        strided::<_, STRIDE>(samples)
    }
}

/// A sample that a vector is loaded from as it is. Planes of other kinds are copied to one of these.
pub trait Wide: Sample {
    fn load<V: Lanes>(samples: &[Self]) -> V;
    fn convert<V: Lanes, S: Sample>(samples: [S; LINE]) -> [Self; LINE];
}

/// The type that a kernel computes in.
pub trait Real: Wide + Send + Sync + PartialOrd + Add<Output = Self> + Mul<Output = Self> {
    /// The range of eps whose reciprocal, times a variance, stays finite.
    const EPS_RANGE: [f64; 2];
    fn of(value: f64) -> Self;
    fn sqrt(self) -> Self;
}

impl Real for f64 {
    const EPS_RANGE: [f64; 2] = [1e-70, 1e70];
    #[inline(always)]
    fn of(value: f64) -> Self {
        value
    }
    #[inline(always)]
    fn sqrt(self) -> Self {
        self.sqrt()
    }
}

impl Real for f32 {
    const EPS_RANGE: [f64; 2] = [1e-30, 1e30];
    #[inline(always)]
    fn of(value: f64) -> Self {
        value as f32
    }
    #[inline(always)]
    fn sqrt(self) -> Self {
        self.sqrt()
    }
}

/// Lane-wise arithmetic.
pub trait Number: Pod + Add<Output = Self> + Sub<Output = Self> + Mul<Output = Self> {
    fn constant(value: f64) -> Self;
    /// `self + a * b`
    fn plus(self, a: Self, b: Self) -> Self;
    /// `self - a * b`
    fn minus(self, a: Self, b: Self) -> Self;
    /// This and `min` give `other` if either is NaN.
    fn max(self, other: Self) -> Self;
    fn min(self, other: Self) -> Self;
    fn recip(self) -> Self;
    /// `self` where `a > b`, and zero elsewhere.
    fn if_above(self, a: Self, b: Self) -> Self;

    /// `self` where `probe` is finite, and zero elsewhere.
    #[inline(always)]
    #[allow(clippy::eq_op, reason = "the difference is NaN for infinity")]
    fn if_finite(self, probe: Self) -> Self {
        self.if_above(Self::constant(1.0), probe - probe)
    }
}

/// A vector of `N` values.
pub trait Lanes: Number + Send + Sync {
    type Real: Real;
    /// The vector of f64 with the same instructions.
    type Doubles: Lanes;
    /// [`LINE`] pixels of one row, in `PARTS` vectors.
    type Line: Pod + IndexMut<usize, Output = Self>;
    /// As many f32 as this has lanes.
    type Floats: Pod + AsRef<[f32]> + AsMut<[f32]>;
    const N: usize = size_of::<Self>() / size_of::<Self::Real>();
    /// The vectors in a [`LINE`].
    const PARTS: usize = LINE / Self::N;
    const SINGLE: bool = size_of::<Self::Real>() == 4;
    /// Whether [`Self::pick`] is faster than reading lane by lane.
    const PICKS: bool;
    /// How many of these the registers hold.
    const REGISTERS: usize = if size_of::<Self>() == 64 { 32 } else { 16 };
    /// Whether a vector is two registers, and so two chains of arithmetic already.
    const IS_PAIR: bool = false;
    /// Whether narrow guides get code of their own. Where there are other lanes, the portable ones are too rare to pay for it.
    const HAS_WIDTHS: bool = true;

    /// Runs `work`, an `#[inline(always)]` closure, as a function that may use these instructions.
    fn enter<R>(work: impl FnOnce() -> R) -> R;

    fn splat(value: Self::Real) -> Self;
    /// The first `N` values.
    fn from_f32(values: &[f32]) -> Self;
    fn from_f64(values: &[f64]) -> Self;
    fn to_f32(self, values: &mut [f32]);
    fn to_f64(self, values: &mut [f64]);
    fn all_finite(self) -> bool;
    /// Transposes the first `N` vectors.
    fn transpose(rows: &mut Block<Self>);
    /// Rearranges 32-bit words: word `k` of the result is the one that word `k` of `words` names.
    fn pick(self, words: Self) -> Self;

    /// [`Self::transpose`], for values that stay in f32.
    #[inline(always)]
    fn transpose_floats(rows: &mut [Self::Floats; LINE]) {
        transpose_as::<Self, _>(rows)
    }

    #[inline(always)]
    fn widen_halves(line: [f16; LINE]) -> [f32; LINE] {
        line.map(f16::to_f32_const)
    }

    #[inline(always)]
    fn narrow_to_halves(line: [f32; LINE]) -> [f16; LINE] {
        line.map(f16::from_f32_const)
    }

    /// Every `STRIDE`th of `STRIDE · LINE` values.
    #[inline(always)]
    fn every<const STRIDE: usize>(values: &[f32]) -> [f32; LINE] {
        strided::<_, STRIDE>(&values[..STRIDE * LINE])
    }

    /// The values at `places`, and zero where a place is negative.
    #[inline(always)]
    fn arrange(line: [f32; LINE], places: &[i32; LINE]) -> [f32; LINE] {
        arranged(line, places)
    }

    /// The first `N` values.
    #[inline(always)]
    fn load(values: &[Self::Real]) -> Self {
        bytemuck::pod_read_unaligned(bytemuck::cast_slice(&values[..Self::N]))
    }

    #[inline(always)]
    fn lanes(&self) -> &[Self::Real] {
        bytemuck::cast_slice(std::slice::from_ref(self))
    }

    #[inline(always)]
    fn lanes_mut(&mut self) -> &mut [Self::Real] {
        bytemuck::cast_slice_mut(std::slice::from_mut(self))
    }
}

/// Defines [`Lanes::enter`], which runs the closure in a function with these attributes.
///
/// That function is a method of the closure. rustc compiles it with the closure's module, where a generic function
/// would gather all of the kernels in one unit, on one core.
macro_rules! entry {
    ($(#[$attribute:meta])*) => {
        #[inline(always)]
        fn enter<R>(work: impl FnOnce() -> R) -> R {
            trait Entry<R> {
                unsafe fn entered(self) -> R;
            }
            impl<R, F: FnOnce() -> R> Entry<R> for F {
                $(#[$attribute])*
                #[inline(never)]
                unsafe fn entered(self) -> R {
                    self()
                }
            }
            // SAFETY: a vector type is only reached once the processor has been checked.
            unsafe { work.entered() }
        }
    };
}
pub(super) use entry;

/// [`Lanes::enter`] of a closure, which this marks `#[inline(always)]`.
macro_rules! enter {
    ($V:ident, $($closure:tt)+) => {
        $V::enter(#[inline(always)] $($closure)+)
    };
}
pub(crate) use enter;

/// [`Lanes::every`], for any kind of sample.
#[inline(always)]
pub fn strided<T: Pod, const STRIDE: usize>(samples: &[T]) -> [T; LINE] {
    let mut line = [T::zeroed(); LINE];
    for k in 0..LINE {
        line[k] = samples[k * STRIDE];
    }
    line
}

/// [`Lanes::arrange`], for any kind of sample.
#[inline(always)]
pub fn arranged<T: Pod>(line: [T; LINE], places: &[i32; LINE]) -> [T; LINE] {
    let mut arranged = [T::zeroed(); LINE];
    for k in 0..LINE {
        arranged[k] = *line.get(places[k] as usize).unwrap_or(&T::zeroed());
    }
    arranged
}

/// Transposes a square of f32 in the vectors `V`, which are as long as its rows.
#[inline(always)]
pub fn transpose_as<V: Lanes, Row: AsMut<[f32]>>(rows: &mut [Row; LINE]) {
    let mut square = [V::zeroed(); LINE];
    for k in 0..V::N {
        square[k] = V::from_f32(rows[k].as_mut());
    }
    V::transpose(&mut square);
    for k in 0..V::N {
        square[k].to_f32(rows[k].as_mut());
    }
}

/// Changes a block from rows to columns, or back.
#[inline(always)]
pub fn transpose<V: Lanes>(block: &mut Block<V>) {
    for part in 0..V::PARTS {
        let mut square = [V::zeroed(); LINE];
        for k in 0..V::N {
            square[k] = block[part * V::N + k];
        }
        V::transpose(&mut square);
        for k in 0..V::N {
            block[part * V::N + k] = square[k];
        }
    }
}

/// Two vectors in step. A solve is one long chain, and a second one fills its waits.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Two<V>(pub V, pub V);

/// Four in step, for longer chains.
pub type Four<V> = Two<Two<V>>;

// SAFETY: two values of one plain type, with no padding between them.
unsafe impl<V: Pod> Zeroable for Two<V> {}
// SAFETY: as above.
unsafe impl<V: Pod> Pod for Two<V> {}

/// How many `T`, each of one or more vectors, a block holds.
pub const fn entries<V, T>() -> usize {
    size_of::<Block<V>>() / size_of::<T>()
}

/// One of a block's [`entries`].
#[inline(always)]
pub fn at<V: Lanes, T: Number>(block: &Block<V>, k: usize) -> T {
    bytemuck::cast_slice(block)[k]
}

#[inline(always)]
pub fn put<V: Lanes, T: Number>(block: &mut Block<V>, k: usize, value: T) {
    bytemuck::cast_slice_mut(block)[k] = value;
}

macro_rules! in_step {
    ($($method:ident($($argument:ident),*))*) => {$(
        #[inline(always)]
        fn $method(self $(, $argument: Self)*) -> Self {
            Self(self.0.$method($($argument.0),*), self.1.$method($($argument.1),*))
        }
    )*};
}

impl<V: Number> Add for Two<V> {
    type Output = Self;
    in_step!(add(other));
}

impl<V: Number> Sub for Two<V> {
    type Output = Self;
    in_step!(sub(other));
}

impl<V: Number> Mul for Two<V> {
    type Output = Self;
    in_step!(mul(other));
}

impl<V: Number> Number for Two<V> {
    #[inline(always)]
    fn constant(value: f64) -> Self {
        Self(V::constant(value), V::constant(value))
    }
    in_step!(plus(a, b) minus(a, b) max(other) min(other) recip() if_above(a, b));
}

/// Work that can run with any vector type.
pub trait Kernel {
    type Output;
    fn run<V: Lanes>(self, host: &dyn Host) -> Result<Self::Output>;
}
