//! Which calls the packed kernels take.

use super::tiling::axes;
use super::variant::{MOST_FITTED, Packing, window_columns};
use crate::backends::primitives::{Eps, FitTask, Operands, Product, UpsampleTask};
use crate::helpers::shape::extent;
use crate::helpers::storage::Storage;
use crate::{Border, Result};
use tch::{Kind, Tensor};

/// The most pixels in a pack. Each row must start on a multiple of this.
const PACK: i64 = 4;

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

/// Whether the rows of `image` are made of aligned packs.
fn is_packed(image: &Tensor) -> bool {
    let (size, stride, kind) = (image.size(), image.stride(), image.kind());
    kind != Kind::Double
        && (size[3] % PACK, stride[3]) == (0, 1)
        && (0..3).all(|dim| size[dim] == 1 || stride[dim] % PACK == 0)
        && (image.data_ptr() as usize).is_multiple_of(PACK as usize * kind.elt_size_in_bytes())
}

/// `grad` as packs of `kind`. It has the width of an image that is packed, but may have any strides.
pub fn packed(grad: &Tensor, kind: Kind) -> Result<Tensor> {
    let dense = if grad.kind() == kind && is_packed(grad) {
        grad.shallow_clone()
    } else {
        Storage::planar(kind).hold(grad)?
    };
    if is_packed(&dense) {
        return Ok(dense);
    }
    let mut aligned = dense.f_empty_like()?;
    aligned.f_copy_(&dense)?;
    Ok(aligned)
}

pub fn of_fit(task: &FitTask, features: u8, slow_f64: bool) -> Option<Packing> {
    let (Operands { guide, input, eps, weights }, window) = (task.operands, task.plan.window);
    let (Eps::Fixed(eps), None, Product::Filtered) = (eps, weights, task.product) else { return None };
    let (double, [y, x]) = (task.plan.working == Kind::Double, axes(window, extent(input), true));
    let takes = features <= most_features(true, double)
        && (1..=most_radius(features, double).into()).contains(&x.radius)
        && [y, x].iter().all(|axis| axis.turns == 0.0 && axis.radius < axis.len)
        && is_packed(guide)
        && is_packed(input);
    takes.then(|| Packing {
        kinds: [guide.kind(), input.kind()],
        radius: x.radius as u8,
        border: window.border,
        paired: double && slow_f64 && PAIRED_EPS.contains(&eps),
    })
}

pub fn of_upsampling(task: &UpsampleTask) -> Option<Packing> {
    let takes = task.features() <= most_features(false, task.plan.working == Kind::Double).into()
        && !task.weighted
        && !task.output.channels_last
        && task.output.kind != Kind::Double
        && is_packed(task.guide);
    let kinds = [task.guide.kind(), task.output.kind];
    takes.then_some(Packing { kinds, radius: 0, border: Border::Shrink, paired: false })
}
