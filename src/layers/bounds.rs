//! What keeps the pretrained upsampler's outputs as tame as those of bilinear upsampling.

use super::grid::{Grid, sample, sample_infinite};
use crate::helpers::extremes::{highest, lowest};
use crate::helpers::finite::zeroed;
use crate::helpers::host::any;
use crate::{Result, bridge};
use tch::{Device, Tensor};

/// From here on a value counts as infinite, as the `finfo.min` of a mask means to.
const HUGE: f64 = 1e30;

/// A coarse map, split into what can be fitted and what cannot.
pub struct Bounds {
    /// The map, with the middle of its neighbours' range in each hole.
    pub filled: Tensor,
    /// The least and the largest of the 3×3 cells around each.
    range: [Tensor; 2],
    /// What the holes held, and 0 elsewhere, if there may be any.
    holes: Option<Tensor>,
}

impl Bounds {
    pub fn new(p: &Tensor) -> Result<Self> {
        let is_hole = p.f_detach()?.f_abs()?.f_lt(HUGE)?.f_logical_not()?;
        // Only on the CPU can we look without stalling a queue.
        if p.device() == Device::Cpu && !bridge::is_tracing() && !any(&is_hole)? {
            return Ok(Self {
                filled: p.shallow_clone(),
                range: [lowest(p, 1)?, highest(p, 1)?],
                holes: None,
            });
        }
        let least = lowest(&p.f_masked_fill(&is_hole, f64::INFINITY)?, 1)?;
        let largest = highest(&p.f_masked_fill(&is_hole, f64::NEG_INFINITY)?, 1)?;
        let middle = zeroed(&lowest(&least, 1)?.f_add(&highest(&largest, 1)?)?)?.f_mul_scalar(0.5)?;
        Ok(Self {
            filled: middle.f_where_self(&is_hole, p)?,
            range: [zeroed(&least)?, zeroed(&largest)?],
            holes: Some(p.f_detach()?.f_masked_fill(&is_hole.f_logical_not()?, 0)?),
        })
    }

    /// Limits `q`, which has the guide's pixels, and brings it to the output's. The holes go back in as bilinear
    /// upsampling spreads them.
    pub fn finish(&self, q: &Tensor, grid: &Grid) -> Result<Tensor> {
        let (least, largest) =
            (sample(&self.range[0], grid.guide_in_cells)?, sample(&self.range[1], grid.guide_in_cells)?);
        // `clamp` would drop the gradient where the two are equal.
        let q = least
            .f_where_self(&q.f_lt_tensor(&least)?, &largest.f_where_self(&q.f_gt_tensor(&largest)?, q)?)?;
        let output = sample(&q, grid.output_in_guide)?;
        let Some(holes) = &self.holes else { return Ok(output) };
        let holes = sample_infinite(holes, grid.output_in_cells)?;
        Ok(output.f_where_self(&holes.f_eq(0)?, &holes)?)
    }
}
