//! How stored numbers become pixels.

use tch::{Kind, Tensor};
use tch_guided_filter::Result;

/// How a file stored its samples.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub enum Samples {
    /// Whole numbers, which reading divides by `full_scale`: 255 or 65535 for images.
    Integer {
        /// The stored value that is read as 1.
        full_scale: f64,
    },
    /// Floating-point numbers, which are read as they are.
    Float,
}

impl Samples {
    /// Eight bits a sample.
    pub const U8: Self = Self::Integer { full_scale: 255.0 };
    /// Sixteen bits a sample.
    pub const U16: Self = Self::Integer { full_scale: 65535.0 };

    /// The stored value that is read as 1.
    pub fn full_scale(self) -> f64 {
        if let Self::Integer { full_scale } = self { full_scale } else { 1.0 }
    }

    /// For integer types that say nothing of their range: NumPy's default int64 holds masks and 8-bit
    /// images alike.
    pub(super) fn holding(largest: f64) -> Self {
        let usual = [1.0, 255.0, 65535.0].into_iter().find(|scale| largest <= *scale);
        Self::Integer { full_scale: usual.unwrap_or(largest) }
    }

    /// Stored samples of any kind and layout, as contiguous f32 pixels.
    pub(super) fn scale(self, stored: &Tensor) -> Result<Tensor> {
        let mut planes = Tensor::f_empty(stored.size(), tch::kind::FLOAT_CPU)?;
        planes.f_copy_(stored)?;
        Ok(planes.f_div_scalar_(self.full_scale())?)
    }
}

/// The type of an array's whole numbers: NumPy's letter for it, and its bytes.
#[derive(Debug, Clone, Copy)]
pub struct Integers(pub char, pub usize);

/// tch has no u16, so such samples arrive as i16.
pub(super) fn unsigned(samples: &Tensor) -> Result<Tensor> {
    Ok(samples.f_to_kind(Kind::Int)?.f_bitwise_and_(0xffff)?)
}
