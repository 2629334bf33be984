//! Resizing as a weighted sum of gathered pixels, for the sizes and modes that libtorch's own kernels
//! refuse or get wrong.

use super::cast::{Cast, at_least_single};
use super::shape::{along, corner};
use crate::{Alignment, Result};
use tch::{Kind, Tensor};

/// The mean of the pixels that each target pixel overlaps: `adaptive_avg_pool2d`.
pub fn area(image: &Tensor, size: [i64; 2]) -> Result<Tensor> {
    separably(image, size, |target, [from, to]| {
        let first = target.f_mul_scalar(from)?.f_floor_divide_scalar(to)?;
        let end = target.f_mul_scalar(from)?.f_add_scalar(from + to - 1)?.f_floor_divide_scalar(to)?;
        let source = first.f_add(&count_up(&first, from / to + 2)?)?;
        Ok((source.f_lt_tensor(&end)?, source))
    })
}

/// Antialiased bicubic resizing with half-pixel centres.
pub fn bicubic(image: &Tensor, size: [i64; 2]) -> Result<Tensor> {
    separably(image, size, |target, [from, to]| {
        // In units of 1 / (2·to) source pixels, in which every position is a whole number.
        let (centre, unit) = (target.f_mul_scalar(2 * from)?.f_add_scalar(from - to)?, 2 * from.max(to));
        let first = centre.f_sub_scalar(2 * unit)?.f_floor_divide_scalar(2 * to)?.f_add_scalar(1)?;
        let source = first.f_add(&count_up(&first, 2 * unit / to + 1)?)?;
        let x = source
            .f_mul_scalar(2 * to)?
            .f_sub(&centre)?
            .f_abs()?
            .cast(at_least_single(image.kind()))?
            .f_div_scalar(unit)?;
        // Keys' cubic with a = -1/2.
        let near = x.f_mul_scalar(1.5)?.f_sub_scalar(2.5)?.f_mul(&x.f_square()?)?.f_add_scalar(1)?;
        let far =
            x.f_sub_scalar(1)?.f_mul(&x.f_clamp_max(2)?.f_sub_scalar(2)?.f_square()?)?.f_mul_scalar(-0.5)?;
        Ok((near.f_where_self(&x.f_lt(1)?, &far)?, source))
    })
}

/// `upsample_bilinear2d`
pub fn bilinear(image: &Tensor, size: [i64; 2], alignment: Alignment) -> Result<Tensor> {
    [3, 2].into_iter().try_fold(image.shallow_clone(), |image, dim| {
        let lengths = [image.size()[dim as usize], size[dim as usize - 2]];
        let [first, second, share] = neighbours(&image, dim, lengths, alignment)?;
        Ok(image.f_index_select(dim, &first)?.f_lerp_tensor(&image.f_index_select(dim, &second)?, &share)?)
    })
}

/// Its adjoint, back to `size`.
pub fn bilinear_backward(grad: &Tensor, size: [i64; 2], alignment: Alignment) -> Result<Tensor> {
    [2, 3].into_iter().try_fold(grad.shallow_clone(), |grad, dim| {
        let (mut shape, from) = (grad.size(), size[dim as usize - 2]);
        let to = std::mem::replace(&mut shape[dim as usize], from);
        let [first, second, share] = neighbours(&grad, dim, [from, to], alignment)?;
        let (zeros, later) =
            (corner(&grad, None)?.f_expand(shape, false)?.f_zeros_like()?, grad.f_mul(&share)?);
        Ok(zeros.f_index_add(dim, &first, &grad.f_sub(&later)?)?.f_index_add(dim, &second, &later)?)
    })
}

/// The two source pixels of each target pixel along `dim`, and the share of the second.
fn neighbours(like: &Tensor, dim: i64, [from, to]: [i64; 2], alignment: Alignment) -> Result<[Tensor; 3]> {
    let (step, start, unit) = match alignment {
        Alignment::Corners => (from - 1, 0, (to - 1).max(1)),
        Alignment::HalfPixel => (2 * from, from - to, 2 * to),
    };
    let target = count_up(&corner(like, None)?.f_view([1, 1])?.cast(Kind::Int64)?, to)?.f_view(to)?;
    let position = target.f_mul_scalar(step)?.f_add_scalar(start)?.f_clamp(0, (from - 1) * unit)?;
    let first = position.f_floor_divide_scalar(unit)?;
    let second = first.f_add_scalar(i64::from(from != to))?.f_clamp_max(from - 1)?;
    let share =
        position.f_sub(&first.f_mul_scalar(unit)?)?.cast(at_least_single(like.kind()))?.f_div_scalar(unit)?;
    Ok([first, second, along(&share.cast(like.kind())?, dim)?])
}

/// `taps` gets the target pixels as a column and both lengths, and returns the weights and the
/// source pixels, with a row for each target pixel. Taps outside the image are dropped.
fn separably(
    image: &Tensor,
    size: [i64; 2],
    taps: impl Fn(&Tensor, [i64; 2]) -> Result<(Tensor, Tensor)>,
) -> Result<Tensor> {
    let (kind, one) =
        (at_least_single(image.kind()), corner(image, None)?.f_view([1, 1])?.cast(Kind::Int64)?);
    // Each turn resizes the last dimension, and then swaps it with the one before.
    let resized = [size[1], size[0]].into_iter().try_fold(image.cast(kind)?, |image, to| -> Result<_> {
        let from = image.size()[3];
        let (weights, source) = taps(&count_up(&one, to)?.f_view([to, 1])?, [from, to])?;
        let inside = source.f_clamp(0, from - 1)?;
        let weights = weights.cast(kind)?.f_masked_fill(&inside.f_ne_tensor(&source)?, 0)?;
        let pixels = image.f_index_select(3, &inside.f_flatten(0, 1)?)?.f_unflatten(3, source.size())?;
        let sums =
            pixels.f_masked_fill(&weights.f_eq(0)?, 0)?.f_mul(&weights)?.f_sum_dim_intlist(4, false, kind)?;
        Ok(sums.f_div(&weights.f_sum_dim_intlist(1, false, kind)?)?.f_transpose(2, 3)?)
    });
    Ok(resized?.cast(image.kind())?)
}

/// The row `0, 1, …, len − 1`, of the kind and device of the two-dimensional `like`.
fn count_up(like: &Tensor, len: i64) -> Result<Tensor> {
    Ok(like
        .f_narrow(0, 0, 1)?
        .f_expand([1, len], false)?
        .f_ones_like()?
        .f_cumsum(1, None)?
        .f_sub_scalar(1)?)
}

/// `0..len` on the device of `like`, in the widest kind that it has.
pub fn positions(like: &Tensor, len: i64) -> Result<Tensor> {
    let whole = count_up(&corner(like, None)?.f_view([1, 1])?.cast(Kind::Int64)?, len)?.f_view(len)?;
    Ok(whole.cast(if like.device() == tch::Device::Mps { Kind::Float } else { Kind::Double })?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_column_is_resized_as_a_row_is() {
        let row = Tensor::from_slice(&[1.0, 4.0, 2.0]).view([1, 1, 1, 3]);
        let column = crate::helpers::resize::bicubic(&row.transpose(2, 3), [7, 1]).unwrap();
        assert!(column.transpose(2, 3).allclose(
            &row.internal_upsample_bicubic2d_aa([1, 7], false, None, None),
            0.0,
            1e-12,
            false
        ));
    }

    #[test]
    fn all_compute_what_libtorch_does() {
        for (from, to) in [([192, 256], [25, 34]), ([189, 252], [3, 4]), ([7, 90], [16, 2]), ([5, 1], [5, 3])]
        {
            let index = Tensor::arange(2 * from[0] * from[1], tch::kind::DOUBLE_CPU);
            let image = index.square().sin().view([1, 2, from[0], from[1]]);
            assert!(area(&image, to).unwrap().allclose(&image.adaptive_avg_pool2d(to), 0.0, 1e-12, false));
            for (alignment, corners) in [(Alignment::Corners, true), (Alignment::HalfPixel, false)] {
                let large = image.upsample_bilinear2d(to, corners, None, None);
                assert!(bilinear(&image, to, alignment).unwrap().allclose(&large, 0.0, 1e-12, false));
                let back =
                    Tensor::upsample_bilinear2d_backward(&large, to, image.size(), corners, None, None);
                assert!(
                    bilinear_backward(&large, from, alignment).unwrap().allclose(&back, 0.0, 1e-12, false)
                );
            }
            let expected = image.internal_upsample_bicubic2d_aa(to, false, None, None);
            assert!(
                bicubic(&image, to).unwrap().allclose(&expected, 0.0, 1e-12, false),
                "{from:?} to {to:?}"
            );
        }
    }
}
