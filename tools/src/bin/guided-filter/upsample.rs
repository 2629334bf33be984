//! The `upsample` command.

use crate::batch::{self, Stages};
use crate::console::note;
use crate::depth::Depth;
use crate::flags::Shared;
use crate::inputs::Inputs;
use crate::models::load_model;
use crate::outputs::{Job, Request};
use crate::sizes::{require_enlargeable, size_of};
use crate::sources::Source;
use anyhow::{Context, Result, bail};
use clap::{Args, ValueEnum};
use std::path::{Path, PathBuf};
use tch::Tensor;
use tch_guided_filter::imaging::{self, Tuning};
use tch_guided_filter::{Mode, internal};
use tch_guided_filter_tools::io::{Format, Picture, Samples, Zero};
use tch_guided_filter_tools::networks::{Model, Pretrained};

#[derive(Args)]
pub struct Upsample {
    /// The small depth map, class map, mask or image, or a folder of them
    low: PathBuf,
    /// The full-size photograph of the same view, or a folder of them paired by name
    #[arg(long)]
    guide: PathBuf,
    /// A depth model: a file, depth-sensor, depth-x4, depth-x8 or depth-x16 [default: depth-sensor]
    #[arg(long, conflicts_with = "classic")]
    model: Option<PathBuf>,
    /// Which network of a checkpoint that holds several, such as ema or model
    #[arg(long, value_name = "NAME", requires = "model")]
    part: Option<String>,
    /// Use the plain filter, which also takes masks and colour
    #[arg(long)]
    classic: bool,
    /// What the input holds [default: depth; with --classic an image, unless it is one 16-bit channel or a depth flag is given]
    #[arg(long, value_enum)]
    content: Option<Content>,
    #[command(flatten)]
    depth: Depth,
    #[command(flatten)]
    shared: Shared,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Content {
    /// Zeros in an integer file are holes, and the units are kept
    Depth,
    /// Zeros are black, and pixels are scaled to [0, 1]
    Image,
    /// Class numbers, a palette's indices or one colour for each class; the output holds no other value
    Labels,
}

impl Upsample {
    pub fn run(self) -> Result<()> {
        let device = self.shared.hardware.start()?;
        if self.uses_model()
            && self.shared.filter.tuning() != Tuning::new().with_mode(Mode::Joint).with_subsample(1)
        {
            bail!("--radius, --eps, --subsample and --mode need --classic; a model has learned its own");
        }
        if let Some(name) = self.other_content() {
            if self.depth.is_given() {
                bail!("{} are for depth; leave out --content {name}", Depth::NAMES);
            }
            if self.model.is_some() {
                bail!("--model is for depth; leave it out, or leave out --content {name}");
            }
        }
        if self.has_labels() && self.shared.files.bits.is_some() {
            bail!("--bits would change the class numbers; leave it out");
        }
        let companions: Vec<&Path> =
            [&*self.guide].into_iter().chain(self.depth.confidence.as_deref()).collect();
        let request = Request {
            companions: &companions,
            model: self.model.as_deref(),
            ..Request::new(&self.shared.files, std::slice::from_ref(&self.low))
        };
        let command = &self;
        batch::run(request, device, command, || {
            let model = match &self.model {
                Some(path) => Some(load_model(path, self.part.as_deref(), device)?),
                None => self.uses_model().then(|| Pretrained::DepthSensor.load(device)).transpose()?,
            };
            if model.as_ref().is_some_and(|model| model.operator().is_ok()) {
                bail!(
                    "the model is an image operator, but must be a depth upsampler; use it with the apply command"
                );
            }
            Ok(move |x: &Inputs| command.compute(model.as_ref(), x))
        })
    }

    fn compute(&self, model: Option<&Model>, x: &Inputs) -> Result<Vec<Tensor>> {
        let (photo, tuning) = (x.guide()?, self.shared.filter.tuning());
        if self.has_labels() {
            return Ok(vec![imaging::upsample_labels(&x.image, photo, tuning)?]);
        }
        if !x.is_depth {
            let enlarge = |image| Ok(internal::upsample(&imaging::fill_holes(image, photo)?, photo, tuning)?);
            return [&x.image].into_iter().chain(&x.alpha).map(enlarge).collect();
        }
        let options = self.depth.options(x.weights.as_ref());
        Ok(vec![match model {
            Some(model) => model.upsample_depth(&x.image, photo, options)?,
            None => imaging::upsample_depth_classic(&x.image, photo, tuning, options)?,
        }])
    }

    /// What --content says, if that is not depth.
    fn other_content(&self) -> Option<&str> {
        match self.content? {
            Content::Depth => None,
            Content::Image => Some("image"),
            Content::Labels => Some("labels"),
        }
    }

    fn has_labels(&self) -> bool {
        self.content == Some(Content::Labels)
    }

    fn uses_model(&self) -> bool {
        !self.classic && self.other_content().is_none()
    }

    fn is_depth(&self, low: &Picture) -> bool {
        let usual = !self.classic
            || self.depth.is_given()
            || (low.samples.full_scale() > 255.0 && low.pixels.size()[1] == 1);
        self.content.map_or(usual, |content| content == Content::Depth)
    }
}

impl Stages for Upsample {
    fn prepare(&self, job: &Job, sources: &[Source]) -> Result<Inputs> {
        let low = &sources[0].picture;
        let photo = Some(if self.uses_model() { sources[1].photograph() } else { sources[1].filled() }?);
        require_enlargeable(&low.pixels, &sources[1])?;
        if self.has_labels() {
            let labels = low.to_labels()?;
            // A format that cannot hold them is refused before the work.
            low.with_labels(&labels, Format::of_name(&job.outputs[0])?)?;
            return Ok(Inputs::new(labels, photo));
        }
        if self.content.is_none() && low.has_palette() {
            note(
                "the input has a palette; if it is a map of classes, give --content labels, or they are blended",
            );
        }
        if !self.is_depth(low) {
            let alpha = low.alpha.as_ref().map(Tensor::shallow_clone);
            // One channel of floats beyond 1 is no mask and no picture. It is written as either would be.
            let is_map = self.content.is_none()
                && low.samples == Samples::Float
                && low.pixels.size()[1] == 1
                && alpha.is_none();
            let is_depth = is_map && low.pixels.f_gt(1)?.f_any()?.f_int64_value(&[])? == 1;
            if is_depth {
                self.depth.mention_holes(low)?;
            }
            return Ok(Inputs { alpha, is_depth, ..Inputs::new(sources[0].filled()?, photo) });
        }
        if self.shared.files.bits.is_some() {
            bail!("--bits would change the units of depth; leave it out");
        }
        let depth = self.depth.read(low, Format::of_name(&job.outputs[0])?)?;
        let weights = sources.get(2).map(|source| confidence(source, &depth)).transpose()?;
        Ok(Inputs { weights, is_depth: true, ..Inputs::new(depth, photo) })
    }

    fn finish(&self, job: &Job, mut results: Vec<Tensor>, sources: &[Source]) -> Result<Vec<Picture>> {
        let (low, high) = (&sources[0].picture, results.remove(0));
        if self.has_labels() {
            return Ok(vec![low.with_labels(&high, Format::of_name(&job.outputs[0])?)?]);
        }
        if !self.is_depth(low) {
            let mut picture = low.with_pixels(high);
            picture.alpha = results.pop();
            return Ok(vec![picture]);
        }
        Ok(vec![self.depth.write(low, &high, Format::of_name(&job.outputs[0])?)?])
    }

    /// In a map of classes, nodata is one more class.
    fn marks_nodata(&self) -> bool {
        !self.has_labels() && !self.depth.leaves_gaps()
    }
}

/// The values of a confidence map. Its own holes count as 0.
fn confidence(Source { picture, path, .. }: &Source, depth: &Tensor) -> Result<Tensor> {
    let (path, size, needed) = (path.display(), size_of(&picture.pixels), size_of(depth));
    if size != needed {
        bail!("it is {needed}, but the confidence {path} is {size}; they must be the same size");
    }
    let values = picture.to_depth_with(Zero::Value).ok();
    let values =
        values.with_context(|| format!("the confidence {path} is in colour, but must be one channel"))?;
    Ok(values.f_nan_to_num(0.0, 0.0, 0.0)?)
}
