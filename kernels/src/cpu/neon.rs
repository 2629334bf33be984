//! [`Lanes`] for NEON. Every AArch64 processor has it, which is the reason behind every intrinsic here.
//!
//! A vector of f64 is two registers. That gives it the four lanes of AVX2, and so `strips`.

use super::intrinsics::{intrinsics, read, register, write};
use super::lanes::{Block, LINE, Lanes, Number, Real, Two, entry, transpose_as};
use bytemuck::{Zeroable, cast};
use half::f16;
use std::arch::aarch64::*;
use std::mem::transmute;

macro_rules! number {
    (
        $name:ident($register:ty),
        [$add:ident, $sub:ident, $mul:ident, $div:ident, $splat:ident, $plus:ident, $minus:ident, $above:ident, $select:ident]
    ) => {
        register!(pub $name($register), [$add, $sub, $mul]);

        // NEON's own maximum and minimum treat NaN in other ways.
        impl Number for $name {
            intrinsics! {
                fn constant(value: f64) -> Self { Self($splat(Real::of(value))) }
                fn plus(self, a: Self, b: Self) -> Self { Self($plus(self.0, a.0, b.0)) }
                fn minus(self, a: Self, b: Self) -> Self { Self($minus(self.0, a.0, b.0)) }
                fn max(self, other: Self) -> Self { Self($select($above(self.0, other.0), self.0, other.0)) }
                fn min(self, other: Self) -> Self { Self($select($above(other.0, self.0), self.0, other.0)) }
                fn recip(self) -> Self { Self($div($splat(1.0), self.0)) }
                fn if_above(self, a: Self, b: Self) -> Self { Self($select($above(a.0, b.0), self.0, $splat(0.0))) }
            }
        }
    };
}

number!(
    Pair(float64x2_t),
    [vaddq_f64, vsubq_f64, vmulq_f64, vdivq_f64, vdupq_n_f64, vfmaq_f64, vfmsq_f64, vcgtq_f64, vbslq_f64]
);
number!(
    Singles(float32x4_t),
    [vaddq_f32, vsubq_f32, vmulq_f32, vdivq_f32, vdupq_n_f32, vfmaq_f32, vfmsq_f32, vcgtq_f32, vbslq_f32]
);

pub type Doubles = Two<Pair>;

/// The items of [`Lanes`] that are the same for both types.
macro_rules! four_lanes {
    () => {
        type Line = [Self; LINE / 4];
        type Floats = [f32; 4];
        const PICKS: bool = true;
        const REGISTERS: usize = 32 * 16 / size_of::<Self>();

        entry!();

        intrinsics! {
            fn splat(value: Self::Real) -> Self { Self::constant(value.into()) }
            fn widen_halves(line: [f16; LINE]) -> [f32; LINE] {
                let [a, b, c, d] = transmute::<[f16; LINE], [float16x4_t; 4]>(line);
                cast([vcvt_f32_f16(a), vcvt_f32_f16(b), vcvt_f32_f16(c), vcvt_f32_f16(d)])
            }
            fn narrow_to_halves(line: [f32; LINE]) -> [f16; LINE] {
                let [a, b, c, d]: [float32x4_t; 4] = cast(line);
                transmute::<[float16x4_t; 4], [f16; LINE]>([vcvt_f16_f32(a), vcvt_f16_f32(b), vcvt_f16_f32(c), vcvt_f16_f32(d)])
            }
        }
    };
}

intrinsics! {
    fn widened(singles: Singles) -> Doubles { Two(Pair(vcvt_f64_f32(vget_low_f32(singles.0))), Pair(vcvt_high_f64_f32(singles.0))) }
    fn narrowed(doubles: Doubles) -> Singles { Singles(vcvt_high_f32_f64(vcvt_f32_f64(doubles.0.0), doubles.1.0)) }
    fn crossed(a: Pair, b: Pair) -> [Pair; 2] { [Pair(vzip1q_f64(a.0, b.0)), Pair(vzip2q_f64(a.0, b.0))] }
    fn bytes_of_words(words: uint32x4_t) -> uint8x16_t { cast(vmlaq_n_u32(vdupq_n_u32(0x0302_0100), words, 0x0404_0404)) }
}

impl Lanes for Doubles {
    type Real = f64;
    type Doubles = Doubles;
    const IS_PAIR: bool = true;
    four_lanes!();

    intrinsics! {
        fn from_f32(values: &[f32]) -> Self { widened(read(values)) }
        fn from_f64(values: &[f64]) -> Self { read(values) }
        fn to_f32(self, values: &mut [f32]) { write(narrowed(self), values) }
        fn to_f64(self, values: &mut [f64]) { write(self, values) }
        fn all_finite(self) -> bool { vaddvq_f64((self.0 * Pair::zeroed()).plus(self.1, Pair::zeroed()).0) == 0.0 }
        fn pick(self, words: Self) -> Self {
            let (table, [low, high]): (_, [uint32x4_t; 2]) = (uint8x16x2_t(cast(self.0), cast(self.1)), cast(words));
            cast([vqtbl2q_u8(table, bytes_of_words(low)), vqtbl2q_u8(table, bytes_of_words(high))])
        }
        fn transpose_floats(rows: &mut [[f32; 4]; LINE]) { transpose_as::<Singles, _>(rows) }
        fn transpose(rows: &mut Block<Self>) {
            let [a, b, c, d, ..] = *rows;
            let [upper, lower] = [[crossed(a.0, b.0), crossed(a.1, b.1)], [crossed(c.0, d.0), crossed(c.1, d.1)]];
            for k in 0..4 {
                rows[k] = Two(upper[k / 2][k % 2], lower[k / 2][k % 2]);
            }
        }
    }
}

impl Lanes for Singles {
    type Real = f32;
    type Doubles = Doubles;
    four_lanes!();

    intrinsics! {
        fn from_f32(values: &[f32]) -> Self { read(values) }
        fn from_f64(values: &[f64]) -> Self { narrowed(read(values)) }
        fn to_f32(self, values: &mut [f32]) { write(self, values) }
        fn to_f64(self, values: &mut [f64]) { write(widened(self), values) }
        fn all_finite(self) -> bool { vaddvq_f32((self * Self::zeroed()).0) == 0.0 }
        fn pick(self, words: Self) -> Self { cast(vqtbl1q_u8(cast(self), bytes_of_words(cast(words)))) }
        fn transpose(rows: &mut Block<Self>) {
            let [a, b, c, d, ..] = *rows;
            [rows[0], rows[2]] = cast(crossed(cast(vtrn1q_f32(a.0, b.0)), cast(vtrn1q_f32(c.0, d.0))));
            [rows[1], rows[3]] = cast(crossed(cast(vtrn2q_f32(a.0, b.0)), cast(vtrn2q_f32(c.0, d.0))));
        }
    }
}
