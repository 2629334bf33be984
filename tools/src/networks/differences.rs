//! Finite differences of a map.

use tch::Tensor;
use tch_guided_filter::Result;
use tch_guided_filter::internal::{crop, extent};

/// The two slopes and the curvature, over `unit` pixels.
pub fn derivatives(depth: &Tensor, unit: f64) -> Result<[Tensor; 3]> {
    let around = neighbours(depth)?;
    let [up, left, right, below] = [1, 3, 4, 6].map(|index| &around[index]);
    let curvature = up.f_add(below)?.f_add(left)?.f_add(right)?.f_sub(&depth.f_mul_scalar(4)?)?;
    let [down, across] = slopes(depth)?.map(|slope| slope.f_mul_scalar(unit / 2.0));
    Ok([down?, across?, curvature.f_mul_scalar(unit * unit / 2.0)?])
}

/// The eight neighbours of every pixel, row by row, as views.
pub fn neighbours(image: &Tensor) -> Result<Vec<Tensor>> {
    let padded = image.f_replication_pad2d([1; 4])?;
    let shifted = |index: i64| crop(&padded, [index / 3, index % 3], extent(image));
    (0..9).filter(|&index| index != 4).map(shifted).collect()
}

/// The differences between each pixel's two neighbours, down and across.
pub fn slopes(image: &Tensor) -> Result<[Tensor; 2]> {
    let around = neighbours(image)?;
    Ok([around[6].f_sub(&around[1])?, around[4].f_sub(&around[3])?])
}
