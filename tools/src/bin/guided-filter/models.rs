//! The commands that take a model: `apply`, `eval` and `export`.

use crate::batch::{self, Stages};
use crate::console::{note, print, progress_bar};
use crate::flags::{Files, Hardware, Reading};
use crate::inputs::Inputs;
use crate::outputs::{Job, Request, mention_unreadable};
use crate::sources::Source;
use anyhow::{Context, Result, bail};
use clap::{Args, ValueEnum};
use std::path::{Path, PathBuf};
use tch::{Device, Tensor};
use tch_guided_filter::Statistics;
use tch_guided_filter::imaging::srgb_to_linear;
use tch_guided_filter_tools::io;
use tch_guided_filter_tools::io::{Format, Picture};
use tch_guided_filter_tools::networks::{Model, Pretrained};
use tch_guided_filter_tools::train::{Degradation, DepthInput, Pairs};

/// Loads a file or, if there is none of that name, the embedded model.
pub fn load_model(path: &Path, part: Option<&str>, device: Device) -> Result<Model> {
    let (name, embedded) =
        (path.display(), Pretrained::ALL.iter().find(|model| path.as_os_str() == model.name()));
    if let Some(model) = embedded.filter(|_| !path.is_file() && part.is_none()) {
        if path.is_dir() {
            note(format!(
                "{name} is the embedded model; the run in the folder of that name is {name}/best.safetensors"
            ));
        }
        return Ok(model.load(device)?);
    }
    if path.is_dir() {
        bail!("{name}: it is a folder; a run's model is {}", path.join("best.safetensors").display());
    }
    if !path.exists() {
        let names: Vec<_> = Pretrained::ALL.iter().map(|model| model.name()).collect();
        bail!("{name}: no such file; the embedded models are {}", names.join(", "));
    }
    let model =
        part.map_or_else(|| Model::load(path, device), |part| Model::load_part(path, part, device))?;
    if !model.left_out().is_empty() {
        let names = model.left_out().join(", ");
        note(format!(
            "{name}: these tensors are left out: {names}. If one is the network that you want, name it with --part"
        ));
    }
    Ok(model)
}

#[derive(Args)]
pub struct ModelChoice {
    /// Our .safetensors, a PyTorch .pth, or the name of an embedded model
    #[arg(long)]
    model: PathBuf,
    /// What an operator's norms use [default: as the model was saved; per-image for a .pth]
    #[arg(long, value_enum)]
    statistics: Option<StatisticsName>,
    /// The short side that an operator's network runs at [default: as it was trained, 64 for a .pth]
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..))]
    low_size: Option<u32>,
    /// Which network of a checkpoint that holds several, such as ema or model
    #[arg(long, value_name = "NAME")]
    part: Option<String>,
}

#[derive(Clone, Copy, ValueEnum)]
enum StatisticsName {
    PerImage,
    Running,
}

impl ModelChoice {
    fn load(&self, device: Device) -> Result<Model> {
        let mut model = load_model(&self.model, self.part.as_deref(), device)?;
        if let Some(size) = self.low_size {
            model = model.with_low_size(size as usize)?;
        }
        Ok(match self.statistics {
            Some(StatisticsName::PerImage) => model.with_statistics(Statistics::PerImage)?,
            Some(StatisticsName::Running) => model.with_statistics(Statistics::Running)?,
            None => model,
        })
    }
}

#[derive(Args)]
pub struct Apply {
    /// Images, or folders of them
    #[arg(required = true)]
    inputs: Vec<PathBuf>,
    #[command(flatten)]
    choice: ModelChoice,
    #[command(flatten)]
    files: Files,
    #[command(flatten)]
    hardware: Hardware,
}

impl Apply {
    pub fn run(self) -> Result<()> {
        let device = self.hardware.start()?;
        batch::run(
            Request { model: Some(&self.choice.model), ..Request::new(&self.files, &self.inputs) },
            device,
            &self,
            || {
                let model = self.choice.load(device)?;
                model.operator().with_context(|| {
                    format!("{}: use it with the upsample command", self.choice.model.display())
                })?;
                Ok(move |x: &Inputs| Ok(vec![model.apply(&x.image.f_expand([-1, 3, -1, -1], false)?)?]))
            },
        )
    }
}

impl Stages for Apply {
    fn prepare(&self, _: &Job, sources: &[Source]) -> Result<Inputs> {
        Ok(Inputs::new(sources[0].photograph()?, None))
    }

    /// Linear light comes back as linear light, where the file can hold it.
    fn finish(&self, job: &Job, mut results: Vec<Tensor>, sources: &[Source]) -> Result<Vec<Picture>> {
        let format = Format::of_name(&job.outputs[0])?;
        let stays_linear =
            sources[0].picture.metadata.linear && format.holds_floats() && self.files.bits.is_none();
        Ok(vec![from_srgb(&sources[0].picture, results.remove(0), format.is_linear() || stays_linear)?])
    }
}

/// `like` with the pixels `srgb`, which are converted if the result is to be `linear`.
pub fn from_srgb(like: &Picture, srgb: Tensor, linear: bool) -> Result<Picture> {
    let mut picture = like.with_pixels(if linear { srgb_to_linear(&srgb)? } else { srgb });
    // A profile describes the encoding that the file came in.
    picture.profile.take_if(|_| linear != like.metadata.linear);
    picture.metadata.linear = linear;
    Ok(picture)
}

#[derive(Args)]
pub struct Eval {
    #[command(flatten)]
    choice: ModelChoice,
    /// The folder of photographs
    #[arg(long, visible_alias = "rgb")]
    inputs: PathBuf,
    /// The folder of full-size depth maps, or of the operator's outputs
    #[arg(long, visible_alias = "depth")]
    targets: PathBuf,
    /// How a depth model's input is made from the true depth [default: all for depth-sensor, else clean]
    #[arg(long, value_name = "KIND", num_args = 1.., value_delimiter = ',', value_parser = degradation_names())]
    degradation: Vec<String>,
    /// Score on a camera's own depth maps, from this folder
    #[arg(long, value_name = "FOLDER", conflicts_with = "degradation")]
    measured: Option<PathBuf>,
    /// Add a column for the mean absolute error
    #[arg(long)]
    mae: bool,
    #[command(flatten)]
    reading: Reading,
    #[command(flatten)]
    hardware: Hardware,
}

fn degradation_names() -> clap::builder::PossibleValuesParser {
    Degradation::ALL.iter().map(|kind| kind.name()).chain(["all"]).into()
}

impl Eval {
    pub fn run(self) -> Result<()> {
        let model = self.choice.load(self.hardware.start()?)?;
        mention_unreadable(&[&self.inputs, &self.targets])?;
        if let Some(folder) = &self.measured {
            return self.report(&model, Some(DepthInput::Measured(folder)));
        }
        if self.degradation.is_empty() && !model.architecture().is_sensor() {
            return self.report(&model, None);
        }
        let asked = |name: &str| {
            self.degradation.is_empty() || self.degradation.iter().any(|own| own == name || own == "all")
        };
        for (index, &kind) in Degradation::ALL.iter().filter(|kind| asked(kind.name())).enumerate() {
            print(format!("{}{}", if index > 0 { "\n" } else { "" }, kind.name()))?;
            self.report(&model, Some(DepthInput::Simulated(kind)))?;
        }
        Ok(())
    }

    fn report(&self, model: &Model, input: Option<DepthInput>) -> Result<()> {
        let pairs = Pairs::new(&self.inputs, &self.targets, self.reading.reader())?;
        let bar = progress_bar(0);
        let on_pair = |done, count| {
            bar.set_length(count as u64);
            bar.set_position(done as u64);
        };
        let rows = pairs.score(model, input, on_pair);
        bar.finish_and_clear();
        let rows = rows?;
        let last = |text: String| if self.mae { format!(" {text:>9}") } else { String::new() };
        print(format!("{:<22} {:>9} {:>7} {:>7}{}", "method", "RMSE", "PSNR", "SSIM", last("MAE".into())))?;
        rows.iter().try_for_each(|(name, scores)| {
            let mae = last(format!("{:.4}", scores.mae));
            print(format!("{name:<22} {:>9.4} {:>7.2} {:>7.4}{mae}", scores.rmse, scores.psnr, scores.ssim))
        })
    }
}

#[derive(Args)]
pub struct Export {
    #[command(flatten)]
    choice: ModelChoice,
    /// A .onnx file, a .safetensors file, or a .pt file for TorchScript, which libtorch has deprecated
    #[arg(short, long)]
    output: PathBuf,
    /// The image size that a trace is fixed to; the batch size stays free
    #[arg(long, value_name = "WIDTHxHEIGHT", default_value = "512x512", value_parser = parse_size)]
    size: [i64; 2],
    /// The size of the depth [default: --size over the model's scale, which is 8 for a sensor model]
    #[arg(long, value_name = "WIDTHxHEIGHT", value_parser = parse_size)]
    depth_size: Option<[i64; 2]>,
    #[command(flatten)]
    hardware: Hardware,
}

fn parse_size(text: &str) -> Result<[i64; 2]> {
    let (width, height) = text.split_once(['x', 'X', '×']).context("write it like 640x480")?;
    Ok([height.trim().parse()?, width.trim().parse()?])
}

impl Export {
    pub fn run(self) -> Result<()> {
        let output = &self.output;
        io::check_writable(output)?;
        if output
            .canonicalize()
            .is_ok_and(|output| self.choice.model.canonicalize().is_ok_and(|model| model == output))
        {
            bail!("{}: this would overwrite the model; choose another output", output.display());
        }
        let model = self.choice.load(self.hardware.start()?)?;
        match output.extension().unwrap_or_default().to_ascii_lowercase().to_str() {
            Some("pt" | "onnx") => Ok(model.export_to(output, self.size, self.depth_size)?),
            Some("safetensors") => Ok(model.save(output)?),
            _ => bail!(
                "{}: unknown output format; end the name in .onnx, .pt or .safetensors",
                output.display()
            ),
        }
    }
}
