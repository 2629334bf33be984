//! Finite differences of a map.

use crate::Result;
use crate::helpers::shape::extent;
use tch::Tensor;

/// The two slopes and the curvature, over `unit` pixels.
pub fn derivatives(depth: &Tensor, unit: f64) -> Result<[Tensor; 3]> {
    let around = neighbours(depth)?;
    let [up, left, right, below] = [1, 3, 4, 6].map(|index| &around[index]);
    let curvature = up.f_add(below)?.f_add(left)?.f_add(right)?.f_sub(&depth.f_mul_scalar(4)?)?;
    let slope = |from: &Tensor, to: &Tensor| to.f_sub(from)?.f_mul_scalar(unit / 2.0);
    Ok([slope(up, below)?, slope(left, right)?, curvature.f_mul_scalar(unit * unit / 2.0)?])
}

/// The eight neighbours of every pixel, row by row, as views.
pub fn neighbours(image: &Tensor) -> Result<Vec<Tensor>> {
    let ([height, width], padded) = (extent(image), image.f_replication_pad2d([1; 4])?);
    let shifted = |index: i64| Ok(padded.f_narrow(2, index / 3, height)?.f_narrow(3, index % 3, width)?);
    (0..9).filter(|&index| index != 4).map(shifted).collect()
}
