//! Spreading what is known at single pixels to the pixels of similar colour around them.

use super::differences::neighbours;
use super::measurement::places;
use crate::Result;
use crate::helpers::cast::Cast;
use crate::helpers::resize::nearest;
use crate::helpers::shape::extent;
use tch::Tensor;

/// The σ of a sample's reach: in space, as a share of the samples' spacing, and in colour.
const SPACE: f64 = 0.5;
const COLOUR: f64 = 0.1;
/// The weight of 0, which a pixel unlike all of its samples gets.
const WEIGHT_OF_NONE: f64 = 0.3;

/// Joint bilateral upsampling (Kopf et al., 2007) of `values` to the size of `photo`.
pub fn spread(values: &Tensor, weights: &Tensor, photo: &Tensor) -> Result<Tensor> {
    let (small, large, photo) = (extent(values), extent(photo), photo.cast(values.kind())?);
    let [rows, columns] = [2, 3].map(|dim| -> Result<_> {
        let (places, _) = places(&photo, dim, small[dim as usize - 2])?;
        Ok(places.f_sub(&places.f_round()?)?)
    });
    let (rows, columns) = (rows?, columns?);
    let closeness = |offsets: &Tensor, step: i64| {
        offsets.f_sub_scalar(step)?.f_square()?.f_mul_scalar(-0.5 / SPACE.powi(2))
    };
    let samples = Tensor::f_cat(&[values, weights, &nearest(&photo, small)?], 1)?;
    let mut around = neighbours(&samples)?;
    around.insert(around.len() / 2, samples);

    let mut sum = nearest(&values.f_zeros_like()?, large)?;
    let mut total = sum.f_add_scalar(WEIGHT_OF_NONE)?;
    for (index, sample) in (0..).zip(around) {
        let sample = nearest(&sample, large)?.f_split_with_sizes([1, 1, photo.size()[1]], 1)?;
        let mut likeness = photo.f_sub(&sample[2])?.f_square_()?.f_sum_dim_intlist(1, true, None)?;
        let weight = likeness
            .f_mul_scalar_(-0.5 / COLOUR.powi(2))?
            .f_add_(&closeness(&rows, index / 3 - 1)?)?
            .f_add_(&closeness(&columns, index % 3 - 1)?)?
            .f_exp_()?
            .f_mul_(&sample[1])?;
        (sum, total) = (sum.f_addcmul(&weight, &sample[0])?, total.f_add(&weight)?);
    }
    Ok(sum.f_div(&total)?)
}
