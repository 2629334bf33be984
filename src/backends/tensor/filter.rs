//! The guided filter, as the paper writes it.

use super::algebra::{features, minus_dot, minus_outer, minus_times, outer, plus_dot, row, times};
use super::means::Means;
use super::merged;
use super::rounding::errors;
use super::solve::Solver;
use crate::backends::primitives::Product;
use crate::helpers::shape::{convert_pair, join};
use crate::{Mode, Result, bridge};
use std::slice;
use tch::Tensor;

/// The model `p ≈ aᵀI + b` in every window, and what the backward pass reuses of it.
pub struct LinearFit {
    pub mean_i: Vec<Tensor>,
    pub solver: Solver,
    /// `a` for each feature, then `b`.
    pub coefficients: Vec<Tensor>,
}

/// Algorithm 1 of He, Sun and Tang, as far as `product`, whose channels it returns in parts.
pub fn guided_filter(
    means: &Means,
    [guide, input, eps]: [&Tensor; 3],
    mode: Mode,
    product: Product,
) -> Result<(Vec<Tensor>, LinearFit)> {
    let (i, p) = convert_pair(guide, input, |image| means.extend(image))?;
    let (i, p) = (features(&i, mode)?, slice::from_ref(&p));
    let eps = features(eps, mode)?.iter().cycle().take(i.len()).map(Tensor::shallow_clone).collect();

    let [mean_i, var_i, mean_p, cov_ip, errors] = if means.merges {
        let [mean_i, var_i, mean_p, cov_ip] = merged::moments(means, &i, &p[0], input)?;
        let errors = errors(means, &var_i, i.len())?;
        [mean_i, var_i, mean_p, cov_ip, errors]
    } else {
        let [mean_i, corr_i, mean_p, corr_ip] = if bridge::is_same(guide, input) {
            own_moments(means.moments([&i, &outer(&i)?])?)?
        } else {
            means.moments([&i, &outer(&i)?, p, &times(&i, &p[0])?])?
        };
        let var_i = minus_outer(&corr_i, &mean_i)?;
        let cov_ip = minus_times(&corr_ip, &mean_i, &mean_p[0])?;
        [mean_i, var_i, mean_p, cov_ip, errors(means, &corr_i, i.len())?]
    };

    let solver = Solver::new(var_i, eps, &errors)?;
    let a = solver.solve(cov_ip)?;
    let b = vec![minus_dot(&mean_p[0], &a, &mean_i)?];

    let parts = match product {
        Product::Coefficients { averaged: false } => a.iter().chain(&b).map(Tensor::shallow_clone).collect(),
        Product::Coefficients { averaged: true } => means.of([&a, &b])?.into_iter().flatten().collect(),
        Product::Filtered => {
            let [mean_a, mean_b] = means.of([&a, &b])?;
            let q = plus_dot(&mean_b[0], &mean_a, &features(guide, mode)?)?;
            vec![q]
        }
    };
    Ok((parts, LinearFit { mean_i, solver, coefficients: a.into_iter().chain(b).collect() }))
}

/// The moments of a guide that is its own input, which need no further box filter.
fn own_moments([mean_i, corr_i]: [Vec<Tensor>; 2]) -> Result<[Vec<Tensor>; 4]> {
    let mean_p = join(mean_i.iter().map(Tensor::shallow_clone).collect())?;
    let corr_ip = (0..mean_i.len()).map(|j| join(row(&corr_i, j, mean_i.len()))).collect::<Result<_>>()?;
    Ok([mean_i, corr_i, vec![mean_p], corr_ip])
}
