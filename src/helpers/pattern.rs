//! Test images for the checks that run on a user's device.

use crate::Result;
use tch::Tensor;

/// Fixed values in [-1, 1] that look random, as f64 on the CPU. libtorch's generator is left alone.
pub fn noise(size: [i64; 4], seed: f64) -> Result<Tensor> {
    let index = Tensor::f_arange(size.iter().product::<i64>(), tch::kind::DOUBLE_CPU)?;
    Ok(index.f_square()?.f_mul_scalar(seed)?.f_sin()?.f_view(size)?)
}
