//! Where a coarse map's grid lies on an image, and resampling between the two.

use crate::helpers::cast::Cast;
use crate::helpers::shape::along;
use crate::helpers::taps::positions;
use crate::{Alignment, Error, Result};
use tch::{Kind, Tensor};

/// The options of a call to [`guided_upsample_with`](crate::guided_upsample_with), or to a
/// [`GuidedUpsampler`](crate::GuidedUpsampler).
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct UpsampleOptions<'a> {
    size: Option<[i64; 2]>,
    extent: Option<[f64; 4]>,
    corners: bool,
    pub(super) statistics: Option<[&'a [f64]; 2]>,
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
    /// one for each channel. Tiles of a picture then agree with each other. 0.45 and 0.225 suit photographs in [0, 1].
    #[must_use]
    pub fn with_statistics(self, mean: &'a [f64], deviation: &'a [f64]) -> Self {
        Self { statistics: Some([mean, deviation]), ..self }
    }

    /// Whether the grid or the output is placed in any but the usual way.
    pub(super) fn is_placed(&self) -> bool {
        self.is_sized() || self.corners
    }

    pub(super) fn is_sized(&self) -> bool {
        self.size.is_some() || self.extent.is_some()
    }

    pub(super) fn check(&self, colours: i64) -> Result<()> {
        let refuse = |name, given: &dyn std::fmt::Debug, needed: &str| {
            Err(Error::argument(name, format!("{given:?}"), needed))
        };
        if let Some(size) = self.size.filter(|size| size.iter().any(|len| !(1..1 << 31).contains(len))) {
            return refuse("size", &size, "a height and a width of at least 1");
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

/// Evenly spaced samples along one axis. Pixel `k` of what they sample spans `k` to `k + 1`.
#[derive(Debug, Clone, Copy)]
pub struct Samples {
    pub count: i64,
    /// Where the first begins, and the width of each.
    start: f64,
    step: f64,
}

/// The guide has its own pixels, which divide the cells evenly. Each field is along the rows and the columns.
pub struct Grid {
    pub guide_in_image: [Samples; 2],
    pub guide_in_cells: [Samples; 2],
    pub output_in_guide: [Samples; 2],
    pub output_in_cells: [Samples; 2],
}

impl Grid {
    /// A `halved` guide has half the image's resolution, but at least 4 pixels along a cell if the image has them.
    pub fn new(image: [i64; 2], cells: [i64; 2], options: &UpsampleOptions, halved: bool) -> Self {
        let [rows, columns] = [0, 1].map(|axis| {
            let (pixels, cells, outputs) =
                (image[axis] as f64, cells[axis], options.size.unwrap_or(image)[axis]);
            let (mut start, len) =
                options.extent.map_or((0.0, pixels), |extent| (extent[axis], extent[axis + 2]));
            let (pixel, mut cell, mut ratio) =
                (pixels / outputs as f64, len / cells as f64, len.ceil() / cells as f64);
            if options.corners && cells > 1 {
                cell = (len - pixel).max(1e-6) / (cells - 1) as f64;
                (start, ratio) =
                    (start + (pixel - cell) / 2.0, (len.ceil() - 1.0).max(1.0) / (cells - 1) as f64);
            }
            let ratio = ratio.ceil();
            let parts = if halved { (ratio / 2.0).ceil().max(ratio.min(4.0)) } else { ratio };
            let (count, step) = (cells * parts as i64, cell / parts);
            [
                Samples { count, start, step },
                Samples { count, start: 0.0, step: 1.0 / parts },
                Samples { count: outputs, start: -start / step, step: pixel / step },
                Samples { count: outputs, start: -start / cell, step: pixel / cell },
            ]
        });
        let [guide_in_image, guide_in_cells, output_in_guide, output_in_cells] =
            std::array::from_fn(|index| [rows[index], columns[index]]);
        Self { guide_in_image, guide_in_cells, output_in_guide, output_in_cells }
    }
}

/// Bilinear samples of `image`, whose edges repeat. None lies outside the range of its pixels, even by rounding.
pub fn sample(image: &Tensor, samples: [Samples; 2]) -> Result<Tensor> {
    sample_with(image, samples, |first, second, share| Ok(first.f_lerp_tensor(second, share)?))
}

/// [`sample`] of an image with infinities, which stay infinite.
pub fn sample_infinite(image: &Tensor, samples: [Samples; 2]) -> Result<Tensor> {
    let part = |pixels: &Tensor, share: &Tensor| pixels.f_mul(share)?.f_masked_fill(&share.f_lt(1e-6)?, 0);
    sample_with(image, samples, |first, second, share| {
        Ok(part(first, &share.f_rsub_scalar(1)?)?.f_add(&part(second, share)?)?)
    })
}

fn sample_with(
    image: &Tensor,
    samples: [Samples; 2],
    mix: impl Fn(&Tensor, &Tensor, &Tensor) -> Result<Tensor>,
) -> Result<Tensor> {
    // Gathering columns is the slower, so it is done where there are fewer rows.
    let order = if samples[0].count < image.size()[2] { [2, 3] } else { [3, 2] };
    order.into_iter().try_fold(image.shallow_clone(), |image, dim| {
        let (Samples { count, start, step }, len) = (samples[dim as usize - 2], image.size()[dim as usize]);
        if (count, start, step) == (len, 0.0, 1.0) {
            return Ok(image);
        }
        let places = positions(&image, count)?
            .f_mul_scalar(step)?
            .f_add_scalar(start + (step - 1.0) / 2.0)?
            .f_clamp(0, len - 1)?;
        let (first, share) =
            (places.f_floor()?.cast(Kind::Int64)?, places.f_sub(&places.f_floor()?)?.cast(image.kind())?);
        let second = first.f_add_scalar(1)?.f_clamp_max(len - 1)?;
        mix(&image.f_index_select(dim, &first)?, &image.f_index_select(dim, &second)?, &along(&share, dim)?)
    })
}
