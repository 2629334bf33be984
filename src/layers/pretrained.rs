//! The pretrained upsampler as functions and as a layer, and the choice between its kernels and its plain ops.

use super::arguments::{checked, is_whole};
use super::enlarging::{Enlarger, Formula};
use super::first::Marker;
use super::grid::UpsampleOptions;
use super::numbers;
use super::upsampling::{Weights, standardised};
use crate::helpers::cast::{Cast, at_least_single};
use crate::ops::{Enlarging, has_kernels};
use crate::{Backend, Error, Result, bridge};
use tch::{Kind, Tensor};

/// [`guided_upsample_with`] with a layer's `variables`.
pub fn forward(
    variables: &Weights,
    marker: &Marker,
    [image, coarse]: [&Tensor; 2],
    options: UpsampleOptions,
    backend: Backend,
) -> Result<Tensor> {
    checked(image, coarse, &options)?;
    variables.guide[0].check_device("coarse", coarse)?;
    if marker.is_first(&variables.log_eps)? {
        // By way of their mean, training keeps the two rows equal.
        let numbers =
            numbers::with_variables(variables, &variables.log_eps.f_mean_dim(0, false, None)?, coarse)?;
        return in_plain_ops([image, coarse, &numbers], Formula::First, &options, backend, false);
    }
    let numbers = numbers::with_variables(variables, &variables.log_eps.f_select(0, 0)?, coarse)?;
    enlarge([image, coarse, &numbers], options, backend, false)
}

/// The upsampled map or its `classes`, from the image, the coarse map and all of the numbers. They have been checked.
pub fn enlarge(
    [image, coarse, numbers]: [&Tensor; 3],
    options: UpsampleOptions,
    backend: Backend,
    classes: bool,
) -> Result<Tensor> {
    if coarse.numel() == 0 || !has_kernels(backend, coarse) {
        return in_plain_ops([image, coarse, numbers], Formula::Current, &options, backend, classes);
    }
    let wide = at_least_single(coarse.kind());
    if options.statistics.is_some_and(|both| both.iter().any(|values| values.len() > 3)) {
        // The kernels take the statistics of three bands.
        let image = standardised(&image.cast(wide)?, &options)?;
        return enlarge(
            [&image, coarse, numbers],
            options.standardising(Some([&[0.0], &[1.0]])),
            backend,
            classes,
        );
    }
    let statistics = options
        .statistics
        .map(|both| both.map(|values| [0, 1, 2].map(|colour| values[colour % values.len()])));
    let bands = if image.size()[1] <= 3 { image.size()[1] as usize } else { 1 };
    let (placement, options) = (options.placement(), options.standardising(None));
    let twin = move |x: &[Tensor]| {
        let options =
            options.standardising(statistics.as_ref().map(|both| both.each_ref().map(|each| &each[..bands])));
        in_plain_ops([&x[0], &x[1], &x[2]], Formula::Current, &options, backend, classes)
    };
    let kind = if is_whole(image.kind()) && image.kind() != Kind::Uint8 { wide } else { image.kind() };
    bridge::apply(
        Enlarging { placement, statistics, classes, twin },
        &[
            &image.cast(kind)?.f_expand([coarse.size()[0], -1, -1, -1], false)?,
            coarse,
            &numbers.f_view([1, 1, 1, -1])?,
        ],
    )
}

fn in_plain_ops(
    [image, coarse, numbers]: [&Tensor; 3],
    formula: Formula,
    options: &UpsampleOptions,
    backend: Backend,
    classes: bool,
) -> Result<Tensor> {
    let weights = numbers::weights(numbers, |_, part| Ok(part))?;
    if coarse.numel() == 0 {
        let output = weights.empty(image, coarse, options)?;
        return Ok(if classes { output.f_argmax(1, true)? } else { output });
    }
    let enlarger = Enlarger::new(&weights, formula, [image, coarse], options, backend)?;
    if classes { enlarger.classes(coarse) } else { enlarger.enlarge(coarse) }
}

/// Brings any coarse map, such as logits, masks, features or depth, to the size of `image`, with that image's edges.
/// It needs no training, and can stand in for `upsample_bilinear2d` without `align_corners`.
///
/// Where the map is a plane or the image is blank, it gives what that gives. Each output lies within the range of the
/// cells within 2 of its own. A cell that is masked or not finite spreads as it does there. Gradients reach both arguments. To fine-tune it, build
/// [`GuidedUpsamplerConfig::pretrained`](crate::GuidedUpsamplerConfig::pretrained).
///
/// ```
/// use tch::{Kind, Tensor, kind::FLOAT_CPU};
///
/// // A mask with the image's edge, shrunk by 8.
/// let mask = Tensor::arange(64, FLOAT_CPU).ge(26).to_kind(Kind::Float).repeat([1, 1, 64, 1]);
/// let (image, coarse) = (mask.repeat([1, 3, 1, 1]), mask.adaptive_avg_pool2d([8, 8]));
/// let error = |output: Tensor| (output - &mask).square().mean(None).double_value(&[]);
/// let bilinear = coarse.upsample_bilinear2d([64, 64], false, None, None);
/// assert!(error(tch_guided_filter::guided_upsample(&image, &coarse)?) < 0.4 * error(bilinear));
/// # Ok::<(), tch_guided_filter::Error>(())
/// ```
///
/// # Shapes
/// - `image`: `[N or 1, bands, H, W]`, as whole numbers or as floats, on any scale
/// - `coarse`: `[N, C, h, w]`
/// - output: `[N, C, H, W]`, of the kind of `coarse`, and channels-last if that is
///
/// # Errors
/// If the shapes or the kinds are not these, the devices differ, or libtorch fails.
pub fn guided_upsample(image: &Tensor, coarse: &Tensor) -> Result<Tensor> {
    guided_upsample_with(image, coarse, UpsampleOptions::new())
}

/// [`guided_upsample`] with another size, another place for the grid, fixed statistics or more detail.
///
/// # Errors
/// As that, or if an option is out of range.
pub fn guided_upsample_with(image: &Tensor, coarse: &Tensor, options: UpsampleOptions) -> Result<Tensor> {
    checked(image, coarse, &options)?;
    enlarge([image, coarse, &numbers::on_device_of(coarse)?], options, Backend::Auto, false)
}

/// The channel with the largest value at each pixel of [`guided_upsample`], as `[N, H, W]` of `Int64`. It never holds the
/// upsampled logits.
///
/// # Errors
/// As that, or if `logits` has no channel.
pub fn guided_argmax(image: &Tensor, logits: &Tensor) -> Result<Tensor> {
    guided_argmax_with(image, logits, UpsampleOptions::new())
}

/// [`guided_argmax`] with the options of [`guided_upsample_with`].
///
/// # Errors
/// As those.
pub fn guided_argmax_with(image: &Tensor, logits: &Tensor, options: UpsampleOptions) -> Result<Tensor> {
    let _guard = tch::no_grad_guard();
    checked(image, logits, &options)?;
    if logits.size()[1] == 0 {
        return Err(Error::shape("logits", logits, "at least one channel"));
    }
    Ok(enlarge([image, logits, &numbers::on_device_of(logits)?], options, Backend::Auto, true)?
        .f_squeeze_dim(1)?)
}
