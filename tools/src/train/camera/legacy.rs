//! The scenes and cameras of the first sensor network. They are here only so that its saved runs resume
//! on the data that they began with, so nothing here may change what it draws.

use super::fields::drawn;
use super::gaps::{self, without};
use super::optics;
use super::shot::{Shot, Units, doubt, farness, random_ratio};
use crate::train::random::Random;
use crate::train::scenes::Style;
use tch::Tensor;
use tch_guided_filter::Result;
use tch_guided_filter::internal::{area, extent};

pub fn style(random: &mut Random) -> Style {
    let is_flat = random.chance(0.14);
    let is_plain = random.chance(if is_flat { 0.5 } else { 0.03 });
    let zoom = if random.chance(if is_flat { 0.7 } else { 0.3 }) { random.scale(1.2, 3.0) } else { 1.0 };
    let looseness = if random.chance(0.6) { random.uniform(0.0, 1.0) } else { 0.0 };
    Style { zoom, looseness, is_flat, is_plain, ..Style::default() }
}

/// As [`Shot::take`].
pub fn shot(photo: &Tensor, truth: &Tensor, filled: &Tensor, random: &mut Random) -> Result<Shot> {
    let (full, sparse, flawless) = (extent(filled), random.chance(0.15), random.chance(0.25));
    let ratio = if sparse || random.chance(0.12) { 1.0 } else { random_ratio(random) };
    let size = full.map(|len| (len as f32 / ratio).round().max(2.0) as i64);
    let units = Units::new(filled, random.chance(0.5).then(|| random.scale(0.3, 5.0)))?;

    let exact = flawless || (sparse && random.chance(0.4));
    let nearness = if exact { filled.shallow_clone() } else { optics::displace(filled, ratio, random)? };
    let mut depth = units.of(&nearness)?;
    if !exact && !sparse && random.chance(0.45) {
        depth = optics::soften(&depth, ratio, random)?;
    }
    depth = optics::sample(&depth, size, random)?;
    let nearness = area(&nearness, size)?;
    if !exact {
        depth = optics::perturb(depth, &farness(&nearness)?, random)?;
    }

    let mut weights = depth.f_ones_like()?;
    if !exact && random.chance(0.1) {
        (depth, weights) = doubt(&depth, &nearness, random)?;
    }
    let missing = if sparse {
        Some(sparse_gaps(size, random)?)
    } else {
        let likely = if ratio < 2.0 { 0.75 } else { 0.15 };
        random.chance(likely).then(|| gaps::holes(&nearness, photo, ratio, random)).transpose()?
    };
    if let Some(missing) = missing {
        weights = without(weights, &missing)?;
    }
    Shot::new(photo, &depth, &weights, units.of(truth)?, random)
}

/// All but scattered points, or all but a scanner's lines.
fn sparse_gaps(size: [i64; 2], random: &mut Random) -> Result<Tensor> {
    if random.chance(0.7) {
        return gaps::scattered(size, random.scale(0.004, 0.15), random);
    }
    let (spacing, share, phase) =
        (random.scale(4.0, 24.0), random.scale(0.15, 1.0), random.uniform(0.0, 24.0));
    let angle =
        if random.chance(0.7) { random.normal() * 0.08 } else { random.uniform(0.0, std::f32::consts::PI) };
    let ((sin, cos), mut pixels) = (angle.sin_cos(), 0..);
    let known = drawn(size, || {
        let index = pixels.next().unwrap_or(0);
        let across = cos * (index / size[1]) as f32 + sin * (index % size[1]) as f32;
        f32::from((across + phase).rem_euclid(spacing) < 1.0 && random.chance(share))
    })?;
    Ok(known.f_eq(0)?)
}
