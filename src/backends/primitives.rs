//! What a backend provides, and the arguments that it gets.
//!
//! The layers have checked the arguments. All have one batch size and one device, and none is empty.
//! They may be of any floating-point kind, and have any strides.

use crate::bridge::Gradients;
use crate::helpers::cast::Cast;
use crate::helpers::storage::Storage;
use crate::options::Window;
use crate::{Alignment, Mode, Result};
use tch::{Kind, Tensor};

pub use kernels::{Boxing, Finite, LEAST_SHARE, Product};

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
        kernels::representable(eps, self.may_be_single())
    }

    /// [`Window::least_weight`] for tensors of this `size`.
    pub fn least_weight(&self, size: &[i64]) -> f64 {
        self.window.least_weight(size[2..].iter().map(|&len| len as usize), self.working == Kind::Float)
    }
}

/// A box filter of an `[N, C, H, W]` input. The result is stored as the input is.
#[derive(Clone, Copy)]
pub struct BoxTask<'a> {
    pub plan: Plan,
    pub boxing: Boxing,
    pub input: &'a Tensor,
    pub finite: &'a Finite,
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
    pub finite: &'a Finite,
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
    pub finite: &'a Finite,
}

impl UpsampleTask<'_> {
    pub fn features(&self) -> i64 {
        self.plan.mode.features(self.guide.size()[1])
    }

    /// The channels of the result.
    pub fn channels(&self) -> i64 {
        (self.coefficients.size()[1] - i64::from(self.weighted)) / (self.features() + 1)
    }
}
