//! The steps in which the first pretrained formula differs. Stored layers have it, and it runs in plain ops.

use super::coefficients::Coefficients;
use super::grid::{UpsampleOptions, sample};
use super::holes::Holes;
use super::upsampling::{Weights, solved, standardised};
use crate::helpers::cast::Cast;
use crate::helpers::finite::zeroed;
use crate::helpers::shape::{corner, to_batch_of};
use crate::{Error, Result, bridge};
use kernels::{Grid, cuda};
use std::cell::Cell;
use tch::{Device, Kind, Tensor};

/// In the average of the fits around a cell, its own row and its own column count this many times.
const OWN_WEIGHT: f64 = 3.0;
/// The share of a window's mean that its offset holds.
const BLUR: f64 = 0.7;

/// Tells which formula a layer's weights are for.
///
/// Loading fails if a file lacks a variable, so the mark is a second row in `log_eps`, which takes no part in today's
/// formula. A file without that row loads its only one into both.
#[derive(Debug, Default)]
pub struct Marker {
    /// What it has found last, and the version of `log_eps` then.
    seen: Cell<(bool, Option<i64>)>,
}

impl Marker {
    /// On a GPU this waits for the device, but only after the weights have changed.
    pub fn is_first(&self, log_eps: &Tensor) -> Result<bool> {
        let ((was_first, version), device) = (self.seen.get(), log_eps.device());
        let now = (device != Device::Cpu).then(|| log_eps.f_internal_version()).transpose()?;
        let is_capturing =
            bridge::device(device).is_some_and(|own| cuda::is_capturing(&bridge::Libtorch, own));
        if (now.is_some() && now == version) || is_capturing || bridge::is_meta(log_eps) {
            return Ok(was_first);
        }
        let values = Vec::<f32>::try_from(log_eps.f_detach()?.f_view(-1)?)?;
        let is_first = values.iter().zip(&values[4..]).all(|(first, second)| (first - second).abs() < 1e-3);
        self.seen.set((is_first, now));
        Ok(is_first)
    }
}

/// The image's three colours at the guide's pixels.
pub fn colours(image: &Tensor, grid: &Grid, options: &UpsampleOptions) -> Result<Tensor> {
    let fix = "for a layer with the first pretrained formula; a new layer has today's";
    if let Some(detail) = options.detail {
        return Err(Error::argument("detail", detail, format!("left out {fix}")));
    }
    if ![1, 3].contains(&image.size()[1]) {
        return Err(Error::shape("image", image, format!("1 or 3 channels {fix}")));
    }
    Ok(sample(&standardised(&zeroed(image)?, options)?, grid.guide_in_image)?
        .f_expand([-1, 3, -1, -1], false)?)
}

/// Each cell's line, and its bounds.
pub fn lines(
    weights: &Weights,
    low: &Tensor,
    p: &Tensor,
    holes: &Holes,
) -> Result<(Coefficients, [Tensor; 2])> {
    let (filled, range) = holes.filled(p)?;
    Ok((weights.lines(fit(low, &filled, &weights.log_eps)?, low, &filled)?, range))
}

/// The fit of `p` to `low` in 3×3 windows, averaged with more weight on each cell's own. In the offset, the cell's
/// own value stands in for a part of the windows' means.
fn fit(low: &Tensor, p: &Tensor, log_eps: &Tensor) -> Result<Coefficients> {
    let (wide, features) = (if p.device() == Device::Mps { p.kind() } else { Kind::Double }, low.size()[1]);
    let mean = |maps: &Tensor| maps.f_avg_pool2d([3; 2], [1; 2], [1; 2], false, false, None);
    let both = Tensor::f_cat(&[&to_batch_of(low, p)?, p], 1)?.cast(wide)?;
    let (means, at) = (mean(&both)?, |maps: &Tensor, j| maps.f_narrow(1, j, 1));

    let covariance = |j| mean(&both.f_mul(&at(&both, j)?)?)?.f_sub(&means.f_mul(&at(&means, j)?)?);
    let mut rows = solved((0..features).map(covariance).collect::<Result<_, _>>()?, log_eps)?;
    let offset = means.f_slice(1, features, None, 1)?.f_mul_scalar(BLUR)?;
    rows.push((0..).zip(&rows).try_fold(offset, |b, (j, a)| b.f_sub(&a.f_mul(&at(&means, j)?)?))?);

    let summed = |maps: Tensor| {
        [[3, 1], [1, 3]].into_iter().try_fold(maps, |maps, sides| {
            let around = maps.f_avg_pool2d(sides, [1; 2], sides.map(|side| side / 2), false, true, None)?;
            around.f_add(&maps.f_mul_scalar((OWN_WEIGHT - 1.0) / 3.0)?)
        })
    };
    let ones = corner(&both, None)?.f_ones_like()?.f_expand([1, 1, p.size()[2], p.size()[3]], false)?;
    let maps = summed(Tensor::f_cat(&rows, 1)?)?.f_div(&summed(ones)?)?.cast(p.kind())?;
    let Coefficients { a, b } = Coefficients::of_maps(&maps, features)?;
    Ok(Coefficients { a, b: b.f_add(&p.f_mul_scalar(1.0 - BLUR)?)? })
}
