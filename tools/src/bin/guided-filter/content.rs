//! What `upsample` takes its input for.

use anyhow::{Result, bail};
use clap::ValueEnum;
use tch_guided_filter_tools::io::{self, Picture};

#[derive(Clone, Copy, Default, PartialEq, ValueEnum)]
pub enum Content {
    /// Zeros in an integer file are holes, and the units are kept
    Depth,
    /// How much of each pixel is selected; the range and the type are kept
    Mask,
    /// A network's raw floats, with a channel for each class; a .npy output holds logits, and a PNG or TIFF classes
    Logits,
    /// Class numbers, a palette's indices or one colour for each class; the output holds no other value
    Labels,
    /// Zeros are black, and pixels are scaled to [0, 1]
    #[default]
    Image,
    /// Logits, of which only each pixel's class is wanted.
    #[value(skip)]
    Classes,
}

impl Content {
    /// As --content names it.
    pub fn name(self) -> String {
        self.to_possible_value().map_or("logits".into(), |value| value.get_name().into())
    }

    /// What the values of `low` show.
    pub fn shown_by(low: &Picture) -> Result<Self> {
        Ok(match low.content()? {
            Some(io::Content::Depth) => Self::Depth,
            Some(io::Content::Mask) => Self::Mask,
            Some(io::Content::Labels) => Self::Labels,
            Some(io::Content::Logits) => Self::Logits,
            None => bail!(
                "its values do not show what it holds; give --content depth, mask, logits or labels, or for colour --content image or --classic"
            ),
        })
    }

    /// The same for --classic, which takes all but depth and classes for an image.
    pub fn for_the_plain_filter(low: &Picture) -> Result<Self> {
        let is_beyond_one = low.alpha.is_none() && low.pixels.f_gt(1)?.f_any()?.f_int64_value(&[])? == 1;
        let has_units = low.pixels.size()[1] == 1 && (low.samples.full_scale() > 255.0 || is_beyond_one);
        match low.content()? {
            Some(io::Content::Depth) | None if has_units && !low.has_class_numbers()? => Self::shown_by(low),
            Some(io::Content::Labels) if low.has_palette() => bail!(
                "it has a palette, so it may hold classes; give --content labels, or --content image to blend its colours"
            ),
            _ if low.has_class_numbers()? => bail!(
                "it looks like a map of classes; give --content labels, or --content image to blend its values"
            ),
            _ => Ok(Self::Image),
        }
    }
}
