//! A soft threshold.

use crate::Result;
use tch::Tensor;

/// 0 up to `from`, and 1 from `to` on.
pub fn ramp(values: &Tensor, [from, to]: [f64; 2]) -> Result<Tensor> {
    Ok(values.f_sub_scalar(from)?.f_div_scalar(to - from)?.f_clamp(0, 1)?)
}
