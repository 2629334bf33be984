//! The value by which a raster marks the samples that it does not have.

use super::{Picture, Samples};
use tch::Tensor;
use tch_guided_filter::Result;
use tch_guided_filter::internal::nearest;

/// The mask of the `pixels` that are `nodata`, up to the rounding of f32.
pub(super) fn matches(pixels: &Tensor, nodata: f64) -> Result<Tensor> {
    Ok(pixels.f_isclose(&Tensor::from(nodata).f_to_kind(pixels.kind())?, 2e-7, 0.0, true)?)
}

impl Picture {
    /// The mask of the samples that hold [`Metadata::nodata`](super::Metadata::nodata), if the file
    /// declared such a value. To filter around them, set them to NaN and use
    /// [`Tuning::with_holes`](tch_guided_filter::imaging::Tuning::with_holes).
    ///
    /// # Errors
    /// If libtorch fails.
    pub fn nodata_mask(&self) -> Result<Option<Tensor>> {
        self.metadata.nodata.map(|nodata| matches(&self.pixels, nodata)).transpose()
    }

    /// Makes exactly the samples in `mask` nodata. Any other that would be stored as that value is
    /// moved to the next one. The mask may have another size, and is then stretched.
    ///
    /// # Errors
    /// If libtorch fails.
    pub fn mark_nodata(&mut self, mask: &Tensor) -> Result<()> {
        let Some(mut nodata) = self.metadata.nodata else { return Ok(()) };
        let (clashes, next) = if let Samples::Integer { full_scale } = self.samples {
            let mut levels = self.pixels.shallow_clone();
            if !self.has_wide_range() {
                nodata = if nodata.is_nan() { 0.0 } else { nodata.clamp(0.0, 1.0) };
                levels = levels.f_clamp(0, 1)?;
            }
            let step = if nodata >= 1.0 { -1.0 } else { 1.0 } / full_scale;
            (levels.f_sub_scalar(nodata)?.f_abs_()?.f_le(0.501 / full_scale)?, nodata + step)
        } else {
            let next = if nodata == 0.0 { f64::from(f32::MIN_POSITIVE) } else { nodata * (1.0 - 1e-6) };
            (matches(&self.pixels, nodata)?, next)
        };
        let kind = self.pixels.kind();
        let fits = mask.size()[1] == self.pixels.size()[1];
        let mask = if fits { mask.shallow_clone() } else { mask.f_all_dim(1, true)? };
        let mask = nearest(&mask.f_to_kind(kind)?, self.extent())?;
        let fill = |value: f64, mask: &Tensor, pixels: &Tensor| {
            Tensor::from(value).f_to_kind(kind)?.f_where_self(mask, pixels)
        };
        self.pixels = fill(nodata, &mask.f_gt(0)?, &fill(next, &clashes, &self.pixels)?)?;
        self.metadata.nodata = Some(nodata);
        Ok(())
    }
}
