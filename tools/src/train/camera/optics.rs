//! Where a camera puts edges, and how it samples them.

use super::fields::{blur, noise};
use crate::train::random::Random;
use tch::{Tensor, kind::FLOAT_CPU};
use tch_guided_filter::Result;
use tch_guided_filter::internal::{area, bicubic, extent, highest, lowest, nearest};

/// The widest blur, in output pixels.
const WIDEST_BLUR: f32 = 12.0;

/// Cameras with a smaller ratio than this may be stereo pairs.
const STEREO_RATIO: f32 = 3.0;

/// Moves the edges of `nearness` off those of the photograph.
pub fn displace(nearness: &Tensor, ratio: f32, random: &mut Random) -> Result<Tensor> {
    let is_stereo = ratio < STEREO_RATIO;
    // Block matching and flood lights fatten near objects. A few cameras thin them.
    let swollen = match random.below(100) {
        0..18 if is_stereo => highest(nearness, 1 + random.below(3) as i64)?,
        18..22 if is_stereo => lowest(nearness, 1)?,
        0..6 => highest(nearness, 2 + random.below((ratio / 3.0) as usize) as i64)?,
        _ => nearness.shallow_clone(),
    };
    if !random.chance(0.4) {
        return Ok(swollen);
    }
    let size = extent(nearness);
    // A wrong calibration shifts everything, parallax shifts what is near, and stereo frays edges.
    // Less than a pixel or so cannot be told from the scene's own looseness.
    let fraying = if is_stereo && random.chance(0.5) { random.scale(0.8, 2.5) } else { 0.0 };
    let distance =
        if fraying > 0.0 && random.chance(0.5) { 0.0 } else { random.uniform(1.5, 4.0 + ratio / 3.0) };
    let (sin, cos) = random.uniform(0.0, std::f32::consts::TAU).sin_cos();
    let parallax = if random.chance(0.25) { random.scale(2.0, 10.0) } else { 0.0 };
    let (grain, height) = (random.scale(3.0, 40.0), highest(&swollen, 2)?.f_sub(&swollen.f_mean(None)?)?);
    let mut offsets = |direction: f32| -> Result<Tensor> {
        let frayed = noise(random, size, grain)?.f_mul_scalar(f64::from(fraying))?;
        let moved = frayed.f_add(&height.f_mul_scalar(f64::from(parallax * random.normal()))?)?;
        Ok(moved.f_add_scalar(f64::from(distance * direction))?)
    };
    warp(&swollen, [offsets(cos)?, offsets(sin)?])
}

/// Gives each pixel the value of the one that lies `offsets` across and down from it.
pub fn warp(image: &Tensor, offsets: [Tensor; 2]) -> Result<Tensor> {
    let [height, width] = extent(image);
    let coordinate = |offsets: &Tensor, len: i64, shape: [i64; 2]| {
        let moved = offsets.f_add(&Tensor::f_arange(len, FLOAT_CPU)?.f_add_scalar(0.5)?.f_view(shape)?)?;
        moved.f_mul_scalar(2.0 / len as f64)?.f_sub_scalar(1)?.f_squeeze_dim(1)
    };
    let grid = Tensor::f_stack(
        &[coordinate(&offsets[0], width, [1, -1])?, coordinate(&offsets[1], height, [-1, 1])?],
        3,
    )?;
    let (nearest, repeat_border) = (1, 1);
    Ok(image.f_grid_sampler(&grid, nearest, repeat_border, false)?)
}

/// The blur of a cheap lens, or of a camera's own smoothing.
pub fn soften(depth: &Tensor, ratio: f32, random: &mut Random) -> Result<Tensor> {
    blur(depth, (ratio.max(2.0) * random.uniform(0.2, 1.5)).min(WIDEST_BLUR))
}

/// Shrinks `depth` by taking single pixels, by averaging, or with antialiasing.
pub fn sample(depth: &Tensor, size: [i64; 2], random: &mut Random) -> Result<Tensor> {
    Ok(match random.below(100) {
        0..31 => nearest(depth, size)?,
        // Many libraries take the first pixel of each cell, not the middle one.
        31..35 => depth.f_upsample_nearest2d(size, None, None)?,
        35..55 => area(depth, size)?,
        _ => bicubic(depth, size)?,
    })
}

/// Noise that grows with distance, and the steps of a coarse scale. `farness` is in [0, 1].
pub fn perturb(mut depth: Tensor, farness: &Tensor, random: &mut Random) -> Result<Tensor> {
    if random.chance(0.5) {
        let (sigma, growth) =
            (random.scale(0.001, 0.03), if random.chance(0.5) { random.uniform(0.0, 0.9) } else { 0.0 });
        let grain = if random.chance(0.3) { random.scale(1.5, 5.0) } else { 1.0 };
        let strength =
            farness.f_square()?.f_mul_scalar(f64::from(growth))?.f_add_scalar(f64::from(1.0 - growth))?;
        depth = depth
            .f_addcmul(&noise(random, extent(&depth), grain)?, &strength.f_mul_scalar(f64::from(sigma))?)?;
    }
    if random.chance(0.2) {
        let step = f64::from(random.scale(0.001, 0.02));
        depth = depth.f_div_scalar(step)?.f_round()?.f_mul_scalar(step)?;
    }
    Ok(depth)
}
