//! Where a camera took its samples, and what a flawless one would measure there.

use tch::Tensor;
use tch_guided_filter::Result;

/// Keeps a sample beyond the image, which no pixel weighs, from dividing by zero.
const LEAST_TOTAL: f64 = 0.1;

/// Where each row and each column of an image lies among the samples, as `[N, 1, len, 1]`.
pub struct Places([Tensor; 2]);

impl Places {
    /// `planes` come from [`lay_out`](super::measurement::lay_out).
    pub fn of(planes: &Tensor) -> Result<Self> {
        Ok(Self([
            planes.f_narrow(1, 3, 1)?.f_narrow(3, 0, 1)?,
            planes.f_narrow(1, 4, 1)?.f_narrow(2, 0, 1)?.f_transpose(2, 3)?,
        ]))
    }

    /// Those of the image at half its size.
    pub fn halved(&self) -> Result<Self> {
        Ok(Self([halve(&self.0[0])?, halve(&self.0[1])?]))
    }

    /// `planes`, shrunk to the samples and enlarged again, both by antialiased bicubic.
    pub fn measure(&self, planes: &Tensor) -> Result<Tensor> {
        // Each turn filters the columns, and then swaps them with the rows.
        self.0.iter().try_fold(planes.shallow_clone(), |planes, places| {
            let weights = sampling(places)?;
            let total = |dim: i64| weights.f_sum_dim_intlist(dim, true, None)?.f_clamp_min(LEAST_TOTAL);
            let samples =
                weights.f_transpose(2, 3)?.f_matmul(&planes)?.f_div(&total(2)?.f_transpose(2, 3)?)?;
            Ok(weights.f_matmul(&samples)?.f_div(&total(3)?)?.f_transpose(2, 3)?)
        })
    }
}

/// Where pixels have grown larger than the samples' spacing, each counts as a sample.
fn halve(places: &Tensor) -> Result<Tensor> {
    let halved = places.f_avg_pool2d([2, 1], [2, 1], [0; 2], false, true, None)?;
    let too_dense = places.f_narrow(2, 1, 1)?.f_sub(&places.f_narrow(2, 0, 1)?)?.f_gt(0.5)?;
    Ok(halved.f_ones_like()?.f_cumsum(2, halved.kind())?.f_where_self(&too_dense, &halved)?)
}

/// The cubic weight between each pixel of a line (the rows) and each sample (the columns), from the
/// pixels' `[N, 1, len, 1]` places among the samples. There are no more samples than pixels.
fn sampling(places: &Tensor) -> Result<Tensor> {
    let len = places.size()[2];
    let counts = places.f_ones_like()?.f_cumsum(2, places.kind())?.f_sub_scalar(1)?;
    let samples = counts.f_transpose(2, 3)?.f_add(&places.f_narrow(2, 0, 1)?.f_round()?)?;
    let outside = samples.f_gt_tensor(&places.f_narrow(2, len - 1, 1)?.f_round()?)?;
    let x = places.f_sub(&samples.f_masked_fill(&outside, f64::INFINITY)?)?.f_abs()?.f_clamp_max_(2)?;
    // Keys' cubic with a = -1/2, as the sum of two truncated powers.
    let (outer, inner) = (x.f_sub_scalar(2)?, x.f_sub_scalar(1)?);
    let near = inner.f_clamp_max(0)?;
    let mut tail = outer.f_square()?.f_mul_(&inner)?.f_mul_scalar_(-0.5)?;
    Ok(tail.f_add_(&near.f_square()?.f_mul_(&near.f_mul_scalar(2)?.f_add_scalar_(1)?)?)?)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::networks::sensor::measurement::lay_out;
    use tch_guided_filter::internal::bicubic;

    #[test]
    fn the_truth_is_measured_as_libtorch_would() {
        let truth = Tensor::arange(48 * 64, tch::kind::FLOAT_CPU).square().sin().view([1, 1, 48, 64]);
        for size in [[6, 8], [13, 9], [48, 64]] {
            let low = bicubic(&truth, size).unwrap();
            let planes = lay_out(&low, &low.ones_like(), [48, 64]).unwrap();
            let measured = Places::of(&planes).unwrap().measure(&truth).unwrap();
            assert!(measured.allclose(&bicubic(&low, [48, 64]).unwrap(), 0.0, 1e-4, false), "{size:?}");
        }
    }
}
