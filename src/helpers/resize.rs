//! Resizing images.

use super::cast::{Cast, at_least_single};
use super::shape::extent;
use super::taps;
use crate::bridge::{grad_enabled, is_cpu_inference, is_deterministic};
use crate::{Alignment, Result};
use tch::{Device, Tensor};

/// The most that libtorch's antialiased kernel for CUDA is asked to shrink by. It keeps its weights
/// in shared memory, which runs out at a ratio of 47 in f32 and 23 in f64.
const CUDA_RATIO: i64 = 16;

/// Whether libtorch would refuse the backward pass of resizing this tensor. On a GPU that adds with atomics.
fn refuses_backward(tensor: &Tensor) -> bool {
    is_deterministic() && tensor.device() != Device::Cpu
}

/// The same, if there will be such a pass.
fn will_refuse(image: &Tensor) -> bool {
    refuses_backward(image) && grad_enabled() && image.requires_grad()
}

pub fn bilinear(image: &Tensor, size: [i64; 2], alignment: Alignment) -> Result<Tensor> {
    if will_refuse(image) {
        return taps::bilinear(image, size, alignment);
    }
    let resize =
        |image: &Tensor| image.f_upsample_bilinear2d(size, alignment == Alignment::Corners, None, None);
    if image.size()[1] == 3 {
        // On one CPU thread libtorch gives three channels a kernel of their own, which rounds differently.
        return Ok(resize(&image.f_flatten(0, 1)?.f_unsqueeze(1)?)?
            .f_squeeze_dim(1)?
            .f_unflatten(0, [-1, 3])?);
    }
    Ok(resize(image)?)
}

/// Antialiased bicubic resizing with half-pixel centres, as in Pillow.
pub fn bicubic(image: &Tensor, size: [i64; 2]) -> Result<Tensor> {
    if extent(image) == size {
        return Ok(image.shallow_clone());
    }
    let too_small =
        image.device() != Device::Cpu && (0..2).any(|axis| extent(image)[axis] > CUDA_RATIO * size[axis]);
    // On the CPU, libtorch gives every row of a single column the value of the first.
    if too_small || size[1] == 1 || will_refuse(image) {
        return taps::bicubic(image, size);
    }
    // The CPU has no half-precision kernel for this.
    let wide = at_least_single(image.kind());
    Ok(image.cast(wide)?.f_internal_upsample_bicubic2d_aa(size, false, None, None)?.cast(image.kind())?)
}

/// The pixel under the centre of each target pixel.
pub fn nearest(image: &Tensor, size: [i64; 2]) -> Result<Tensor> {
    Ok(image.f_internal_upsample_nearest_exact2d(size, None, None)?)
}

/// The mean of the pixels that each target pixel overlaps.
pub fn area(image: &Tensor, size: [i64; 2]) -> Result<Tensor> {
    let (full, plainly) = (extent(image), will_refuse(image));
    // On MPS libtorch takes only sizes that divide.
    if (plainly || image.device() == Device::Mps) && (0..2).any(|axis| full[axis] % size[axis] > 0) {
        return taps::area(image, size);
    }
    if plainly {
        let cell = [0, 1].map(|axis| full[axis] / size[axis]);
        return Ok(image.f_avg_pool2d(cell, cell, [0; 2], false, true, None)?);
    }
    Ok(image.f_adaptive_avg_pool2d(size)?)
}

/// The gradient of `image` from that of its [`bilinear`] resizing.
pub fn bilinear_backward(grad: &Tensor, image: &Tensor, alignment: Alignment) -> Result<Tensor> {
    if refuses_backward(grad) {
        return taps::bilinear_backward(grad, extent(image), alignment);
    }
    Ok(Tensor::f_upsample_bilinear2d_backward(
        grad,
        extent(grad),
        image.size(),
        alignment == Alignment::Corners,
        None,
        None,
    )?)
}

/// The mean of each 2×2 block.
pub fn halve(image: &Tensor) -> Result<Tensor> {
    if !is_cpu_inference(image) {
        return Ok(image.f_avg_pool2d([2; 2], [2; 2], [0; 2], false, true, None)?);
    }
    // libtorch's pooling is a scalar loop, which takes ten times as long.
    let pairs = |image: &Tensor, dim: i64| {
        let end = image.size()[dim as usize] / 2 * 2;
        image.f_slice(dim, 0, end, 2)?.f_add(&image.f_slice(dim, 1, end, 2)?)
    };
    Ok(pairs(&pairs(image, 2)?, 3)?.f_mul_scalar_(0.25)?)
}

/// Bilinear enlargement by 2.
pub fn double(image: &Tensor) -> Result<Tensor> {
    bilinear(image, extent(image).map(|len| 2 * len), Alignment::HalfPixel)
}
