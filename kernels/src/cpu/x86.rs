//! [`Lanes`] for AVX2 and AVX-512.
//!
//! The vector types are private, so code can only reach them through `run_avx2` and `run_avx512`,
//! whose callers have checked the processor. That is the reason behind every intrinsic here.

use super::intrinsics::{intrinsics, read, register, write};
use super::lanes::{Block, Kernel, LINE, Lanes, Number, Real, entry, transpose_as};
use crate::{Host, Result};
use bytemuck::cast;
use half::f16;
use std::arch::x86_64::*;

/// # Safety
/// The processor must have AVX2, FMA and F16C.
pub unsafe fn run_avx2<K: Kernel>(kernel: K, host: &dyn Host, single: bool) -> Result<K::Output> {
    if single { kernel.run::<Avx2Singles>(host) } else { kernel.run::<Avx2Doubles>(host) }
}

/// # Safety
/// The processor must have those, and AVX-512F.
pub unsafe fn run_avx512<K: Kernel>(kernel: K, host: &dyn Host, single: bool) -> Result<K::Output> {
    if single { kernel.run::<Avx512Singles>(host) } else { kernel.run::<Avx512Doubles>(host) }
}

macro_rules! vector {
    (
        $name:ident($register:ty, $real:ty, $doubles:ty, $features:literal),
        [$add:ident, $sub:ident, $mul:ident, $splat:ident, $plus:ident, $minus:ident, $max:ident, $min:ident],
        { $($number:tt)* } { $($lanes:tt)* }
    ) => {
        register!($name($register), [$add, $sub, $mul]);

        impl Number for $name {
            intrinsics! {
                fn constant(value: f64) -> Self { Self::splat(Real::of(value)) }
                fn plus(self, a: Self, b: Self) -> Self { Self($plus(a.0, b.0, self.0)) }
                fn minus(self, a: Self, b: Self) -> Self { Self($minus(a.0, b.0, self.0)) }
                fn max(self, other: Self) -> Self { Self($max(self.0, other.0)) }
                fn min(self, other: Self) -> Self { Self($min(self.0, other.0)) }
                $($number)*
            }
        }

        impl Lanes for $name {
            type Real = $real;
            type Doubles = $doubles;
            type Line = [Self; LINE * size_of::<$real>() / size_of::<$register>()];
            type Floats = [f32; size_of::<$register>() / size_of::<$real>()];
            const PICKS: bool = true;

            entry!(#[target_feature(enable = $features)]);

            intrinsics! {
                fn splat(value: $real) -> Self { Self($splat(value)) }
                fn widen_halves(line: [f16; LINE]) -> [f32; LINE] {
                    let [low, high]: [__m128i; 2] = cast(line);
                    cast([_mm256_cvtph_ps(low), _mm256_cvtph_ps(high)])
                }
                fn narrow_to_halves(line: [f32; LINE]) -> [f16; LINE] {
                    let [low, high]: [__m256; 2] = cast(line);
                    cast([_mm256_cvtps_ph::<_MM_FROUND_TO_NEAREST_INT>(low), _mm256_cvtps_ph::<_MM_FROUND_TO_NEAREST_INT>(high)])
                }
                $($lanes)*
            }
        }
    };
}

/// One round of a transposition. The even parts of each two rows go to the first half of the rows,
/// and the odd parts to the second. The parts are single values at first, and 128 bits later.
macro_rules! unshuffle {
    ($rows:ident, $even:expr, $odd:expr) => {
        let before = *$rows;
        for k in 0..Self::N / 2 {
            let (a, b) = (before[2 * k].0, before[2 * k + 1].0);
            ($rows[k].0, $rows[k + Self::N / 2].0) = ($even(a, b), $odd(a, b));
        }
    };
}

/// [`Lanes::every`]. Each register of `values` fills the lanes that come from it.
#[inline(always)]
fn every_avx512<const STRIDE: usize>(values: &[f32]) -> [f32; LINE] {
    let mut places = [0; LINE];
    for k in 0..LINE {
        places[k] = (k * STRIDE) as u32;
    }
    // SAFETY: the processor has been checked.
    unsafe {
        let mut line = _mm512_permutex2var_ps(read(values), cast(places), read(&values[LINE..]));
        for part in 2..STRIDE {
            line = _mm512_mask_permutexvar_ps(
                line,
                u16::MAX << (part * LINE).div_ceil(STRIDE),
                cast(places),
                read(&values[part * LINE..]),
            );
        }
        cast(line)
    }
}

#[inline(always)]
fn arrange_avx2(line: [f32; LINE], places: &[i32; LINE]) -> [f32; LINE] {
    let ([low, high], mut halves): ([__m256; 2], [__m256i; 2]) = (cast(line), cast(*places));
    for half in &mut halves {
        // SAFETY: the processor has been checked.
        unsafe {
            // A blend looks at the sign, and bit 3 of a place says which half it is in.
            let is_high = cast(_mm256_slli_epi32::<28>(*half));
            let values = _mm256_blendv_ps(
                _mm256_permutevar8x32_ps(low, *half),
                _mm256_permutevar8x32_ps(high, *half),
                is_high,
            );
            *half = cast(_mm256_blendv_ps(values, _mm256_setzero_ps(), cast(*half)));
        }
    }
    cast(halves)
}

#[inline(always)]
fn arrange_avx512(line: [f32; LINE], places: &[i32; LINE]) -> [f32; LINE] {
    // SAFETY: the processor has been checked.
    unsafe {
        let present = _mm512_cmpge_epi32_mask(cast(*places), _mm512_setzero_si512());
        cast(_mm512_maskz_permutexvar_ps(present, cast(*places), cast(line)))
    }
}

vector! {
    Avx2Doubles(__m256d, f64, Avx2Doubles, "avx2,fma,f16c"),
    [_mm256_add_pd, _mm256_sub_pd, _mm256_mul_pd, _mm256_set1_pd, _mm256_fmadd_pd, _mm256_fnmadd_pd, _mm256_max_pd, _mm256_min_pd],
    {
        fn recip(self) -> Self { Self(_mm256_div_pd(_mm256_set1_pd(1.0), self.0)) }
        fn if_above(self, a: Self, b: Self) -> Self { Self(_mm256_and_pd(self.0, _mm256_cmp_pd::<_CMP_GT_OQ>(a.0, b.0))) }
    } {
        fn from_f32(values: &[f32]) -> Self { Self(_mm256_cvtps_pd(read(values))) }
        fn from_f64(values: &[f64]) -> Self { read(values) }
        fn to_f32(self, values: &mut [f32]) { write(_mm256_cvtpd_ps(self.0), values) }
        fn to_f64(self, values: &mut [f64]) { write(self, values) }
        fn all_finite(self) -> bool { _mm256_movemask_pd(_mm256_cmp_pd::<_CMP_UNORD_Q>(_mm256_sub_pd(self.0, self.0), self.0)) == 0 }
        fn pick(self, words: Self) -> Self { cast(_mm256_permutevar8x32_ps(cast(self), cast(words))) }
        fn arrange(line: [f32; LINE], places: &[i32; LINE]) -> [f32; LINE] { arrange_avx2(line, places) }
        fn transpose_floats(rows: &mut [[f32; 4]; LINE]) {
            let mut square: [__m128; LINE] = cast(*rows);
            let [a, b, c, d, ..] = &mut square;
            _MM_TRANSPOSE4_PS(a, b, c, d);
            *rows = cast(square);
        }
        fn transpose(rows: &mut Block<Self>) {
            unshuffle!(rows, _mm256_unpacklo_pd, _mm256_unpackhi_pd);
            unshuffle!(rows, _mm256_permute2f128_pd::<0x20>, _mm256_permute2f128_pd::<0x31>);
        }
    }
}

vector! {
    Avx2Singles(__m256, f32, Avx2Doubles, "avx2,fma,f16c"),
    [_mm256_add_ps, _mm256_sub_ps, _mm256_mul_ps, _mm256_set1_ps, _mm256_fmadd_ps, _mm256_fnmadd_ps, _mm256_max_ps, _mm256_min_ps],
    {
        fn recip(self) -> Self { Self(_mm256_div_ps(_mm256_set1_ps(1.0), self.0)) }
        fn if_above(self, a: Self, b: Self) -> Self { Self(_mm256_and_ps(self.0, _mm256_cmp_ps::<_CMP_GT_OQ>(a.0, b.0))) }
    } {
        fn from_f32(values: &[f32]) -> Self { read(values) }
        fn from_f64(values: &[f64]) -> Self { cast([_mm256_cvtpd_ps(read(values)), _mm256_cvtpd_ps(read(&values[4..]))]) }
        fn to_f32(self, values: &mut [f32]) { write(self, values) }
        fn to_f64(self, values: &mut [f64]) {
            let [low, high]: [__m128; 2] = cast(self);
            write([_mm256_cvtps_pd(low), _mm256_cvtps_pd(high)], values)
        }
        fn all_finite(self) -> bool { _mm256_movemask_ps(_mm256_cmp_ps::<_CMP_UNORD_Q>(_mm256_sub_ps(self.0, self.0), self.0)) == 0 }
        fn pick(self, words: Self) -> Self { Self(_mm256_permutevar8x32_ps(self.0, cast(words))) }
        fn arrange(line: [f32; LINE], places: &[i32; LINE]) -> [f32; LINE] { arrange_avx2(line, places) }
        fn transpose(rows: &mut Block<Self>) {
            unshuffle!(rows, _mm256_shuffle_ps::<0x88>, _mm256_shuffle_ps::<0xdd>);
            unshuffle!(rows, _mm256_shuffle_ps::<0x88>, _mm256_shuffle_ps::<0xdd>);
            unshuffle!(rows, _mm256_permute2f128_ps::<0x20>, _mm256_permute2f128_ps::<0x31>);
        }
    }
}

vector! {
    Avx512Doubles(__m512d, f64, Avx512Doubles, "avx2,fma,f16c,avx512f"),
    [_mm512_add_pd, _mm512_sub_pd, _mm512_mul_pd, _mm512_set1_pd, _mm512_fmadd_pd, _mm512_fnmadd_pd, _mm512_max_pd, _mm512_min_pd],
    {
        fn recip(self) -> Self {
            // A division takes 16 cycles. The guess is off by e < 2⁻¹⁴, and 1 / (1 − e) is (1 + e)(1 + e²) to e⁴.
            let guess = Self(_mm512_rcp14_pd(self.0));
            let error = Self::constant(1.0).minus(self, guess);
            let better = guess.plus(guess, error);
            better.plus(better, error * error)
        }
        fn if_above(self, a: Self, b: Self) -> Self { Self(_mm512_maskz_mov_pd(_mm512_cmp_pd_mask::<_CMP_GT_OQ>(a.0, b.0), self.0)) }
    } {
        fn from_f32(values: &[f32]) -> Self { Self(_mm512_cvtps_pd(read(values))) }
        fn from_f64(values: &[f64]) -> Self { read(values) }
        fn to_f32(self, values: &mut [f32]) { write(_mm512_cvtpd_ps(self.0), values) }
        fn to_f64(self, values: &mut [f64]) { write(self, values) }
        fn all_finite(self) -> bool { _mm512_cmp_pd_mask::<_CMP_UNORD_Q>(_mm512_sub_pd(self.0, self.0), self.0) == 0 }
        fn pick(self, words: Self) -> Self { cast(_mm512_permutexvar_ps(cast(words), cast(self))) }
        fn every<const STRIDE: usize>(values: &[f32]) -> [f32; LINE] { every_avx512::<STRIDE>(values) }
        fn arrange(line: [f32; LINE], places: &[i32; LINE]) -> [f32; LINE] { arrange_avx512(line, places) }
        fn transpose_floats(rows: &mut [[f32; 8]; LINE]) { transpose_as::<Avx2Singles, _>(rows) }
        fn transpose(rows: &mut Block<Self>) {
            unshuffle!(rows, _mm512_unpacklo_pd, _mm512_unpackhi_pd);
            unshuffle!(rows, _mm512_shuffle_f64x2::<0x88>, _mm512_shuffle_f64x2::<0xdd>);
            unshuffle!(rows, _mm512_shuffle_f64x2::<0x88>, _mm512_shuffle_f64x2::<0xdd>);
        }
    }
}

vector! {
    Avx512Singles(__m512, f32, Avx512Doubles, "avx2,fma,f16c,avx512f"),
    [_mm512_add_ps, _mm512_sub_ps, _mm512_mul_ps, _mm512_set1_ps, _mm512_fmadd_ps, _mm512_fnmadd_ps, _mm512_max_ps, _mm512_min_ps],
    {
        fn recip(self) -> Self {
            let guess = Self(_mm512_rcp14_ps(self.0));
            guess.plus(guess, Self::constant(1.0).minus(self, guess))
        }
        fn if_above(self, a: Self, b: Self) -> Self { Self(_mm512_maskz_mov_ps(_mm512_cmp_ps_mask::<_CMP_GT_OQ>(a.0, b.0), self.0)) }
    } {
        fn from_f32(values: &[f32]) -> Self { read(values) }
        fn from_f64(values: &[f64]) -> Self { cast([_mm512_cvtpd_ps(read(values)), _mm512_cvtpd_ps(read(&values[8..]))]) }
        fn to_f32(self, values: &mut [f32]) { write(self, values) }
        fn to_f64(self, values: &mut [f64]) {
            let [low, high]: [__m256; 2] = cast(self);
            write([_mm512_cvtps_pd(low), _mm512_cvtps_pd(high)], values)
        }
        fn all_finite(self) -> bool { _mm512_cmp_ps_mask::<_CMP_UNORD_Q>(_mm512_sub_ps(self.0, self.0), self.0) == 0 }
        fn pick(self, words: Self) -> Self { Self(_mm512_permutexvar_ps(cast(words), self.0)) }
        fn every<const STRIDE: usize>(values: &[f32]) -> [f32; LINE] { every_avx512::<STRIDE>(values) }
        fn arrange(line: [f32; LINE], places: &[i32; LINE]) -> [f32; LINE] { arrange_avx512(line, places) }
        fn transpose(rows: &mut Block<Self>) {
            unshuffle!(rows, _mm512_shuffle_ps::<0x88>, _mm512_shuffle_ps::<0xdd>);
            unshuffle!(rows, _mm512_shuffle_ps::<0x88>, _mm512_shuffle_ps::<0xdd>);
            unshuffle!(rows, _mm512_shuffle_f32x4::<0x88>, _mm512_shuffle_f32x4::<0xdd>);
            unshuffle!(rows, _mm512_shuffle_f32x4::<0x88>, _mm512_shuffle_f32x4::<0xdd>);
        }
    }
}
