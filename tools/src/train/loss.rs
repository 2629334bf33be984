//! What a model predicts for a batch, and how that is scored.

use super::Options;
use super::data::Batch;
use crate::networks::{Architecture, DeepGuidedFilter, Model, Network};
use tch::{Kind, Tensor};
use tch_guided_filter::Result;
use tch_guided_filter::internal::extent;

/// The error above which a sensor model's loss grows as a logarithm.
const KNEE: f64 = 4.0 / 255.0;
/// What the mean absolute error counts for beside the RMSE. For the first sensor network it is 1.
const ABSOLUTE_WEIGHT: f64 = 1.5;
/// Keeps the gradient of the root finite for a perfect sample.
const LEAST_SQUARE: f64 = 1e-8;

/// The model's full-size output.
pub fn predict(model: &Model, batch: &Batch, train: bool) -> Result<Tensor> {
    match model.network() {
        Network::Depth(network) => network.forward(&batch.low, &batch.image),
        Network::Sensor(network) => network.refine(&batch.low, &batch.image, None),
        Network::Operator(network) => network.forward_pair(&batch.low, &batch.image, train),
    }
}

/// The mean over the batch of each sample's RMSE, in 255ths of the range. Taking the root per sample
/// keeps the samples with the tallest edges from drowning the rest. A sensor model adds the mean
/// absolute error, which makes it care about flat surfaces too, and takes the logarithm, so that the
/// worst cameras do not teach it to distrust the good ones.
pub fn loss(model: &Model, options: &Options, batch: &Batch, train: bool) -> Result<Tensor> {
    let (output, target) = match model.network() {
        Network::Operator(network) if !options.end_to_end => (
            network.forward_low(&batch.low, train)?,
            DeepGuidedFilter::shrink(&batch.target, extent(&batch.low)[0] as usize)?,
        ),
        Network::Sensor(network) if train && options.bfloat16 => {
            (network.refine(&batch.low, &batch.image, Some(Kind::BFloat16))?, batch.target.shallow_clone())
        }
        _ => (predict(model, batch, train)?, batch.target.shallow_clone()),
    };
    let (holes, pixels) = (target.f_isnan()?, &[1, 2, 3][..]);
    let errors = output.f_sub(&target)?.f_masked_fill(&holes, 0)?;
    let known = holes.f_logical_not()?.f_sum_dim_intlist(pixels, false, Kind::Float)?.f_clamp_min(1)?;
    let mean = |map: Tensor| map.f_sum_dim_intlist(pixels, false, Kind::Float)?.f_div(&known);
    let mut losses = mean(errors.f_square()?)?.f_add_scalar(LEAST_SQUARE)?.f_sqrt()?;
    if let Network::Sensor(_) = model.network() {
        let weight = if model.architecture() == Architecture::Sensor { 1.0 } else { ABSOLUTE_WEIGHT };
        losses = losses.f_add(&mean(errors.f_abs()?)?.f_mul_scalar(weight)?)?;
        losses = losses.f_div_scalar(KNEE)?.f_log1p()?.f_mul_scalar(KNEE)?;
    }
    Ok(losses.f_mean(Kind::Float)?.f_mul_scalar(255)?)
}
