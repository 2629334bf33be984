//! Whether cumulative sums will do, and how far a variance can be wrong otherwise. See [`Tame`] and [`RESOLUTION`].

use super::algebra::pair;
use super::means::Means;
use crate::backends::primitives::Plan;
use crate::helpers::shape::corner;
use crate::{Result, bridge};
use kernels::{RESOLUTION, Tame};
use tch::{Device, Kind, Tensor};

/// Whether `input` is tame. Only on the CPU can we look without stalling a queue, and f32 cannot hold a long total.
pub fn is_tame_input(plan: Plan, input: &Tensor) -> Result<bool> {
    if plan.may_be_single() || input.device() != Device::Cpu {
        return Ok(false);
    }
    let rows = magnitudes(input)?;
    let level = rows.f_masked_fill(&rows.f_eq(0)?, f64::INFINITY)?.f_min()?.f_double_value(&[])?;
    Ok(rows.f_max()?.f_double_value(&[])? <= Tame::of(false).magnitude(level))
}

/// Whether `guide` is tame, if its input is. The totals grow along each line, and so does their rounding.
pub fn is_tame_guide(plan: Plan, guide: &Tensor, eps: &Tensor) -> Result<bool> {
    let largest = magnitudes(guide)?.f_max()?.f_double_value(&[])?;
    let eps = eps.f_detach()?.f_min()?.f_double_value(&[])?;
    let area = plan.window.radii.iter().map(|&radius| 2.0 * radius as f64 + 1.0).product();
    let len = guide.size().into_iter().skip(2).fold(1, i64::max);
    Ok(largest * largest * len as f64 <= Tame::of(false).square(eps, area))
}

/// The largest of each row.
fn magnitudes(image: &Tensor) -> Result<Tensor> {
    let image = image.f_detach()?;
    Ok(image.f_amax(-1, false)?.f_maximum(&image.f_amin(-1, false)?.f_neg()?)?)
}

/// The error of each of so many `features`' variances, or none if the guide is tame. `squares` is the triangle from which
/// they were formed.
pub fn errors(means: &Means, squares: &[Tensor], features: usize) -> Result<Vec<Tensor>> {
    let features = if means.boxes.is_tame { 0 } else { features };
    (0..features).map(|j| error(&squares[pair(j, j)].f_detach()?)).collect()
}

fn error(squares: &Tensor) -> Result<Tensor> {
    let [single, double] = RESOLUTION;
    if squares.kind() == Kind::Float || bridge::is_portable() {
        return Ok(squares.f_mul_scalar(single)?);
    }
    if !bridge::is_tracing() {
        return Ok(squares.f_mul_scalar(double)?);
    }
    // A trace runs in f32 on a device without f64, where this sum is 1.
    let one = corner(squares, None)?.f_ones_like()?;
    let is_single = one.f_add_scalar(1e-12)?.f_eq(1)?;
    Ok(squares.f_mul(&one.f_mul_scalar(double)?.f_masked_fill(&is_single, single)?)?)
}
