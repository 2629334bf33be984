//! Pictures as masks, however they were drawn.

use super::{Picture, Samples};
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
    /// If it has more than two colours and none is dark, so that the background cannot be told.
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

    /// The picture as a network's raw logits, turned into opacities. One channel is the foreground's
    /// logit. Two are the background's and the foreground's.
    ///
    /// # Errors
    /// If it holds integers, or more channels.
    pub fn logits_to_mask(&self) -> Result<Tensor> {
        if self.samples != Samples::Float {
            return Err(Error::argument(
                "the file of logits",
                "of integers",
                "of floats, such as .npy, .pfm or .tiff",
            ));
        }
        let logits = self.shallow_clone().alpha_as_data()?.pixels;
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
