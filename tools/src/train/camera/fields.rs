//! Random and blurred planes, which the flaws are made of.

use crate::train::random::Random;
use tch::Tensor;
use tch_guided_filter::Result;
use tch_guided_filter::internal::{bicubic, extent};

/// A `[1, 1, H, W]` plane whose pixels are drawn one by one.
pub fn drawn([height, width]: [i64; 2], mut draw: impl FnMut() -> f32) -> Result<Tensor> {
    let values: Vec<_> = (0..height * width).map(|_| draw()).collect();
    Ok(Tensor::f_from_slice(&values)?.f_view([1, 1, height, width])?)
}

/// Noise of about unit size, whose bumps are `grain` pixels wide.
pub fn noise(random: &mut Random, size: [i64; 2], grain: f32) -> Result<Tensor> {
    let coarse = size.map(|len| (len as f32 / grain.max(1.0)).ceil().max(2.0) as i64);
    bicubic(&drawn(coarse, || random.normal())?, size)
}

/// A Gaussian blur that repeats the border.
pub fn blur(image: &Tensor, sigma: f32) -> Result<Tensor> {
    let matrix = |len: i64| -> Result<Tensor> {
        let reach = (3.0 * sigma).ceil() as i64;
        let bell: Vec<_> =
            (-reach..=reach).map(|offset| (-0.5 * (offset as f32 / sigma).powi(2)).exp()).collect();
        let (total, mut weights) = (bell.iter().sum::<f32>(), vec![0f32; (len * len) as usize]);
        for row in 0..len {
            for (offset, weight) in (-reach..).zip(&bell) {
                weights[(row * len + (row + offset).clamp(0, len - 1)) as usize] += weight / total;
            }
        }
        Ok(Tensor::f_from_slice(&weights)?.f_view([len, len])?.f_to_device(image.device())?)
    };
    let [height, width] = extent(image);
    Ok(matrix(height)?.f_matmul(image)?.f_matmul(&matrix(width)?.f_transpose(0, 1)?)?)
}
