//! The pretrained upsampler's steps in 3×3 windows, in plain ops: the guide's own filter, and each cell's line.

use super::coefficients::Coefficients;
use super::holes::{Holes, highest};
use super::numbers::fixed;
use super::upsampling::{Weights, solved};
use crate::Result;
use crate::helpers::cast::Cast;
use crate::helpers::shape::{corner, dot, to_batch_of};
use kernels::EnlargeTask;
use tch::Tensor;

/// Keeps a flat window from being divided by 0.
const TINY: f64 = 1.0 / EnlargeTask::HUGE;

/// What lies before each pixel along `dim`, the pixel, and what lies after it. The edges repeat.
fn three(x: &Tensor, dim: i64) -> Result<[Tensor; 3]> {
    let len = x.size()[dim as usize];
    let wider = Tensor::f_cat(&[&x.f_narrow(dim, 0, 1)?, x, &x.f_narrow(dim, len - 1, 1)?], dim)?;
    Ok([wider.f_narrow(dim, 0, len)?, x.shallow_clone(), wider.f_narrow(dim, 2, len)?])
}

/// That of the 3×3 pixels around each, whose own row and own column count `own` times.
fn mean(x: &Tensor, own: f64) -> Result<Tensor> {
    let sum = [2, 3].into_iter().try_fold(x.shallow_clone(), |x, dim| -> Result<_> {
        let [before, middle, after] = three(&x, dim)?;
        Ok(before.f_add(&after)?.f_add(&middle.f_mul_scalar(own)?)?)
    });
    Ok(sum?.f_div_scalar((own + 2.0).powi(2))?)
}

/// The guided filter of the guide by itself, with one slope for all of its features.
pub fn without_texture(guide: &Tensor) -> Result<Tensor> {
    let means = |features: &Tensor, other: &Tensor| -> Result<_> {
        let both = mean(&Tensor::f_cat(&[features, other], 1)?, 1.0)?;
        Ok((both.f_narrow(1, 0, 4)?, both.f_narrow(1, 4, 1)?))
    };
    let (mean, square) = means(guide, &dot(guide, guide)?)?;
    let variance = square.f_sub(&dot(&mean, &mean)?)?;
    let a = variance.f_div(&variance.f_add_scalar(fixed("guide_eps"))?)?;
    let (b, a) = means(&mean.f_sub(&a.f_mul(&mean)?)?, &a)?;
    Ok(b.f_addcmul(&a, guide)?)
}

/// `[N, C, 9, h, w]`: the 3×3 cells around each, row by row, less that cell.
fn steps(x: &Tensor) -> Result<Tensor> {
    let mut cells = Vec::new();
    for row in three(x, 2)? {
        cells.extend(three(&row, 3)?);
    }
    Ok(Tensor::f_stack(&cells, 2)?.f_sub(&x.f_unsqueeze(2)?)?)
}

/// The sum of `a·b` over their third dimension.
fn inner(a: &Tensor, b: &Tensor) -> Result<Tensor> {
    Ok(a.f_mul(b)?.f_sum_dim_intlist(2, false, None)?)
}

/// 0 for a window that is a plane, which has no edge to place, and near 1 for any other.
fn gate(steps: &Tensor) -> Result<Tensor> {
    let (cells, size) = (steps.f_unbind(2)?, steps.size());
    let ones = corner(&cells[0], None)?.f_ones_like()?.f_expand([1, 1, size[3], size[4]], false)?;
    let pair = |k: usize| cells[k].f_add(&cells[8 - k]);
    // No bend shows across the map's edge.
    let bend = |k: usize, sides: [i64; 2]| {
        let share = ones.f_avg_pool2d(sides, [1; 2], sides.map(|side| side / 2), false, true, None)?;
        pair(k)?.f_masked_fill(&share.f_lt(0.9)?, 0)?.f_square()
    };
    let rise = |k: usize| cells[k].f_sub(&cells[8 - k])?.f_square();
    let bend = bend(3, [1, 3])?.f_add(&bend(1, [3, 1])?)?.f_add(&pair(0)?.f_sub(&pair(2)?)?.f_square()?)?;
    let tilt = rise(3)?.f_add(&rise(1)?)?.f_mul_scalar(fixed("gate"))?;
    Ok(bend.f_div(&bend.f_add(&tilt)?.f_clamp_min(TINY)?)?)
}

/// Each cell's line, and its bounds. `low` is the mean of the guide's `area` pixels in each cell.
pub fn lines(
    weights: &Weights,
    low: &Tensor,
    area: f64,
    p: &Tensor,
    holes: &Holes,
) -> Result<(Coefficients, [Tensor; 2])> {
    let is_usual = p.f_gt(-fixed("masked"))?.f_logical_and(&p.f_lt(EnlargeTask::LARGE)?)?;
    let is_off = highest(&is_usual.f_logical_not()?.cast(p.kind())?)?.f_gt(0)?;
    let p = p.f_masked_fill(&holes.mask, 0)?;
    let centred = |steps: Tensor| steps.f_sub(&steps.f_mean_dim(2, true, None)?);
    let uncentred = steps(&p)?.f_masked_fill(&is_off.f_unsqueeze(2)?, 0)?;
    let (gate, gaps) = (gate(&uncentred)?, centred(steps(&to_batch_of(low, &p)?)?)?);
    let steps = centred(uncentred)?;

    let covariance = |a: &Tensor, b: &Tensor| -> Result<_> { Ok(inner(a, b)?.f_div_scalar(9)?) };
    let both = Tensor::f_cat(&[&gaps, &steps], 1)?;
    let rows = gaps.f_split(1, 1)?.iter().map(|gaps| covariance(&both, gaps)).collect::<Result<Vec<_>>>()?;
    let (with_map, variance) =
        (Tensor::f_stack(&rows, 2)?.f_slice(1, 4, None, 1)?, covariance(&steps, &steps)?);
    let slopes = Tensor::f_stack(&solved(rows, &weights.log_eps)?, 2)?;
    let explained = inner(&slopes, &with_map)?.f_div(&variance.f_clamp_min(TINY / 9.0)?)?;

    // Noisy cells, which the fit explains little of, move towards it. Exact ones do not.
    let contrast = covariance(&gaps, &gaps)?.f_sum_dim_intlist(1, true, None)?;
    let softness = contrast.f_div(&contrast.f_add_scalar(fixed("flat"))?)?.f_mul_scalar(1.0 - 1.0 / area)?;
    let noisiness = explained.f_square()?.f_rsub_scalar(1)?;
    let miss = inner(&slopes, &gaps.f_select(2, 4)?.f_unsqueeze(1)?)?.f_sub(&steps.f_select(2, 4)?)?;
    let smoothing = softness.f_mul(&weights.smoothing.cast(p.kind())?)?.f_mul(&gate)?.f_mul(&noisiness)?;
    let value = p.f_addcmul(&smoothing, &miss)?;

    let gated = slopes.f_mul(&gate.f_mul(&weights.gain.cast(p.kind())?)?.f_unsqueeze(2)?)?;
    let a = mean(&gated.f_flatten(1, 2)?, fixed("own_weight"))?.f_unflatten(1, [-1, 4])?;
    let b = value.f_sub(&inner(&a, &low.f_unsqueeze(1)?)?)?;
    let range = [highest(&p.f_neg()?)?.f_neg()?, highest(&p)?].map(|bound| p.f_where_self(&is_off, &bound));
    let [least, largest] = range;
    Ok((Coefficients { a, b }, [least?, largest?]))
}
