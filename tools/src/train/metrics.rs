//! Image quality measures.

use tch::{Kind, Tensor};
use tch_guided_filter::internal::{check, crop, extent, on_host};
use tch_guided_filter::{Error, Result};

/// SSIM's window, and its constants for the means and the variances, as shares of the peak.
pub(super) const WINDOW: i64 = 11;
const RADIUS: i64 = WINDOW / 2;
const SIGMA: f64 = 1.5;
const STABILISERS: [f64; 2] = [0.01, 0.03];

/// How close an image is to its target.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
#[non_exhaustive]
pub struct Scores {
    /// The root of the mean squared error, in the images' units.
    pub rmse: f64,
    /// The peak signal-to-noise ratio, in dB.
    pub psnr: f64,
    /// The structural similarity of Wang et al. (2004), with an 11×11 Gaussian window of σ = 1.5.
    pub ssim: f64,
    /// The mean absolute error, in the images' units.
    pub mae: f64,
}

impl Scores {
    /// Scores `output` against `target`, both `[N, C, H, W]`, where white is `peak`. Pixels whose
    /// target is not finite are left out, and so are the windows centred on them.
    ///
    /// # Errors
    /// If the shapes differ, or a side is under 11.
    pub fn measure(output: &Tensor, target: &Tensor, peak: f64) -> Result<Self> {
        check::image("target", target)?;
        check::image("output", output)?;
        let [height, width] = extent(target);
        if output.size() != target.size() || height.min(width) < WINDOW {
            return Err(Error::shape(
                "output",
                output,
                format!("the shape of the target, {:?}, and sides of at least {WINDOW}", target.size()),
            ));
        }
        let (x, y) = (on_host(output, Kind::Double)?, on_host(target, Kind::Double)?);
        let known = y.f_isfinite()?;
        let y = y.f_where_self(&known, &x)?;
        let mean = |map: &Tensor, known: &Tensor| {
            map.f_masked_select(known)?.f_mean(Kind::Double)?.f_double_value(&[])
        };
        let rmse = mean(&x.f_sub(&y)?.f_square()?, &known)?.sqrt();

        let bell: Vec<_> =
            (-RADIUS..=RADIUS).map(|offset| (-0.5 * (offset as f64 / SIGMA).powi(2)).exp()).collect();
        let blur = |map: &Tensor| {
            let along = |map: Tensor, dim: i64| {
                let len = map.size()[dim as usize] - 2 * RADIUS;
                let tap = |k: usize| {
                    map.f_narrow(dim, k as i64, len)?.f_mul_scalar(bell[k] / bell.iter().sum::<f64>())
                };
                (1..bell.len()).try_fold(tap(0)?, |mut sum, k| sum.f_add_(&tap(k)?))
            };
            [2, 3].into_iter().try_fold(map.shallow_clone(), along)
        };
        let (mean_x, mean_y) = (blur(&x)?, blur(&y)?);
        let (product, squares) = (mean_x.f_mul(&mean_y)?, mean_x.f_square()?.f_add(&mean_y.f_square()?)?);
        let covariance = blur(&x.f_mul(&y)?)?.f_sub(&product)?;
        let variances = blur(&x.f_square()?.f_add(&y.f_square()?)?)?.f_sub(&squares)?;
        let ratio = |cross: &Tensor, own: &Tensor, k: f64| {
            cross
                .f_mul_scalar(2)?
                .f_add_scalar((k * peak).powi(2))?
                .f_div(&own.f_add_scalar((k * peak).powi(2))?)
        };
        let similarity = ratio(&product, &squares, STABILISERS[0])?.f_mul(&ratio(
            &covariance,
            &variances,
            STABILISERS[1],
        )?)?;
        let ssim = mean(&similarity, &crop(&known, [RADIUS; 2], extent(&similarity))?)?;
        Ok(Self {
            mae: mean(&x.f_sub(&y)?.f_abs()?, &known)?,
            rmse,
            psnr: 20.0 * (peak / rmse).log10(),
            ssim,
        })
    }
}
