//! Scoring a model on folders of pairs, beside methods that learn nothing.

use super::inputs::triangulated;
use super::metrics::WINDOW;
use super::pairs::{Loaded, Pair, Pairs};
use super::{Degradation, Scores};
use crate::io::{ByStem, Picture};
use crate::networks::{Architecture, DeepGuidedFilter, Model, USUAL_RATIO};
use crate::tensors::largest;
use std::path::Path;
use tch::Tensor;
use tch_guided_filter::imaging::{
    DepthOptions, Tuning, fill_holes, upsample_depth_by, upsample_depth_classic,
};
use tch_guided_filter::internal::{bicubic, bilinear, crop, extent};
use tch_guided_filter::{Alignment, Error, FastGuidedFilter, Result};

/// The benchmark crops each pair to multiples of this, and drops a border this wide from the result.
const MULTIPLE: i64 = 16;
const BORDER: i64 = 6;
/// The eps of the plain filter that an operator is compared with.
const CLASSIC_EPS: f64 = 1e-4;

/// The scores of each method, by name.
type Rows = Vec<(&'static str, Scores)>;

/// Where [`Pairs::score`] gets the depth that it upsamples.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub enum DepthInput<'a> {
    /// It is made from the true depth.
    Simulated(Degradation),
    /// A camera's own maps are in this folder, under the stems of the pairs and in the truth's units.
    Measured(&'a Path),
}

impl Pairs {
    /// The mean scores of `model` and of its baselines, by name. `on_pair` is told how many pairs are
    /// done, and of how many. Without an `input`, a depth model gets clean depth.
    ///
    /// A depth model follows the standard benchmark: crop to multiples of 16, shrink the depth with
    /// antialiased bicubic, upsample it, and drop a 6-pixel border. RMSE is in the file's units. The
    /// first row is plain bicubic, as papers report it. The others are clamped to the depths that the
    /// input allows, as the model is. Measured depth is compared on the whole image.
    ///
    /// For an operator, every method enlarges the output of its low-resolution network, and RMSE is in 255ths.
    ///
    /// # Errors
    /// If a file cannot be read or differs in size from its partner, or an operator is given an `input`.
    pub fn score(
        &self,
        model: &Model,
        input: Option<DepthInput>,
        on_pair: impl FnMut(usize, usize),
    ) -> Result<Vec<(&'static str, Scores)>> {
        let (Architecture::Operator { low_size, .. }, None) = (model.architecture(), input) else {
            return self.score_depth(
                model,
                input.unwrap_or(DepthInput::Simulated(Degradation::Clean)),
                on_pair,
            );
        };
        average(&self.0, on_pair, |_, pair| {
            score_operator(
                model.operator()?,
                low_size,
                &pair.load(false, WINDOW)?.to_device(model.store().device())?,
            )
        })
    }

    fn score_depth(
        &self,
        model: &Model,
        input: DepthInput,
        on_pair: impl FnMut(usize, usize),
    ) -> Result<Rows> {
        let scale = if model.architecture().is_sensor() { USUAL_RATIO } else { model.depth()?.scale() };
        let (pairs, device) = (&self.0, model.store().device());
        let measured = match input {
            DepthInput::Measured(folder) => {
                ByStem::list(folder)?.partners(pairs.iter().map(|pair| &pair.input))?
            }
            DepthInput::Simulated(_) => Vec::new(),
        };
        average(pairs, on_pair, |index, pair| {
            let Loaded { input: photo, target: truth, full_scale } =
                pair.load(true, 2 * MULTIPLE)?.to_device(device)?;
            // Deeper files rarely use their whole range, so their peak is their largest value.
            let peak = |truth: &Tensor| if full_scale == 255.0 { Ok(255.0) } else { largest(truth) };
            let score = |low: &Tensor, photo: &Tensor, truth: &Tensor| {
                score_methods(model, low, photo, truth, peak(truth)?, input)
            };
            let DepthInput::Simulated(degradation) = input else {
                let score = |low: Picture| score(&low.to_depth()?.f_to_device(device)?, &photo, &truth);
                return score(pair.reader.read(&measured[index])?)
                    .map_err(|cause| Error::file(&measured[index], cause));
            };
            let size = extent(&photo).map(|len| len / MULTIPLE * MULTIPLE);
            let (photo, truth) = (crop(&photo, [0; 2], size)?, crop(&truth, [0; 2], size)?);
            let low =
                || degradation.apply(&fill_holes(&truth, &photo)?, peak(&truth)?, scale as i64, index as u64);
            low()
                .and_then(|low| score(&low, &photo, &truth))
                .map_err(|cause| Error::file(&pair.target, cause))
        })
    }
}

fn average(
    pairs: &[Pair],
    mut on_pair: impl FnMut(usize, usize),
    score: impl Fn(usize, &Pair) -> Result<Rows>,
) -> Result<Rows> {
    let _guard = tch::no_grad_guard();
    let mut means = Vec::new();
    for (done, pair) in pairs.iter().enumerate() {
        on_pair(done, pairs.len());
        let scores = score(done, pair)?;
        means.resize(scores.len(), ("", Scores::default()));
        let count = pairs.len() as f64;
        for ((name, mean), (own_name, scores)) in means.iter_mut().zip(scores) {
            *name = own_name;
            mean.rmse += scores.rmse / count;
            mean.psnr += scores.psnr / count;
            mean.ssim += scores.ssim / count;
            mean.mae += scores.mae / count;
        }
    }
    Ok(means)
}

fn score_methods(
    model: &Model,
    low: &Tensor,
    photo: &Tensor,
    truth: &Tensor,
    peak: f64,
    input: DepthInput,
) -> Result<Rows> {
    let size = extent(photo);
    let (border, sparse) = match input {
        DepthInput::Simulated(degradation) => (BORDER, degradation == Degradation::Sparse),
        DepthInput::Measured(_) => (
            0,
            extent(low) == size && 2 * low.f_isnan()?.f_sum(None)?.f_int64_value(&[])? > low.numel() as i64,
        ),
    };
    let inner = |image: &Tensor| crop(image, [border; 2], size.map(|len| len - 2 * border));
    let ([plain, clamped], dense) = if sparse {
        (["linear", "linear, clamped"], triangulated(low)?)
    } else {
        (["bicubic", "bicubic, clamped"], low.shallow_clone())
    };
    let dense = fill_holes(&dense, photo)?;
    let outputs = [
        (plain, bicubic(&dense, size)?),
        ("classic guided filter", upsample_depth_classic(&dense, photo, Tuning::new(), DepthOptions::new())?),
        ("model", model.upsample_depth(low, photo, DepthOptions::new())?),
        (clamped, upsample_depth_by(&dense, photo, DepthOptions::new(), 1, |depth, _| bicubic(depth, size))?),
    ];
    outputs
        .into_iter()
        .map(|(name, output)| Ok((name, Scores::measure(&inner(&output)?, &inner(truth)?, peak)?)))
        .collect()
}

fn score_operator(network: &DeepGuidedFilter, low_size: usize, pair: &Loaded) -> Result<Rows> {
    let (image, size) = (&pair.input, extent(&pair.input));
    let low = DeepGuidedFilter::shrink(image, low_size)?;
    let low_output = network.forward_low(&low, false)?;
    let outputs = [
        ("unchanged input", image.shallow_clone()),
        ("bilinear", bilinear(&low_output, size, Alignment::HalfPixel)?),
        ("bicubic", bicubic(&low_output, size)?),
        (
            "classic guided filter",
            FastGuidedFilter::new(1, CLASSIC_EPS)?.with_alignment(Alignment::HalfPixel).forward(
                &low,
                &low_output,
                image,
            )?,
        ),
        ("model", network.forward_pair(&low, image, false)?),
    ];
    let levels = |image: &Tensor| image.f_clamp(0, 1)?.f_mul_scalar(255);
    outputs
        .into_iter()
        .map(|(name, output)| Ok((name, Scores::measure(&levels(&output)?, &levels(&pair.target)?, 255.0)?)))
        .collect()
}
