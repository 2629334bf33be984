//! Pictures as maps of classes, whose numbers must survive exactly.

use super::{Format, Picture, Samples};
use tch::{Kind, Tensor};
use tch_guided_filter::internal::join;
use tch_guided_filter::{Error, Result};

/// Pixels are f32 fractions of the full scale, from which a larger number cannot be had back.
const LARGEST_CLASS: f64 = (1 << 23) as f64;

impl Picture {
    /// Whether the file stored indices into a palette. The pixels are its colours.
    pub fn has_palette(&self) -> bool {
        self.indexed.is_some()
    }

    /// The picture as classes, for [`upsample_labels`](tch_guided_filter::imaging::upsample_labels): a palette's
    /// indices, or else the numbers that the file stores, with any alpha as a last channel.
    ///
    /// # Errors
    /// If reading has not kept the numbers exactly: a whole number is above 2²³, a float has more digits
    /// than f32, or the colours were converted.
    pub fn to_labels(&self) -> Result<Tensor> {
        if let Some(indexed) = &self.indexed {
            return Ok(indexed.indices.f_to_kind(Kind::Float)?);
        }
        let too_large = (self.samples.full_scale() > LARGEST_CLASS).then_some("above 8388608");
        if let Some(cause) = too_large.or(self.metadata.numbering.lost) {
            let needed =
                "a plain whole number up to 8388608; number the classes afresh, and save them as integers";
            return Err(Error::argument("a class number", cause, needed));
        }
        let channels = if self.metadata.numbering.repeated { 1 } else { self.pixels.size()[1] };
        let numbers =
            |pixels: &Tensor| Ok(self.numbers(&pixels.f_to_kind(Kind::Double)?)?.f_to_kind(Kind::Float)?);
        let parts = [&self.pixels.f_narrow(1, 0, channels)?]
            .into_iter()
            .chain(self.stored_alpha())
            .map(numbers)
            .collect::<Result<_>>()?;
        join(parts)
    }

    /// The way back from [`Self::to_labels`]: a picture of `labels`, of any size, that has exactly those
    /// numbers when it is written as `format`. PNG, TIFF and BMP also get this picture's palette.
    ///
    /// # Errors
    /// If `format` cannot hold the numbers.
    pub fn with_labels(&self, labels: &Tensor, format: Format) -> Result<Self> {
        tch_guided_filter::internal::check::image("labels", labels)?;
        let samples = self.label_samples(labels, format)?;
        let nodata = match &self.indexed {
            Some(indexed) => indexed.nodata,
            None => self.nodata_number()?,
        };
        // Another format would turn that class into NaN.
        let nodata = nodata.filter(|_| format == Format::Tiff || !format.holds_nan());
        let mut picture = self.with_numbers(labels, nodata, samples)?;
        if self.stored_alpha().is_some() {
            let (both, channels) = (picture.pixels, labels.size()[1] - 1);
            (picture.pixels, picture.alpha) =
                (both.f_narrow(1, 0, channels)?, Some(both.f_narrow(1, channels, 1)?));
        }
        picture.metadata.palette = self.indexed.as_ref().map(|indexed| indexed.palette.clone());
        Ok(picture)
    }

    /// The alpha, unless it only marks an index or a grey level as transparent.
    fn stored_alpha(&self) -> Option<&Tensor> {
        self.alpha.as_ref().filter(|_| !self.has_palette() && self.metadata.numbering.largest.is_none())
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
