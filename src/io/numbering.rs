//! The way back from pixels to the numbers that a file stores, which depth and classes are.

use super::metadata::Numbering;
use super::{Picture, Samples};
use crate::Result;
use tch::{Kind, Tensor};

impl Picture {
    /// The stored numbers of `pixels`, which are on this picture's scale.
    pub(super) fn numbers(&self, pixels: &Tensor) -> Result<Tensor> {
        let Numbering { largest, inverted, .. } = self.metadata.numbering;
        let pixels = if inverted { pixels.f_rsub_scalar(1)? } else { pixels.shallow_clone() };
        Ok(match self.samples {
            Samples::Integer { full_scale } => {
                pixels.f_mul_scalar(largest.unwrap_or(full_scale))?.f_round_()?
            }
            Samples::Float => pixels,
        })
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
