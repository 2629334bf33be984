//! Which calls the packed kernels take.

use super::arguments::extent;
use super::tiling::axes;
use super::variant::{MOST_FITTED, Packing, window_columns};
use crate::{Border, Eps, FitTask, Kind, Product, UpsampleTask, View as Image};

/// The most pixels in a pack. Each row must start on a multiple of this.
const PACK: usize = 4;

/// An eps that a pair of f32 holds in full, beside variances that it holds in full.
const PAIRED_EPS: std::ops::RangeInclusive<f64> = 1e-12..=1e30;

/// The guide channels whose sums, or coefficients, fit in a thread's registers.
pub fn most_features(windows: bool, double: bool) -> u8 {
    if windows || double { 3 } else { MOST_FITTED }
}

/// The radius at which a quarter of a warp's lanes only lend their sums.
pub fn most_radius(features: u8, double: bool) -> u8 {
    4 * window_columns(features, double) as u8
}

/// Whether the rows of `image` are made of aligned packs of `kind`.
pub fn is_packed(image: Image, kind: Kind) -> bool {
    (image.kind, image.size[4] % PACK, image.stride[4]) == (kind, 0, 1)
        && image.stride[..4].iter().all(|stride| stride % PACK == 0)
        && image.data.addr().is_multiple_of(PACK * kind.bytes())
}

/// `output` is what the kernels write in the input's shape, if anything.
pub fn of_fit(task: &FitTask, output: Option<Image>, slow_f64: bool) -> Option<Packing> {
    let (FitTask { guide, input, window, .. }, features, double) =
        (*task, task.features() as u8, !task.single);
    let (Eps::Fixed(eps), None, Product::Filtered) = (task.eps, task.weights, task.product) else {
        return None;
    };
    let ([y, x], kinds) = (axes(window, extent(input), true), [guide.kind, input.kind]);
    let takes = features <= most_features(true, double)
        && (1..=most_radius(features, double).into()).contains(&x.radius)
        && [y, x].iter().all(|axis| axis.turns == 0.0 && axis.radius < axis.len)
        && !kinds.contains(&Kind::Double)
        && is_packed(guide, guide.kind)
        && output.into_iter().chain([input]).all(|image| is_packed(image, input.kind));
    let paired = double && slow_f64 && PAIRED_EPS.contains(&eps);
    takes.then_some(Packing { kinds, radius: x.radius as u8, border: window.border, paired })
}

/// `kind` is that of the output, or of its gradient.
pub fn of_upsampling(task: &UpsampleTask, kind: Kind) -> Option<Packing> {
    let kinds = [task.guide.kind, kind];
    let takes = task.features() <= most_features(false, !task.single).into()
        && !task.weighted
        && !kinds.contains(&Kind::Double)
        && is_packed(task.guide, task.guide.kind);
    takes.then_some(Packing { kinds, radius: 0, border: Border::Shrink, paired: false })
}
