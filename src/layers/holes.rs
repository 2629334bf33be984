//! A coarse map's cells that are not finite, which are left out of the fit, and spread as bilinear upsampling spreads them.

use super::grid::{is_resizing_holes, sample_infinite};
use crate::helpers::host::any;
use crate::{Result, bridge};
use kernels::{EnlargeTask, Samples};
use tch::{Device, Tensor};

/// A coarse map, split into what can be fitted and what cannot.
pub struct Holes {
    /// The map, with the middle of its neighbours' range in each hole.
    pub filled: Tensor,
    /// The least and the largest of the 3×3 cells around each, besides the holes.
    pub range: [Tensor; 2],
    /// What the holes held, and 0 elsewhere, if there may be any.
    values: Option<Tensor>,
}

impl Holes {
    pub fn new(p: &Tensor) -> Result<Self> {
        let is_hole = p.f_detach()?.f_abs()?.f_lt(EnlargeTask::HUGE)?.f_logical_not()?;
        // Only on the CPU can we look without stalling a queue.
        if p.device() == Device::Cpu && !bridge::is_tracing() && !any(&is_hole)? {
            let range = [highest(&p.f_neg()?)?.f_neg()?, highest(p)?];
            return Ok(Self { filled: p.shallow_clone(), range, values: None });
        }
        let below = highest(&p.f_neg()?.f_masked_fill(&is_hole, f64::NEG_INFINITY)?)?;
        let above = highest(&p.f_masked_fill(&is_hole, f64::NEG_INFINITY)?)?;
        // Where all cells are holes, this gives 0. ONNX Runtime gives the lowest finite number for their largest.
        let tame = |map: Tensor| map.f_masked_fill(&map.f_lt(-EnlargeTask::HUGE)?, 0);
        let middle = tame(highest(&above)?)?.f_sub(&tame(highest(&below)?)?)?.f_mul_scalar(0.5)?;
        Ok(Self {
            filled: middle.f_where_self(&is_hole, p)?,
            range: [tame(below)?.f_neg()?, tame(above)?],
            values: Some(p.f_detach()?.f_masked_fill(&is_hole.f_logical_not()?, 0)?),
        })
    }

    /// `output` with the holes in it. Its pixels lie among the cells as `samples` say.
    pub fn put_back(&self, output: Tensor, samples: [Samples; 2]) -> Result<Tensor> {
        let Some(values) = &self.values else { return Ok(output) };
        let holes = sample_infinite(values, samples)?;
        Ok(if is_resizing_holes(samples) {
            output.f_add(&holes)?
        } else {
            output.f_where_self(&holes.f_eq(0)?, &holes)?
        })
    }
}

fn highest(map: &Tensor) -> Result<Tensor> {
    Ok(map.f_max_pool2d([3; 2], [1; 2], [1; 2], [1; 2], false)?)
}
