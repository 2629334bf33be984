//! The filter's analytic backward pass, in differentiable ops. docs/derivation.md has the names.

use super::algebra::{features, minus_dot, minus_times, pairs, plus_dot, row, times};
use super::filter::{LinearFit, guided_filter};
use super::means::Means;
use crate::backends::primitives::Product;
use crate::bridge::Gradients;
use crate::helpers::shape::{join, sum_to};
use crate::{Mode, Result};
use std::slice;
use tch::Tensor;

/// The `needed` gradients of guide, input, eps and weights, from that of `product`.
pub fn backward(
    means: &Means,
    operands @ [guide, p, eps]: [&Tensor; 3],
    mode: Mode,
    product: Product,
    grad: &Tensor,
    [to_guide, to_input, to_eps, to_weights]: [bool; 4],
) -> Result<Gradients> {
    let (boxes, weights) = (means.boxes, means.weights.as_ref());
    let plain = Means { merges: false, boxes, weights: None };
    let times_w = |x: &Tensor| weights.map_or(Ok(x.shallow_clone()), |w| x.f_mul(&w.values));
    let over_total = |x: &Tensor| weights.map_or(Ok(x.shallow_clone()), |w| x.f_mul(&w.inverse));
    let filtered = product == Product::Filtered;
    let g = over_total(&boxes.over_mass(grad)?)?;
    if filtered && weights.is_none() && !to_guide && !to_eps {
        let (filtered_g, _) = guided_filter(means, [guide, &g, eps], mode, product)?;
        return Ok(vec![None, Some(boxes.times_mass(&filtered_g[0])?), None, None]);
    }

    // Only the gradient of the weights needs the result of the second box filter.
    let (i, averaged) = (features(guide, mode)?, product.stages() == 2);
    let stop = if to_weights { product } else { Product::Coefficients { averaged: false } };
    let (result, LinearFit { mean_i, solver, coefficients }) = guided_filter(means, operands, mode, stop)?;
    let (side, a, b) = (i.len(), &coefficients[..i.len()], &coefficients[i.len()]);

    let g_parts = g.f_split(p.size()[1], 1)?;
    let mut moments = if filtered { times(&i, &g)? } else { Vec::new() };
    moments.extend(g_parts.iter().map(Tensor::shallow_clone));
    if averaged {
        [moments] = plain.of([&moments])?;
    }
    let mut u = solver.solve(minus_times(&moments[..side], &mean_i, &moments[side])?)?;
    let mut c = minus_dot(&moments[side], &u, &mean_i)?;
    if let (Some(weights), true) = (weights, averaged) {
        let share = weights.values.f_mul(&weights.inverse)?;
        (u, c) = (times(&u, &share)?, c.f_mul(&share)?);
    }

    // Input channels that share a guide channel are summed before the box filter, not after.
    let shared = |term: Tensor| sum_to(term, &i[0].size());
    let (mut d, mut t, mut slopes, mut e) = (Vec::new(), Vec::new(), Vec::new(), Vec::new());
    if to_guide || to_weights {
        d = (0..side).map(|j| shared(a[j].f_mul(&c)?.f_addcmul(&u[j], b)?)).collect::<Result<_>>()?;
        t = pairs(side)
            .map(|(j, k)| shared(u[j].f_mul(&a[k])?.f_addcmul(&a[j], &u[k])?))
            .collect::<Result<_>>()?;
    }
    if to_guide && filtered {
        slopes = a.iter().map(times_w).collect::<Result<_, _>>()?;
    }
    if to_weights {
        let penalty = (0..side).map(|j| a[j].f_mul(&solver.eps[j])).collect::<Result<Vec<_>, _>>()?;
        let own = plus_dot(&c.f_mul(b)?, &u, &penalty)?;
        e.push(shared(if averaged { plus_dot(&own, &g_parts, &result)? } else { own })?);
    }
    let offsets = if to_input || to_weights { slice::from_ref(&c) } else { &[] };
    let [mean_u, mean_c, mean_d, mean_t, mean_a, mean_e] = plain.of([&u, offsets, &d, &t, &slopes, &e])?;
    let fitted_g = mean_c.first().map(|mean_c| plus_dot(mean_c, &mean_u, &i)).transpose()?;

    let mut gradients = vec![None, None, None, None];
    if to_guide {
        let feature = |j: usize| {
            let through_fit = shared(mean_u[j].f_mul(p)?)?.f_sub(&mean_d[j])?;
            let through_fit = times_w(&minus_dot(&through_fit, &row(&mean_t, j, side), &i)?)?;
            match mean_a.get(j) {
                Some(mean_a) if mean_a.size() == through_fit.size() => Ok(through_fit.f_addcmul(mean_a, &g)?),
                Some(mean_a) => Ok(through_fit.f_add(&shared(mean_a.f_mul(&g)?)?)?),
                None => Ok(through_fit),
            }
        };
        gradients[0] = Some(boxes.times_mass(&join((0..side).map(feature).collect::<Result<_>>()?)?)?);
    }
    if let (Some(fitted_g), true) = (&fitted_g, to_input) {
        gradients[1] = Some(boxes.times_mass(&times_w(fitted_g)?)?);
    }
    if to_eps {
        let eps_rows = features(eps, mode)?;
        let times_total = |x: Tensor| {
            weights.map_or(Ok(x.shallow_clone()), |w| x.f_div(&w.inverse.f_masked_fill(&w.empty, 1)?))
        };
        let of_row =
            |j: usize| sum_to(boxes.times_mass(&times_total(u[j].f_mul(&a[j])?)?)?, &eps_rows[0].size());
        gradients[2] =
            Some(sum_to(join((0..side).map(of_row).collect::<Result<_>>()?)?, &eps.size())?.f_neg()?);
    }
    if let (Some(fitted_g), Some(weights), true) = (&fitted_g, weights, to_weights) {
        let own = fitted_g.f_mul(p)?;
        let own = shared(if averaged { plus_dot(&own, &coefficients, &moments)? } else { own })?;
        let half_t = mean_t.iter().map(|t| t.f_mul_scalar(0.5)).collect::<Result<Vec<_>, _>>()?;
        let linear = (0..side)
            .map(|j| plus_dot(&mean_d[j], &row(&half_t, j, side), &i))
            .collect::<Result<Vec<_>>>()?;
        let total = minus_dot(&own.f_sub(&mean_e[0])?, &linear, &i)?;
        gradients[3] = Some(boxes.times_mass(&sum_to(total, &weights.values.size())?)?);
    }
    Ok(gradients)
}
