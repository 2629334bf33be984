//! What keeps the pretrained upsampler's outputs as tame as those of bilinear upsampling.

use super::grid::{is_resizing_holes, sample, sample_infinite};
use crate::helpers::host::any;
use crate::{Result, bridge};
use kernels::{EnlargeTask, Grid};
use tch::{Device, Tensor};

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
        let is_hole = p.f_detach()?.f_abs()?.f_lt(EnlargeTask::HUGE)?.f_logical_not()?;
        // Only on the CPU can we look without stalling a queue.
        if p.device() == Device::Cpu && !bridge::is_tracing() && !any(&is_hole)? {
            return Ok(Self {
                filled: p.shallow_clone(),
                range: [highest(&p.f_neg()?)?.f_neg()?, highest(p)?],
                holes: None,
            });
        }
        let below = highest(&p.f_neg()?.f_masked_fill(&is_hole, f64::NEG_INFINITY)?)?;
        let above = highest(&p.f_masked_fill(&is_hole, f64::NEG_INFINITY)?)?;
        // Where all cells are holes, this gives 0. ONNX Runtime gives the lowest finite number for their largest.
        let tame = |map: Tensor| map.f_masked_fill(&map.f_lt(-EnlargeTask::HUGE)?, 0);
        let middle = tame(highest(&above)?)?.f_sub(&tame(highest(&below)?)?)?.f_mul_scalar(0.5)?;
        Ok(Self {
            filled: middle.f_where_self(&is_hole, p)?,
            range: [tame(below)?.f_neg()?, tame(above)?],
            holes: Some(p.f_detach()?.f_masked_fill(&is_hole.f_logical_not()?, 0)?),
        })
    }

    /// Limits `q`, which has the guide's pixels, and brings it to the output's. The holes go back in as bilinear
    /// upsampling spreads them.
    pub fn finish(&self, q: &Tensor, grid: &Grid) -> Result<Tensor> {
        let (least, largest) =
            (sample(&self.range[0], grid.guide_in_cells)?, sample(&self.range[1], grid.guide_in_cells)?);
        let q = if bridge::is_portable() {
            q.f_maximum(&least)?.f_minimum(&largest)?
        } else {
            // Those would share the gradient out where two are equal.
            least
                .f_where_self(&q.f_lt_tensor(&least)?, &largest.f_where_self(&q.f_gt_tensor(&largest)?, q)?)?
        };
        let output = sample(&q, grid.output_in_guide)?;
        let Some(holes) = &self.holes else { return Ok(output) };
        let holes = sample_infinite(holes, grid.output_in_cells)?;
        Ok(if is_resizing_holes(grid.output_in_cells) {
            output.f_add(&holes)?
        } else {
            output.f_where_self(&holes.f_eq(0)?, &holes)?
        })
    }
}

fn highest(map: &Tensor) -> Result<Tensor> {
    Ok(map.f_max_pool2d([3; 2], [1; 2], [1; 2], [1; 2], false)?)
}
