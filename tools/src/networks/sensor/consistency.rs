//! Making an estimate agree with the samples of a camera that deserves it. Nothing here is learned.
//!
//! The network hedges, since a camera may be shifted or blurred. Over a whole image those flaws are
//! easy to measure. Where there are none, what the estimate leaves unexplained is its own error, and
//! is put back. A camera that averages and one that takes single points each have their own way.

use super::measurement::Measurement;
use super::points::spread;
use crate::networks::differences::derivatives;
use tch::Tensor;
use tch_guided_filter::internal::{bicubic, extent, is_needed, nearest, size_ratio};
use tch_guided_filter::{Result, box_mean};

/// Under this ratio, agreeing with the samples would only copy their noise.
const LEAST_RATIO: f64 = 3.0;
/// The flaws at which a camera loses most of its trust: a shift down and across in output pixels, a
/// blur in squared samples, and how far its sampling is from a mean towards a single point.
const TOLERANCES: [f64; 4] = [1.2, 1.2, 0.36, 0.4];
/// A camera that is this far towards single points takes them. An imperfect estimate never shows 1.
const POINTS: f64 = 0.8;
/// A correction that is trusted less than this is not worth its time.
const LEAST_TRUST: f64 = 1e-4;
/// The Gauss-Seidel sweeps that fit those flaws.
const SWEEPS: usize = 4;
/// The conjugate-gradient steps that find the correction.
const STEPS: usize = 3;
/// How freely a flat place may move, as a share of the mean slope.
const FLAT_FREEDOM: f64 = 0.15;
/// The least and the most of the residue that is taken for noise.
const NOISE_SHARE: (f64, f64) = (0.05, 0.9);
/// How strongly noise holds the correction back.
const DAMPING: f64 = 0.2;
/// The geometric mean of the squared curvature of unit white noise: 0.28 of its variance, which is 5.
const NOISE_CURVATURE: f64 = 1.4;
/// Keeps a flat map from dividing by zero.
const TINY: f64 = 1e-18;

/// Corrects `high`, which is in the units of `measurement.depth`.
pub fn reconcile(mut high: Tensor, measurement: &Measurement, photo: &Tensor) -> Result<Tensor> {
    let (Measurement { depth, weights, .. }, small) = (measurement, extent(&measurement.depth));
    if size_ratio(extent(&high), small) < LEAST_RATIO {
        return Ok(high);
    }
    let (shrunk, points) = (bicubic(&high, small)?, nearest(&high, small)?);
    let residue = depth.f_sub(&shrunk)?.f_mul(weights)?;
    let [averages, takes_points] = trust(&high, [&shrunk, &points], &residue, weights)?;
    let matters = |trust: &Tensor| is_needed(&trust.f_gt(LEAST_TRUST)?);
    if matters(&averages)? {
        high = high.f_add(&fit_averages(&high, residue, weights, &averages)?)?;
    }
    if matters(&takes_points)? {
        let residue = depth.f_sub(&points)?.f_mul(weights)?;
        let share = noise_share(&residue, weights)?.f_rsub_scalar(1)?.f_mul(&takes_points)?;
        high = high.f_add(&spread(&residue.f_mul(&share)?, weights, photo)?)?;
    }
    Ok(high)
}

/// The smallest change that removes the residue, where a change costs less on a steeper slope.
fn fit_averages(high: &Tensor, residue: Tensor, weights: &Tensor, trust: &Tensor) -> Result<Tensor> {
    let (small, large) = (extent(&residue), extent(high));
    let freedom = freedom(high)?;
    let change =
        |pull: &Tensor| -> Result<Tensor> { Ok(bicubic(&pull.f_mul(weights)?, large)?.f_mul(&freedom)?) };
    let noise = noise_share(&residue, weights)?;
    let damping = mean(&freedom)?.f_mul(&noise)?.f_div(&noise.f_rsub_scalar(1)?)?.f_mul_scalar(DAMPING)?;
    let diagonal = bicubic(&freedom, small)?.f_abs()?.f_add(&damping)?;
    let pull = solve(residue, &diagonal, |pull| {
        Ok(bicubic(&change(pull)?, small)?.f_mul(weights)?.f_addcmul(pull, &damping)?)
    })?;
    change(&pull.f_mul(trust)?)
}

/// For each image, from 1 down to 0: that the camera is flawless and averages, and that it is flawless
/// and takes single points.
fn trust(
    high: &Tensor,
    [shrunk, points]: [&Tensor; 2],
    residue: &Tensor,
    weights: &Tensor,
) -> Result<[Tensor; 2]> {
    let ratio = size_ratio(extent(high), extent(shrunk));
    let [down, across, curvature] = derivatives(shrunk, 1.0)?;
    let effects = [down.f_div_scalar(ratio)?, across.f_div_scalar(ratio)?, curvature, points.f_sub(shrunk)?];
    let mut flaws = Vec::new();
    for (effect, tolerance) in effects.iter().zip(TOLERANCES) {
        flaws.push((effect.f_mul(weights)?.f_mul_scalar(tolerance)?, mean(residue)?.f_zeros_like()?));
    }
    let mut rest = residue.shallow_clone();
    for _ in 0..SWEEPS {
        for (effect, size) in &mut flaws {
            let step = quotient(&dot(&rest, effect)?, &dot(effect, effect)?)?;
            rest = rest.f_sub(&effect.f_mul(&step)?)?;
            *size = size.f_add(&step)?;
        }
    }
    let sizes: Vec<&Tensor> = flaws.iter().map(|(_, size)| size).collect();
    let optics = Tensor::f_cat(&sizes[..3], 1)?.f_square()?.f_sum_dim_intlist(1, true, None)?;
    let given = |sampling: &Tensor| optics.f_add(&sampling.f_square()?)?.f_square()?.f_neg()?.f_exp();
    Ok([given(sizes[3])?, given(&sizes[3].f_sub_scalar(POINTS / TOLERANCES[3])?.f_clamp_max(0)?)?])
}

fn freedom(high: &Tensor) -> Result<Tensor> {
    let [down, across, _] = derivatives(high, 1.0)?;
    let slope = down.f_square()?.f_add(&across.f_square()?)?.f_add_scalar(TINY)?.f_sqrt()?;
    let slope = box_mean(&box_mean(&slope, 1)?, 1)?;
    Ok(slope.f_div(&mean(&slope)?)?.f_add_scalar(FLAT_FREEDOM)?)
}

/// Noise is everywhere and errors are at edges, so a geometric mean sees the noise alone.
fn noise_share(residue: &Tensor, weights: &Tensor) -> Result<Tensor> {
    let [_, _, curvature] = derivatives(residue, 1.0)?;
    let logarithms = curvature.f_square()?.f_add_scalar(TINY)?.f_log()?;
    let known = mean(weights)?;
    let noise = quotient(&dot(&logarithms, weights)?, &known)?.f_exp()?.f_div_scalar(NOISE_CURVATURE)?;
    Ok(quotient(&noise.f_mul(&known)?, &dot(residue, residue)?)?.f_clamp(NOISE_SHARE.0, NOISE_SHARE.1)?)
}

/// Roughly the `x` with `operator(x) = target`, by conjugate gradients with a diagonal preconditioner.
fn solve(target: Tensor, diagonal: &Tensor, operator: impl Fn(&Tensor) -> Result<Tensor>) -> Result<Tensor> {
    let (mut x, mut direction) = (target.f_zeros_like()?, target.f_div(diagonal)?);
    let mut size = dot(&target, &direction)?;
    let mut rest = target;
    for _ in 0..STEPS {
        let effect = operator(&direction)?;
        let step = quotient(&size, &dot(&direction, &effect)?.f_abs()?)?;
        x = x.f_addcmul(&direction, &step)?;
        rest = rest.f_sub(&effect.f_mul(&step)?)?;
        let scaled = rest.f_div(diagonal)?;
        let next_size = dot(&rest, &scaled)?;
        direction = scaled.f_addcmul(&direction, &quotient(&next_size, &size)?)?;
        size = next_size;
    }
    Ok(x)
}

fn mean(image: &Tensor) -> Result<Tensor> {
    Ok(image.f_mean_dim([2, 3].as_slice(), true, None)?)
}

fn dot(a: &Tensor, b: &Tensor) -> Result<Tensor> {
    mean(&a.f_mul(b)?)
}

fn quotient(a: &Tensor, b: &Tensor) -> Result<Tensor> {
    Ok(a.f_div(&b.f_add_scalar(TINY)?)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A disc on 96×96 pixels.
    fn disc(radius: f64, column: f64) -> Tensor {
        let line = Tensor::arange(96, tch::kind::FLOAT_CPU);
        let distance = (line.view([-1, 1]) - 47.0).hypot(&(line.view([1, -1]) - column));
        (radius - distance).sigmoid().view([1, 1, 96, 96])
    }

    /// The error after `reconcile`, over that before.
    fn error_ratio(estimate: &Tensor, truth: &Tensor, low: Result<Tensor>) -> f64 {
        let low = low.unwrap();
        let mut measurement = Measurement::new(&low, None).unwrap();
        measurement.depth = low;
        let corrected = reconcile(estimate.copy(), &measurement, truth).unwrap();
        ((corrected - truth).norm() / (estimate - truth).norm()).double_value(&[])
    }

    #[test]
    fn a_flawless_camera_corrects_the_estimate() {
        let truth = disc(30.0, 48.0);
        let ratio = error_ratio(&disc(29.0, 48.0), &truth, bicubic(&truth, [12, 12]));
        assert!(ratio < 0.5, "{ratio}");
    }

    #[test]
    fn so_does_one_that_takes_single_points() {
        let truth = disc(30.0, 48.0);
        let ratio = error_ratio(&(&truth * 0.95), &truth, nearest(&truth, [12, 12]));
        assert!(ratio < 0.5, "{ratio}");
    }

    #[test]
    fn a_shifted_camera_does_not() {
        let ratio = error_ratio(&disc(29.0, 48.0), &disc(30.0, 48.0), bicubic(&disc(30.0, 51.0), [12, 12]));
        assert!((ratio - 1.0).abs() < 0.01, "{ratio}");
    }
}
