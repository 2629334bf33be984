//! Other inputs than the examples, on which a trace is checked.

use crate::tensors;
use tch::{Kind, Tensor};
use tch_guided_filter::Result;

/// Two runs of the same ops agree to this share of the output's largest value.
const TOLERANCE: f64 = 1e-3;

/// The largest first size of `inputs`, or 0.
pub fn batch_of(inputs: &[Tensor]) -> i64 {
    inputs.iter().filter_map(|input| input.size().first().copied()).max().unwrap_or(0)
}

/// `inputs` with twice the batch. One that a batch shares stays as it is.
pub fn with_twice_the_batch(inputs: &[Tensor]) -> Result<Vec<Tensor>> {
    let batch = batch_of(inputs);
    inputs.iter().map(|input| doubled(input, (input.size().first() == Some(&batch)).then_some(0))).collect()
}

/// `inputs` with twice the width, where they have one.
pub fn with_twice_the_width(inputs: &[Tensor]) -> Result<Vec<Tensor>> {
    inputs.iter().map(|input| doubled(input, (input.dim() > 3).then_some(-1))).collect()
}

/// The new half has other values, so that a mix-up of the halves shows. They are valid if the old ones are.
fn doubled(input: &Tensor, dim: Option<i64>) -> Result<Tensor> {
    let Some(dim) = dim else { return Ok(input.f_detach_copy()?) };
    if !input.is_floating_point() {
        return Ok(Tensor::f_cat(&[input; 2], dim)?);
    }
    let count = Tensor::f_arange(input.numel() as i64, (Kind::Float, input.device()))?;
    let pattern = count.f_mul_scalar(0.618)?.f_frac()?.f_reshape_as(input)?.f_to_kind(input.kind())?;
    Ok(Tensor::f_cat(&[input.f_detach()?, input.f_detach()?.f_lerp(&pattern, 0.5)?], dim)?)
}

pub fn agree(traced: &Tensor, expected: &Tensor) -> Result<bool> {
    tensors::agree(traced, expected, TOLERANCE)
}
