//! Raises eps to the rounding of the variance. See [`RESOLUTION`].

use super::algebra::pair;
use super::means::Means;
use crate::backends::primitives::RESOLUTION;
use crate::helpers::shape::corner;
use crate::{Result, bridge};
use tch::{Kind, Tensor};

/// eps for each of so many `features`, from one for all or one for each. `squares` is the triangle from which
/// their variances were formed.
pub fn raised(means: &Means, eps: &[Tensor], squares: &[Tensor], features: usize) -> Result<Vec<Tensor>> {
    (0..features).map(|j| raise(means, &eps[j % eps.len()], &squares[pair(j, j)].f_detach()?)).collect()
}

fn raise(means: &Means, eps: &Tensor, squares: &Tensor) -> Result<Tensor> {
    // A portable trace has no running sums, and no f64.
    if bridge::is_portable() {
        // Merged moments do not cancel, so a variance is off by its own last bit alone.
        let resolution = if means.merges { f32::EPSILON.into() } else { RESOLUTION[0] };
        return Ok(eps.f_maximum(&squares.f_mul_scalar(resolution)?)?);
    }
    // The sums are of `w·I²`, and are divided by the weight afterwards.
    let squares = match &means.weights {
        Some(weights) => squares.f_div(&weights.inverse.f_detach()?.f_masked_fill(&weights.empty, 1)?)?,
        None => squares.shallow_clone(),
    };
    let mut errors = means.boxes.lines.iter().map(|line| -> Result<Tensor> {
        let largest = line.sampled(&squares)?.f_amax(line.dim, true)?;
        if means.boxes.is_cumulative() {
            // The totals grow along the whole line, and so does their rounding.
            let total = line.sampled(&squares)?.f_sum_dim_intlist(line.dim, true, None)?;
            let error = total.f_mul_scalar(line.step() as f64 * f64::EPSILON)?;
            return Ok(error.f_add(&largest.f_mul_scalar(RESOLUTION[1])?)?);
        }
        if squares.kind() == Kind::Float || !bridge::is_tracing() {
            return Ok(largest.f_mul_scalar(RESOLUTION[usize::from(squares.kind() == Kind::Double)])?);
        }
        // A trace runs in f32 on a device without f64, where this sum is 1.
        let is_single = corner(&largest, None)?.f_ones_like()?.f_add_scalar(1e-12)?.f_eq(1)?;
        Ok(largest
            .f_mul_scalar(RESOLUTION[0])?
            .f_where_self(&is_single, &largest.f_mul_scalar(RESOLUTION[1])?)?)
    });
    errors.try_fold(eps.shallow_clone(), |eps, error| {
        let error = match &means.weights {
            Some(weights) => error?.f_mul(&weights.inverse.f_detach()?)?,
            None => error?,
        };
        Ok(eps.f_maximum(&error)?)
    })
}
