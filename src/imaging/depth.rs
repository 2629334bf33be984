//! The options of depth upsampling, and the method that needs no model.

use super::Tuning;
use super::confidence::fold_in;
use super::far::with_backgrounds_near;
use super::reach::within;
use super::steps::Steps;
use super::surfaces::sharpen_edges;
use super::upsample::{at_scale, upsample};
use crate::helpers::shape::{extent, size_ratio};
use crate::helpers::tiles::in_tiles;
use crate::layers::check;
use crate::{Error, Result};
use tch::Tensor;

/// At any ratio, edges this many pixels to either side of their place count as blurred.
const LEAST_BLUR: f64 = 4.0;

/// Samples form a step if no sample lies in this share of their range. On a slope it is a quarter at most.
const LEAST_GAP: f64 = 0.6;

/// The options of [`upsample_depth_classic`] and of `Model::upsample_depth`.
#[derive(Debug, Clone, Copy, Default)]
pub struct DepthOptions<'a> {
    confidence: Option<&'a Tensor>,
    sharp_edges: bool,
    max_gap: Option<f64>,
}

impl<'a> DepthOptions<'a> {
    /// Every finite sample counts alike, and edges may hold in-between depths.
    pub fn new() -> Self {
        Self::default()
    }

    /// Weighs the samples. One of confidence 0 is ignored, and larger values count for more than
    /// the smaller ones around them. The units do not matter.
    ///
    /// # Shapes
    /// `[N or 1, 1, h, w]` like the depth, finite and not negative.
    #[must_use]
    pub fn with_confidence(self, confidence: &'a Tensor) -> Self {
        Self { confidence: Some(confidence), ..self }
    }

    /// Sets whether pixels that float between two surfaces are moved onto the nearer one. This suits
    /// point clouds and meshes, and raises the RMSE a little. Default: `false`.
    #[must_use]
    pub fn with_sharp_edges(self, sharp_edges: bool) -> Self {
        Self { sharp_edges, ..self }
    }

    /// Leaves a hole, as NaN, at each output pixel that is farther than `pixels` from every sample, such as
    /// the sky above a laser scan. Default: every hole is filled.
    #[must_use]
    pub fn with_max_gap(self, pixels: f64) -> Self {
        Self { max_gap: Some(pixels), ..self }
    }

    /// Runs `method` on `depth` and its confidence, with all that every method needs before and after it.
    #[doc(hidden)]
    pub fn around(
        self,
        depth: &Tensor,
        method: impl FnOnce(&Tensor, Option<&Tensor>) -> Result<Tensor>,
    ) -> Result<Tensor> {
        check::channels("depth", depth, &[1])?;
        self.confidence.iter().try_for_each(|confidence| check::weights("confidence", confidence, depth))?;
        if let Some(pixels) = self.max_gap.filter(|pixels| pixels.is_nan() || *pixels < 0.0) {
            return Err(Error::argument("the largest gap", pixels, "0 or more"));
        }
        let holed = |depth: &Tensor| match self.confidence {
            Some(confidence) => depth.f_masked_fill(&confidence.f_eq(0)?, f64::NAN),
            None => Ok(depth.shallow_clone()),
        };
        let high = with_backgrounds_near(depth, self.confidence, |low| {
            let high = method(low, self.confidence)?;
            if !self.sharp_edges {
                return Ok(high);
            }
            let (_guard, low) = (tch::no_grad_guard(), holed(low)?);
            if extent(&high) != extent(&low) {
                return sharpen(&high, &low);
            }
            // At full size, searching the samples takes as much memory as a network.
            in_tiles([&low, &high], |[low, high]| sharpen(&high, &low))
        })?;
        let Some(pixels) = self.max_gap else { return Ok(high) };
        let is_reached = within(&holed(depth)?.f_isfinite()?, extent(&high), pixels)?;
        Ok(high.f_masked_fill(&is_reached.f_logical_not()?, f64::NAN)?)
    }
}

/// Puts every pixel of `high` on a surface of `low`, whose holes are not finite.
fn sharpen(high: &Tensor, low: &Tensor) -> Result<Tensor> {
    let ratio = size_ratio(extent(high), extent(low));
    let (blur, holes) = (ratio.max(LEAST_BLUR), low.f_isfinite()?.f_logical_not()?);
    // Sparse samples always have gaps, so a step counts only where most are known.
    let radius = (2.0 * blur / ratio).round() as i64;
    let mut steps = Steps::find(low, &holes, radius, LEAST_GAP)?;
    let is_dense = crate::box_mean(&holes.f_to_kind(low.kind())?, radius as usize)?.f_lt(0.5)?;
    steps.found = steps.found.f_logical_and(&is_dense)?;
    sharpen_edges(&steps.snap(high)?, blur.ceil() as i64)
}

/// Brings depth to the size of `photo` with the plain filter, of radius half the size ratio and eps 1e-4. Holes, which are the
/// samples that are not finite, first take the depth of a nearby pixel of similar colour.
///
/// # Shapes
/// `depth` is `[N, 1, h, w]`, `photo` is `[N or 1, G, H, W]`, and the output is `[N, 1, H, W]`.
///
/// # Errors
/// If the shapes are not these, the devices differ, a confidence is negative, or a map is all holes.
pub fn upsample_depth_classic(
    depth: &Tensor,
    photo: &Tensor,
    tuning: Tuning,
    options: DepthOptions,
) -> Result<Tensor> {
    check::channels("depth", depth, &[1])?;
    check::companion("photo", photo, depth)?;
    // The filter itself takes a guide of any channels. The holes are filled by its first ones.
    let colours = photo.f_narrow(1, 0, if photo.size()[1] < 3 { 1 } else { 3 })?;
    upsample_depth_by(depth, &colours, options, 1, |depth, colours| {
        upsample(depth, if matches!(photo.size()[1], 1 | 3) { colours } else { photo }, tuning)
    })
}

/// Runs a depth `network` of your own on real data: any size ratio, odd sizes, a grey photograph, and holes, which are
/// the samples that are not finite. The units are kept.
///
/// `network` takes a depth map and a photograph that is exactly `scale` times its size. With a scale of 1 it may take any.
///
/// # Shapes
/// `depth` is `[N, 1, h, w]`, `photo` is `[N or 1, 1 or 3, H, W]`, and the output is `[N, 1, H, W]`.
///
/// # Errors
/// As [`upsample_depth_classic`].
pub fn upsample_depth_by(
    depth: &Tensor,
    photo: &Tensor,
    options: DepthOptions,
    scale: usize,
    network: impl Fn(&Tensor, &Tensor) -> Result<Tensor>,
) -> Result<Tensor> {
    options.around(depth, |depth, confidence| at_scale(&fold_in(depth, confidence)?, photo, scale, network))
}
