//! Pictures as masks, however they were drawn.

use super::samples::Integers;
use super::{Format, Picture, Samples};
use crate::tensors::all;
use tch::{Kind, Tensor};
use tch_guided_filter::internal::{LUMA, dot, luminance};
use tch_guided_filter::{Error, Result};

/// A mask has nothing in it if it stays above this, ...
const ALL_ON: f64 = 0.45;
/// ... and a colour is off the line between a mask's two if it is this far from it.
const OFF_LINE: f64 = 0.25;

impl Picture {
    /// The picture as a one-channel mask.
    ///
    /// That is its alpha if that varies, and otherwise its brightest channel. In a mask of two
    /// colours, the brighter is 1 and the other is 0, also where they are blended along the edge.
    ///
    /// # Errors
    /// If it has more than two colours and none is dark, so that the background cannot be told. Also if it
    /// holds class numbers.
    pub fn to_mask(&self) -> Result<Tensor> {
        if let Some(picture) = self.on_full_scale()? {
            return picture.to_mask();
        }
        if let Some(alpha) = self.varying_alpha()? {
            return Ok(alpha.shallow_clone());
        }
        let brightest = self.pixels.f_amax([1], true)?;
        // Two-level masks come as 0 and 1 in an 8-bit file, or in any two colours of a palette.
        let level = luminance(&self.pixels, LUMA)?;
        let (off, on) = (level.f_eq_tensor(&level.f_min()?)?, level.f_eq_tensor(&level.f_max()?)?);
        if all(&off.f_logical_xor(&on)?)? {
            return Ok(on.f_to_kind(Kind::Float)?);
        }
        if self.has_class_numbers()? {
            return Err(Error::argument("the mask", "a map of several classes", "one class, white on black"));
        }
        // Sixteen bits may hold a mask of 0 to 255.
        if self.samples == Samples::U16 && brightest.f_max()?.f_double_value(&[])? < 255.5 / 65535.0 {
            return Ok(brightest.f_mul_scalar(257)?);
        }
        let is_grey = self.pixels.f_allclose(&brightest, 0.0, 0.05, true)?;
        if is_grey || brightest.f_min()?.f_double_value(&[])? < 0.1 || all(&off)? {
            return Ok(brightest);
        }
        match self.between_two_colours(&level)? {
            Some(mask) => Ok(mask),
            None if brightest.f_min()?.f_double_value(&[])? < ALL_ON => Ok(brightest),
            None => Err(Error::argument(
                "the mask",
                "in several colours, none of them dark",
                "white on black, in two colours, or an alpha channel",
            )),
        }
    }

    /// This mask with other `values`, of any size: its channels, and then any alpha. It keeps its range and its type when it
    /// is written as `format`.
    ///
    /// # Errors
    /// If libtorch fails.
    pub fn with_mask(&self, values: &Tensor, format: Format) -> Result<Self> {
        let (numbering, is_whole) = (self.metadata.numbering, self.samples != Samples::Float);
        let is_bilevel = numbering.largest == Some(1.0);
        let mut picture = if is_whole && format.holds_floats() && format != Format::Tiff {
            self.with_numbers(&self.numbers(values)?, self.nodata_number()?, Samples::Float)?
        } else {
            self.with_pixels(if is_bilevel { values.f_round()? } else { values.shallow_clone() })
        };
        if self.alpha.is_some() {
            let (both, channels) = (picture.pixels, values.size()[1] - 1);
            (picture.pixels, picture.alpha) =
                (both.f_narrow(1, 0, channels)?, Some(both.f_narrow(1, channels, 1)?));
        }
        let usual = Integers('u', if self.samples.full_scale() > 255.0 { 2 } else { 1 });
        picture.metadata.array_type = is_whole.then_some(numbering.integers.unwrap_or(usual));
        picture.metadata.is_bilevel = is_bilevel;
        Ok(picture)
    }

    /// The picture as a network's raw logits, with a channel for each class, and NaN for nodata.
    ///
    /// # Errors
    /// If it holds integers.
    pub fn to_logits(&self) -> Result<Tensor> {
        if self.samples != Samples::Float {
            return Err(Error::argument(
                "the file of logits",
                "of integers",
                "of floats, such as .npy, .pfm or .tiff",
            ));
        }
        let picture = self.shallow_clone().alpha_as_data()?;
        let Some(missing) = picture.nodata_mask()? else { return Ok(picture.pixels) };
        Ok(picture.pixels.f_masked_fill(&missing, f64::NAN)?)
    }

    /// [`Self::to_logits`], turned into opacities. One channel is the foreground's logit. Two are the background's and
    /// the foreground's.
    ///
    /// # Errors
    /// If it holds integers, or more channels.
    pub fn logits_to_mask(&self) -> Result<Tensor> {
        let logits = self.to_logits()?;
        match &logits.f_split(1, 1)?[..] {
            [foreground] => Ok(foreground.f_sigmoid()?),
            [background, foreground] => Ok(foreground.f_sub(background)?.f_sigmoid()?),
            _ => Err(Error::shape(
                "the map of logits",
                &logits,
                "one channel, or two for background and foreground",
            )),
        }
    }

    /// How far each pixel lies from the colour of the darker pixels towards that of the brighter ones.
    fn between_two_colours(&self, level: &Tensor) -> Result<Option<Tensor>> {
        let colours = self.pixels.f_transpose(0, 1)?.f_flatten(1, 3)?;
        let bright = level.f_mul_scalar(2)?.f_gt_tensor(&level.f_min()?.f_add(&level.f_max()?)?)?;
        let typical = |side: Tensor| {
            let chosen = colours.f_index_select(1, &side.f_flatten(0, -1)?.f_nonzero()?.f_squeeze_dim(1)?)?;
            chosen.f_median_dim(1, true)?.0.f_view([1, -1, 1, 1])
        };
        let (off, on) = (typical(bright.f_logical_not()?)?, typical(bright)?);
        let (span, offsets) = (on.f_sub(&off)?, self.pixels.f_sub(&off)?);
        let share = dot(&offsets, &span)?.f_div(&dot(&span, &span)?)?.f_clamp(0, 1)?;
        let strays = offsets.f_sub(&share.f_mul(&span)?)?.f_abs()?.f_amax([1], true)?.f_gt(OFF_LINE)?;
        // JPEG leaves a few stray colours along an edge.
        Ok((strays.f_mean(Kind::Float)?.f_double_value(&[])? < 0.02).then_some(share))
    }
}
