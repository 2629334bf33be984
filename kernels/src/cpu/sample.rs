//! The four kinds of floating-point sample, to and from vectors.

use super::lanes::{LINE, Lanes};
pub use super::lanes::{Sample, Wide};
use bytemuck::Zeroable;
use half::{bf16, f16};

macro_rules! wide {
    ($type:ty, $load:ident, $convert:ident) => {
        impl Wide for $type {
            #[inline(always)]
            fn load<V: Lanes>(samples: &[Self]) -> V {
                V::$load(samples)
            }
            #[inline(always)]
            fn convert<V: Lanes, S: Sample>(samples: [S; LINE]) -> [Self; LINE] {
                S::$convert::<V>(samples)
            }
        }
    };
}

wide!(f32, from_f32, singles);
wide!(f64, from_f64, doubles);

macro_rules! sample {
    ($type:ty, $from_f64:expr, $($methods:tt)*) => {
        impl Sample for $type {
            #[inline(always)]
            fn to_f64(self) -> f64 {
                self.into()
            }
            #[inline(always)]
            fn from_f64(value: f64) -> Self {
                $from_f64(value)
            }
            #[inline(always)]
            fn is_finite(self) -> bool {
                <$type>::is_finite(self)
            }
            $($methods)*
        }
    };
    ($type:ty: $load:ident, $store:ident) => {
        #[inline(always)]
        fn widen<V: Lanes>(samples: [Self; LINE]) -> V::Line {
            let mut line = V::Line::zeroed();
            for part in 0..V::PARTS {
                line[part] = V::$load(&samples[part * V::N..]);
            }
            line
        }
        #[inline(always)]
        fn narrow<V: Lanes>(line: &V::Line) -> [Self; LINE] {
            let mut samples = [0.0; LINE];
            for part in 0..V::PARTS {
                line[part].$store(&mut samples[part * V::N..]);
            }
            samples
        }
    };
}

sample! {
    f64, std::convert::identity,
    sample!(f64: from_f64, to_f64);

    #[inline(always)]
    fn singles<V: Lanes>(samples: [Self; LINE]) -> [f32; LINE] {
        f32::narrow::<V>(&Self::widen::<V>(samples))
    }
    #[inline(always)]
    fn doubles<V: Lanes>(samples: [Self; LINE]) -> [f64; LINE] {
        samples
    }
}

sample! {
    f32, |value| value as f32,
    sample!(f32: from_f32, to_f32);

    #[inline(always)]
    fn singles<V: Lanes>(samples: [Self; LINE]) -> [f32; LINE] {
        samples
    }
    #[inline(always)]
    fn every<V: Lanes, const STRIDE: usize>(samples: &[Self]) -> [Self; LINE] {
        V::every::<STRIDE>(samples)
    }
    #[inline(always)]
    fn arrange<V: Lanes>(line: [Self; LINE], places: &[i32; LINE]) -> [Self; LINE] {
        V::arrange(line, places)
    }
}

sample! {
    f16, f16::from_f64,

    #[inline(always)]
    fn singles<V: Lanes>(samples: [Self; LINE]) -> [f32; LINE] {
        V::widen_halves(samples)
    }
    #[inline(always)]
    fn narrow<V: Lanes>(line: &V::Line) -> [Self; LINE] {
        V::narrow_to_halves(f32::narrow::<V>(line))
    }
}

// `half` branches on NaN, which keeps the compiler from vectorising these.
sample! {
    bf16, bf16::from_f64,

    #[inline(always)]
    fn singles<V: Lanes>(samples: [Self; LINE]) -> [f32; LINE] {
        let mut wide = [0.0; LINE];
        for k in 0..LINE {
            wide[k] = f32::from_bits(u32::from(samples[k].to_bits()) << 16);
        }
        wide
    }
    #[inline(always)]
    fn narrow<V: Lanes>(line: &V::Line) -> [Self; LINE] {
        let (wide, mut samples) = (f32::narrow::<V>(line), [bf16::ZERO; LINE]);
        for k in 0..LINE {
            // To nearest, ties to even. The carry must not turn a NaN into a number.
            let bits = if wide[k].is_nan() { f32::NAN } else { wide[k] }.to_bits();
            samples[k] = bf16::from_bits(((bits + 0x7fff + (bits >> 16 & 1)) >> 16) as u16);
        }
        samples
    }
}
