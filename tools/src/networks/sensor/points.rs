//! Spreading what is known at single pixels to the pixels of similar colour around them.

use super::measurement::places;
use tch::{Kind, Tensor};
use tch_guided_filter::Result;
use tch_guided_filter::internal::{Cast, corner, extent, nearest};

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
    let samples =
        Tensor::f_cat(&[values, weights, &nearest(&photo, small)?], 1)?.f_replication_pad2d([1; 4])?;
    // Whole rows are copied much faster than single pixels, so each plane is widened first.
    let numbers = corner(values, Some(2))?.f_ones_like()?.f_cumsum(2, Kind::Float)?.f_sub_scalar(1)?;
    let own_rows = nearest(&numbers, [large[0], 1])?.f_flatten(0, 3)?.cast(Kind::Int64)?;

    let mut sum = photo.f_narrow(1, 0, 1)?.f_zeros_like()?;
    let mut total = sum.f_add_scalar(WEIGHT_OF_NONE)?;
    for across in -1..=1 {
        let wide = nearest(&samples.f_narrow(3, 1 + across, small[1])?, [small[0] + 2, large[1]])?;
        for down in -1..=1 {
            let from = own_rows.f_add_scalar(1 + down)?;
            let plane = |channel: i64| wide.f_narrow(1, channel, 1)?.f_index_select(2, &from);
            let mut exponent = closeness(&rows, down)?.f_add(&closeness(&columns, across)?)?;
            for (channel, colour) in (2..).zip(photo.f_split(1, 1)?) {
                let mut squared = plane(channel)?.f_sub_(&colour)?.f_square_()?;
                exponent = squared.f_mul_scalar_(-0.5 / COLOUR.powi(2))?.f_add_(&exponent)?;
            }
            let weight = exponent.f_exp_()?.f_mul_(&plane(1)?)?;
            (sum, total) = (sum.f_addcmul_(&weight, &plane(0)?)?, total.f_add_(&weight)?);
        }
    }
    Ok(sum.f_div(&total)?)
}
