//! [`Lanes`] as plain arrays, which the compiler vectorises as far as the target's baseline allows.

use super::lanes::{Block, LINE, Lanes, Number, Real, entry};
use super::sample::Sample;
use bytemuck::{Pod, Zeroable};
use std::array::from_fn;
use std::ops::{Add, Mul, Sub};

/// The lanes of f64 in 128 bits. Unit tests run the geometry of AVX-512 on any processor instead.
const DOUBLES: usize = if cfg!(test) { 8 } else { 2 };

macro_rules! portable {
    ($name:ident, $real:ty, $lanes:expr) => {
        #[derive(Clone, Copy)]
        #[repr(C, align(16))]
        pub struct $name([$real; $lanes]);

        // SAFETY: an array of floats, for which any bits are valid.
        unsafe impl Zeroable for $name {}
        // SAFETY: as above, and its size is a multiple of its alignment.
        unsafe impl Pod for $name {}

        portable!($name: Add add, Sub sub, Mul mul);

        impl Number for $name {
            #[inline(always)]
            fn constant(value: f64) -> Self {
                Self::splat(Real::of(value))
            }
            #[inline(always)]
            fn plus(self, a: Self, b: Self) -> Self {
                self + a * b
            }
            #[inline(always)]
            fn minus(self, a: Self, b: Self) -> Self {
                self - a * b
            }
            #[inline(always)]
            fn max(self, other: Self) -> Self {
                Self(from_fn(|k| if self.0[k] > other.0[k] { self.0[k] } else { other.0[k] }))
            }
            #[inline(always)]
            fn min(self, other: Self) -> Self {
                Self(from_fn(|k| if self.0[k] < other.0[k] { self.0[k] } else { other.0[k] }))
            }
            #[inline(always)]
            fn recip(self) -> Self {
                Self(from_fn(|k| 1.0 / self.0[k]))
            }
            #[inline(always)]
            fn if_above(self, a: Self, b: Self) -> Self {
                Self(from_fn(|k| if a.0[k] > b.0[k] { self.0[k] } else { 0.0 }))
            }
        }

        impl Lanes for $name {
            type Real = $real;
            type Doubles = Doubles;
            type Line = [Self; LINE / $lanes];
            type Floats = [f32; $lanes];
            const PICKS: bool = false;
            const HAS_WIDTHS: bool = !cfg!(any(target_arch = "x86_64", target_arch = "aarch64"));

            entry!();

            #[inline(always)]
            fn splat(value: $real) -> Self {
                Self([value; $lanes])
            }
            #[inline(always)]
            fn from_f32(values: &[f32]) -> Self {
                Self(from_fn(|k| Real::of(values[k].into())))
            }
            #[inline(always)]
            fn from_f64(values: &[f64]) -> Self {
                Self(from_fn(|k| Real::of(values[k])))
            }
            #[inline(always)]
            fn to_f32(self, values: &mut [f32]) {
                values[..$lanes].copy_from_slice(&from_fn::<_, { $lanes }, _>(|k| self.0[k].to_f64() as f32));
            }
            #[inline(always)]
            fn to_f64(self, values: &mut [f64]) {
                values[..$lanes].copy_from_slice(&from_fn::<_, { $lanes }, _>(|k| self.0[k].to_f64()));
            }
            #[inline(always)]
            fn all_finite(self) -> bool {
                self.0.iter().all(|value| value.is_finite())
            }
            #[inline(always)]
            fn transpose(rows: &mut Block<Self>) {
                let columns: [Self; $lanes] = from_fn(|column| Self(from_fn(|row| rows[row].0[column])));
                rows[..$lanes].copy_from_slice(&columns);
            }
            fn pick(self, words: Self) -> Self {
                type Words = [u32; size_of::<$name>() / 4];
                let own: Words = bytemuck::cast(self);
                bytemuck::cast(bytemuck::cast::<_, Words>(words).map(|word| own[word as usize]))
            }
        }
    };
    ($name:ident: $($trait:ident $method:ident),*) => {$(
        impl $trait for $name {
            type Output = Self;
            #[inline(always)]
            fn $method(self, other: Self) -> Self {
                Self(from_fn(|k| self.0[k].$method(other.0[k])))
            }
        }
    )*};
}

portable!(Doubles, f64, DOUBLES);
portable!(Singles, f32, 2 * DOUBLES);
