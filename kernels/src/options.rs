//! The choices that define a filter.

/// How the guide's channels explain the input's.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub enum Mode {
    /// Each input channel is fitted to its own guide channel, or all to a one-channel guide, as in
    /// DeepGuidedFilter.
    #[default]
    PerChannel,
    /// Each input channel is fitted to all guide channels: He's colour filter, for any channel
    /// counts, as in kornia and OpenCV.
    Joint,
}

/// What a window sees beyond the edge of the image.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub enum Border {
    /// Nothing: the window is cut, and divided by its true pixel count. As He and DeepGuidedFilter.
    #[default]
    Shrink,
    /// The mirror image without the edge pixel, `c b | a b c`. As kornia.
    Reflect,
    /// The mirror image with the edge pixel, `b a | a b c`. As OpenCV.
    Symmetric,
}

/// How a low-resolution grid is laid over a high-resolution one.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub enum Alignment {
    /// The centres of the corner pixels coincide (`align_corners = true`), as in DeepGuidedFilter.
    #[default]
    Corners,
    /// The outer edges coincide (`align_corners = false`), as image resizers have it.
    HalfPixel,
}

/// The pixels around a centre: `2·radius + 1` along each axis.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Window {
    /// Along the frames, the rows and the columns. The first is 0 for an image.
    pub radii: [usize; 3],
    /// What it sees beyond the edge.
    pub border: Border,
    /// The axes on which it lacks its first pixel, so that its side is `2·radius`. Only the CPU's kernels take such a
    /// window, and only a cut one, for a box filter or for coefficients that are not averaged.
    pub even: [bool; 3],
}

impl Window {
    /// A window with these radii along the frames, the rows and the columns.
    pub fn new(radii: [usize; 3], border: Border) -> Self {
        Self { radii, border, even: [false; 3] }
    }

    /// The dimension and the radius of each axis that has one, last first, in a tensor of `rank`.
    pub fn axes(self, rank: usize) -> impl Iterator<Item = (i64, usize)> {
        (2..rank as i64).rev().zip(self.radii.into_iter().rev()).filter(|&(_, radius)| radius > 0)
    }

    /// The share of an image's largest weight under which a window's mean weight counts as none, in
    /// images of these `pixels`, with sums in f32 if `single`.
    ///
    /// A running sum is only good to a fraction of the largest value that has passed through it. A
    /// window whose weights sum to less would divide rounding error by rounding error.
    pub fn least_weight(self, pixels: impl DoubleEndedIterator<Item = usize>, single: bool) -> f64 {
        let sides = pixels
            .rev()
            .zip(self.radii.into_iter().rev())
            .map(|(len, radius)| (2.0 * radius as f64 + 1.0).min(len as f64));
        (if single { 1e-3 } else { 1e-7 }) / sides.product::<f64>()
    }

    /// What `stages` box filters in a row can reach.
    pub fn times(self, stages: usize) -> Self {
        Self { radii: self.radii.map(|radius| radius.saturating_mul(stages)), ..self }
    }
}

impl Border {
    /// The period of the mirrored extension of a line of `len` pixels.
    pub fn period(self, len: usize) -> usize {
        if self == Self::Reflect { (2 * len - 2).max(1) } else { 2 * len }
    }
}

impl Mode {
    /// How many guide channels each input channel is fitted to.
    pub fn features<T: From<u8>>(self, guide_channels: T) -> T {
        if self == Self::Joint { guide_channels } else { 1.into() }
    }
}

/// Which of the four linear maps over a window is meant.
#[derive(Debug, Clone, Copy)]
pub struct Boxing {
    /// Whether windows are averaged, or only summed.
    pub mean: bool,
    /// Whether the map is transposed.
    pub adjoint: bool,
}

impl Boxing {
    /// The mean of each window.
    pub const MEAN: Self = Self { mean: true, adjoint: false };

    /// The map that gives this one's gradient.
    pub fn transposed(self) -> Self {
        Self { adjoint: !self.adjoint, ..self }
    }
}

/// What fitting the input to the guide returns.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Product {
    /// The filtered input, `q`.
    Filtered,
    /// As channels of the working kind: `a` for each guide feature, then `b`, each with the input's
    /// channels. Under weights one more channel follows, which is 1 where the window holds any.
    Coefficients {
        /// Whether they are averaged over their windows.
        averaged: bool,
    },
}

impl Product {
    /// How many box filters lie between the input and this.
    pub fn stages(self) -> usize {
        if self == (Self::Coefficients { averaged: false }) { 1 } else { 2 }
    }
}

/// In f32 the variance of a guide in [0, 1] is good to about 1e-7, which a smaller eps than this would expose.
pub const LEAST_SINGLE_EPS: f32 = 1e-5;

/// An upsampled output that takes less than this from windows with weight is 0.
pub const LEAST_SHARE: f64 = 1e-3;

/// `eps`, within the range that f32 if `single`, or else f64, can divide by.
pub fn representable(eps: f64, single: bool) -> f64 {
    if single { eps.clamp(1e-30, 1e30) } else { eps.max(1e-300) }
}
