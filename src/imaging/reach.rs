//! The pixels that lie within some distance of a sample.

use crate::Result;
use crate::helpers::shape::along;
use tch::{Kind, Tensor};

/// The mask of the pixels of an image of `size` whose centre is at most `distance` from that of a `known`
/// sample. The samples, `[N, 1, h, w]`, cover the same view.
pub fn within(known: &Tensor, size: [i64; 2], distance: f64) -> Result<Tensor> {
    let start = known
        .f_zeros_like()?
        .f_to_kind(Kind::Float)?
        .f_masked_fill(&known.f_logical_not()?, f64::NEG_INFINITY)?;
    // Down each column to its nearest sample, and then along the row with the distance that is left.
    let down = spend(&start, 2, size[0])?;
    let left = down.f_square()?.f_rsub_scalar(distance.min((size[0] + size[1]) as f64).powi(2))?;
    let reach = left.f_sqrt()?.f_masked_fill(&left.f_lt(0)?, f64::NEG_INFINITY)?;
    Ok(spend(&reach, 3, size[1])?.f_ge(0)?)
}

/// For each of `len` pixels along `dim`: the most that is left of a sample's `budget` after the way from it.
fn spend(budget: &Tensor, dim: i64, len: i64) -> Result<Tensor> {
    let count = budget.size()[dim as usize];
    let centres = |count: i64| {
        let places: Vec<_> =
            (0..count).map(|index| ((index as f64 + 0.5) * len as f64 / count as f64) as f32).collect();
        along(&Tensor::f_from_slice(&places)?.f_to_device(budget.device())?, dim)
    };
    let passed: Vec<_> = (0..len).map(|pixel| ((2 * pixel + 1) * count + len) / (2 * len)).collect();
    let passed = Tensor::f_from_slice(&passed)?.f_to_device(budget.device())?;
    let from_before = |budget: &Tensor| -> Result<Tensor> {
        let best = budget.f_add(&centres(count)?)?.f_cummax(dim)?.0;
        let none = best.f_narrow(dim, 0, 1)?.f_full_like(f64::NEG_INFINITY)?;
        Ok(Tensor::f_cat(&[none, best], dim)?.f_index_select(dim, &passed)?.f_sub(&centres(len)?)?)
    };
    Ok(from_before(budget)?.f_maximum(&from_before(&budget.f_flip([dim])?)?.f_flip([dim])?)?)
}
