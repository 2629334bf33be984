//! The `feather` command.

use crate::batch::{self, Stages};
use crate::console::note;
use crate::flags::Shared;
use crate::inputs::Inputs;
use crate::outputs::{Job, Request};
use crate::sizes::require_enlargeable;
use crate::sources::Source;
use anyhow::{Result, bail};
use clap::Args;
use std::path::PathBuf;
use tch::Tensor;
use tch_guided_filter::imaging::{estimate_foreground, feather};
use tch_guided_filter_tools::io::{Format, Picture};

#[derive(Args)]
pub struct Feather {
    /// The rough mask, of any size: grey, colour, a palette, or an alpha channel. Or a folder of them
    mask: PathBuf,
    /// The photograph, or a folder of them paired by name
    #[arg(long)]
    guide: PathBuf,
    /// Also save the foreground with the matte as its alpha, to this file or folder
    #[arg(long, value_name = "FILE")]
    cutout: Option<PathBuf>,
    /// The mask holds a network's raw logits: the foreground's, or the background's and the foreground's
    #[arg(long)]
    logits: bool,
    #[command(flatten)]
    shared: Shared,
}

impl Feather {
    pub fn run(self) -> Result<()> {
        let request = Request {
            companions: &[&self.guide],
            extra: self.cutout.as_deref(),
            extension: Some("png"),
            ..Request::new(&self.shared.files, std::slice::from_ref(&self.mask))
        };
        let compute = |x: &Inputs| {
            let matte = feather(&x.image, x.guide()?, self.shared.filter.tuning())?;
            let foreground = self
                .cutout
                .as_ref()
                .map(|_| estimate_foreground(x.guide()?, &matte).map_err(anyhow::Error::from));
            [Ok(matte)].into_iter().chain(foreground).collect()
        };
        batch::run(request, self.shared.hardware.start()?, &self, || Ok(compute))
    }
}

impl Stages for Feather {
    fn prepare(&self, job: &Job, sources: &[Source]) -> Result<Inputs> {
        if let Some(path) =
            job.outputs.get(1).filter(|path| Format::of_name(path).is_ok_and(|format| !format.holds_alpha()))
        {
            bail!("{}: this format has no alpha; save the cut-out as .png, .webp or .tiff", path.display());
        }
        let (mask, photo) = (&sources[0], &sources[1]);
        require_enlargeable(&mask.picture.pixels, photo)?;
        let opacities = if self.logits { from_logits(mask) } else { from_drawing(mask) }?;
        Ok(Inputs::new(opacities, Some(photo.filled()?)))
    }

    fn finish(&self, _: &Job, results: Vec<Tensor>, sources: &[Source]) -> Result<Vec<Picture>> {
        let (matte, photo) = (&results[0], &sources[1]);
        let mut map = photo.picture.with_map(matte.shallow_clone());
        map.samples = sources[0].picture.samples;
        let mut pictures = vec![map];
        if let Some(foreground) = results.get(1) {
            pictures.push(photo.picture.cut_out(foreground, matte)?);
        }
        Ok(pictures)
    }
}

/// Where a mask has no data, it selects nothing.
fn from_logits(Source { picture, missing, .. }: &Source) -> Result<Tensor> {
    let opacities = picture.logits_to_mask()?;
    let Some(missing) = missing else { return Ok(opacities) };
    Ok(opacities.f_masked_fill(&missing.f_any_dim(1, true)?, 0)?)
}

/// As [`from_logits`].
fn from_drawing(Source { picture, missing, .. }: &Source) -> Result<Tensor> {
    /// Resizing a mask makes it overshoot by less than this.
    const OVERSHOOT: f64 = 0.3;
    let known = missing.as_ref().map(|missing| picture.pixels.f_masked_fill(missing, 0));
    let known = known.transpose()?.map(|pixels| picture.with_pixels(pixels));
    let opacities = known.as_ref().unwrap_or(picture).to_mask()?;
    if opacities.f_sub_scalar(0.5)?.f_abs()?.f_gt(0.5 + OVERSHOOT)?.f_any()?.f_int64_value(&[])? == 1 {
        note(
            "the mask has values far outside 0 to 1, so the matte is clamped; if they are logits, give --logits",
        );
    }
    Ok(opacities)
}
