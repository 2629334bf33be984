//! The last line of the filter, `q = a·I + b`, for networks that find `a` and `b` themselves.

use super::settings::defaults;
use super::{Extras, check};
use crate::helpers::cast::{Cast, at_least_single};
use crate::helpers::resize::bilinear;
use crate::helpers::shape::extent;
use crate::helpers::storage::Storage;
use crate::ops::{Call, Request, depending_on};
use crate::{Alignment, Backend, Error, Mode, Precision, Result};
use tch::Tensor;

/// `up(a)·guide + up(b)`, where `up` is bilinear resizing to the size of `guide`.
///
/// The fused kernels form no full-size map of `a` or `b`, in either pass. Gradients reach all three
/// tensors, to any order. The arithmetic is in f32, unless one of them is f64. An output that reads
/// a non-finite value is not finite, and passes no gradient.
///
/// ```
/// use tch::Tensor;
/// use tch_guided_filter::{Alignment, apply_coefficients};
///
/// // The slope runs from 0 to 2 along the row, and the offset from 10 to 20.
/// let row = |values: &[f32]| Tensor::from_slice(values).view([1, 1, 1, -1]);
/// let q = apply_coefficients(&row(&[0., 2.]), &row(&[10., 20.]), &row(&[7., 3., 1.]), Alignment::Corners)?;
/// assert!(q.allclose(&row(&[10., 18., 22.]), 0., 1e-6, false));
/// # Ok::<(), tch_guided_filter::Error>(())
/// ```
///
/// # Shapes
/// - `a`: `[N, C, h, w]` if `G` is 1 or `C`. Or `[N, C, G, h, w]`, whose products are summed over `G`
/// - `b`: `[N, C, h, w]`
/// - `guide`: `[N or 1, G, H, W]`
/// - output: `[N, C, H, W]`, of the kind of `b`, and channels-last if `b` is
///
/// # Errors
/// If the shapes are not these, the devices differ, a kind is not floating-point, or libtorch fails.
pub fn apply_coefficients(a: &Tensor, b: &Tensor, guide: &Tensor, alignment: Alignment) -> Result<Tensor> {
    check::image("b", b)?;
    check::companion("guide", guide, b)?;
    check::float("a", a)?;
    check::same_device("a", a, b)?;
    let (plain, guides) = (b.size(), guide.size()[1]);
    let joint = [&plain[..2], &[guides], &plain[2..]].concat();
    let pairs_up = guides == 1 || guides == plain[1];
    if a.size() != joint && !(pairs_up && a.size() == plain) {
        let or_plain = if pairs_up { format!("{plain:?} or ") } else { String::new() };
        let needed =
            format!("shape {or_plain}{joint:?}, since b is {plain:?} and the guide {:?}", guide.size());
        return Err(Error::shape("a", a, needed));
    }
    Coefficients { a: a.shallow_clone(), b: b.shallow_clone() }.apply(guide, alignment, Backend::Auto, b)
}

/// The `a` and `b` of [`apply_coefficients`], whose shapes are known to fit.
pub struct Coefficients {
    pub a: Tensor,
    pub b: Tensor,
}

impl Coefficients {
    /// The joint fit of `input` to `guide` in 3×3 windows, in f32 unless `input` is f64.
    pub fn fit(
        guide: &Tensor,
        input: &Tensor,
        eps: &Tensor,
        averaged: bool,
        backend: Backend,
    ) -> Result<Self> {
        let request = Request { mode: Mode::Joint, backend, ..defaults([0, 1, 1]) };
        let operands = Extras::new().with_eps(eps).operands(guide, input, 1.0);
        let maps = Call::new(request, operands, &extent(input), &[]).coefficients(operands, averaged)?;
        Self::of_maps(&maps.cast(at_least_single(input.kind()))?, guide.size()[1])
    }

    /// From channels with `a` for each of so many `guides`, and then `b`.
    pub fn of_maps(maps: &Tensor, guides: i64) -> Result<Self> {
        let channels = maps.size()[1] / (guides + 1);
        let maps = maps.f_split_with_sizes([guides * channels, channels], 1)?;
        Ok(Self {
            a: maps[0].f_unflatten(1, [guides, channels])?.f_transpose(1, 2)?,
            b: maps[1].shallow_clone(),
        })
    }

    /// `aᵀI`, for a joint `a` and a `guide` of its size.
    pub fn slope_times(&self, guide: &Tensor) -> Result<Tensor> {
        Ok(self.a.f_mul(&guide.f_unsqueeze(1)?)?.f_sum_dim_intlist(2, false, None)?)
    }

    /// The result is stored as `like` is.
    pub fn apply(
        &self,
        guide: &Tensor,
        alignment: Alignment,
        backend: Backend,
        like: &Tensor,
    ) -> Result<Tensor> {
        let Self { a, b } = self;
        if b.numel() == 0 {
            let output = depending_on(&bilinear(b, extent(guide), alignment)?, [a, guide])?;
            return Storage::of(like).hold(&output);
        }
        let (mode, mut maps) = if a.dim() == 5 {
            (Mode::Joint, a.f_unbind(2)?)
        } else {
            (Mode::PerChannel, vec![a.shallow_clone()])
        };
        maps.push(b.shallow_clone());
        let maps = Tensor::f_cat(&maps, 1)?;
        // There are no long sums here, so there is no need of f64.
        let request = Request { mode, backend, precision: Precision::Single, ..defaults([0; 3]) };
        let call = Call::new(request, Extras::new().operands(guide, &maps, 1.0), &extent(b), &[guide, like]);
        call.upsample(&maps, false, guide, alignment, Storage::of(like))
    }
}
