//! A coarse map's cells that are not finite, which are left out of the fit, and spread as bilinear upsampling spreads them.

use super::grid::{is_resizing_holes, sample_infinite};
use crate::helpers::host::any;
use crate::{Result, bridge};
use kernels::{EnlargeTask, Samples};
use tch::{Device, Tensor};

pub struct Holes {
    /// Where they are.
    pub mask: Tensor,
    /// What they hold, and 0 elsewhere, if there may be any.
    values: Option<Tensor>,
}

impl Holes {
    pub fn new(p: &Tensor) -> Result<Self> {
        let is_known = p.f_detach()?.f_abs()?.f_lt(EnlargeTask::HUGE)?;
        let mask = is_known.f_logical_not()?;
        // Only on the CPU can we look without stalling a queue.
        let are_none = p.device() == Device::Cpu && !bridge::is_tracing() && !any(&mask)?;
        let values = (!are_none).then(|| p.f_detach()?.f_masked_fill(&is_known, 0)).transpose()?;
        Ok(Self { mask, values })
    }

    /// The map with the middle of its neighbours' range in each hole. Then the least and the largest of the 3×3 cells
    /// around each, besides the holes.
    pub fn filled(&self, p: &Tensor) -> Result<(Tensor, [Tensor; 2])> {
        if self.values.is_none() {
            return Ok((p.shallow_clone(), [highest(&p.f_neg()?)?.f_neg()?, highest(p)?]));
        }
        let below = highest(&p.f_neg()?.f_masked_fill(&self.mask, f64::NEG_INFINITY)?)?;
        let above = highest(&p.f_masked_fill(&self.mask, f64::NEG_INFINITY)?)?;
        // Where all cells are holes, this gives 0. ONNX Runtime gives the lowest finite number for their largest.
        let tame = |map: Tensor| map.f_masked_fill(&map.f_lt(-EnlargeTask::HUGE)?, 0);
        let middle = tame(highest(&above)?)?.f_sub(&tame(highest(&below)?)?)?.f_mul_scalar(0.5)?;
        Ok((middle.f_where_self(&self.mask, p)?, [tame(below)?.f_neg()?, tame(above)?]))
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

/// The largest of the 3×3 cells around each.
pub fn highest(map: &Tensor) -> Result<Tensor> {
    Ok(map.f_max_pool2d([3; 2], [1; 2], [1; 2], [1; 2], false)?)
}
