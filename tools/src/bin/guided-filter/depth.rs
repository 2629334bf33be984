//! The flags of `upsample` that are for depth, and what they make of a file.

use crate::console::note;
use anyhow::{Context, Result, bail};
use clap::{Args, ValueEnum};
use std::path::PathBuf;
use tch::Tensor;
use tch_guided_filter::imaging::DepthOptions;
use tch_guided_filter_tools::io::{Format, Picture, Zero};

#[derive(Args, Default, PartialEq)]
#[command(next_help_heading = "Depth")]
pub struct Depth {
    /// How much each depth sample counts: a map of the depth's size where 0 is ignored, or a folder
    #[arg(long, value_name = "FILE")]
    pub confidence: Option<PathBuf>,
    /// What a depth of 0 means [default: a hole in an integer file, a value in a float one]
    #[arg(long, value_enum)]
    zero: Option<ZeroName>,
    /// A stored value that is a hole too, such as 65535 or -1
    #[arg(long, value_name = "VALUE", allow_hyphen_values = true)]
    nodata: Option<f64>,
    /// Leave a hole where no sample is within this many output pixels [default: fill every hole]
    #[arg(long, value_name = "PIXELS", allow_negative_numbers = true, value_parser = parse_distance)]
    max_gap: Option<f64>,
    /// Put every pixel on one surface, so that none floats in a point cloud
    #[arg(long)]
    sharp_edges: bool,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum ZeroName {
    /// Nothing was measured there
    Hole,
    /// It is a depth like any other, such as the sky in a disparity map
    Value,
}

fn parse_distance(text: &str) -> Result<f64> {
    match text.parse()? {
        pixels if pixels >= 0.0 => Ok(pixels),
        _ => bail!("it must be 0 or more"),
    }
}

impl Depth {
    pub const NAMES: &str = "--confidence, --zero, --nodata, --max-gap and --sharp-edges";

    pub fn is_given(&self) -> bool {
        *self != Self::default()
    }

    /// Whether --max-gap decides which pixels of the result are holes.
    pub fn leaves_gaps(&self) -> bool {
        self.max_gap.is_some()
    }

    pub fn options<'a>(&self, confidence: Option<&'a Tensor>) -> DepthOptions<'a> {
        let options = DepthOptions::new().with_sharp_edges(self.sharp_edges);
        let options = self.max_gap.map_or(options, |pixels| options.with_max_gap(pixels));
        confidence.map_or(options, |confidence| options.with_confidence(confidence))
    }

    /// The depth of `low`, with NaN in its holes. It fails now if the result could not be written as `format`.
    pub fn read(&self, low: &Picture, format: Format) -> Result<Tensor> {
        self.write(low, &Tensor::f_ones([1; 4], tch::kind::FLOAT_CPU)?, format)?;
        const EVERY_CHANNEL: &str =
            "to enlarge every channel, as of optical flow, give --content image --no-alpha";
        match &low.alpha {
            Some(alpha) if holds(&alpha.f_lt(0)?.f_logical_or(&alpha.f_gt(1)?)?)? => {
                bail!("its last channel is no alpha, and depth has one channel; {EVERY_CHANNEL}")
            }
            Some(alpha) if holds(&alpha.f_gt(0)?.f_logical_and(&alpha.f_lt(1)?)?)? => {
                note(format!("the last channel is taken for alpha, and only marks holes; {EVERY_CHANNEL}"));
            }
            _ => {}
        }
        let depth = low
            .to_depth_with(self.zero(low))
            .context("give --content labels for classes, or --content image for colour and other channels")?;
        self.mention_holes(low)?;
        let Some(nodata) = self.nodata else { return Ok(depth) };
        // A value that was typed with seven digits still names its f32.
        let is_nodata = depth.f_isclose(&depth.f_full_like(f64::from(nodata as f32))?, 5e-7, 0.0, false)?;
        Ok(depth.f_masked_fill(&is_nodata, f64::NAN)?)
    }

    /// Names the flag for values of `low` that look like holes, and are not taken for them.
    pub fn mention_holes(&self, low: &Picture) -> Result<()> {
        if self.zero.is_none() && low.is_mostly_float_zeros()? {
            note(
                "most of the map is exactly 0, which is taken for a value; if it means unknown, give --zero hole",
            );
        }
        if self.nodata.is_none()
            && let Some(value) = low.likely_nodata()?
        {
            let value =
                if value.abs() < 1e9 { format!("{}", value as f32) } else { format!("{:e}", value as f32) };
            note(format!(
                "{value} stands apart from the other depths; if it marks invalid pixels, give --nodata {value}"
            ));
        }
        Ok(())
    }

    /// `high` in the units of `low`, with its holes as `format` can mark them.
    pub fn write(&self, low: &Picture, high: &Tensor, format: Format) -> Result<Picture> {
        Ok(if self.leaves_gaps() {
            low.with_gaps(high, self.zero(low), self.nodata, format)?
        } else {
            low.with_depth(high, self.zero(low), format)?
        })
    }

    fn zero(&self, low: &Picture) -> Zero {
        match self.zero {
            Some(ZeroName::Hole) => Zero::Hole,
            Some(ZeroName::Value) => Zero::Value,
            None => low.usual_zero(),
        }
    }
}

fn holds(mask: &Tensor) -> Result<bool> {
    Ok(mask.f_any()?.f_int64_value(&[])? == 1)
}
