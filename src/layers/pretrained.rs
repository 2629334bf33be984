//! The pretrained upsampler: its weights, and the functions that use them as they are.

use super::check;
use super::enlarging::Enlarger;
use super::grid::UpsampleOptions;
use super::upsampling::Weights;
use crate::helpers::cast::at_least_single;
use crate::helpers::convolution::Conv;
use crate::ops::{Enlarging, has_kernels};
use crate::{Backend, Error, Result, bridge};
use kernels::cuda;
use std::cell::RefCell;
use std::collections::HashMap;
use std::sync::LazyLock;
use tch::{Device, Kind, Tensor, nn};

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

/// All of the weights, in one vector.
pub fn weights() -> Result<Tensor> {
    static VALUES: LazyLock<Vec<f32>> = LazyLock::new(|| {
        include_str!("../../models/upsampler.txt")
            .split_whitespace()
            .filter_map(|word| word.parse().ok())
            .collect()
    });
    Ok(Tensor::f_from_slice(&VALUES)?)
}

/// What `place` makes of each name and its part of `weights`.
fn parts(weights: &Tensor, mut place: impl FnMut(&str, Tensor) -> Result<Tensor>) -> Result<Weights> {
    let parts = weights.f_split_with_sizes(PARAMETERS.map(|(_, size)| size.iter().product()), 0)?;
    let mut part = |index: usize| place(PARAMETERS[index].0, parts[index].f_view(PARAMETERS[index].1)?);
    let guide = vec![Conv::of(part(0)?, part(1)?), Conv::of(part(2)?, part(3)?)];
    Ok(Weights { guide, log_eps: part(4)?, gain: part(5)?, smoothing: part(6)? })
}

/// The weights as variables under `path`, to fine-tune.
pub fn variables(path: &nn::Path) -> Result<Weights> {
    parts(&weights()?, |name, values| {
        let mut names = name.split('.');
        let last = names.next_back().unwrap_or(name);
        Ok(names.fold(path.clone(), |path, folder| path / folder).f_var_copy(last, &values)?)
    })
}

/// [`guided_upsample_with`] with those variables.
pub fn forward(
    weights: &Weights,
    image: &Tensor,
    coarse: &Tensor,
    options: UpsampleOptions,
    backend: Backend,
) -> Result<Tensor> {
    check_any(image, coarse, &options)?;
    weights.guide[0].check_device("coarse", coarse)?;
    let parts = weights.parameters().map(|part| part.f_reshape(-1)).collect::<Result<Vec<_>, _>>()?;
    enlarge([image, coarse, &Tensor::f_cat(&parts, 0)?], options, backend, false)
}

/// The weights on the device of `coarse`. A GPU keeps them, since copying them would make it wait.
fn weights_for(coarse: &Tensor) -> Result<Tensor> {
    thread_local!(static KEPT: RefCell<HashMap<(Device, Kind), Tensor>> = RefCell::default());
    let (device, kind) = (coarse.device(), at_least_single(coarse.kind()));
    if let Some(kept) = KEPT.with_borrow(|kept| kept.get(&(device, kind)).map(Tensor::shallow_clone)) {
        return Ok(kept);
    }
    let weights = weights()?.f_to_kind(kind)?;
    if bridge::is_meta(coarse) {
        return bridge::move_to_meta(&weights).map(|()| weights);
    }
    if bridge::device(device).is_some_and(|own| cuda::is_capturing(&bridge::Libtorch, own)) {
        // A CUDA graph cannot hold a copy from the host, so each weight is filled in. They last only as long as the graph.
        let fill = |value| Tensor::f_full([1], value, (kind, device));
        return Ok(Tensor::f_cat(&weights.iter::<f64>()?.map(fill).collect::<Result<Vec<_>, _>>()?, 0)?);
    }
    let weights = weights.f_to_device(device)?;
    if device.is_cuda() && !bridge::is_tracing() {
        KEPT.with_borrow_mut(|kept| kept.insert((device, kind), weights.shallow_clone()));
    }
    Ok(weights)
}

/// The upsampled map or its `classes`, from the image, the coarse map and the weights. They have been checked.
pub fn enlarge(
    [image, coarse, weights]: [&Tensor; 3],
    options: UpsampleOptions,
    backend: Backend,
    classes: bool,
) -> Result<Tensor> {
    if coarse.numel() == 0 || !has_kernels(backend, coarse) {
        return in_plain_ops([image, coarse, weights], &options, backend, classes);
    }
    let statistics = options
        .statistics
        .map(|both| both.map(|values| [0, 1, 2].map(|colour| values[colour % values.len()])));
    let (placement, options) = (options.placement(), options.standardising(None));
    let twin = move |x: &[Tensor]| {
        let options =
            options.standardising(statistics.as_ref().map(|[mean, deviation]| [&mean[..], deviation]));
        in_plain_ops([&x[0], &x[1], &x[2]], &options, backend, classes)
    };
    let image = image.f_expand([coarse.size()[0], 3, -1, -1], false)?;
    bridge::apply(
        Enlarging { placement, statistics, classes, twin },
        &[&image, coarse, &weights.f_view([1, 1, 1, -1])?],
    )
}

fn in_plain_ops(
    [image, coarse, weights]: [&Tensor; 3],
    options: &UpsampleOptions,
    backend: Backend,
    classes: bool,
) -> Result<Tensor> {
    let weights = parts(&weights.f_view(-1)?, |_, part| Ok(part))?;
    if coarse.numel() == 0 {
        let output = weights.empty(image, coarse, options)?;
        return Ok(if classes { output.f_argmax(1, true)? } else { output });
    }
    let enlarger = Enlarger::new(&weights, image, coarse, options, backend)?;
    if classes { enlarger.classes(coarse) } else { enlarger.enlarge(coarse) }
}

/// The image may be of bytes, and the map may have any number of channels.
fn check_any(image: &Tensor, coarse: &Tensor, options: &UpsampleOptions) -> Result<()> {
    check::float("coarse", coarse)?;
    if !image.defined() || image.f_kind()? != Kind::Uint8 {
        check::float("image", image)?;
    }
    check::same_device("image", image, coarse)?;
    let (&[batch, colours, rows, columns], size) = (&image.size()[..], coarse.size()) else {
        return Err(Error::Rank { name: "image", shape: image.size() });
    };
    let [samples, _, height, width] = size[..] else {
        let needed = "shape [N, C, h, w]; for a ViT's tokens [N, h·w, C], drop the class token, and use `transpose(1, 2)` and then `unflatten(2, [h, w])`";
        return Err(Error::shape("coarse", coarse, needed));
    };
    if height.min(width) == 0 {
        return Err(Error::shape("coarse", coarse, "at least one row and column"));
    }
    let needed = if rows < height && columns < width && !options.is_sized() {
        &format!(
            "at least the height or the width of coarse, {size:?}; the image comes first, so swap the two"
        )
    } else if colours != 1 && colours != 3 {
        "1 or 3 channels, as [N, 3, H, W]; drop any alpha, or `permute` channels that are last"
    } else if rows.min(columns) == 0 || (batch != 1 && batch != samples) {
        &format!("at least one row and column, and batch size 1 or that of coarse, {size:?}")
    } else {
        return options.check(colours);
    };
    Err(Error::shape("image", image, needed))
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
/// assert!(error(tch_guided_filter::guided_upsample(&image, &coarse)?) < 0.22 * error(bilinear));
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
    check_any(image, coarse, &options)?;
    enlarge([image, coarse, &weights_for(coarse)?], options, Backend::Auto, false)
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
    check_any(image, logits, &options)?;
    if logits.size()[1] == 0 {
        return Err(Error::shape("logits", logits, "at least one channel"));
    }
    Ok(enlarge([image, logits, &weights_for(logits)?], options, Backend::Auto, true)?.f_squeeze_dim(1)?)
}
