//! What a backward pass is asked for, and the planes that this takes.

use crate::Product;
use crate::cpu::features::{guide_terms, take, triangle};
use crate::cpu::observed::Observed;
use crate::cpu::planes::Plane;
use crate::cpu::sink::Sink;
use crate::cpu::stream::Layout;

/// Some channels of one sample.
#[derive(Clone)]
pub struct BackwardJob<'a> {
    /// The inputs are left out if only their own gradient is needed.
    pub observed: Observed<'a>,
    pub channels: usize,
    pub product: Product,
    /// The gradient of each channel's `q`, or of its `a` and `b`.
    pub grads: Vec<Plane<'a>>,
    /// What those are gradients of, if the weights' gradient needs them.
    pub results: Vec<Plane<'a>>,
    /// One over each window's mean weight.
    pub inverse: Option<Plane<'a>>,
    pub to_guide: Vec<Sink<'a>>,
    pub to_inputs: Vec<Sink<'a>>,
    /// Whether eps needs a gradient. Without maps for it, it is summed over the tile.
    pub eps_needed: bool,
    pub to_eps: Vec<Sink<'a>>,
    pub to_weights: Option<Sink<'a>>,
}

/// What a job needs computed.
#[derive(Clone, Copy, PartialEq)]
pub struct Parts {
    pub channels: usize,
    /// No weights, and no map of eps.
    pub plain: bool,
    pub weighted: bool,
    /// Whether the forward pass had a second box filter.
    pub averaged: bool,
    /// Whether the inputs are fitted again, for their `a` and `b`.
    pub inputs: bool,
    /// Whether the guide's gradient has the term `M(a) g`.
    pub slopes: bool,
    /// Whether `d` and `T` are needed.
    pub products: bool,
    /// Whether eps and the weights need gradients.
    pub eps: bool,
    pub weights: bool,
}

impl Parts {
    /// Those of a filter's two gradients, which are worth code of their own.
    pub const USUAL: Self = Self {
        channels: 1,
        plain: true,
        weighted: false,
        averaged: true,
        inputs: true,
        slopes: true,
        products: true,
        eps: false,
        weights: false,
    };
}

/// The planes of the second box filter. Those that [`Parts`] leaves out are empty.
pub struct Coefficients<'a, B> {
    /// `u` and `c` for each channel.
    pub uc: &'a mut [B],
    /// `w·a` for each channel.
    pub a: &'a mut [B],
    /// These are summed over the channels.
    pub d: &'a mut [B],
    pub t: &'a mut [B],
    pub e: &'a mut [B],
}

impl<'a, B> Coefficients<'a, B> {
    /// Splits them off `planes`.
    #[inline(always)]
    pub fn take(planes: &mut &'a mut [B], parts: Parts, features: usize) -> Self {
        Self {
            uc: take(planes, parts.channels * (features + 1)),
            a: take(planes, usize::from(parts.slopes) * parts.channels * features),
            d: take(planes, usize::from(parts.products) * features),
            t: take(planes, usize::from(parts.products) * triangle(features)),
            e: take(planes, usize::from(parts.weights)),
        }
    }
}

impl BackwardJob<'_> {
    pub fn filtered(&self) -> bool {
        self.product == Product::Filtered
    }

    pub fn averaged(&self) -> bool {
        self.product.stages() == 2
    }

    /// Whether this is the gradient of a filter, in f32 at most, and only for the guide and the inputs.
    pub fn is_plain(&self) -> bool {
        self.filtered() && !self.eps_needed && !self.grads.iter().any(Plane::is_double)
    }

    pub fn parts(&self) -> Parts {
        Parts {
            channels: self.channels,
            plain: self.observed.is_plain(),
            weighted: self.observed.weights.is_some(),
            averaged: self.averaged(),
            inputs: !self.observed.inputs.is_empty(),
            slopes: self.filtered() && !self.to_guide.is_empty(),
            products: !self.to_guide.is_empty() || self.to_weights.is_some(),
            eps: self.eps_needed,
            weights: self.to_weights.is_some(),
        }
    }

    /// After the operands' moments come `I·g` and `g` for each channel, and then `g·q` if the weights need it.
    pub fn layout(&self) -> Layout {
        let (Self { observed, channels, .. }, parts) = (self, self.parts());
        let (features, gradients) = (observed.guide.len(), channels * (observed.guide.len() + 1));
        Layout {
            room: observed.room_for_columns() + GRADIENT_ROOM,
            moments: observed.moments()
                + usize::from(parts.averaged) * gradients
                + usize::from(!self.results.is_empty()),
            coefficients: gradients
                + usize::from(parts.slopes) * channels * features
                + usize::from(parts.products) * guide_terms(features)
                + usize::from(parts.weights),
            spare: observed.room_for_fit() + 2 * features + 6 + usize::from(!parts.averaged) * gradients,
        }
    }
}

/// The blocks for a gradient's rows, for their scale, and for their sum of products with the results.
pub const GRADIENT_ROOM: usize = 6;
