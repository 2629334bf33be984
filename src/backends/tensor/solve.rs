//! Solves `(Σ + eps) a = cov` at every pixel.

use super::algebra::{pair, pairs};
use crate::Result;
use crate::bridge::{is_portable, minus_product};
use tch::Tensor;

/// The elimination below launches about `side³ / 6` ops, so larger systems go to libtorch's solver.
/// ONNX has none.
const MAX_UNROLLED: usize = 8;

pub enum Solver {
    /// `L D Lᵀ`, with `D` on the diagonal and `L` below it. Unlike the cofactor formula, this
    /// stays accurate when the guide's channels are nearly equal.
    Factored(Vec<Tensor>),
    /// A matrix in the last two dimensions, for each sample and pixel.
    Matrices(Tensor),
}

impl Solver {
    /// `sigma` is a stored triangle. `eps` has one entry, or one for each row.
    pub fn new(mut sigma: Vec<Tensor>, eps: &[Tensor], side: usize) -> Result<Self> {
        // Rounding can take a variance below zero, and a tiny eps must not be cancelled.
        let regularise = |variance: &Tensor, k: usize| variance.f_clamp_min(0)?.f_add(&eps[k % eps.len()]);
        if side > MAX_UNROLLED && !is_portable() {
            for k in 0..side {
                sigma[pair(k, k)] = regularise(&sigma[pair(k, k)], k)?;
            }
            let entries: Vec<_> =
                (0..side * side).map(|index| &sigma[pair(index / side, index % side)]).collect();
            return Ok(Self::Matrices(
                Tensor::f_cat(&entries, 1)?.f_movedim([1], [-1])?.f_unflatten(-1, [side as i64; 2])?,
            ));
        }
        for k in 0..side {
            sigma[pair(k, k)] = regularise(&sigma[pair(k, k)], k)?;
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
        Ok(Self::Factored(sigma))
    }

    pub fn solve(&self, mut x: Vec<Tensor>) -> Result<Vec<Tensor>> {
        match self {
            Self::Factored(factors) => {
                for (i, k) in pairs(x.len()).filter(|(i, k)| k < i) {
                    x[i] = minus_product(&x[i], &factors[pair(i, k)], &x[k])?;
                }
                for i in (0..x.len()).rev() {
                    x[i] = x[i].f_div(&factors[pair(i, i)])?;
                    for k in i + 1..x.len() {
                        x[i] = minus_product(&x[i], &factors[pair(k, i)], &x[k])?;
                    }
                }
                Ok(x)
            }
            Self::Matrices(matrices) => {
                // Checking for errors would wait for the device, and the matrices are positive definite.
                let (solution, _) = Tensor::f_linalg_solve_ex(
                    matrices,
                    &Tensor::f_stack(&x, -1)?.f_movedim([1], [-1])?,
                    true,
                    false,
                )?;
                Ok(solution.f_movedim([-1], [1])?.f_unbind(-1)?)
            }
        }
    }
}
