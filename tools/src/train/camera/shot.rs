//! One training sample, from a scene and a random camera.

use super::fields::{blur, noise};
use super::gaps::{self, without};
use super::{optics, scanner};
use crate::networks::sensor::measurement::lay_out;
use crate::train::random::Random;
use tch::Tensor;
use tch_guided_filter::Result;
use tch_guided_filter::internal::{area, extent, weights_of};

/// What the network is given, and what it should return.
pub struct Shot {
    pub photo: Tensor,
    /// The measurement, laid out on the photograph's pixels.
    pub planes: Tensor,
    pub target: Tensor,
}

impl Shot {
    /// `truth` is a `[1, 1, H, W]` map of about unit range with NaN where it is unknown, and `filled`
    /// is the same without the NaN. Larger values are taken to be nearer.
    pub fn take(photo: &Tensor, truth: &Tensor, filled: &Tensor, random: &mut Random) -> Result<Self> {
        // The shares are of scanners, of scattered points, and of dense maps.
        let kind = random.uniform(0.0, 1.0);
        let (is_scanner, is_scattered) = (kind < 0.08, (0.08..0.2).contains(&kind));
        // A scanner sees far, so its distances differ by large factors.
        let horizon = if is_scanner {
            Some(random.scale(0.03, 0.5))
        } else {
            random.chance(0.5).then(|| random.scale(0.2, 5.0))
        };
        let units = Units::new(filled, horizon)?;
        let (depth, weights) = if is_scanner {
            let (nearness, weights) = scanner::scan(filled, photo, random)?;
            (units.of(&nearness)?, weights)
        } else {
            let ratio = if is_scattered || random.chance(0.09) { 1.0 } else { usual_ratio(random) };
            measure(filled, photo, &units, ratio, is_scattered, random)?
        };
        Self::new(photo, &depth, &weights, units.of(truth)?, random)
    }

    pub(super) fn new(
        photo: &Tensor,
        depth: &Tensor,
        weights: &Tensor,
        target: Tensor,
        random: &mut Random,
    ) -> Result<Self> {
        let planes = lay_out(depth, &weights_of(depth, Some(weights))?, extent(photo))?;
        Ok(Self { planes, photo: spoil(photo, random)?, target })
    }
}

/// The depth and the weights that a camera gives. Each flaw is drawn on its own.
fn measure(
    nearness: &Tensor,
    photo: &Tensor,
    units: &Units,
    ratio: f32,
    is_scattered: bool,
    random: &mut Random,
) -> Result<(Tensor, Tensor)> {
    let size = extent(nearness).map(|len| (len as f32 / ratio).round().max(2.0) as i64);
    // A dense map of full size would have nothing to teach without flaws.
    let is_stereo = ratio < 2.0 && !is_scattered;
    let mut nearness = nearness.shallow_clone();
    if random.chance(if is_stereo { 0.7 } else { 0.5 }) {
        nearness = optics::displace(&nearness, ratio, random)?;
    }
    let mut depth = units.of(&nearness)?;
    if !is_scattered && random.chance(0.2) {
        depth = optics::soften(&depth, ratio, random)?;
    }
    depth = optics::sample(&depth, size, random)?;
    let nearness = area(&nearness, size)?;
    if random.chance(if ratio < 5.0 && !is_scattered { 0.9 } else { 0.4 }) {
        depth = optics::perturb(depth, &farness(&nearness)?, random)?;
    }
    let mut weights = depth.f_ones_like()?;
    if random.chance(0.05) {
        (depth, weights) = doubt(&depth, &nearness, random)?;
    }
    if is_scattered {
        weights = without(weights, &gaps::scattered(size, random.scale(0.005, 0.1), random)?)?;
    } else if random.chance(if is_stereo { 0.75 } else { 0.12 }) {
        weights = without(weights, &gaps::holes(&nearness, photo, ratio, random)?)?;
    }
    Ok((depth, weights))
}

/// Ratios of 4 and 8 are by far the commonest.
fn usual_ratio(random: &mut Random) -> f32 {
    match random.below(100) {
        0..42 => 8.0,
        42..62 => 4.0,
        _ => random_ratio(random),
    }
}

/// From 1 to 16, and most often near 8, as in phones.
pub(super) fn random_ratio(random: &mut Random) -> f32 {
    let (share, mode, top) = (random.uniform(0.0, 1.0), 3.0, 4.0);
    let octaves = if share < mode / top {
        (share * top * mode).sqrt()
    } else {
        top - ((1.0 - share) * top * (top - mode)).sqrt()
    };
    octaves.exp2()
}

/// Whether a camera reports disparity, or distance, which is its reciprocal.
pub(super) struct Units {
    farthest: Tensor,
    /// For distance: the disparity of the farthest point.
    horizon: Option<f64>,
}

impl Units {
    pub(super) fn new(nearness: &Tensor, horizon: Option<f32>) -> Result<Self> {
        Ok(Self { farthest: nearness.f_min()?, horizon: horizon.map(f64::from) })
    }

    pub(super) fn of(&self, nearness: &Tensor) -> Result<Tensor> {
        let disparity = nearness.f_sub(&self.farthest)?;
        let Some(horizon) = self.horizon else { return Ok(disparity) };
        // Shifted and scaled so that disparities from 0 to 0.5 keep their range.
        let distance = disparity.f_add_scalar(horizon)?.f_reciprocal()?;
        Ok(distance.f_mul_scalar(horizon * (horizon + 0.5))?.f_sub_scalar(horizon)?)
    }
}

/// 0 at the nearest sample, and 1 at the farthest.
pub(super) fn farness(nearness: &Tensor) -> Result<Tensor> {
    let behind = nearness.f_max()?.f_sub(nearness)?;
    Ok(behind.f_div(&behind.f_max()?.f_clamp_min(1e-6)?)?)
}

/// A confidence map that is low on edges or in patches, and depth that is worse there.
pub(super) fn doubt(depth: &Tensor, nearness: &Tensor, random: &mut Random) -> Result<(Tensor, Tensor)> {
    let (size, grain) = (extent(depth), random.scale(1.0, 6.0));
    let doubtful = if random.chance(0.4) {
        gaps::steps(nearness, 1)?.f_gt(f64::from(random.scale(0.03, 0.2)))?
    } else {
        noise(random, size, grain)?.f_gt(f64::from(random.uniform(0.3, 1.5)))?
    };
    let confidence = f64::from(random.scale(0.03, 0.7));
    let error =
        noise(random, size, grain)?.f_mul_scalar(f64::from(random.scale(0.002, 0.02)) / confidence)?;
    Ok((
        depth.f_add(&error)?.f_where_self(&doubtful, depth)?,
        depth.f_ones_like()?.f_masked_fill(&doubtful, confidence)?,
    ))
}

/// Some photographs are out of focus, grey, dark or blank.
fn spoil(photo: &Tensor, random: &mut Random) -> Result<Tensor> {
    let photo = if random.chance(0.2) { blur(photo, random.scale(0.5, 2.0))? } else { photo.shallow_clone() };
    Ok(match random.below(100) {
        0..5 => photo.f_mean_dim(1, true, None)?.f_expand_as(&photo)?,
        5..10 => photo.f_mul_scalar(f64::from(random.uniform(0.15, 0.5)))?,
        10..12 => photo.f_mean(None)?.f_expand_as(&photo)?,
        _ => photo,
    })
}
