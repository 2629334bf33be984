//! The upsampler that starts at random, for a fixed number of channels.

use super::check;
use super::coefficients::Coefficients;
use super::grid::{UpsampleOptions, sample};
use super::holes::Holes;
use super::learned::eps_from_log;
use super::upsampling::{USUAL_LIMITS, Weights, standardised};
use crate::helpers::cast::{Cast, at_least_single};
use crate::helpers::convolution::Conv;
use crate::helpers::finite::clean;
use crate::helpers::resize::area;
use crate::helpers::shape::extent;
use crate::helpers::storage::Storage;
use crate::{Alignment, Backend, Error, Result};
use kernels::Resolution;
use tch::{Kind, Tensor, nn};

/// The width of the guide's network.
const HIDDEN_CHANNELS: i64 = 16;
const FIRST_LOG_EPS: f64 = -4.5;
const FIRST_GAIN: f64 = 0.5;

/// New weights for a map of so many `channels`, an image of so many `colours`, and a guide of so many `features`.
pub fn new_weights(path: &nn::Path, channels: i64, colours: i64, features: i64) -> Result<Weights> {
    let conv = |index: usize, shape @ [inputs, _, side]: [i64; 3]| {
        let bound = ((inputs * side * side) as f64).sqrt().recip();
        Conv::new(&(path / "guide" / index), shape, true, nn::Init::Uniform { lo: -bound, up: bound })
    };
    Ok(Weights {
        guide: vec![
            conv(0, [colours, HIDDEN_CHANNELS, 3])?,
            conv(2, [HIDDEN_CHANNELS, HIDDEN_CHANNELS, 1])?,
            conv(4, [HIDDEN_CHANNELS, features, 1])?,
        ],
        log_eps: path.f_var("log_eps", &[features], nn::Init::Const(FIRST_LOG_EPS))?,
        gain: path.f_var("gain", &[channels], nn::Init::Const(FIRST_GAIN))?,
        smoothing: path.f_zeros("smoothing", &[channels])?,
    })
}

pub fn forward(
    weights: &Weights,
    image: &Tensor,
    coarse: &Tensor,
    options: UpsampleOptions,
    backend: Backend,
) -> Result<Tensor> {
    check::channels("coarse", coarse, &weights.gain.size())?;
    check::companion("image", image, coarse)?;
    check::channels("image", image, &[weights.guide[0].weight.size()[1]])?;
    options.check(image.size()[1])?;
    if let Some(detail) = options.detail {
        return Err(Error::argument("detail", detail, "left out, since this kind's guide has every pixel"));
    }
    weights.guide[0].check_device("coarse", coarse)?;
    if coarse.numel() == 0 {
        return weights.empty(image, coarse, &options);
    }

    // Unless it is placed, the guide has the image's own pixels.
    let grid = options.grid(image, coarse, Resolution::Full);
    let placed =
        |image: Tensor, samples| if options.is_placed() { sample(&image, samples) } else { Ok(image) };
    // A NaN would reach every parameter's gradient, so it is taken out here.
    let (image, bad) = clean(&image.cast(at_least_single(coarse.kind()))?)?;
    let guide =
        weights.guide(&placed(standardised(&image, &options)?, grid.guide_in_image)?, USUAL_LIMITS)?;
    let low = area(&guide, extent(coarse))?;

    let p = coarse.cast(low.kind())?;
    let holes = Holes::new(&p)?;
    let (p, _) = holes.filled(&p)?;
    let fit = Coefficients::fit(&low, &p, &eps_from_log(&weights.log_eps)?, true, backend)?;
    let Coefficients { a, b } = weights.lines(fit, &low, &p)?;
    let spoiled = spoiled(&placed(bad.cast(Kind::Float)?, grid.guide_in_image)?, extent(coarse))?;
    let lines = Coefficients { a, b: b.f_masked_fill(&spoiled, f64::NAN)? };

    let like = if options.is_placed() { &low } else { coarse };
    let output = placed(lines.apply(&guide, Alignment::HalfPixel, backend, like)?, grid.output_in_guide)?;
    Storage::of(coarse).hold(&holes.put_back(output, grid.output_in_cells)?)
}

/// The cells whose averaged fit has seen a cell with a bad pixel.
fn spoiled(bad_pixels: &Tensor, cells: [i64; 2]) -> Result<Tensor> {
    let share = area(bad_pixels, cells)?.f_sum_dim_intlist(1, true, None)?;
    Ok(share.f_max_pool2d([5; 2], [1; 2], [2; 2], [1; 2], false)?.f_gt(0)?)
}
