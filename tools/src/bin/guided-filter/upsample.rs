//! The `upsample` command.

use crate::batch::{self, Stages};
use crate::console::note;
use crate::content::Content;
use crate::depth::Depth;
use crate::flags::Shared;
use crate::inputs::Inputs;
use crate::models::load_model;
use crate::outputs::{Job, Request};
use crate::sizes::{require_enlargeable, require_same_view, size_of};
use crate::sources::Source;
use anyhow::{Context, Result, bail};
use clap::Args;
use std::path::{Path, PathBuf};
use tch::{Kind, Tensor};
use tch_guided_filter::imaging::{self, Tuning};
use tch_guided_filter::{Mode, guided_argmax, guided_upsample, internal};
use tch_guided_filter_tools::io::{Format, Picture, Samples, Zero};
use tch_guided_filter_tools::networks::{Model, Pretrained};

#[derive(Args)]
pub struct Upsample {
    /// The small depth map, mask, logits, class map or image, or a folder of them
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
    /// What the input holds [default: what its values show; with --classic an image, unless they show depth]
    #[arg(long, value_enum)]
    content: Option<Content>,
    #[command(flatten)]
    depth: Depth,
    #[command(flatten)]
    shared: Shared,
}

impl Upsample {
    pub fn run(self) -> Result<()> {
        let device = self.shared.hardware.start()?;
        self.check_flags()?;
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

    fn check_flags(&self) -> Result<()> {
        let is_tuned = self.shared.filter.tuning() != Tuning::new().with_mode(Mode::Joint).with_subsample(1);
        if self.uses_model() && is_tuned {
            bail!("--radius, --eps, --subsample and --mode need --classic; a model has learned its own");
        }
        let Some(content) = self.content.filter(|&content| content != Content::Depth) else { return Ok(()) };
        let name = content.name();
        if self.depth.is_given() {
            bail!("{} are for depth; leave out --content {name}", Depth::NAMES);
        }
        if self.model.is_some() {
            bail!("--model is for depth; leave it out, or leave out --content {name}");
        }
        if matches!(content, Content::Mask | Content::Logits) && (is_tuned || self.classic) {
            bail!(
                "--content {name} has a pretrained filter; leave out --classic, --radius, --eps, --subsample and --mode"
            );
        }
        Ok(())
    }

    fn uses_model(&self) -> bool {
        !self.classic && self.content.is_none_or(|content| content == Content::Depth)
    }

    /// What the flags say that the input holds.
    fn named_content(&self) -> Option<Content> {
        self.content.or((self.depth.is_given() || self.model.is_some()).then_some(Content::Depth))
    }

    /// What `low` is taken for, if its result goes to a file of this `format`.
    fn content_of(&self, low: &Picture, format: Format) -> Result<Content> {
        let content = match self.named_content() {
            Some(content) => content,
            None if self.classic => Content::for_the_plain_filter(low)?,
            None => Content::shown_by(low)?,
        };
        Ok(match (content, format) {
            // A palette has no values between its colours.
            (Content::Mask, _) if low.has_palette() => Content::Labels,
            (Content::Logits, Format::Png | Format::Tiff) => Content::Classes,
            (Content::Logits, Format::Npy) => Content::Logits,
            (Content::Logits, _) => bail!("write logits as .npy, or their classes as .png or .tiff"),
            _ => content,
        })
    }

    fn compute(&self, model: Option<&Model>, x: &Inputs) -> Result<Vec<Tensor>> {
        let (photo, tuning) = (x.guide()?, self.shared.filter.tuning());
        let depth = self.depth.options(x.weights.as_ref());
        let high = match (x.content, model) {
            (Content::Depth, Some(model)) => model.upsample_depth(&x.image, photo, depth)?,
            (Content::Depth, None) => imaging::upsample_depth_classic(&x.image, photo, tuning, depth)?,
            (Content::Mask | Content::Logits, _) => guided_upsample(photo, &x.image)?,
            (Content::Classes, _) => guided_argmax(photo, &x.image)?.f_unsqueeze(1)?,
            (Content::Labels, _) => imaging::upsample_labels(&x.image, photo, tuning)?,
            (Content::Image, _) => {
                let enlarge =
                    |image| Ok(internal::upsample(&imaging::fill_holes(image, photo)?, photo, tuning)?);
                return [&x.image].into_iter().chain(&x.alpha).map(enlarge).collect();
            }
        };
        Ok(vec![high])
    }
}

impl Stages for Upsample {
    fn prepare(&self, job: &Job, sources: &[Source]) -> Result<Inputs> {
        let (low, guide, format) = (&sources[0].picture, &sources[1], Format::of_name(&job.outputs[0])?);
        let content = self.content_of(low, format)?;
        match content {
            // A network's output may have a fixed size, which is larger than some photographs.
            Content::Mask | Content::Logits | Content::Classes => {
                require_same_view(&low.pixels, &guide.picture.pixels)
                    .with_context(|| format!("with the guide {}", guide.path.display()))?
            }
            _ => require_enlargeable(&low.pixels, guide)?,
        }
        match content {
            _ if self.shared.files.bits.is_none() => {}
            Content::Depth => bail!("--bits would change the units of depth; leave it out"),
            Content::Labels | Content::Classes => {
                bail!("--bits would change the class numbers; leave it out")
            }
            _ => {}
        }
        let takes_any_bands = self.classic || matches!(content, Content::Labels | Content::Image);
        let photo = if takes_any_bands { guide.filled() } else { guide.photograph() }?;
        let (mut alpha, mut weights) = (None, None);
        let image = match content {
            Content::Depth => {
                let depth = self.depth.read(low, format)?;
                weights = sources.get(2).map(|source| confidence(source, &depth)).transpose()?;
                depth
            }
            Content::Mask => mask_of(&sources[0])?,
            Content::Logits => low.to_logits()?,
            Content::Classes => with_a_background(low.to_logits()?)?,
            Content::Labels => {
                let labels = low.to_labels()?;
                // A format that cannot hold them is refused before the work.
                low.with_labels(&labels, format)?;
                labels
            }
            Content::Image => {
                alpha = low.alpha.as_ref().map(Tensor::shallow_clone);
                sources[0].filled()?
            }
        };
        Ok(Inputs { alpha, weights, content, ..Inputs::new(image, Some(photo)) })
    }

    fn finish(&self, job: &Job, mut results: Vec<Tensor>, sources: &[Source]) -> Result<Vec<Picture>> {
        let (low, high, format) = (&sources[0].picture, results.remove(0), Format::of_name(&job.outputs[0])?);
        let content = sources[0].content;
        if self.named_content().is_none() && content != Content::Image {
            note(format!(
                "the input is taken for --content {}; if that is wrong, give the right one",
                content.name()
            ));
        }
        Ok(vec![match content {
            Content::Depth => self.depth.write(low, &high, format)?,
            Content::Mask => low.with_mask(&high, format)?,
            Content::Logits => Picture::new(high, Samples::Float),
            Content::Classes => {
                let classes = high.f_to_kind(Kind::Float)?;
                let mut map = sources[1].picture.with_map(classes.shallow_clone());
                map.samples = Samples::U8;
                map.with_labels(&classes, format)?
            }
            Content::Labels => low.with_labels(&high, format)?,
            Content::Image => {
                let mut picture = low.with_pixels(high);
                picture.alpha = results.pop();
                picture
            }
        }])
    }

    fn marks_nodata(&self, input: &Source) -> bool {
        match input.content {
            Content::Depth => !self.depth.leaves_gaps(),
            // Where nodata is 0, it is the mask's own background.
            Content::Mask => input.picture.metadata.nodata != Some(0.0),
            Content::Image => true,
            // In a map of classes, nodata is one more class.
            Content::Labels | Content::Logits | Content::Classes => false,
        }
    }
}

/// A mask's channels, and then any alpha. Where it has no data, it selects nothing.
fn mask_of(Source { picture, missing, .. }: &Source) -> Result<Tensor> {
    let pixels = match missing {
        Some(missing) => picture.pixels.f_masked_fill(missing, 0)?,
        None => picture.pixels.shallow_clone(),
    };
    Ok(Tensor::f_cat(&[&pixels].into_iter().chain(&picture.alpha).collect::<Vec<_>>(), 1)?)
}

/// A lone logit is that of class 1, against 0 for the background.
fn with_a_background(logits: Tensor) -> Result<Tensor> {
    Ok(if logits.size()[1] == 1 { Tensor::f_cat(&[&logits.f_zeros_like()?, &logits], 1)? } else { logits })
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
