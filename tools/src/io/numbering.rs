//! The way back from pixels to the numbers that a file stores, which depth and classes are.

use super::metadata::Numbering;
use super::{Picture, Samples};
use tch::{Kind, Tensor};
use tch_guided_filter::Result;

impl Picture {
    /// The stored numbers of `pixels`, which are on this picture's scale.
    pub(super) fn numbers(&self, pixels: &Tensor) -> Result<Tensor> {
        let Numbering { largest, like_bytes, inverted, .. } = self.metadata.numbering;
        let pixels = if inverted { pixels.f_rsub_scalar(1)? } else { pixels.shallow_clone() };
        Ok(match self.samples {
            Samples::Integer { full_scale } => pixels
                .f_mul_scalar(largest.or(like_bytes.and(Some(255.0))).unwrap_or(full_scale))?
                .f_round_()?,
            Samples::Float => pixels,
        })
    }

    /// The pixels and the alpha as shares of the samples' full scale, if they are on another.
    pub(super) fn on_full_scale(&self) -> Result<Option<Self>> {
        let Some(full_scale) = self.metadata.numbering.like_bytes else { return Ok(None) };
        let share = |values: &Tensor| values.f_mul_scalar(255.0 / full_scale);
        let mut picture = self.with_pixels(share(&self.pixels)?);
        picture.alpha = self.alpha.as_ref().map(share).transpose()?;
        picture.metadata.numbering.like_bytes = None;
        Ok(Some(picture))
    }

    /// The stored number that the file declares to be nodata.
    pub(super) fn nodata_number(&self) -> Result<Option<f64>> {
        let number =
            |nodata| Ok(self.numbers(&Tensor::from(nodata).f_to_kind(Kind::Double)?)?.f_double_value(&[])?);
        self.metadata.nodata.map(number).transpose()
    }

    /// A picture of the same view that stores these `numbers` as they are, in `samples`.
    pub(super) fn with_numbers(
        &self,
        numbers: &Tensor,
        nodata: Option<f64>,
        samples: Samples,
    ) -> Result<Self> {
        let mut picture = self.with_pixels(numbers.f_div_scalar(samples.full_scale())?);
        (picture.samples, picture.alpha, picture.metadata.linear) = (samples, None, false);
        picture.metadata.numbering = Numbering::default();
        picture.metadata.nodata = nodata.map(|nodata| nodata / samples.full_scale());
        Ok(picture)
    }
}
