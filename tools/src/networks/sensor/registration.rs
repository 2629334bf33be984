//! The offset between a depth camera and the photograph. Nothing here is learned.
//!
//! The network sees too little at once to tell an offset of a few pixels from an edge that strays.
//! Over a whole image it is plain: it is where the two images' edges agree best.

use super::measurement::Measurement;
use crate::networks::differences::slopes;
use tch::{Kind, Tensor};
use tch_guided_filter::internal::{
    Cast, along, area, bicubic, crop, dot, extent, interpolate_gaps, is_needed,
};
use tch_guided_filter::{Result, box_mean};

/// Edges are compared in cells of this many pixels, up to this many cells apart.
const CELL: i64 = 3;
const REACH: i64 = 3;
/// The squared slope under which the photograph counts as flat.
const FLAT: f64 = 3e-3;
/// Offsets whose agreement is within about this share of the best are averaged.
const TEMPERATURE: f64 = 0.05;
/// The agreement of a true pair is above this, and that of unrelated images is not.
const RELATED: f64 = 0.62;
/// A shorter offset than this many pixels may be an error of the estimate.
const NOTICEABLE: f64 = 2.75;
/// The share of an offset that is undone. Part of it is parallax, which differs from object to object.
const UNDONE: f64 = 0.75;

/// How far down and across the photograph's edges lie from the depth's, in pixels, as `[N, 2, 1, 1]`.
pub struct Offset(Tensor);

impl Offset {
    pub fn find(measurement: &Measurement, photo: &Tensor) -> Result<Self> {
        let size = extent(photo).map(|len| (len / CELL).max(1));
        let depth = edges(&bicubic(&interpolate_gaps(&measurement.depth, &measurement.weights)?, size)?)?;
        let whole = crop(photo, [0; 2], [0, 1].map(|axis| extent(photo)[axis].min(size[axis] * CELL)))?;
        let colour = edges(&area(&whole.cast(depth.kind())?, size)?)?;
        let strength = |edges: &Tensor| edges.f_narrow(1, 0, 2)?.f_sum_dim_intlist(1, true, None);
        // A weak edge in a calm place counts as much as a strong one in a busy place.
        let colour = colour
            .f_div(&box_mean(&strength(&colour)?, 2)?.f_add_scalar(FLAT)?)?
            .f_replication_pad2d([REACH; 4])?;

        let total = |map: Tensor| map.f_sum_dim_intlist([1, 2, 3].as_slice(), true, None);
        let side = 2 * REACH + 1;
        // With both laid out in one line, an offset is a place to start from.
        let (line, colour) = (depth.f_constant_pad_nd([0, side - 1, 0, side - 1])?, colour.f_flatten(1, 3)?);
        let start = |index: i64| index / side * (size[1] + side - 1) + index % side;
        let len = colour.size()[1] - start(side * side - 1);
        let line = line.f_flatten(1, 3)?.f_narrow(1, 0, len)?.f_unsqueeze(1)?;
        let agreement = |index| line.f_matmul(&colour.f_narrow(1, start(index), len)?.f_unsqueeze(2)?);
        let agreements =
            tch::autocast(false, || (0..side * side).map(agreement).collect::<Result<Vec<_>, _>>())?;
        let agreements = Tensor::f_cat(&agreements, 1)?.f_unsqueeze(3)?;
        let agreements =
            agreements.f_div(&total(strength(&depth)?)?.f_clamp_min(1e-30)?)?.f_nan_to_num(0.0, 0.0, 0.0)?;
        let best = agreements.f_amax([1], true)?.f_clamp_min(1e-6)?;
        let shares = agreements
            .f_div(&best.f_mul_scalar(TEMPERATURE)?)?
            .f_softmax(1, None)?
            .f_reshape([-1, 1, side, side])?;
        let steps = Tensor::f_arange(side, (shares.kind(), shares.device()))?
            .f_sub_scalar(REACH)?
            .f_mul_scalar(CELL)?;
        let [down, across] = [[-1, 1], [1, -1]].map(|shape| total(shares.f_mul(&steps.f_view(shape)?)?));
        let offset = Tensor::f_cat(&[down?, across?], 1)?;
        let length = dot(&offset, &offset)?.f_sqrt()?;
        Ok(Self(offset.f_masked_fill(&best.f_lt(RELATED)?.f_logical_or(&length.f_lt(NOTICEABLE)?)?, 0)?))
    }

    /// `photo` as the depth camera would see it.
    pub fn to_camera(&self, photo: &Tensor) -> Result<Tensor> {
        translate(photo, &self.0)
    }

    /// Moves `depth` from the camera's view towards the photograph's.
    pub fn to_photograph(&self, depth: &Tensor) -> Result<Tensor> {
        translate(depth, &self.0.f_mul_scalar(-UNDONE)?)
    }
}

/// The structure tensor, whose inner product with another is the squared product of two slopes.
fn edges(image: &Tensor) -> Result<Tensor> {
    let [down, across] = slopes(image)?;
    let mixed = dot(&down, &across)?.f_mul_scalar(std::f64::consts::SQRT_2)?;
    Ok(Tensor::f_cat(&[dot(&down, &down)?, dot(&across, &across)?, mixed], 1)?)
}

/// Gives each pixel the value of the one that lies `offset` from it, to the nearest pixel.
fn translate(image: &Tensor, offset: &Tensor) -> Result<Tensor> {
    (2..).zip(extent(image)).try_fold(image.shallow_clone(), |image, (dim, len)| {
        let step = offset.f_narrow(1, dim - 2, 1)?.f_round()?.cast(Kind::Int64)?;
        if !is_needed(&step.f_ne(0)?)? {
            return Ok(image);
        }
        let own = along(&Tensor::f_arange(len, (Kind::Int64, image.device()))?, dim)?;
        Ok(image.f_gather(dim, &own.f_add(&step)?.f_clamp(0, len - 1)?.f_expand_as(&image)?, false)?)
    })
}
