//! What the kernels can be asked to compute, and the sizes that go with it.

use crate::options::{Alignment, Border, Boxing, Mode, Product, Window};
use crate::view::{Kind, View, fits, floats};
use crate::{EnlargeTask, Error, Result};

/// One of the operations that every layer is made of.
///
/// Each keeps a non-finite pixel local: the results that it reaches are NaN and pass no gradient.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
#[allow(missing_docs, clippy::large_enum_variant, reason = "each variant is its type, and none is stored")]
pub enum Task<'a> {
    Box(BoxTask<'a>),
    Fit(FitTask<'a>),
    Upsample(UpsampleTask<'a>),
    Shrink(ShrinkTask<'a>),
    Enlarge(EnlargeTask<'a>),
}

/// A sum or a mean over each window.
#[derive(Debug, Clone, Copy)]
#[allow(missing_docs, reason = "the fields are as in `FitTask`")]
pub struct BoxTask<'a> {
    pub input: View<'a>,
    pub window: Window,
    pub boxing: Boxing,
    pub single: bool,
}

/// The fit of an input to a guide in every window, which is the guided filter.
#[derive(Debug, Clone, Copy)]
pub struct FitTask<'a> {
    /// It has the input's batch and pixels. In [`Mode::PerChannel`] it has one channel, or the input's.
    pub guide: View<'a>,
    /// What is filtered.
    pub input: View<'a>,
    /// Variations of the guide well under its square root are smoothed over.
    pub eps: Eps<'a>,
    /// Confidence weights, which turn every mean into `box(w·x) / box(w)`.
    pub weights: Option<Weights<'a>>,
    /// The pixels that each fit takes.
    pub window: Window,
    /// Which channels of the guide each channel of the input is fitted to.
    pub mode: Mode,
    /// What the output is.
    pub product: Product,
    /// Whether the working kind, in which products, sums and coefficients are formed, is f32 and not f64.
    pub single: bool,
}

/// The regulariser. Values that are not positive and finite give meaningless results.
#[derive(Debug, Clone, Copy)]
pub enum Eps<'a> {
    /// One for all.
    Fixed(f64),
    /// Of the input's size, with any of the sizes 1. In [`Mode::Joint`] its channels are the guide's.
    Each(View<'a>),
}

/// Confidence weights. Values that are negative or not finite give meaningless results.
#[derive(Debug, Clone, Copy)]
pub struct Weights<'a> {
    /// One channel with the input's pixels, and its batch or a batch of one.
    pub values: View<'a>,
    /// One pixel for each of those images: its largest weight.
    pub largest: View<'a>,
}

/// `up(a)·I + up(b)`, where `up` interpolates [`Product::Coefficients`] to the size of the guide.
#[derive(Debug, Clone, Copy)]
#[allow(missing_docs, reason = "the fields are as in `FitTask`")]
pub struct UpsampleTask<'a> {
    pub coefficients: View<'a>,
    /// Whether the coefficients end in the channel that weights add. The result is then divided by
    /// that channel's interpolation, so that the zeros of empty windows do not dim their neighbours.
    pub weighted: bool,
    pub guide: View<'a>,
    pub mode: Mode,
    pub alignment: Alignment,
    pub single: bool,
}

/// Bilinear shrinking with half-pixel centres and no antialiasing.
#[derive(Debug, Clone, Copy)]
#[allow(missing_docs, reason = "the fields are as in `FitTask`")]
pub struct ShrinkTask<'a> {
    pub input: View<'a>,
    /// The output's height and width.
    pub size: [usize; 2],
    pub single: bool,
}

/// The size that a result must have, as `[N, C, T, H, W]`, and the kind that suits it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct Shape {
    pub size: [usize; 5],
    pub kind: Kind,
}

/// Something for each operand's gradient. An upsampling's coefficients count as its `input`. An
/// [`EnlargeTask`] has its image as the `guide`, its coarse map as the `input`, and its parameters as the `weights`.
#[derive(Debug, Clone, Copy)]
#[allow(missing_docs)]
pub struct Gradients<T> {
    pub guide: Option<T>,
    pub input: Option<T>,
    pub eps: Option<T>,
    pub weights: Option<T>,
}

impl<T> Default for Gradients<T> {
    fn default() -> Self {
        Self::from([None, None, None, None])
    }
}

impl<T> From<[Option<T>; 4]> for Gradients<T> {
    fn from([guide, input, eps, weights]: [Option<T>; 4]) -> Self {
        Self { guide, input, eps, weights }
    }
}

impl<T> Gradients<T> {
    /// The four, in order.
    pub fn each(&self) -> [Option<&T>; 4] {
        [&self.guide, &self.input, &self.eps, &self.weights].map(Option::as_ref)
    }
}

pub(crate) fn working(single: bool) -> Kind {
    if single { Kind::Float } else { Kind::Double }
}

impl<'a> FitTask<'a> {
    /// The filter in [`Mode::PerChannel`], with square windows that are cut at the edge, and sums in f64.
    pub fn new(guide: View<'a>, input: View<'a>, radius: usize, eps: f64) -> Self {
        let window = Window::new([0, radius, radius], Border::Shrink);
        let (mode, product) = (Mode::PerChannel, Product::Filtered);
        Self { guide, input, eps: Eps::Fixed(eps), weights: None, window, mode, product, single: false }
    }

    pub(crate) fn features(&self) -> usize {
        self.mode.features(self.guide.size[1])
    }

    pub(crate) fn eps_view(&self) -> Option<View<'a>> {
        if let Eps::Each(eps) = self.eps { Some(eps) } else { None }
    }

    /// The channels of the product, without the one that weights add.
    pub(crate) fn maps(&self) -> usize {
        self.input.size[1] * if self.product == Product::Filtered { 1 } else { self.features() + 1 }
    }

    /// Whether the product ends in that channel.
    pub(crate) fn has_known(&self) -> bool {
        self.weights.is_some() && self.product != Product::Filtered
    }

    pub(crate) fn least_weight(&self) -> f64 {
        self.window.least_weight(self.input.volume().into_iter(), self.single)
    }

    fn check(&self) -> Result<()> {
        let (Self { guide, input, .. }, is_joint) = (self, self.mode == Mode::Joint);
        let full = input.with_channels(if is_joint { guide.size[1] } else { input.size[1] });
        fits("the guide's size", guide, full, [false, true, false, false, false])?;
        match self.eps {
            Eps::Fixed(eps) if !(eps > 0.0 && eps.is_finite()) => {
                return Err(Error::argument("eps", eps, "positive and finite"));
            }
            Eps::Each(eps) => fits("the size of eps", &eps, full, [true; 5])?,
            Eps::Fixed(_) => {}
        }
        let Some(Weights { values, largest }) = self.weights else { return Ok(()) };
        fits("the weights' size", &values, input.with_channels(1), [true, false, false, false, false])?;
        fits("the largest weights' size", &largest, [values.size[0], 1, 1, 1, 1], [false; 5])
    }
}

impl UpsampleTask<'_> {
    pub(crate) fn features(&self) -> usize {
        self.mode.features(self.guide.size[1])
    }

    /// The channels of the result.
    pub(crate) fn channels(&self) -> usize {
        (self.coefficients.size[1] - usize::from(self.weighted)) / (self.features() + 1)
    }

    fn check(&self) -> Result<()> {
        let ([batch, _, _, height, width], channels) = (self.coefficients.size, self.channels().max(1));
        let maps = channels * (self.features() + 1) + usize::from(self.weighted);
        fits("the coefficients' size", &self.coefficients, [batch, maps, 1, height, width], [false; 5])?;
        let [_, guides, _, height, width] = self.guide.size;
        let full = [batch, if self.mode == Mode::Joint { guides } else { channels }, 1, height, width];
        fits("the guide's size", &self.guide, full, [false, true, false, false, false])
    }
}

impl<'a> Task<'a> {
    /// That of the output. Coefficients and classes must have this kind, and other outputs may be any floats.
    pub fn output(&self) -> Shape {
        let (size, kind) = match *self {
            Self::Box(BoxTask { input, .. })
            | Self::Fit(FitTask { input, product: Product::Filtered, .. }) => (input.size, input.kind),
            Self::Fit(fit) => {
                (fit.input.with_channels(fit.maps() + usize::from(fit.has_known())), working(fit.single))
            }
            Self::Upsample(task) => (task.guide.with_channels(task.channels()), task.guide.kind),
            Self::Shrink(ShrinkTask { input, size: [height, width], single }) => {
                ([input.size[0], input.size[1], 1, height, width], working(single))
            }
            Self::Enlarge(task) => {
                (task.output_size(), if task.classes { Kind::Int64 } else { task.coarse.kind })
            }
        };
        Shape { size, kind }
    }

    /// The operands that can have a gradient.
    pub(crate) fn operands(&self) -> Gradients<View<'a>> {
        Gradients::from(match *self {
            Self::Box(BoxTask { input, .. }) | Self::Shrink(ShrinkTask { input, .. }) => {
                [None, Some(input), None, None]
            }
            Self::Fit(fit) => {
                [Some(fit.guide), Some(fit.input), fit.eps_view(), fit.weights.map(|weights| weights.values)]
            }
            Self::Upsample(task) => [Some(task.guide), Some(task.coefficients), None, None],
            Self::Enlarge(task) => [Some(task.image), Some(task.coarse), None, Some(task.parameters)],
        })
    }

    /// Each gradient in the shape of its operand, except that those of a map of eps and of the weights are left for the caller to sum.
    pub(crate) fn gradients(&self) -> Gradients<Shape> {
        let own = Gradients::from(
            self.operands().each().map(|view| view.map(|&View { size, kind, .. }| Shape { size, kind })),
        );
        let fit = match self {
            Self::Fit(fit) => fit,
            Self::Enlarge(task) if task.classes => return Gradients::default(),
            _ => return Gradients { guide: own.guide.filter(|guide| guide.kind.is_float()), ..own },
        };
        let planes = |channels| Shape { size: fit.input.with_channels(channels), kind: working(fit.single) };
        Gradients {
            eps: own.eps.map(|eps| planes(eps.size[1].max(fit.features()))),
            weights: own.weights.map(|_| planes(1)),
            ..own
        }
    }

    pub(crate) fn is_single(&self) -> bool {
        match *self {
            Self::Box(BoxTask { single, .. })
            | Self::Fit(FitTask { single, .. })
            | Self::Upsample(UpsampleTask { single, .. })
            | Self::Shrink(ShrinkTask { single, .. }) => single,
            Self::Enlarge(task) => task.coarse.kind != Kind::Double,
        }
    }

    /// Checks that the operands fit each other, and returns them all.
    pub(crate) fn check(&self) -> Result<impl Iterator<Item = View<'a>>> {
        let mut largest = None;
        match self {
            Self::Box(_) => {}
            Self::Fit(fit) => (largest, _) = (fit.weights.map(|weights| weights.largest), fit.check()?),
            Self::Upsample(task) => task.check()?,
            Self::Shrink(ShrinkTask { input, .. }) if input.size[2] > 1 => {
                return Err(Error::argument("the frame count", input.size[2], 1));
            }
            Self::Shrink(_) => {}
            Self::Enlarge(task) => task.check()?,
        }
        let Gradients { guide, input, eps, weights } = self.operands();
        let is_bytes = |guide: &View| matches!(self, Self::Enlarge(_)) && guide.kind == Kind::Byte;
        [guide.filter(|guide| !is_bytes(guide)), input, eps, weights, largest]
            .iter()
            .flatten()
            .try_for_each(floats)?;
        Ok([guide, input, eps, weights, largest].into_iter().flatten())
    }
}
