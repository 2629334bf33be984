//! What a depth camera makes of a scene.

use super::Options;
use super::camera::fields::drawn;
use super::random::Random;
use tch::Tensor;
use tch_guided_filter::internal::{bicubic, bilinear, extent};
use tch_guided_filter::{Alignment, Result};

/// The way of shrinking is drawn from this many lots.
const LOTS: usize = 25;
/// The share of samples with noise, and the least and most of its σ.
const NOISY_SHARE: f32 = 0.2;
const NOISE: (f32, f32) = (0.001, 0.02);

/// Shrinks one `[1, 1, H, W]` depth map of about unit range. Some come out aliased, as from a sensor
/// that averages or samples, and some noisy, so that the network learns to tell.
pub fn degrade(depth: &Tensor, options: &Options, random: &mut Random) -> Result<Tensor> {
    let size = extent(depth).map(|len| len / options.scale() as i64);
    let low = match random.below(LOTS) {
        lot if lot as f64 >= (options.aliased_share * LOTS as f64).round() => bicubic(depth, size)?,
        lot if lot == 0 || lot % 2 == 1 => depth.f_adaptive_avg_pool2d(size)?,
        _ => bilinear(depth, size, Alignment::HalfPixel)?,
    };
    if !random.chance(NOISY_SHARE) {
        return Ok(low);
    }
    let sigma = random.scale(NOISE.0, NOISE.1);
    Ok(low.f_add(&drawn(size, || random.normal() * sigma)?)?)
}
