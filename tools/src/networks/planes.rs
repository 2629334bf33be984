//! The networks' ops whose CPU kernels in libtorch are slow, each also written in ops that it vectorises.
//!
//! The second form is two to four times faster, and differs only in rounding.

use tch::Tensor;
use tch_guided_filter::Result;
use tch_guided_filter::internal::{double, extent, is_cpu_inference};

/// The image at half its size, with the pixels of each 2×2 block as four channels.
pub fn to_blocks(image: &Tensor) -> Result<Tensor> {
    if !is_cpu_inference(image) {
        return Ok(image.f_pixel_unshuffle(2)?);
    }
    let split = image.f_unflatten(3, [-1, 2])?.f_unflatten(2, [-1, 2])?;
    Ok(split.f_permute([0, 1, 3, 5, 2, 4])?.f_contiguous()?.f_flatten(1, 3)?)
}

/// [`to_blocks`] of the bilinear enlargement by 2.
pub fn doubled_blocks(image: &Tensor) -> Result<Tensor> {
    if !is_cpu_inference(image) {
        return to_blocks(&double(image)?);
    }
    // Each new pixel lies a quarter of the way to a neighbour.
    let split = |padded: &Tensor, dim: i64, len: i64| {
        let sides = Tensor::f_stack(&[padded.f_narrow(dim, 0, len)?, padded.f_narrow(dim, 2, len)?], 2)?;
        padded.f_narrow(dim, 1, len)?.f_unsqueeze(2)?.f_lerp(&sides, 0.25)?.f_flatten(1, 2)
    };
    let [height, width] = extent(image);
    Ok(split(&split(&image.f_replication_pad2d([1; 4])?, 2, height)?, 3, width)?)
}

/// Features whose channels are innermost, as planes.
pub fn to_planes(features: &Tensor) -> Result<Tensor> {
    if !is_cpu_inference(features) {
        return Ok(features.f_contiguous()?);
    }
    // Only a matrix is transposed in blocks.
    let (pixels, [height, width]) = (features.f_permute([0, 2, 3, 1])?.f_flatten(0, 2)?, extent(features));
    Ok(pixels.f_transpose(0, 1)?.f_contiguous()?.f_unflatten(1, [-1, height, width])?.f_transpose(0, 1)?)
}

/// Gives the channels of each pixel a mean of 0 and a variance of about 1.
pub fn normalise(features: &Tensor) -> Result<Tensor> {
    const EPS: f64 = 1e-2;
    let (pixels, channels) = (features.f_permute([0, 2, 3, 1])?, features.size()[1]);
    let pixels = if is_cpu_inference(features) {
        let mut centred = pixels.f_sub(&pixels.f_mean_dim(3, true, None)?)?;
        let variance = centred.f_norm_scalaropt_dim(2, 3, true)?.f_square_()?.f_div_scalar_(channels)?;
        centred.f_mul_(&variance.f_add_scalar(EPS)?.f_rsqrt_()?)?
    } else {
        pixels.f_layer_norm::<Tensor>([channels], None, None, EPS, false)?
    };
    Ok(pixels.f_permute([0, 3, 1, 2])?)
}

#[cfg(test)]
mod tests {
    use super::*;
    use tch_guided_filter::internal::channels_last;
    use tch_guided_filter::internal::halve;

    #[test]
    fn the_second_forms_give_what_libtorch_does() {
        let ops: [fn(&Tensor) -> Result<Tensor>; 6] = [
            halve,
            |image| halve(&image.slice(2, 1, None, 1).slice(3, 1, None, 1).repeat([1, 1, 3, 3])),
            to_blocks,
            doubled_blocks,
            to_planes,
            normalise,
        ];
        for size in [[1, 1, 2, 2], [2, 3, 6, 10], [3, 32, 14, 4]] {
            let values = Tensor::arange(size.iter().product::<i64>(), tch::kind::DOUBLE_CPU).square().sin();
            let planes = values.view(size) - 7.0;
            for image in [channels_last(&planes).unwrap(), planes] {
                for (index, op) in ops.iter().enumerate() {
                    let (one, second) = (op(&image).unwrap(), tch::no_grad(|| op(&image)).unwrap());
                    assert!(
                        one.size() == second.size() && one.allclose(&second, 0.0, 1e-13, false),
                        "{index}"
                    );
                }
            }
        }
    }
}
