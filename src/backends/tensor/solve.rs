//! Solves `(Σ + eps) a = cov` at every pixel.

use super::algebra::{pair, pairs};
use crate::Result;
use crate::bridge::{is_portable, minus_product};
use tch::Tensor;

/// Entry by entry, the elimination launches about `side³ / 6` ops. Larger systems go by whole matrices.
const MAX_UNROLLED: usize = 8;

/// `Σ + eps` as `L D Lᵀ`. Unlike the cofactor formula, this stays accurate when the guide's channels are
/// nearly equal.
pub struct Solver {
    /// `D` on the diagonal, and `L` below it.
    factors: Vec<Tensor>,
    /// That of each row.
    pub eps: Vec<Tensor>,
}

impl Solver {
    /// `sigma` is a stored triangle. If its variances have `errors`, eps is raised to those.
    pub fn new(mut sigma: Vec<Tensor>, eps: Vec<Tensor>, errors: &[Tensor]) -> Result<Self> {
        let side = eps.len();
        let pivot = |variance: &Tensor, k: usize| match errors.get(k) {
            // A variance under 0 is all rounding, and shows how large that is.
            Some(error) => variance.f_abs()?.f_add(&eps[k].f_maximum(error)?),
            None => variance.f_add(&eps[k]),
        };
        if side > MAX_UNROLLED && !is_portable() {
            let entries: Vec<_> =
                (0..side * side).map(|index| &sigma[pair(index / side, index % side)]).collect();
            let mut rest = Tensor::f_cat(&entries, 1)?.f_unflatten(1, [side as i64; 2])?;
            for k in 0..side {
                let after = |matrix: &Tensor, dim| matrix.f_narrow(dim, 1, (side - k - 1) as i64);
                let (first, others) = (rest.f_select(2, 0)?, after(&after(&rest, 1)?, 2)?);
                sigma[pair(k, k)] = pivot(&first.f_narrow(1, 0, 1)?, k)?;
                let column = after(&first, 1)?.f_div(&sigma[pair(k, k)])?;
                rest = minus_product(&others, &column.f_unsqueeze(2)?, &after(&first, 1)?.f_unsqueeze(1)?)?;
                (k + 1..side).zip(column.f_split(1, 1)?).for_each(|(i, factor)| sigma[pair(i, k)] = factor);
            }
            return Ok(Self { factors: sigma, eps });
        }
        for k in 0..side {
            sigma[pair(k, k)] = pivot(&sigma[pair(k, k)], k)?;
            let column = (k + 1..side)
                .map(|i| sigma[pair(i, k)].f_div(&sigma[pair(k, k)]))
                .collect::<Result<Vec<_>, _>>()?;
            for (i, j) in pairs(column.len()) {
                let entry = pair(k + 1 + i, k + 1 + j);
                sigma[entry] = minus_product(&sigma[entry], &column[i], &sigma[pair(k + 1 + j, k)])?;
            }
            for (i, factor) in column.into_iter().enumerate() {
                sigma[pair(k + 1 + i, k)] = factor;
            }
        }
        Ok(Self { factors: sigma, eps })
    }

    pub fn solve(&self, mut x: Vec<Tensor>) -> Result<Vec<Tensor>> {
        for (i, k) in pairs(x.len()).filter(|(i, k)| k < i) {
            x[i] = minus_product(&x[i], &self.factors[pair(i, k)], &x[k])?;
        }
        for i in (0..x.len()).rev() {
            x[i] = x[i].f_div(&self.factors[pair(i, i)])?;
            for k in i + 1..x.len() {
                x[i] = minus_product(&x[i], &self.factors[pair(k, i)], &x[k])?;
            }
        }
        Ok(x)
    }
}
