//! Finding the parts of a network that have stopped learning.

use super::data::Batch;
use super::loss::predict;
use crate::networks::Model;
use tch::Tensor;
use tch_guided_filter::Result;

/// A block is dead if the output changes by less than this share of its error without it.
const LEAST_EFFECT: f64 = 0.01;

/// How many residual blocks of `model` do next to nothing on `batch`.
pub fn dead_blocks(model: &Model, batch: &Batch) -> Result<usize> {
    let _guard = tch::no_grad_guard();
    let output = predict(model, batch, false)?;
    let distance =
        |other: &Tensor| output.f_sub(other)?.f_nan_to_num(0.0, None, None)?.f_norm()?.f_double_value(&[]);
    let (least, mut dead) = (LEAST_EFFECT * distance(&batch.target)?, 0);
    for (name, mut weight) in model.tensors() {
        // The last convolution of a block.
        if let [.., "blocks" | "encoder" | "decoder", _, "1", "weight"] =
            name.split('.').collect::<Vec<_>>()[..]
        {
            let kept = weight.f_add_scalar(0)?;
            let _ = weight.f_zero_()?;
            let without = predict(model, batch, false);
            weight.f_copy_(&kept)?;
            dead += usize::from(distance(&without?)? < least);
        }
    }
    Ok(dead)
}
