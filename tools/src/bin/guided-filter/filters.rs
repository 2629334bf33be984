//! The commands that run one function of `imaging`, and write one file.

use crate::batch::{self, Plain, Stages};
use crate::flags::Shared;
use crate::inputs::Inputs;
use crate::models::from_srgb;
use crate::outputs::{Job, Request};
use crate::sizes::require_same_view;
use crate::sources::Source;
use anyhow::{Context, Result, bail};
use clap::Args;
use std::path::{Path, PathBuf};
use tch::{Kind, Tensor};
use tch_guided_filter::imaging::{self, Tuning};
use tch_guided_filter_tools::io::{Format, Picture, Samples};

impl Shared {
    /// Runs `compute` on each input, with its guide of the same size if there is one.
    fn run(
        &self,
        inputs: &[PathBuf],
        guide: Option<&Path>,
        compute: impl Fn(&Tensor, &Inputs, Tuning) -> Result<Tensor>,
    ) -> Result<()> {
        let request = Request { companions: guide.as_slice(), ..Request::new(&self.files, inputs) };
        batch::run(request, self.hardware.start()?, &Plain, || {
            Ok(|x: &Inputs| {
                let (image, tuning) = x.tuned(self.filter.tuning())?;
                Ok(vec![compute(&image, x, tuning)?])
            })
        })
    }
}

#[derive(Args)]
pub struct Smooth {
    /// Images, or folders of them
    #[arg(required = true)]
    inputs: Vec<PathBuf>,
    /// The image whose edges are kept, or a folder of them paired by name [default: each input itself]
    #[arg(long)]
    guide: Option<PathBuf>,
    /// Take eps relative to the local brightness, so that the exposure does not matter
    #[arg(long)]
    relative: bool,
    #[command(flatten)]
    shared: Shared,
}

impl Smooth {
    pub fn run(self) -> Result<()> {
        self.shared.run(&self.inputs, self.guide.as_deref(), |image, x, tuning| {
            Ok(imaging::smooth(image, x.guide.as_ref(), tuning.with_relative_eps(self.relative))?)
        })
    }
}

#[derive(Args)]
pub struct Enhance {
    /// Images, or folders of them
    #[arg(required = true)]
    inputs: Vec<PathBuf>,
    /// What the detail is multiplied by: 1 changes nothing
    #[arg(long, default_value_t = 2.5, allow_negative_numbers = true)]
    amount: f64,
    #[command(flatten)]
    shared: Shared,
}

impl Enhance {
    pub fn run(self) -> Result<()> {
        self.shared
            .run(&self.inputs, None, |image, _, tuning| Ok(imaging::enhance(image, self.amount, tuning)?))
    }
}

#[derive(Args)]
pub struct Denoise {
    /// The photograph without flash, or a folder of them
    noisy: PathBuf,
    /// The same view with flash, or a folder of them paired by name
    #[arg(long)]
    guide: PathBuf,
    #[command(flatten)]
    shared: Shared,
}

impl Denoise {
    pub fn run(self) -> Result<()> {
        self.shared.run(&[self.noisy], Some(&self.guide), |image, x, tuning| {
            Ok(imaging::denoise(image, x.guide()?, tuning)?)
        })
    }
}

#[derive(Args)]
pub struct Tonemap {
    /// HDR images, or folders of them. Integer files are taken to be sRGB
    #[arg(required = true)]
    inputs: Vec<PathBuf>,
    /// The ratio of bright to dark areas in the result
    #[arg(long, default_value_t = 100.0)]
    contrast: f64,
    #[command(flatten)]
    shared: Shared,
}

impl Tonemap {
    pub fn run(self) -> Result<()> {
        let request = Request { extension: Some("png"), ..Request::new(&self.shared.files, &self.inputs) };
        let tonemap = |x: &Inputs| {
            let (image, tuning) = x.tuned(self.shared.filter.tuning())?;
            Ok(vec![imaging::tonemap(&image, self.contrast, tuning)?])
        };
        batch::run(request, self.shared.hardware.start()?, &self, || Ok(tonemap))
    }
}

impl Stages for Tonemap {
    fn prepare(&self, _: &Job, sources: &[Source]) -> Result<Inputs> {
        let (pixels, is_linear) = (sources[0].holed()?, sources[0].picture.samples == Samples::Float);
        // NaN is black here, which takes no part already.
        let pixels = if is_linear { pixels } else { imaging::srgb_to_linear(&pixels)? };
        Ok(Inputs { has_holes: false, ..Inputs::weighted(pixels, sources)? })
    }

    fn finish(&self, job: &Job, mut results: Vec<Tensor>, sources: &[Source]) -> Result<Vec<Picture>> {
        let linear = Format::of_name(&job.outputs[0])?.is_linear();
        let mut output = from_srgb(&sources[0].picture, results.remove(0), linear)?;
        // The profile of a float file describes linear light, which the result no longer is.
        output.profile.take_if(|_| output.samples == Samples::Float);
        Ok(vec![output])
    }
}

#[derive(Args)]
pub struct Colorize {
    /// The grey image, or a folder of them
    grey: PathBuf,
    /// Strokes on a transparent or grey background, a smaller colour image, or a folder of either
    #[arg(long)]
    hints: PathBuf,
    #[command(flatten)]
    shared: Shared,
}

impl Colorize {
    pub fn run(self) -> Result<()> {
        let request = Request {
            companions: &[&self.hints],
            ..Request::new(&self.shared.files, std::slice::from_ref(&self.grey))
        };
        let colorize = |x: &Inputs| {
            let hints = x.guide()?.f_expand([x.count(), -1, -1, -1], false)?;
            Ok(vec![imaging::colorize(&x.image, &hints, x.weights.as_ref(), self.shared.filter.tuning())?])
        };
        batch::run(request, self.shared.hardware.start()?, &self, || Ok(colorize))
    }
}

impl Stages for Colorize {
    fn prepare(&self, _: &Job, sources: &[Source]) -> Result<Inputs> {
        let (grey, Source { picture: hints, path, .. }) = (&sources[0].filled()?, &sources[1]);
        let coloured = imaging::coloured(&hints.pixels)?;
        let share = coloured.f_mean(Kind::Float)?.f_double_value(&[])?;
        if share == 0.0 || hints.pixels.size()[1] != 3 {
            bail!("{}: the hints hold no colour", path.display());
        }
        require_same_view(&hints.pixels, grey).with_context(|| format!("the hints {}", path.display()))?;
        // Without alpha, a full-size image that is mostly grey is taken for strokes.
        let strokes = (share < 0.5 && grey.size()[2..] == hints.pixels.size()[2..]).then_some(coloured);
        Ok(Inputs {
            weights: hints.varying_alpha()?.map(Tensor::shallow_clone).or(strokes),
            ..Inputs::new(grey.shallow_clone(), Some(sources[1].filled()?))
        })
    }
}
