//! The steps that both kinds of [`GuidedUpsampler`](crate::GuidedUpsampler) take.

use super::coefficients::Coefficients;
use super::grid::UpsampleOptions;
use crate::Result;
use crate::helpers::cast::Cast;
use crate::helpers::convolution::{Conv, channels_last};
use crate::helpers::shape::{corner, join};
use crate::helpers::storage::Storage;
use crate::ops::depending_on;
use kernels::{EnlargeTask, Resolution};
use tch::Tensor;

/// The contrast and the soft limit of [`Weights::guide`], in all but today's pretrained formula.
pub const USUAL_LIMITS: [f64; 2] = [0.25, 0.1];
/// Keeps a flat image from being divided by 0.
const LEAST_VARIANCE: f64 = 1e-8;

/// An upsampler's weights.
#[derive(Debug)]
pub struct Weights {
    /// The guide's network, with a ReLU between each two.
    pub guide: Vec<Conv>,
    pub log_eps: Tensor,
    pub gain: Tensor,
    pub smoothing: Tensor,
}

impl Weights {
    pub fn parameters(&self) -> impl Iterator<Item = &Tensor> {
        self.guide.iter().flat_map(Conv::parameters).chain([&self.log_eps, &self.gain, &self.smoothing])
    }

    /// The output for a coarse map without elements. A rank of a distributed run waits for every parameter's gradient, even then.
    pub fn empty(&self, image: &Tensor, coarse: &Tensor, options: &UpsampleOptions) -> Result<Tensor> {
        let [rows, columns] =
            options.grid(image, coarse, Resolution::Full).output_in_cells.map(|samples| samples.count as i64);
        let output = coarse.f_narrow(2, 0, 1)?.f_narrow(3, 0, 1)?.f_expand([-1, -1, rows, columns], false)?;
        Storage::of(coarse).hold(&depending_on(&output, self.parameters().chain([image]))?)
    }

    /// The `standard` image plus the network's output, limited in length. The limit keeps a highlight from being
    /// extrapolated far beyond the cells that were fitted.
    pub fn guide(&self, standard: &Tensor, [contrast, soft_limit]: [f64; 2]) -> Result<Tensor> {
        let mut learned = channels_last(&standard.cast(self.guide[0].weight.kind())?)?;
        for (index, conv) in self.guide.iter().enumerate() {
            learned = conv.forward(&if index > 0 { learned.f_relu()? } else { learned })?;
        }
        let padding = [0, 0, 0, 0, 0, learned.size()[1] - standard.size()[1]];
        let colours = standard.f_mul_scalar(contrast)?.f_constant_pad_nd(padding)?;
        let guide = colours.f_add(&learned.cast(standard.kind())?)?;
        let length = guide.f_square()?.f_sum_dim_intlist(1, true, None)?;
        Ok(guide.f_mul(&length.f_add_scalar(soft_limit)?.f_rsqrt()?)?)
    }

    /// A line for each cell, through its value, from the `fit` of `p` to the guide's cell means `low`.
    pub fn lines(&self, fit: Coefficients, low: &Tensor, p: &Tensor) -> Result<Coefficients> {
        let for_channels = |vector: &Tensor| vector.cast(p.kind())?.f_view([-1, 1, 1]);
        let (gain, smoothing) = (for_channels(&self.gain)?, for_channels(&self.smoothing)?);
        let explained = fit.slope_times(low)?;
        let value = p.f_addcmul(&smoothing, &explained.f_add(&fit.b)?.f_sub(p)?)?;
        Ok(Coefficients { a: fit.a.f_mul(&gain.f_unsqueeze(1)?)?, b: value.f_sub(&explained.f_mul(&gain)?)? })
    }
}

/// The slope of each feature. Each of the `rows` has a feature's covariance with the features, and then with the map.
pub fn solved(mut rows: Vec<Tensor>, log_eps: &Tensor) -> Result<Vec<Tensor>> {
    let [least, most] = EnlargeTask::LOG_EPS;
    let eps = log_eps.cast(rows[0].kind())?.f_clamp(least, most)?.f_exp()?.f_split(1, 0)?;
    let (first, rest) = (|row: &Tensor| row.f_narrow(1, 0, 1), |row: &Tensor| row.f_slice(1, 1, None, 1));
    // Each step eliminates the first column.
    for (k, eps) in eps.iter().enumerate() {
        let pivot = rest(&rows[k])?.f_div(&first(&rows[k])?.f_add(eps)?)?;
        let reduced = |(j, row)| {
            if j == k { Ok(pivot.shallow_clone()) } else { rest(row)?.f_sub(&first(row)?.f_mul(&pivot)?) }
        };
        rows = rows.iter().enumerate().map(reduced).collect::<Result<_, _>>()?;
    }
    Ok(rows)
}

pub fn standardised(image: &Tensor, options: &UpsampleOptions) -> Result<Tensor> {
    if let Some(statistics) = options.statistics {
        let one = corner(image, None)?;
        let [mean, deviation] = statistics.map(|values| {
            join(values.iter().map(|&value| one.f_full_like(value)).collect::<Result<_, _>>()?)
        });
        return Ok(image.f_sub(&mean?)?.f_div(&deviation?)?);
    }
    let mean = |map: &Tensor| map.f_mean_dim(3, true, None)?.f_mean_dim(2, true, None);
    let centred = image.f_sub(&mean(image)?)?;
    Ok(centred.f_mul(&mean(&centred.f_square()?)?.f_add_scalar(LEAST_VARIANCE)?.f_rsqrt()?)?)
}
