//! The pretrained upsampler as one task, and the numbers that define it.

use crate::grid::{Grid, Placement};
use crate::view::fits;
use crate::{Error, Kind, Result, View};

/// Brings a coarse map to the size of an image, with that image's edges. The arithmetic is in f32.
///
/// This is `guided_upsample` of `tch-guided-filter`, whose manual has the formula. A cell that is not finite spreads as
/// it does in bilinear upsampling, and such a pixel of the image counts as 0.
#[derive(Debug, Clone, Copy)]
pub struct EnlargeTask<'a> {
    /// Three channels with the batch of `coarse`. It may be of [`Kind::Byte`]. Give a grey one a stride of 0.
    pub image: View<'a>,
    /// Any number of channels.
    pub coarse: View<'a>,
    /// One row of [`Self::PARAMETERS`], in the order of `models/upsampler.txt` in that crate.
    pub parameters: View<'a>,
    /// Where the cells and the output lie.
    pub placement: Placement,
    /// Each colour's mean, and then its deviation, in place of the image's own.
    pub statistics: Option<[[f64; 3]; 2]>,
    /// Whether the output is the channel with the largest value at each pixel, as [`Kind::Int64`]. That has no gradient.
    pub classes: bool,
}

impl EnlargeTask<'_> {
    /// The guide's weights and biases from 3 colours to 16 units, and from those to 4 features. Then the logarithm of
    /// each feature's eps, the gain and the smoothing.
    pub const PARAMETERS: usize = 138;
    /// The standard deviation that the image has in the guide.
    pub const CONTRAST: f64 = 0.25;
    /// A guide pixel whose squared length is well above this is scaled to length 1.
    pub const SOFT_LIMIT: f64 = 0.1;
    /// Keeps a flat image from being divided by 0.
    pub const LEAST_VARIANCE: f64 = 1e-8;
    /// The range of the logarithm of eps. Within it, f32 is enough for the fit.
    pub const LOG_EPS: [f64; 2] = [-10.0, 80.0];
    /// In the average of the fits around a cell, its own row and its own column count this many times.
    pub const OWN_WEIGHT: f64 = 3.0;
    /// The share of a window's mean that its offset holds. Under 1, smoothing takes more of the guide's detail than it blurs.
    pub const BLUR: f64 = 0.7;
    /// From here on a cell counts as infinite, as the `finfo.min` of a mask means to.
    pub const HUGE: f64 = 1e30;
    /// Such a cell reaches the outputs that take at least this share of it.
    pub const LEAST_REACH: f64 = 1e-6;

    pub(crate) fn grid(&self) -> Grid {
        let [image, cells] = [self.image, self.coarse].map(|view| [view.size[3], view.size[4]]);
        Grid::new(image, cells, &self.placement, true)
    }

    pub(crate) fn output_size(&self) -> [usize; 5] {
        let [height, width] = self.placement.size.unwrap_or([self.image.size[3], self.image.size[4]]);
        [self.coarse.size[0], if self.classes { 1 } else { self.coarse.size[1] }, 1, height, width]
    }

    pub(crate) fn check(&self) -> Result<()> {
        let (Self { image, coarse, parameters, placement, .. }, exactly) = (self, [false; 5]);
        fits(
            "the coarse map's size",
            coarse,
            [coarse.size[0], coarse.size[1], 1, coarse.size[3], coarse.size[4]],
            exactly,
        )?;
        fits("the image's size", image, [coarse.size[0], 3, 1, image.size[3], image.size[4]], exactly)?;
        fits("the parameters' size", parameters, [1, 1, 1, 1, Self::PARAMETERS], exactly)?;
        if let Some(statistics @ [_, deviation]) = self.statistics
            && !(statistics.as_flattened().iter().all(|value| value.is_finite())
                && deviation.iter().all(|&value| value > 0.0))
        {
            return Err(Error::argument("statistics", statistics, "finite means and positive deviations"));
        }
        if let Some(extent) = placement.extent
            && !(extent.iter().all(|value| value.abs() < 1e9) && extent[2].min(extent[3]) > 0.0)
        {
            return Err(Error::argument(
                "extent",
                extent,
                "a finite top and left, and a positive height and width",
            ));
        }
        let [rows, columns] = self.grid().guide_in_image.map(|samples| samples.count as u64);
        if rows.max(columns) >= 1 << 31 || rows * columns >= 1 << 33 {
            return Err(Error::argument(
                "the guide's size",
                [rows, columns],
                "under 2³³ pixels; give a smaller image or extent",
            ));
        }
        Ok(())
    }

    /// Whether the kernels take it. They leave f64 to the caller.
    pub(crate) fn is_covered(&self) -> bool {
        self.coarse.kind != Kind::Double && self.coarse.size[1] <= 1 << 24
    }
}
