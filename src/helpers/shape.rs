//! Sizes, and the views that follow from them.

use crate::{Result, bridge};
use tch::Tensor;

/// The height and width of an `[N, C, H, W]` tensor.
pub fn extent(image: &Tensor) -> [i64; 2] {
    let size = image.size();
    [size[2], size[3]]
}

/// The dimensions after the channels: rows and columns, with frames before them in a video.
pub fn pixel_dims(image: &Tensor) -> Vec<i64> {
    (2..image.dim() as i64).collect()
}

/// A view with every dimension cut to one element, except `keep`.
pub fn corner(like: &Tensor, keep: Option<i64>) -> Result<Tensor> {
    (0..like.dim() as i64)
        .filter(|&dim| Some(dim) != keep)
        .try_fold(like.f_detach()?, |view, dim| Ok(view.f_narrow(dim, 0, 1)?))
}

/// The part of an image that has this top left corner and this size.
pub fn crop(image: &Tensor, [top, left]: [i64; 2], [height, width]: [i64; 2]) -> Result<Tensor> {
    Ok(image.f_narrow(2, top, height)?.f_narrow(3, left, width)?)
}

/// A vector as a column if `dim` is 2, and else as a row, so that it broadcasts against an image.
pub fn along(vector: &Tensor, dim: i64) -> Result<Tensor> {
    Ok(vector.f_view(if dim == 2 { [-1, 1] } else { [1, -1] })?)
}

/// The sum over the channels of `a·b`.
pub fn dot(a: &Tensor, b: &Tensor) -> Result<Tensor> {
    Ok(a.f_mul(b)?.f_sum_dim_intlist(1, true, None)?)
}

/// Repeats a batch of one as a view. Broadcasting keeps the batch size out of a trace.
pub fn to_batch_of(image: &Tensor, batch: &Tensor) -> Result<Tensor> {
    if bridge::is_same(image, batch) || (image.size()[0] == batch.size()[0] && !bridge::is_tracing()) {
        return Ok(image.shallow_clone());
    }
    Ok(Tensor::f_broadcast_tensors(&[image, &corner(batch, Some(0))?])?.remove(0))
}

/// `cat` along the channels, without copying a lone part.
pub fn join(mut parts: Vec<Tensor>) -> Result<Tensor> {
    Ok(if parts.len() == 1 { parts.remove(0) } else { Tensor::f_cat(&parts, 1)? })
}

/// Sums `map` to `size`, one dimension at a time: how libtorch rounds a sum of everything at once
/// depends on the thread count.
pub fn sum_to(map: Tensor, size: &[i64]) -> Result<Tensor> {
    let full = map.size();
    let mut dims = (0..size.len()).rev().filter(|&dim| size[dim] != full[dim]);
    dims.try_fold(map, |map, dim| Ok(map.f_sum_dim_intlist(dim as i64, true, None)?))
}

/// Converts a guide and an input, which stay one tensor if they were one.
pub fn convert_pair(
    guide: &Tensor,
    input: &Tensor,
    convert: impl Fn(&Tensor) -> Result<Tensor>,
) -> Result<(Tensor, Tensor)> {
    let converted = convert(guide)?;
    let input = if bridge::is_same(guide, input) { converted.shallow_clone() } else { convert(input)? };
    Ok((converted, input))
}

/// How many times longer the sides of `large` are than those of `small`, on average.
pub fn size_ratio(large: [i64; 2], small: [i64; 2]) -> f64 {
    ((large[0] * large[1]) as f64 / (small[0] * small[1]) as f64).sqrt()
}
