//! The `dehaze` command.

use crate::batch::{self, Stages};
use crate::console::print;
use crate::flags::Shared;
use crate::inputs::Inputs;
use crate::outputs::{Job, Request};
use crate::sources::Source;
use anyhow::{Result, bail};
use clap::Args;
use std::path::PathBuf;
use tch::Tensor;
use tch_guided_filter::imaging::{Haze, dehaze_with};
use tch_guided_filter_tools::io::{Picture, Samples};

#[derive(Args)]
pub struct Dehaze {
    /// Images, or folders of them
    #[arg(required = true)]
    inputs: Vec<PathBuf>,
    /// Also save the transmission, to this file or folder
    #[arg(long)]
    transmission: Option<PathBuf>,
    /// The share of the haze that is removed, from 0 to 1
    #[arg(long, value_name = "K", default_value_t = 0.95, allow_negative_numbers = true, value_parser = parse_share)]
    strength: f64,
    /// The colour of the haze, where white is 1 [default: estimated from each image, and printed]
    #[arg(long, value_name = "R,G,B", value_parser = parse_light)]
    light: Option<Light>,
    #[command(flatten)]
    shared: Shared,
}

#[derive(Clone)]
struct Light(Vec<f32>);

fn parse_share(text: &str) -> Result<f64> {
    match text.trim().parse()? {
        value @ 0.0..=1.0 => Ok(value),
        _ => bail!("it must be from 0 to 1"),
    }
}

fn parse_light(text: &str) -> Result<Light> {
    match text.split(',').map(|value| value.trim().parse()).collect::<Result<Vec<f32>, _>>() {
        Ok(values) if values.iter().all(|value| value.is_finite() && *value > 0.0) => Ok(Light(values)),
        _ => bail!("write positive numbers with commas between them, like 0.8,0.85,0.9"),
    }
}

impl Dehaze {
    pub fn run(self) -> Result<()> {
        let request =
            Request { extra: self.transmission.as_deref(), ..Request::new(&self.shared.files, &self.inputs) };
        let dehaze = |x: &Inputs| {
            let light = self.light.as_ref().map(|Light(values)| {
                Tensor::f_from_slice(values)?.f_view([1, -1, 1, 1])?.f_to_device(x.image.device())
            });
            let (haze, light) = (Haze::new().with_strength(self.strength), light.transpose()?);
            let haze = light.as_ref().map_or(haze, |light| haze.with_light(light));
            let (image, tuning) = x.tuned(self.shared.filter.tuning())?;
            let parts = dehaze_with(&image, haze, tuning)?;
            Ok(vec![parts.image, parts.transmission, parts.light])
        };
        batch::run(request, self.shared.hardware.start()?, &self, || Ok(dehaze))
    }
}

impl Stages for Dehaze {
    fn prepare(&self, _: &Job, sources: &[Source]) -> Result<Inputs> {
        let too_bright = self.light.iter().flat_map(|light| &light.0).any(|value| *value > 1.0);
        if too_bright && sources[0].picture.samples != Samples::Float {
            bail!("--light is brighter than white, which is 1; divide 8-bit values by 255");
        }
        Inputs::weighted(sources[0].holed()?, sources)
    }

    fn finish(&self, job: &Job, results: Vec<Tensor>, sources: &[Source]) -> Result<Vec<Picture>> {
        for light in results[2].f_unbind(0)?.iter().filter(|_| self.light.is_none()) {
            let values = Vec::<f32>::try_from(light.f_flatten(0, -1)?)?;
            let values: Vec<_> = values.iter().map(|value| format!("{value:.4}")).collect();
            print(format!("{}: light {}", job.input.display(), values.join(",")))?;
        }
        let input = &sources[0].picture;
        Ok(vec![input.with_pixels(results[0].shallow_clone()), input.with_map(results[1].shallow_clone())])
    }
}
