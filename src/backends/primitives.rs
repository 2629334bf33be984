//! What a backend provides, and the arguments that it gets.
//!
//! The layers have checked the arguments. All have one batch size and one device, and none is empty.
//! They may be of any floating-point kind, and have any strides.

use crate::bridge::Gradients;
use crate::helpers::cast::Cast;
use crate::helpers::storage::Storage;
use crate::options::Window;
use crate::{Alignment, Mode, Result};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, PoisonError};
use tch::{Kind, Tensor};

/// The four operations that every layer is made of, and their backward passes.
///
/// Each keeps a non-finite pixel local: the results that it reaches are NaN and pass no gradient.
/// A result may come in any storage, but the one that was asked for spares the caller a copy.
pub trait Primitives: Sync {
    fn box_filter(&self, task: &BoxTask) -> Result<Tensor>;
    fn box_filter_backward(&self, task: &BoxTask, grad: &Tensor) -> Result<Tensor>;

    fn fit(&self, task: &FitTask) -> Result<Tensor>;
    /// The gradients of the guide, the input, eps and the weights.
    fn fit_backward(&self, task: &FitTask, grad: &Tensor, needed: [bool; 4]) -> Result<Gradients>;

    fn upsample(&self, task: &UpsampleTask) -> Result<Tensor>;
    /// The gradients of the coefficients and the guide.
    fn upsample_backward(&self, task: &UpsampleTask, grad: &Tensor, needed: [bool; 2]) -> Result<Gradients>;

    /// Bilinear shrinking with half-pixel centres and no antialiasing, into the working kind.
    fn shrink(&self, plan: Plan, image: &Tensor, size: [i64; 2]) -> Result<Tensor>;
    fn shrink_backward(&self, plan: Plan, image: &Tensor, grad: &Tensor) -> Result<Tensor>;
}

/// What all the primitives of one call share.
#[derive(Debug, Clone, Copy)]
pub struct Plan {
    pub window: Window,
    pub mode: Mode,
    /// The kind in which products, sums and coefficients are formed: f32 or f64.
    pub working: Kind,
}

impl Plan {
    pub fn widen(&self, image: &Tensor) -> Result<Tensor> {
        Ok(image.cast(self.working)?)
    }

    /// Whether the sums may be formed in f32. A trace forms them so on a device without f64.
    pub fn may_be_single(&self) -> bool {
        self.working == Kind::Float || crate::bridge::is_tracing()
    }

    /// A fixed eps, within the range that the working kind can divide by.
    pub fn representable(&self, eps: f64) -> f64 {
        if self.may_be_single() { eps.clamp(1e-30, 1e30) } else { eps.max(1e-300) }
    }

    /// The share of an image's largest weight under which a window's mean weight counts as none.
    ///
    /// A running sum is only good to a fraction of the largest value that has passed through it. A
    /// window whose weights sum to less would divide rounding error by rounding error.
    pub fn least_weight(&self, size: &[i64]) -> f64 {
        let resolution = if self.working == Kind::Double { 1e-7 } else { 1e-3 };
        let side = |(dim, radius): (i64, usize)| (2.0 * radius as f64 + 1.0).min(size[dim as usize] as f64);
        resolution / self.window.axes(size.len()).map(side).product::<f64>()
    }
}

/// The share of a window's mean square that its variance can be wrong by, in f32 and in f64.
///
/// A running sum keeps the rounding of all that has passed through it, so the share is of the largest mean
/// square on the way to the window. eps is raised to that. A direction whose variance is lost in rounding then
/// gets no slope, and `Σ + eps` stays positive definite, which clamping its pivots would not ensure.
pub const RESOLUTION: [f64; 2] = [8.0 * f32::EPSILON as f64, 16.0 * f64::EPSILON];

/// Set by a forward pass that has seen only finite pixels, so that its backward pass need not look.
#[derive(Default)]
pub struct AllFinite(AtomicBool, Mutex<Option<Flag>>);

/// Memory on a device, to which a forward pass writes `token` if it makes a NaN.
pub struct Flag {
    pub memory: Tensor,
    pub token: i64,
}

impl AllFinite {
    pub fn set(&self) {
        self.0.store(true, Ordering::Relaxed);
    }

    pub fn is_set(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }

    /// Leaves the answer on the device, since the host must not wait for it.
    pub fn defer_to(&self, flag: Flag) {
        *self.1.lock().unwrap_or_else(PoisonError::into_inner) = Some(flag);
    }

    pub fn flag(&self) -> Option<Flag> {
        let flag = self.1.lock().unwrap_or_else(PoisonError::into_inner);
        flag.as_ref().map(|flag| Flag { memory: flag.memory.shallow_clone(), token: flag.token })
    }
}

/// Which of the four linear maps over a window is meant.
#[derive(Clone, Copy)]
pub struct Boxing {
    /// Whether windows are averaged, or only summed.
    pub mean: bool,
    /// Whether the map is transposed.
    pub adjoint: bool,
}

impl Boxing {
    pub const MEAN: Self = Self { mean: true, adjoint: false };

    pub fn transposed(self) -> Self {
        Self { adjoint: !self.adjoint, ..self }
    }
}

/// A box filter of an `[N, C, H, W]` input. The result is stored as the input is.
#[derive(Clone, Copy)]
pub struct BoxTask<'a> {
    pub plan: Plan,
    pub boxing: Boxing,
    pub input: &'a Tensor,
    pub finite: &'a AllFinite,
}

/// What fitting the input to the guide returns.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Product {
    /// `q`, stored as the input is.
    Filtered,
    /// As channels of the working kind: `a` for each guide feature, then `b`, each with the input's
    /// channels. Under weights one more channel follows, which is 1 where the window holds any.
    Coefficients { averaged: bool },
}

impl Product {
    /// How many box filters lie between the input and this.
    pub fn stages(self) -> usize {
        if self == (Self::Coefficients { averaged: false }) { 1 } else { 2 }
    }
}

#[derive(Clone, Copy)]
pub enum Eps<'a> {
    Fixed(f64),
    /// Of the input's rank, with any of the sizes 1.
    Tensor(&'a Tensor),
}

impl<'a> Eps<'a> {
    pub fn tensor(self) -> Option<&'a Tensor> {
        if let Self::Tensor(eps) = self { Some(eps) } else { None }
    }

    /// Whether it differs from pixel to pixel.
    pub fn is_map(self) -> bool {
        self.tensor().is_some_and(|eps| eps.size().iter().skip(2).any(|&len| len > 1))
    }
}

/// The tensors of a fit: `[N, C, H, W]`, or `[N, C, T, H, W]`.
#[derive(Clone, Copy)]
pub struct Operands<'a> {
    pub guide: &'a Tensor,
    pub input: &'a Tensor,
    pub eps: Eps<'a>,
    /// One channel, and perhaps a batch of one.
    pub weights: Option<&'a Tensor>,
}

/// The fit of an input to a guide in every window.
#[derive(Clone, Copy)]
pub struct FitTask<'a> {
    pub plan: Plan,
    pub product: Product,
    pub operands: Operands<'a>,
    pub finite: &'a AllFinite,
}

/// `up(a)·I + up(b)`, where `up` interpolates [`Product::Coefficients`] to the size of the guide.
#[derive(Clone, Copy)]
pub struct UpsampleTask<'a> {
    pub plan: Plan,
    pub alignment: Alignment,
    pub coefficients: &'a Tensor,
    /// Whether the coefficients end in the channel that weights add. The result is then divided by
    /// that channel's interpolation, so that the zeros of empty windows do not dim their neighbours.
    pub weighted: bool,
    pub guide: &'a Tensor,
    pub output: Storage,
    pub finite: &'a AllFinite,
}

impl UpsampleTask<'_> {
    /// An output that takes less than this from windows with weight is 0.
    pub const LEAST_SHARE: f64 = 1e-3;

    pub fn features(&self) -> i64 {
        self.plan.mode.features(self.guide.size()[1])
    }

    /// The channels of the result.
    pub fn channels(&self) -> i64 {
        (self.coefficients.size()[1] - i64::from(self.weighted)) / (self.features() + 1)
    }
}
