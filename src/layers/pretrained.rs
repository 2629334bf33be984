//! The pretrained upsampler: its weights, and the functions that use them as they are.

use super::grid::UpsampleOptions;
use super::upsampling::{Upsampling, check_any};
use crate::helpers::cast::{Cast, at_least_single};
use crate::helpers::convolution::Conv;
use crate::helpers::shape::extent;
use crate::{Backend, Error, Result, bridge};
use std::cell::RefCell;
use std::collections::HashMap;
use tch::{Device, Kind, Tensor};

/// The names and the sizes of the weights, in the order of the file's lines.
const PARAMETERS: [(&str, &[i64]); 7] = [
    ("guide.0.weight", &[16, 3, 1, 1]),
    ("guide.0.bias", &[16]),
    ("guide.2.weight", &[4, 16, 1, 1]),
    ("guide.2.bias", &[4]),
    ("log_eps", &[4]),
    ("gain", &[1]),
    ("smoothing", &[1]),
];

/// The upsampler around what `place` makes of each weight's name and values.
pub fn upsampling(
    backend: Backend,
    mut place: impl FnMut(&str, Tensor) -> Result<Tensor>,
) -> Result<Upsampling> {
    let mut lines = PARAMETERS.iter().zip(include_str!("../../models/upsampler.txt").lines());
    let mut next = || {
        let ((name, size), line) =
            lines.next().ok_or_else(|| Error::torch("a pretrained weight is missing"))?;
        let values: Vec<f32> = line.split(' ').filter_map(|word| word.parse().ok()).collect();
        place(name, Tensor::f_from_slice(&values)?.f_view(*size)?)
    };
    let guide = vec![Conv::of(next()?, next()?), Conv::of(next()?, next()?)];
    Ok(Upsampling { guide, log_eps: next()?, gain: next()?, smoothing: next()?, channels: None, backend })
}

/// Runs `work` with the weights on the device of `coarse`. A GPU keeps them, since copying them would make it wait.
fn with_weights<T>(
    image: &Tensor,
    coarse: &Tensor,
    options: &UpsampleOptions,
    work: impl FnOnce(&Upsampling) -> Result<T>,
) -> Result<T> {
    thread_local!(static KEPT: RefCell<HashMap<(Device, Kind, String), Tensor>> = RefCell::default());
    check_any(image, coarse, options)?;
    let (device, kind) = (coarse.device(), at_least_single(coarse.kind()));
    work(&upsampling(Backend::Auto, |name, values| {
        if !device.is_cuda() || bridge::is_tracing() {
            let values = values.f_to_kind(kind)?;
            return if bridge::is_meta(coarse) {
                bridge::move_to_meta(&values).map(|()| values)
            } else {
                Ok(values.f_to_device(device)?)
            };
        }
        KEPT.with_borrow_mut(|kept| match kept.get(&(device, kind, name.into())) {
            Some(values) => Ok(values.shallow_clone()),
            None => Ok(kept
                .entry((device, kind, name.into()))
                .or_insert(values.f_to_kind(kind)?.f_to_device(device)?)
                .shallow_clone()),
        })
    })?)
}

/// Brings any coarse map, such as logits, masks, features or depth, to the size of `image`, with that image's edges.
/// It needs no training, and can stand in for `upsample_bilinear2d` without `align_corners`.
///
/// Each output lies within the range of the cells within 2 of its own, so probabilities stay probabilities. A cell that
/// is not finite spreads as it does in bilinear upsampling. Gradients reach both arguments. To fine-tune it, build
/// [`GuidedUpsamplerConfig::pretrained`](crate::GuidedUpsamplerConfig::pretrained).
///
/// ```
/// use tch::{Kind, Tensor, kind::FLOAT_CPU};
///
/// // A mask with the image's edge, shrunk by 8.
/// let mask = Tensor::arange(64, FLOAT_CPU).ge(28).to_kind(Kind::Float).repeat([1, 1, 64, 1]);
/// let (image, coarse) = (mask.repeat([1, 3, 1, 1]), mask.adaptive_avg_pool2d([8, 8]));
/// let error = |output: Tensor| (output - &mask).square().mean(None).double_value(&[]);
/// let bilinear = coarse.upsample_bilinear2d([64, 64], false, None, None);
/// assert!(error(tch_guided_filter::guided_upsample(&image, &coarse)?) < 0.1 * error(bilinear));
/// # Ok::<(), tch_guided_filter::Error>(())
/// ```
///
/// # Shapes
/// - `image`: `[N or 1, 1 or 3, H, W]`, as bytes or as floats on any scale
/// - `coarse`: `[N, C, h, w]`
/// - output: `[N, C, H, W]`, of the kind of `coarse`, and channels-last if that is
///
/// # Errors
/// If the shapes or the kinds are not these, the devices differ, or libtorch fails.
pub fn guided_upsample(image: &Tensor, coarse: &Tensor) -> Result<Tensor> {
    guided_upsample_with(image, coarse, UpsampleOptions::new())
}

/// [`guided_upsample`] with another size, another place for the grid, or fixed statistics.
///
/// # Errors
/// As that, or if an option is out of range.
pub fn guided_upsample_with(image: &Tensor, coarse: &Tensor, options: UpsampleOptions) -> Result<Tensor> {
    with_weights(image, coarse, &options, |weights| weights.forward(image, coarse, &options))
}

/// The channel with the largest value at each pixel of [`guided_upsample`], as `[N, H, W]` of `Int64`. It holds only a
/// few of the upsampled channels at a time.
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
    with_weights(image, logits, &options, |weights| {
        if logits.size()[0] == 0 && logits.size()[1] > 0 {
            return Ok(weights.forward(image, logits, &options)?.f_argmax(1, false)?);
        }
        let no_channel = || Error::shape("logits", logits, "at least one channel");
        if logits.numel() == 0 {
            return Err(no_channel());
        }
        let (guide, pixels) =
            (weights.guide(image, logits, &options)?, extent(image).iter().product::<i64>());
        let together = ((1 << 21) / pixels).clamp(1, 8);
        let mut best: Option<(Tensor, Tensor)> = None;
        for (first, part) in (0..).step_by(together as usize).zip(logits.f_split(together, 1)?) {
            for (class, value) in (first..).zip(weights.apply(&guide, &part)?.f_unbind(1)?) {
                // As in `argmax`, the first NaN wins.
                best = Some(match best {
                    None => (value.f_zeros_like()?.cast(Kind::Int64)?, value),
                    Some((classes, most)) => {
                        let wins =
                            value.f_le_tensor(&most)?.f_logical_or(&most.f_isnan()?)?.f_logical_not()?;
                        (classes.f_masked_fill(&wins, class as i64)?, value.f_where_self(&wins, &most)?)
                    }
                });
            }
        }
        best.map(|best| best.0).ok_or_else(no_channel)
    })
}
