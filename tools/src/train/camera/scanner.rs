//! A laser scanner, as on a car: lines of exact points, seen from beside the camera.

use super::fields::{drawn, noise};
use super::gaps::{self, without};
use super::optics::warp;
use crate::train::random::Random;
use tch::Tensor;
use tch_guided_filter::Result;
use tch_guided_filter::internal::extent;

/// The nearness that the scanner reports for each pixel, and the weights, which are 1 where it has a point.
pub fn scan(nearness: &Tensor, photo: &Tensor, random: &mut Random) -> Result<(Tensor, Tensor)> {
    let size = extent(nearness);
    let mut weights = without(nearness.f_ones_like()?, &lines(size, random)?.f_eq(0)?)?;
    if random.chance(0.5) {
        weights = without(weights, &gaps::holes(nearness, photo, 1.0, random)?)?;
    }
    let mut seen = nearness.shallow_clone();
    if random.chance(0.7) {
        // The scanner sees behind near objects, and those points land among the objects' own.
        let (reach, (sin, cos)) =
            (random.scale(2.0, 12.0), random.uniform(0.0, std::f32::consts::TAU).sin_cos());
        let offsets = |part: f32| nearness.f_full_like(f64::from(reach * part));
        let behind = warp(nearness, [offsets(cos)?, offsets(sin)?])?;
        let is_hidden = nearness.f_sub(&behind)?.f_gt(f64::from(0.006 * reach + 0.01))?;
        let lands = gaps::scattered(size, random.uniform(0.3, 0.8), random)?;
        seen = behind.f_where_self(&is_hidden.f_logical_and(&lands)?, nearness)?;
    }
    let jitter = noise(random, size, 1.0)?.f_mul_scalar(f64::from(random.scale(5e-5, 1.5e-3)))?;
    Ok((seen.f_add(&jitter)?.f_maximum(&nearness.f_min()?)?, weights))
}

/// 1 on the points of slightly bent lines.
fn lines(size: [i64; 2], random: &mut Random) -> Result<Tensor> {
    let spacing = if random.chance(0.75) { random.scale(3.5, 9.0) } else { random.scale(9.0, 24.0) };
    let (step, phase, bend) = (random.scale(1.0, 5.0), random.uniform(0.0, 24.0), random.normal() * 2e-4);
    let angle =
        if random.chance(0.9) { random.normal() * 0.06 } else { random.uniform(0.0, std::f32::consts::PI) };
    let ((sin, cos), mut pixels) = (angle.sin_cos(), 0..);
    drawn(size, || {
        let index = pixels.next().unwrap_or(0);
        let [y, x] = [index / size[1], index % size[1]].map(|at| at as f32);
        let along = cos * x - sin * y;
        let across = cos * y + sin * x + bend * along * along + phase;
        let start = 7.3 * (across / spacing).floor();
        f32::from(across.rem_euclid(spacing) < 1.0 && (along + start).rem_euclid(step) < 1.0)
    })
}
