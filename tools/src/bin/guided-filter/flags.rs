//! The flags that several commands share.

use crate::console::note;
use anyhow::{Result, bail};
use clap::{Args, ValueEnum};
use std::path::Path;
use tch::{Device, Tensor};
use tch_guided_filter::imaging::Tuning;
use tch_guided_filter::{DeviceChoice, GuidedFilter, Mode};
use tch_guided_filter_tools::io::{DEFAULT_MAX_MEGAPIXELS, Format, Picture, Reader, Samples};

/// The flags that every filtering command has.
#[derive(Args)]
pub struct Shared {
    #[command(flatten)]
    pub files: Files,
    #[command(flatten)]
    pub filter: Filter,
    #[command(flatten)]
    pub hardware: Hardware,
}

#[derive(Args)]
#[command(next_help_heading = "Hardware")]
pub struct Hardware {
    /// auto, cpu, cuda, cuda:N or mps. No GPU run has been tested
    #[arg(long, default_value = "auto")]
    device: DeviceChoice,
    /// CPU threads [default: one for each core]
    #[arg(long, value_parser = clap::value_parser!(i32).range(1..=1024))]
    threads: Option<i32>,
}

impl Hardware {
    pub fn start(&self) -> Result<Device> {
        Ok(self.choose().resolve()?)
    }

    /// Sets the thread count, and returns the device that was asked for.
    pub fn choose(&self) -> DeviceChoice {
        if let Some(threads) = self.threads {
            tch::set_num_threads(threads);
        }
        self.device
    }
}

#[derive(Args)]
#[command(next_help_heading = "Filter")]
pub struct Filter {
    /// Window radius in pixels [default: follows the image's size]
    #[arg(short, long)]
    radius: Option<usize>,
    /// Variations of the guide under the root of this are smoothed over; pixels are in [0, 1]
    #[arg(long, allow_negative_numbers = true, value_parser = parse_eps)]
    eps: Option<f64>,
    /// Fit at a resolution this many times lower, which is faster
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..))]
    subsample: u32,
    /// Fit each channel to all guide channels, or to its own
    #[arg(long, value_enum, default_value_t = ModeName::Joint)]
    mode: ModeName,
}

#[derive(Clone, Copy, ValueEnum)]
enum ModeName {
    Joint,
    PerChannel,
}

fn parse_eps(text: &str) -> Result<f64> {
    let eps = text.parse()?;
    GuidedFilter::new(1, eps)?;
    Ok(eps)
}

impl Filter {
    pub fn tuning(&self) -> Tuning {
        let mode = match self.mode {
            ModeName::Joint => Mode::Joint,
            ModeName::PerChannel => Mode::PerChannel,
        };
        let tuning = Tuning::new().with_mode(mode).with_subsample(self.subsample as usize);
        let tuning = self.radius.map_or(tuning, |radius| tuning.with_radius(radius));
        self.eps.map_or(tuning, |eps| tuning.with_eps(eps))
    }
}

#[derive(Args)]
#[command(next_help_heading = "Files")]
pub struct Files {
    /// The output file, or a folder when there are several inputs
    #[arg(short, long)]
    pub output: std::path::PathBuf,
    /// The extension of the files in an output folder [default: each input's own]
    #[arg(long, value_name = "EXTENSION")]
    pub format: Option<String>,
    /// Bits a sample, where the format has a choice [default: each input's own; 8 for floats in a PNG]
    #[arg(long, value_enum)]
    pub bits: Option<Bits>,
    /// Allow an output to replace an input
    #[arg(long)]
    pub overwrite: bool,
    #[command(flatten)]
    reading: Reading,
}

/// The flags of every command that reads images.
#[derive(Args)]
pub struct Reading {
    /// Take a second or fourth channel for data, such as infrared, and not for alpha
    #[arg(long)]
    no_alpha: bool,
    /// Refuse images larger than this, by their header
    #[arg(long, default_value_t = DEFAULT_MAX_MEGAPIXELS, value_parser = parse_positive)]
    max_megapixels: f64,
}

impl Reading {
    pub fn reader(&self) -> Reader {
        let mut reader = Reader::default();
        (reader.alpha_is_data, reader.max_megapixels) = (self.no_alpha, self.max_megapixels);
        reader
    }
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Bits {
    #[value(name = "8")]
    Eight,
    #[value(name = "16")]
    Sixteen,
}

fn parse_positive(text: &str) -> Result<f64> {
    match text.parse()? {
        value if value > 0.0 => Ok(value),
        _ => bail!("it must be positive"),
    }
}

impl Files {
    /// `missing` is the mask of the input's nodata.
    pub fn write(&self, mut picture: Picture, missing: Option<&Tensor>, path: &Path) -> Result<()> {
        let format = Format::of_name(path)?;
        picture.samples = match self.bits {
            Some(Bits::Eight) => Samples::U8,
            Some(Bits::Sixteen) => Samples::U16,
            None if picture.samples == Samples::Float && !format.holds_floats() => Samples::U8,
            None => picture.samples,
        };
        missing.into_iter().try_for_each(|mask| picture.mark_nodata(mask))?;
        picture.write(path)?;
        picture.losses(format)?.into_iter().for_each(note);
        Ok(())
    }

    /// `view` is as [`Reader::view`].
    pub fn read(&self, path: &Path, view: Option<[i64; 2]>) -> Result<Picture> {
        let mut reader = self.reading.reader();
        reader.view = view;
        let picture = reader.read(path)?;
        for part in &picture.metadata.left_out {
            note(format!("{}: {part} cannot be used, and will not be in the result", path.display()));
        }
        Ok(picture)
    }
}
