//! Where a coarse map's grid lies on an image, and resampling between the two.

use crate::helpers::cast::Cast;
use crate::helpers::resize::bilinear;
use crate::helpers::shape::{along, extent};
use crate::helpers::taps::positions;
use crate::{Alignment, Error, Result, bridge};
use kernels::{EnlargeTask, Grid, Placement, Resolution, Samples};
use tch::{Kind, Tensor};

/// The options of a call to [`guided_upsample_with`](crate::guided_upsample_with), or to a
/// [`GuidedUpsampler`](crate::GuidedUpsampler).
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct UpsampleOptions<'a> {
    size: Option<[i64; 2]>,
    extent: Option<[f64; 4]>,
    corners: bool,
    pub(super) statistics: Option<[&'a [f64]; 2]>,
    pub(super) detail: Option<usize>,
}

impl<'a> UpsampleOptions<'a> {
    /// The coarse grid and the output both cover the image, and the output has its size.
    pub fn new() -> Self {
        Self::default()
    }

    /// Gives the output this height and width. It still covers the image.
    #[must_use]
    pub fn with_size(self, size: [i64; 2]) -> Self {
        Self { size: Some(size), ..self }
    }

    /// Says what the coarse grid covers, in the image's pixels: its top, left, height and width. It may be fractional,
    /// and may reach beyond the image, as a letterbox does. Outside it, the output repeats its edge.
    #[must_use]
    pub fn with_extent(self, extent: [f64; 4]) -> Self {
        Self { extent: Some(extent), ..self }
    }

    /// With [`Alignment::Corners`], the corner cells' centres lie on the corner pixels' centres. Default:
    /// [`Alignment::HalfPixel`].
    #[must_use]
    pub fn with_alignment(self, alignment: Alignment) -> Self {
        Self { corners: alignment == Alignment::Corners, ..self }
    }

    /// Standardises the image by these, in its own units, and not by its own mean and deviation. Each has one number, or
    /// one for each band. Tiles of a picture then agree with each other. 0.45 and 0.225 suit photographs in [0, 1].
    #[must_use]
    pub fn with_statistics(self, mean: &'a [f64], deviation: &'a [f64]) -> Self {
        Self { statistics: Some([mean, deviation]), ..self }
    }

    /// Sets the most pixels that the pretrained upsampler's guide has along a cell. A large number gives it the image's
    /// own resolution, for hair. Default: 5, or 7 from a ratio of 11, which suits classes and depth.
    #[must_use]
    pub fn with_detail(self, detail: usize) -> Self {
        Self { detail: Some(detail), ..self }
    }

    /// Whether the grid or the output is placed in any but the usual way.
    pub(super) fn is_placed(&self) -> bool {
        self.is_sized() || self.corners
    }

    pub(super) fn is_sized(&self) -> bool {
        self.size.is_some() || self.extent.is_some()
    }

    /// The options have been checked.
    pub(super) fn placement(&self) -> Placement {
        Placement {
            size: self.size.map(|size| size.map(|len| len as usize)),
            extent: self.extent,
            corners: self.corners,
            detail: self.detail,
        }
    }

    /// As [`Grid::new`].
    pub(super) fn grid(&self, image: &Tensor, coarse: &Tensor, resolution: Resolution) -> Grid {
        let [image, cells] = [image, coarse].map(|map| extent(map).map(|len| len as usize));
        Grid::new(image, cells, &self.placement(), resolution)
    }

    /// These options with other statistics, which may live longer.
    pub(super) fn standardising(self, statistics: Option<[&[f64]; 2]>) -> UpsampleOptions<'_> {
        let Self { size, extent, corners, detail, .. } = self;
        UpsampleOptions { size, extent, corners, statistics, detail }
    }

    pub(super) fn check(&self, colours: i64) -> Result<()> {
        let refuse = |name, given: &dyn std::fmt::Debug, needed: &str| {
            Err(Error::argument(name, format!("{given:?}"), needed))
        };
        if let Some(size) = self.size.filter(|size| size.iter().any(|len| !(1..1 << 31).contains(len))) {
            return refuse("size", &size, "a height and a width of at least 1");
        }
        if self.detail == Some(0) {
            return refuse("detail", &0, "at least 1");
        }
        let is_valid = |extent: &[f64; 4]| {
            extent.iter().all(|value| value.abs() < 1e9) && extent[2].min(extent[3]) > 0.0
        };
        if let Some(extent) = self.extent.filter(|extent| !is_valid(extent)) {
            return refuse("extent", &extent, "a finite top and left, and a positive height and width");
        }
        let Some(both @ [_, deviation]) = self.statistics else { return Ok(()) };
        let fits = |values: &&[f64]| {
            [1, colours as usize].contains(&values.len()) && values.iter().all(|value| value.is_finite())
        };
        if both.iter().all(fits) && deviation.iter().all(|&value| value > 0.0) {
            return Ok(());
        }
        refuse(
            "statistics",
            &both,
            &format!("a finite mean and a positive deviation, with 1 or {colours} numbers each"),
        )
    }
}

/// Bilinear samples of `image`, whose edges repeat. None lies outside the range of its pixels, even by rounding.
pub fn sample(image: &Tensor, samples: [Samples; 2]) -> Result<Tensor> {
    if is_resizing(samples) {
        return bilinear(image, samples.map(|samples| samples.count as i64), Alignment::HalfPixel);
    }
    sample_with(image, samples, |first, second, share| Ok(first.f_lerp_tensor(second, share)?))
}

/// Whether a file for another runtime can have that runtime's own resizing, which is much faster than gathering.
fn is_resizing(samples: [Samples; 2]) -> bool {
    let covers = |each: &Samples| {
        each.start == 0.0 && (each.step * each.count as f64 - each.among as f64).abs() < 1e-6
    };
    bridge::is_portable() && samples.iter().all(covers)
}

/// The same for holes. That resizing spreads a NaN with a weight of 0, so no sample may fall on a pixel's centre.
pub fn is_resizing_holes(samples: [Samples; 2]) -> bool {
    is_resizing(samples)
        && samples.iter().all(|each| each.count.trailing_zeros() != each.among.trailing_zeros())
}

/// [`sample`] of an image whose pixels are 0, NaN, or at least [`EnlargeTask::HUGE`]. Infinities stay infinite.
pub fn sample_infinite(image: &Tensor, samples: [Samples; 2]) -> Result<Tensor> {
    if is_resizing_holes(samples) {
        // An infinity goes through as a number that overflows afterwards, since a weight of 0 would make NaN of it.
        return Ok(sample(&image.f_mul_scalar(2f64.powi(-24))?.f_clamp(-1e38, 1e38)?, samples)?
            .f_mul_scalar(2f64.powi(24))?);
    }
    sample_with(image, samples, |first, second, share| {
        let of_second = second.f_mul(share)?.f_masked_fill(&share.f_eq(0)?, 0)?;
        Ok(first.f_mul(&share.f_rsub_scalar(1)?)?.f_add(&of_second)?)
    })
}

/// The mean of `image` under each sample, which counts as at least one pixel wide. Its edges repeat.
pub fn covered(image: &Tensor, samples: [Samples; 2]) -> Result<Tensor> {
    [2, 3].into_iter().try_fold(image.shallow_clone(), |image, dim| {
        let samples = samples[dim as usize - 2];
        if samples.is_identity() {
            return Ok(image);
        }
        let width = samples.step.max(1.0);
        let start = positions(&image, samples.count as i64)?
            .f_mul_scalar(samples.step)?
            .f_add_scalar(samples.first() + 0.5 - width / 2.0)?;
        let pixels = positions(&image, width.ceil() as i64 + 1)?.f_unsqueeze(1)?.f_add(&start.f_floor()?)?;
        let overlap = pixels
            .f_add_scalar(1)?
            .f_minimum(&start.f_add_scalar(width)?)?
            .f_sub(&pixels.f_maximum(&start)?)?;
        let weights = overlap.f_clamp_min(0)?.f_div_scalar(width)?.cast(image.kind())?;
        let inside = pixels.f_clamp(0, samples.among as i64 - 1)?.cast(Kind::Int64)?.f_view(-1)?;
        let taps = image.f_index_select(dim, &inside)?.f_unflatten(dim, weights.size())?;
        let weights = if dim == 2 { weights.f_unsqueeze(2)? } else { weights };
        Ok(taps.f_mul(&weights)?.f_sum_dim_intlist(dim, false, None)?)
    })
}

fn sample_with(
    image: &Tensor,
    samples: [Samples; 2],
    mix: impl Fn(&Tensor, &Tensor, &Tensor) -> Result<Tensor>,
) -> Result<Tensor> {
    // Gathering columns is the slower, so it is done where there are fewer rows.
    let order = if samples[0].count < samples[0].among { [2, 3] } else { [3, 2] };
    order.into_iter().try_fold(image.shallow_clone(), |image, dim| {
        let (samples, len) = (samples[dim as usize - 2], image.size()[dim as usize]);
        if samples.is_identity() {
            return Ok(image);
        }
        let places = positions(&image, samples.count as i64)?
            .f_mul_scalar(samples.step)?
            .f_add_scalar(samples.first())?
            .f_clamp(0, len - 1)?;
        let before = places.f_add_scalar(EnlargeTask::LEAST_REACH)?.f_floor()?;
        let (first, share) = (before.cast(Kind::Int64)?, places.f_sub(&before)?);
        let share = share.f_masked_fill(&share.f_lt(EnlargeTask::LEAST_REACH)?, 0)?.cast(image.kind())?;
        let second = first.f_add_scalar(1)?.f_clamp_max(len - 1)?;
        mix(&image.f_index_select(dim, &first)?, &image.f_index_select(dim, &second)?, &along(&share, dim)?)
    })
}
