//! Window moments that stay accurate in f32, for an export that has no f64.
//!
//! `E[x²] − E[x]²` is good to about 1e-7 in f32, which a small eps cannot bear. Here each part of a
//! window carries its own mean and covariance, and parts are merged (Chan, Golub and LeVeque, 1979),
//! so that only differences of nearby values are ever multiplied.

use super::algebra::pairs;
use super::means::Means;
use crate::backends::primitives::{Eps, FitTask, Product};
use crate::{Result, bridge};
use tch::{Kind, Tensor};

/// Keeps the share of an empty part at 0.
const TINY: f64 = 1e-30;

/// Whether `task` is being exported without f64, and its eps is too small for the plain moments.
/// Upsampling bears less error, since it applies the slopes to detail that the fit has not seen.
pub fn is_needed(task: &FitTask, means: &Means) -> bool {
    let least = if task.product == Product::Filtered { 1e-5 } else { 1e-3 };
    bridge::is_portable()
        && task.plan.working == Kind::Double
        && !matches!(task.operands.eps, Eps::Fixed(eps) if eps >= least)
        && means.boxes.lines.iter().all(|line| !line.wraps())
}

/// `mean_i`, `var_i`, `mean_p` and `cov_ip`, from extended features and input.
pub fn moments(means: &Means, i: &[Tensor], p: &Tensor, like: &Tensor) -> Result<[Vec<Tensor>; 4]> {
    let weights = match &means.weights {
        Some(weights) => means.extend(&weights.values)?,
        None => means.extend(&like.f_narrow(0, 0, 1)?.f_narrow(1, 0, 1)?.f_ones_like()?)?,
    };
    let count = i.len();
    // A part is its weight, its means, and then its covariances, which a single pixel goes without.
    let products: Vec<_> = pairs(count + 1).filter(|&(_, k)| k < count).collect();
    let merge = |first: &[Tensor], second: &[Tensor]| -> Result<Vec<Tensor>> {
        let total = first[0].f_add(&second[0])?;
        let [keep, take] = [&first[0], &second[0]].map(|weight| weight.f_div(&total.f_clamp_min(TINY)?));
        let (keep, take, mut merged) = (keep?, take?, vec![total]);
        let gaps = (1..count + 2).map(|k| second[k].f_sub(&first[k])).collect::<Result<Vec<_>, _>>()?;
        let moves = gaps.iter().map(|gap| gap.f_mul(&take)).collect::<Result<Vec<_>, _>>()?;
        for (mean, step) in first[1..].iter().zip(&moves) {
            merged.push(mean.f_add(step)?);
        }
        for (index, &(j, k)) in products.iter().enumerate() {
            let [own, other] = [first, second].map(|part| part.get(count + 2 + index));
            let between = gaps[j].f_mul(&moves[k])?;
            let covariance =
                own.map_or(Ok(between.shallow_clone()), |own| own.f_add(&between))?.f_mul(&keep)?;
            merged.push(
                other.map_or(Ok(covariance.shallow_clone()), |other| covariance.f_addcmul(other, &take))?,
            );
        }
        Ok(merged)
    };
    let pixels = [&weights].into_iter().chain(i).chain([p]).map(Tensor::shallow_clone).collect();
    let mut all = means
        .boxes
        .lines
        .iter()
        .try_fold(pixels, |parts: Vec<_>, line| line.fold(&parts, merge))?
        .split_off(1);
    if let Some(weights) = &means.weights {
        all = all.iter().map(|moment| moment.f_masked_fill(&weights.empty, 0)).collect::<Result<_, _>>()?;
    }
    let cov_ip = all.split_off(all.len() - count);
    let (var_i, mean_p) = (all.split_off(count + 1), all.split_off(count));
    Ok([all, var_i, mean_p, cov_ip])
}
