//! The pretrained upsampler in plain ops, which its kernels are held to.

use super::colours::colours;
use super::grid::{UpsampleOptions, sample};
use super::holes::Holes;
use super::numbers::fixed;
use super::upsampling::{USUAL_LIMITS, Weights};
use super::{first, windows};
use crate::helpers::cast::{Cast, at_least_single};
use crate::helpers::shape::extent;
use crate::helpers::storage::Storage;
use crate::{Alignment, Backend, Result, bridge};
use kernels::{Grid, Resolution};
use tch::Tensor;

/// Which steps a call takes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Formula {
    /// Those of `first.rs`.
    First,
    Current,
}

/// What all channels of a call share.
pub struct Enlarger<'a> {
    weights: &'a Weights,
    formula: Formula,
    backend: Backend,
    grid: Grid,
    guide: Tensor,
    /// The guide's mean over each cell.
    low: Tensor,
}

impl<'a> Enlarger<'a> {
    pub fn new(
        weights: &'a Weights,
        formula: Formula,
        [image, coarse]: [&Tensor; 2],
        options: &UpsampleOptions,
        backend: Backend,
    ) -> Result<Self> {
        let image = &image.cast(at_least_single(coarse.kind()))?;
        let (grid, guide) = if formula == Formula::First {
            let grid = options.grid(image, coarse, Resolution::Halved);
            (grid, weights.guide(&first::colours(image, &grid, options)?, USUAL_LIMITS)?)
        } else {
            let grid = options.grid(image, coarse, Resolution::Detailed);
            let guide =
                weights.guide(&colours(image, &grid, options)?, ["contrast", "soft_limit"].map(fixed))?;
            (grid, windows::without_texture(&guide)?)
        };
        let cell = grid.parts().map(|len| len as i64);
        let low = guide.f_avg_pool2d(cell, cell, [0; 2], false, true, None)?;
        Ok(Self { weights, formula, backend, grid, guide, low })
    }

    pub fn enlarge(&self, coarse: &Tensor) -> Result<Tensor> {
        let Self { weights, formula, backend, grid, guide, low } = self;
        let (p, [high, wide]) = (coarse.cast(low.kind())?, grid.parts());
        let holes = Holes::new(&p)?;
        let (lines, range) = match formula {
            Formula::First => first::lines(weights, low, &p, &holes)?,
            Formula::Current => windows::lines(weights, low, (high * wide) as f64, &p, &holes)?,
        };
        let q = lines.apply(guide, Alignment::HalfPixel, *backend, low)?;

        let [least, largest] = range.each_ref().map(|bound| sample(bound, grid.guide_in_cells));
        let output = sample(&clamped(&q, &least?, &largest?)?, grid.output_in_guide)?;
        Storage::of(coarse).hold(&holes.put_back(output, grid.output_in_cells)?)
    }

    /// The channel with the largest value at each pixel. Only a few channels are enlarged at a time.
    pub fn classes(&self, logits: &Tensor) -> Result<Tensor> {
        if bridge::is_tracing() {
            return Ok(self.enlarge(logits)?.f_argmax(1, true)?);
        }
        let together = ((1 << 19) / extent(&self.guide).iter().product::<i64>()).clamp(1, 8);
        let (mut most, mut winners) = self.enlarge(&logits.f_narrow(1, 0, 1)?)?.f_max_dim(1, true)?;
        for first in (1..logits.size()[1]).step_by(together as usize) {
            let group = logits.f_slice(1, first, first + together, 1)?;
            let (value, class) = self.enlarge(&group)?.f_max_dim(1, true)?;
            // As in `argmax`, the first NaN wins.
            let stays = value.f_le_tensor(&most)?.f_logical_or(&most.f_isnan()?)?;
            most = most.f_where_self(&stays, &value)?;
            winners = winners.f_where_self(&stays, &class.f_add_scalar(first)?)?;
        }
        Ok(winners)
    }
}

fn clamped(q: &Tensor, least: &Tensor, largest: &Tensor) -> Result<Tensor> {
    if bridge::is_portable() {
        return Ok(q.f_maximum(least)?.f_minimum(largest)?);
    }
    // Those would share the gradient out where two are equal.
    let capped = largest.f_where_self(&q.f_gt_tensor(largest)?, q)?;
    Ok(least.f_where_self(&q.f_lt_tensor(least)?, &capped)?)
}
