//! The samples that a camera does not give. Each function returns a mask of them.

use super::fields::{drawn, noise};
use crate::train::random::Random;
use tch::{Tensor, kind::FLOAT_CPU};
use tch_guided_filter::Result;
use tch_guided_filter::internal::{along, area, extent, highest, lowest};

/// All but a random `share` of the samples.
pub fn scattered(size: [i64; 2], share: f32, random: &mut Random) -> Result<Tensor> {
    Ok(drawn(size, || random.uniform(0.0, 1.0))?.f_gt(f64::from(share))?)
}

/// One or two kinds of hole in a dense map of `nearness`, whose samples are `ratio` pixels apart.
pub fn holes(nearness: &Tensor, photo: &Tensor, ratio: f32, random: &mut Random) -> Result<Tensor> {
    let size = extent(nearness);
    let kind = |random: &mut Random| -> Result<Tensor> {
        Ok(match random.below(10) {
            0..3 => shadows(nearness, random.scale(10.0, 120.0) / ratio, random)?,
            3..5 => {
                let grain = random.scale(6.0, 60.0) / ratio;
                noise(random, size, grain)?.f_gt(f64::from(random.uniform(0.3, 1.3)))?
            }
            5..7 => rectangles(size, 48.0 / ratio, random)?,
            // Drivers drop the samples that straddle an edge.
            7 => steps(nearness, if ratio < 2.0 { 1 + random.below(4) as i64 } else { 1 })?
                .f_gt(f64::from(random.scale(0.05, 0.3)))?,
            // Dark surfaces return too little light.
            8 => {
                let brightness = area(&photo.f_mean_dim(1, true, None)?, size)?;
                brightness.f_lt_tensor(
                    &brightness.f_mean(None)?.f_mul_scalar(f64::from(random.uniform(0.4, 0.8)))?,
                )?
            }
            _ => noise(random, size, 1.0)?.f_gt(f64::from(random.uniform(0.0, 2.0)))?,
        })
    };
    let first = kind(random)?;
    if random.chance(0.4) { Ok(first.f_logical_or(&kind(random)?)?) } else { Ok(first) }
}

/// The height of the edges within `radius`.
pub fn steps(nearness: &Tensor, radius: i64) -> Result<Tensor> {
    Ok(highest(nearness, radius)?.f_sub(&lowest(nearness, radius)?)?)
}

/// What a second lens or a projector cannot see, when a unit of nearness shifts by `baseline` samples.
fn shadows(nearness: &Tensor, baseline: f32, random: &mut Random) -> Result<Tensor> {
    let dim = if random.chance(0.8) { 3 } else { 2 };
    let flips = if random.chance(0.5) { vec![dim] } else { Vec::new() };
    let len = nearness.size()[dim as usize];
    let places = along(&Tensor::f_arange(len, FLOAT_CPU)?, dim)?;
    let seen_at = nearness.f_flip(&flips)?.f_mul_scalar(f64::from(baseline))?.f_add(&places)?;
    Ok(seen_at.f_cummax(dim)?.0.f_gt_tensor(&seen_at)?.f_flip(&flips)?)
}

/// A few boxes, with sides of up to `largest` samples.
fn rectangles(size: [i64; 2], largest: f32, random: &mut Random) -> Result<Tensor> {
    let mask = Tensor::f_zeros([1, 1, size[0], size[1]], FLOAT_CPU)?;
    for _ in 0..1 + random.below(5) {
        let mut part = mask.shallow_clone();
        for (dim, len) in (2..).zip(size) {
            let side = (random.uniform(0.1, 1.0) * largest).ceil().min(len as f32) as i64;
            part = part.f_narrow(dim, random.below((len - side + 1) as usize) as i64, side)?;
        }
        let _ = part.f_fill_(1)?;
    }
    Ok(mask.f_gt(0)?)
}

/// Sets the weights of the `missing` samples to 0, unless that would leave none.
pub fn without(weights: Tensor, missing: &Tensor) -> Result<Tensor> {
    let left = weights.f_masked_fill(missing, 0)?;
    Ok(if left.f_max()?.f_double_value(&[])? > 0.0 { left } else { weights })
}
