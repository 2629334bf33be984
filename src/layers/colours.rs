//! From an image of any bands to three standardised colours at the pretrained guide's pixels, in plain ops.

use super::grid::{UpsampleOptions, covered};
use super::numbers::fixed;
use super::upsampling::standardised;
use crate::Result;
use crate::helpers::cast::Cast;
use crate::helpers::shape::join;
use crate::helpers::taps::positions;
use kernels::{EnlargeTask, Grid};
use tch::{Kind, Tensor};

const SAMPLES: i64 = EnlargeTask::SAMPLES as i64;
const GROUPS: i64 = EnlargeTask::GROUPS as i64;

/// A pixel that is not finite counts as its band's mean.
pub fn colours(image: &Tensor, grid: &Grid, options: &UpsampleOptions) -> Result<Tensor> {
    let is_missing = image.f_isfinite()?.f_logical_not()?;
    let known = image.f_masked_fill(&is_missing, 0)?;
    let standard = if options.statistics.is_some() {
        standardised(&known, options)?
    } else {
        let [mean, variance] = moments(&samples(image)?)?;
        // In a band of one value, any other is as far from the mean as any can be.
        let is_flat = variance.f_le(0)?;
        let scale =
            variance.f_masked_fill(&is_flat, 1)?.f_rsqrt()?.f_masked_fill(&is_flat, EnlargeTask::HUGE)?;
        let standard = known.f_sub(&mean.cast(image.kind())?)?.f_mul(&scale.cast(image.kind())?)?;
        standard.f_detach()?.f_where_self(&is_flat, &standard)?
    };
    let most = fixed("deviations");
    covered(&as_three(standard.f_clamp(-most, most)?.f_masked_fill(&is_missing, 0)?)?, grid.guide_in_image)
}

/// Their rows and their columns lie alike from either end. They are of the widest kind that the device has.
fn samples(image: &Tensor) -> Result<Tensor> {
    let numbers = positions(image, SAMPLES / 2)?;
    let samples = [2, 3].into_iter().try_fold(image.shallow_clone(), |image, dim| {
        // The half keeps a whole place from being rounded down.
        let len = image.size()[dim as usize] as f64;
        let places =
            numbers.f_mul_scalar(2.0 * len)?.f_add_scalar(len + 0.5)?.f_div_scalar(2 * SAMPLES)?.f_floor()?;
        let places = Tensor::f_cat(&[&places, &places.f_flip(0)?.f_rsub_scalar(len - 1.0)?], 0)?;
        image.f_index_select(dim, &places.cast(Kind::Int64)?)
    });
    Ok(samples?.cast(numbers.kind())?)
}

/// The lowest and the highest value that every group reaches, of the samples that count.
fn bulk(samples: &Tensor, counts: &Tensor) -> Result<[Tensor; 2]> {
    let highest = |values: &Tensor| {
        let values = values.f_masked_fill(&counts.f_logical_not()?, f64::NEG_INFINITY)?;
        let groups = values.f_unflatten(3, [-1, GROUPS])?.f_unflatten(2, [-1, GROUPS])?;
        groups.f_amax([2, 4].as_slice(), false)?.f_amin([2, 3].as_slice(), true)
    };
    Ok([highest(&samples.f_neg()?)?.f_neg()?, highest(samples)?])
}

/// The mean and the variance of the samples that are not outliers.
fn moments(samples: &Tensor) -> Result<[Tensor; 2]> {
    let values = samples.f_detach()?;
    let mut is_out = values.f_isfinite()?.f_logical_not()?;
    // A large area of one fill value is an end of the first bulk, so the second leaves it out.
    let first = bulk(&values, &is_out.f_logical_not()?)?;
    let second =
        bulk(&values, &values.f_gt_tensor(&first[0])?.f_logical_and(&values.f_lt_tensor(&first[1])?)?)?;
    for [low, high] in [first, second] {
        let slack = high.f_sub(&low)?.f_mul_scalar(fixed("fence"))?;
        let is_beyond = values
            .f_lt_tensor(&low.f_sub(&slack)?)?
            .f_logical_or(&values.f_gt_tensor(&high.f_add(&slack)?)?)?;
        is_out = is_out.f_logical_or(&is_beyond.f_logical_and(&high.f_gt_tensor(&low)?)?)?;
    }
    let sum =
        |values: &Tensor| values.f_masked_fill(&is_out, 0)?.f_sum_dim_intlist([2, 3].as_slice(), true, None);
    let count = sum(&values.f_ones_like()?)?;
    // The sums are about one of the values, so the mean of equal ones is exact.
    let origin = values.f_masked_fill(&is_out, f64::NEG_INFINITY)?.f_amax([2, 3].as_slice(), true)?;
    let (origin, count) = (origin.f_masked_fill(&count.f_eq(0)?, 0)?, count.f_clamp_min(1)?);
    let gaps = samples.f_sub(&origin)?;
    let gap = sum(&gaps)?.f_div(&count)?;
    let variance = sum(&gaps.f_sub(&gap)?.f_masked_fill(&is_out, 0)?.f_square()?)?.f_div(&count)?;
    Ok([origin.f_add(&gap)?, variance])
}

/// Each colour is the mean of a third of the bands. Any that are left, such as alpha, add to one each.
fn as_three(bands: Tensor) -> Result<Tensor> {
    let count = bands.size()[1];
    if count == 3 {
        return Ok(bands);
    }
    let (each, shared) = (count / 3, (count / 3 * 3).max(1));
    let colour = |colour: i64| {
        let mut sum = bands.f_narrow(1, colour * each, each.max(1))?.f_sum_dim_intlist(1, true, None)?;
        if shared + colour < count {
            sum = sum.f_add(&bands.f_narrow(1, shared + colour, 1)?)?;
        }
        sum.f_div_scalar(each.max(1))
    };
    join((0..3).map(colour).collect::<Result<_, _>>()?)
}
