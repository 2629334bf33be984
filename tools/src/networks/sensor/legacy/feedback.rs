//! What an estimate fails to explain of the measurement. Nothing here is learned.
//!
//! The estimate is sampled as a flawless camera would, and compared with what the real one gave. A
//! shift or a blur leaves a residue that follows the estimate's slopes and curvature over a wide area.
//! A guided filter finds that part, and the rest is the estimate's own error, or noise.

use super::pyramid::{Level, Relief};
use crate::networks::differences::derivatives;
use tch::Tensor;
use tch_guided_filter::{GuidedFilter, Mode, Precision, Result, box_mean};

/// The channels of [`Feedback::evidence`] and of [`Feedback::proposals`].
pub const EVIDENCE: i64 = 7;
pub const PROPOSALS: i64 = 2;
/// The radius, in output pixels, over which a camera's shift and blur are taken to be the same.
const REACH: usize = 64;
/// The eps of that fit, for slopes in multiples of the surroundings' relief.
const EPS: f64 = 3e-3;
/// The most that a flaw may explain, in multiples of the relief.
const LARGEST_FLAW: f64 = 2.0;
/// Residues are far smaller than the relief, and are magnified by this.
const GAIN: f64 = 4.0;
/// An edge takes at most this many times the residue around it.
const LARGEST_FOCUS: f64 = 4.0;
/// The slope that a flat place counts as having, in multiples of the relief.
const LEAST_SLOPE: f64 = 0.03;

pub struct Feedback {
    pub evidence: Tensor,
    /// Changes of depth that would remove the whole residue, and its unexplained part. They are made at the edges.
    pub proposals: Tensor,
}

impl Feedback {
    /// `depth` has the size of `level`.
    pub fn new(depth: &Tensor, level: &Level, relief: &Relief) -> Result<Self> {
        let (depth, radius) = (depth.f_detach()?, REACH / level.pixel);
        // Slopes are for each 8 output pixels, as the relief's are.
        let unit = 8.0 / level.pixel as f64;
        let [down, across, _] = derivatives(&depth, unit)?;
        let steepness = box_mean(&down.f_square()?.f_add(&across.f_square()?)?.f_sqrt()?, 1)?;
        let steepness = steepness.f_add(&relief.local.f_mul_scalar(LEAST_SLOPE)?)?;
        let seen = level.places.measure(&Tensor::f_cat(&[&depth, &steepness], 1)?)?.f_chunk(2, 1)?;
        let residue = level.depth.f_sub(&seen[0])?.f_mul(&level.known)?;

        let flaws =
            Tensor::f_cat(&derivatives(&seen[0], unit)?, 1)?.f_mul(&level.known)?.f_div(&relief.wide)?;
        let filter = GuidedFilter::new(radius, EPS)?.with_mode(Mode::Joint).with_precision(Precision::Single);
        // The fit's offset would carry an edge's residue into flat places, where no flaw has any effect.
        let limit = relief.local.f_mul_scalar(LARGEST_FLAW)?;
        let explained = filter.forward(&flaws, &residue)?.f_minimum(&limit)?.f_maximum(&limit.f_neg()?)?;
        let rest = residue.f_sub(&explained)?;

        let focus = steepness.f_div(&seen[1].f_maximum(&steepness.f_div_scalar(LARGEST_FOCUS)?)?)?;
        let residues = Tensor::f_cat(&[&residue, &rest], 1)?;
        let proposals = residues.f_mul(&focus)?;
        let parts = Tensor::f_cat(&[&explained, &rest], 1)?.f_div(&relief.wide)?;
        let sizes = box_mean(&parts.f_abs()?, radius)?.f_mul_scalar(4.0 * GAIN)?.f_clamp_max(GAIN)?;
        let nearby = relief.measure(&[
            &residues.f_mul_scalar(GAIN)?,
            &proposals.f_mul_scalar(GAIN)?,
            &depth.f_sub(&seen[0])?,
        ])?;
        Ok(Self { evidence: Tensor::f_cat(&[nearby, sizes], 1)?, proposals })
    }
}
