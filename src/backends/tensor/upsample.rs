//! Applying low-resolution coefficients to a high-resolution guide.

use super::algebra::{features, plus_dot, times};
use super::screen::any_feature;
use crate::Result;
use crate::backends::primitives::{LEAST_SHARE, UpsampleTask};
use crate::bridge::Gradients;
use crate::helpers::finite::{clean, zeroed};
use crate::helpers::resize::{bilinear, bilinear_backward};
use crate::helpers::shape::{extent, join, sum_to};
use tch::Tensor;

pub fn upsample(task: &UpsampleTask) -> Result<Tensor> {
    let i = features(&task.plan.widen(task.guide)?, task.plan.mode)?;
    let maps = enlarge(task, &task.plan.widen(task.coefficients)?)?.f_split(task.channels(), 1)?;
    let q = plus_dot(&maps[i.len()], &maps, &i)?;
    Ok(if task.weighted { q.f_div(&divisor(&maps[i.len() + 1])?)? } else { q })
}

/// The gradients of the coefficients and of the guide.
pub fn upsample_backward(task: &UpsampleTask, grad: &Tensor, needed: [bool; 2]) -> Result<Gradients> {
    let (mode, channels) = (task.plan.mode, task.channels());
    let coefficients = task.plan.widen(task.coefficients)?;
    let maps = coefficients.f_split(channels, 1)?;
    let (guide, bad_guide) = clean(&task.plan.widen(task.guide)?)?;
    let i = features(&guide, mode)?;

    // This is NaN where any of a channel's coefficients is not finite, and 0 elsewhere.
    let count = i.len() as i64 + 1;
    let probe = coefficients.f_detach()?.f_narrow(1, 0, count * channels)?.f_mul_scalar(0)?;
    let probe = probe.f_unflatten(1, [count, channels])?.f_sum_dim_intlist(1, false, None)?;
    let spoiled = enlarge(task, &probe)?.f_isnan()?.f_logical_or(&any_feature(bad_guide, mode)?)?;
    let mut grad = task.plan.widen(grad)?.f_masked_fill(&spoiled, 0)?;
    if task.weighted {
        grad = grad.f_div(&divisor(&enlarge(task, &maps[i.len() + 1].f_detach()?)?)?)?;
    }

    let mut gradients = vec![None, None];
    if needed[0] {
        let reduce = |map: &Tensor| bilinear_backward(map, &maps[0], task.alignment);
        let mut parts = times(&i, &grad)?.iter().chain([&grad]).map(reduce).collect::<Result<Vec<_>>>()?;
        parts.extend(maps.get(i.len() + 1).map(Tensor::f_zeros_like).transpose()?);
        gradients[0] = Some(join(parts)?);
    }
    if needed[1] {
        let slopes = enlarge(task, &zeroed(&coefficients.f_narrow(1, 0, i.len() as i64 * channels)?)?)?;
        let parts =
            times(&slopes.f_split(channels, 1)?, &grad)?.into_iter().map(|part| sum_to(part, &i[0].size()));
        gradients[1] = Some(join(parts.collect::<Result<_>>()?)?);
    }
    Ok(gradients)
}

fn enlarge(task: &UpsampleTask, maps: &Tensor) -> Result<Tensor> {
    bilinear(maps, extent(task.guide), task.alignment)
}

/// What an output is divided by, from the share of it that comes from windows with weight.
fn divisor(share: &Tensor) -> Result<Tensor> {
    Ok(share.f_masked_fill(&share.f_lt(LEAST_SHARE)?, f64::INFINITY)?)
}
