//! Pictures as maps of classes, whose numbers must survive exactly.

use super::{Format, Picture, Samples};
use crate::helpers::shape::join;
use crate::{Error, Result};
use tch::{Kind, Tensor};

/// Pixels are f32 fractions of the full scale, from which a larger number cannot be had back.
const LARGEST_CLASS: f64 = (1 << 23) as f64;

impl Picture {
    /// Whether the file stored indices into a palette. The pixels are its colours.
    pub fn has_palette(&self) -> bool {
        self.indexed.is_some()
    }

    /// The picture as classes, for [`upsample_labels`](crate::imaging::upsample_labels): a palette's
    /// indices, or else the numbers that the file stores, with any alpha as a last channel.
    ///
    /// # Errors
    /// If a whole number is above 2²³.
    pub fn to_labels(&self) -> Result<Tensor> {
        if let Some(indexed) = &self.indexed {
            return Ok(indexed.indices.f_to_kind(Kind::Float)?);
        }
        let numbers = match self.samples {
            Samples::Float => self.pixels.shallow_clone(),
            Samples::Integer { full_scale } if full_scale > LARGEST_CLASS => {
                return Err(Error::argument(
                    "a class number",
                    full_scale,
                    "at most 8388608; number the classes afresh",
                ));
            }
            Samples::Integer { full_scale } => self
                .pixels
                .f_to_kind(Kind::Double)?
                .f_mul_scalar(full_scale)?
                .f_round()?
                .f_to_kind(Kind::Float)?,
        };
        join([numbers].into_iter().chain(self.alpha.as_ref().map(Tensor::shallow_clone)).collect())
    }

    /// The way back from [`Self::to_labels`]: a picture of `labels`, of any size, that has exactly those
    /// numbers when it is written as `format`. PNG, TIFF and BMP also get this picture's palette.
    ///
    /// # Errors
    /// If `format` cannot hold the numbers.
    pub fn with_labels(&self, labels: &Tensor, format: Format) -> Result<Self> {
        crate::layers::check::image("labels", labels)?;
        let has_alpha = self.alpha.is_some() && !self.has_palette();
        let channels = labels.size()[1] - i64::from(has_alpha);
        let numbers = labels.f_narrow(1, 0, channels)?;
        let samples = self.label_samples(&numbers, format)?;
        let mut picture = self.with_pixels(numbers.f_div_scalar(samples.full_scale())?);
        picture.alpha = has_alpha.then(|| labels.f_narrow(1, channels, 1)).transpose()?;
        let nodata = match &self.indexed {
            Some(indexed) => indexed.nodata,
            None => self.metadata.nodata.map(|nodata| nodata * self.samples.full_scale()),
        };
        // Another format would turn that class into NaN.
        let nodata = nodata.filter(|_| format == Format::Tiff || !format.holds_nan());
        (picture.samples, picture.metadata.linear) = (samples, false);
        picture.metadata.nodata = nodata.map(|nodata| nodata / samples.full_scale());
        picture.metadata.palette = self.indexed.as_ref().map(|indexed| indexed.palette.clone());
        Ok(picture)
    }

    /// The samples closest to this picture's own in which `format` stores `numbers` as they are.
    fn label_samples(&self, numbers: &Tensor, format: Format) -> Result<Samples> {
        let is_wide = match &self.indexed {
            Some(indexed) => indexed.palette.colours.len() > 256,
            None => self.samples.full_scale() > 255.0,
        };
        let choices = match format {
            Format::Tiff if self.has_wide_range() || self.samples == Samples::Float => {
                return Ok(self.samples);
            }
            Format::Npy | Format::Pfm => return Ok(Samples::Float),
            Format::Png | Format::Tiff | Format::Pnm if is_wide => &[Samples::U16][..],
            Format::Png | Format::Tiff | Format::Pnm => &[Samples::U8, Samples::U16],
            Format::WebP | Format::Bmp => &[Samples::U8],
            _ => &[],
        };
        for &samples in choices {
            if numbers.f_round()?.f_clamp(0.0, samples.full_scale())?.f_equal(numbers)? {
                return Ok(samples);
            }
        }
        if format == Format::Tiff {
            return Ok(Samples::Float);
        }
        let needed =
            "one that stores these classes exactly: .tiff, .npy, or .png for whole numbers up to 65535";
        Err(Error::argument("the output format", format!("{format:?}"), needed))
    }
}
