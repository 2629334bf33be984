//! The pretrained upsampler's fit in plain ops. Its windows are small and its eps is large, so few ops do.

use super::coefficients::Coefficients;
use crate::Result;
use crate::helpers::cast::Cast;
use crate::helpers::shape::{corner, to_batch_of};
use kernels::EnlargeTask;
use tch::{Device, Kind, Tensor};

/// The fit of `p` to `low` in 3×3 windows, averaged with more weight on each cell's own. In the offset, the cell's
/// own value stands in for a part of the windows' means.
pub fn fit(low: &Tensor, p: &Tensor, log_eps: &Tensor) -> Result<Coefficients> {
    let (wide, [least, most]) =
        (if p.device() == Device::Mps { p.kind() } else { Kind::Double }, EnlargeTask::LOG_EPS);
    let (features, eps) = (low.size()[1], log_eps.cast(wide)?.f_clamp(least, most)?.f_exp()?.f_split(1, 0)?);
    let mean = |maps: &Tensor| maps.f_avg_pool2d([3; 2], [1; 2], [1; 2], false, false, None);
    let both = Tensor::f_cat(&[&to_batch_of(low, p)?, p], 1)?.cast(wide)?;
    let (means, at) = (mean(&both)?, |maps: &Tensor, j| maps.f_narrow(1, j, 1));

    // A row has a feature's covariance with the features and with the map. Each step eliminates the first column.
    let covariance = |j| mean(&both.f_mul(&at(&both, j)?)?)?.f_sub(&means.f_mul(&at(&means, j)?)?);
    let mut rows = (0..features).map(covariance).collect::<Result<Vec<_>, _>>()?;
    for (k, eps) in eps.iter().enumerate() {
        let rest = |row: &Tensor| row.f_slice(1, 1, None, 1);
        let pivot = rest(&rows[k])?.f_div(&at(&rows[k], 0)?.f_add(eps)?)?;
        let reduced = |(j, row)| {
            if j == k { Ok(pivot.shallow_clone()) } else { rest(row)?.f_sub(&at(row, 0)?.f_mul(&pivot)?) }
        };
        rows = rows.iter().enumerate().map(reduced).collect::<Result<_, _>>()?;
    }
    let offset = means.f_slice(1, features, None, 1)?.f_mul_scalar(EnlargeTask::BLUR)?;
    rows.push((0..).zip(&rows).try_fold(offset, |b, (j, a)| b.f_sub(&a.f_mul(&at(&means, j)?)?))?);

    let summed = |maps: Tensor| {
        [[3, 1], [1, 3]].into_iter().try_fold(maps, |maps, sides| {
            let around = maps.f_avg_pool2d(sides, [1; 2], sides.map(|side| side / 2), false, true, None)?;
            around.f_add(&maps.f_mul_scalar((EnlargeTask::OWN_WEIGHT - 1.0) / 3.0)?)
        })
    };
    let ones = corner(&both, None)?.f_ones_like()?.f_expand([1, 1, p.size()[2], p.size()[3]], false)?;
    let maps = summed(Tensor::f_cat(&rows, 1)?)?.f_div(&summed(ones)?)?.cast(p.kind())?;
    let Coefficients { a, b } = Coefficients::of_maps(&maps, features)?;
    Ok(Coefficients { a, b: b.f_add(&p.f_mul_scalar(1.0 - EnlargeTask::BLUR)?)? })
}
