//! The pretrained upsampler as one task, and the numbers that define it.

use crate::grid::{Grid, Placement, Resolution};
use crate::view::fits;
use crate::{Error, Result, View};

/// Brings a coarse map to the size of an image, with that image's edges. The arithmetic is in f32, unless the map is f64.
///
/// This is `guided_upsample` of `tch-guided-filter`, whose manual has the formula.
#[derive(Debug, Clone, Copy)]
pub struct EnlargeTask<'a> {
    /// Any number of bands, with the batch of `coarse`. It may be of [`Kind::Byte`](crate::Kind::Byte).
    pub image: View<'a>,
    /// Any number of channels.
    pub coarse: View<'a>,
    /// One row of [`Self::PARAMETERS`], in the order of `models/upsampler.txt` in that crate.
    pub parameters: View<'a>,
    /// Where the cells and the output lie.
    pub placement: Placement,
    /// Three means, and then three deviations, in place of the image's own. The bands take them in turn.
    pub statistics: Option<[[f64; 3]; 2]>,
    /// Whether the output is the channel with the largest value at each pixel, as i64. That has no gradient.
    pub classes: bool,
}

impl EnlargeTask<'_> {
    /// The numbers that are learned, and then those that are fixed.
    pub const PARAMETERS: usize = 147;
    /// The first so many have a gradient. That of the rest is given as 0.
    pub const LEARNED: usize = 138;
    /// The range of the logarithm of eps. Within it, f32 is enough for the fit.
    pub const LOG_EPS: [f64; 2] = [-10.0, 80.0];
    /// A band's statistics come from so many rows of so many pixels. Few patterns repeat in step with this number.
    pub const SAMPLES: usize = 44;
    /// Along each axis, those pixels go to so many groups in turn. An outlier must be in every group to count.
    pub const GROUPS: usize = 4;
    /// A window with a cell this large is not fitted, since its squares could overflow.
    pub const LARGE: f64 = 1e15;
    /// From here on a cell counts as infinite, as the `finfo.min` of a mask means to.
    pub const HUGE: f64 = 1e30;
    /// A share of a pixel or of a cell that is under this comes from rounding, and counts as none.
    pub const LEAST_REACH: f64 = 1e-6;

    pub(crate) fn grid(&self) -> Grid {
        let [image, cells] = [self.image, self.coarse].map(|view| [view.size[3], view.size[4]]);
        Grid::new(image, cells, &self.placement, Resolution::Detailed)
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
        let with_batch = [coarse.size[0], image.size[1], 1, image.size[3], image.size[4]];
        fits("the image's size", image, with_batch, exactly)?;
        if placement.detail == Some(0) {
            return Err(Error::argument("detail", 0, "at least 1"));
        }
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
        if rows.max(columns) >= 1 << 31 {
            return Err(Error::argument(
                "the guide's size",
                [rows, columns],
                "under 2³¹ along each side; give a smaller extent or detail",
            ));
        }
        Ok(())
    }

    /// If all samples have one image, this is the same task on one sample that has all of their channels, so that those
    /// share the guide. The `maps` that go with it are changed alike.
    pub(crate) fn as_one_sample<'b, const COUNT: usize>(
        &self,
        maps: [View<'b>; COUNT],
    ) -> Option<(Self, [View<'b>; COUNT])> {
        let [batch, channels, ..] = self.coarse.size;
        let follows_on = |map: &View| channels == 1 || map.stride[0] == channels * map.stride[1];
        if batch == 1
            || self.image.stride[0] != 0
            || self.classes
            || !follows_on(&self.coarse)
            || !maps.iter().all(follows_on)
        {
            return None;
        }
        let mut image = self.image;
        image.size[0] = 1;
        Some((Self { image, coarse: merged(self.coarse), ..*self }, maps.map(merged)))
    }

    /// Whether the kernels take it. They count classes in f32.
    pub(crate) fn is_covered(&self) -> bool {
        self.coarse.size[1] <= 1 << 24
    }
}

/// A map whose samples follow on from each other's channels, as one sample.
fn merged(mut map: View) -> View {
    let step = if map.size[1] == 1 { map.stride[0] } else { map.stride[1] };
    (map.size[0], map.size[1], map.stride[0], map.stride[1]) = (1, map.size[0] * map.size[1], 0, step);
    map
}
