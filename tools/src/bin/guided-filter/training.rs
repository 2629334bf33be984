//! The `train` command.

use crate::console::{note, print, progress_bar};
use crate::flags::{Hardware, Reading};
use crate::models::load_model;
use crate::outputs::{expand, mention_unreadable};
use anyhow::{Context, Result};
use clap::{Args, Subcommand, ValueEnum};
use std::io::IsTerminal;
use std::ops::ControlFlow;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use tch_guided_filter::Statistics;
use tch_guided_filter_tools::io::Reader;
use tch_guided_filter_tools::networks::{Architecture, Variant};
use tch_guided_filter_tools::train::{Data, Launch, Options, Pairs, Scenes, Trainer};

#[derive(Args)]
pub struct Train {
    #[command(subcommand)]
    task: Task,
}

#[derive(Subcommand)]
enum Task {
    /// Depth upsampling by a fixed scale, from pairs or from generated scenes
    Depth {
        /// 4, 8 or 16
        #[arg(long, default_value_t = 8)]
        scale: usize,
        #[command(flatten)]
        source: DepthData,
        /// The share of samples that are shrunk without antialiasing, as real sensors do
        #[arg(long, default_value_t = 0.36)]
        aliased_share: f64,
        #[command(flatten)]
        run: Run,
    },
    /// Depth upsampling and completion for real cameras at any ratio, from pairs or generated scenes
    Sensor {
        #[command(flatten)]
        source: DepthData,
        /// Run the convolutions in bfloat16, which is faster on recent processors and GPUs
        #[arg(long)]
        bfloat16: bool,
        #[command(flatten)]
        run: Run,
    },
    /// Imitation of an image operator, with a DeepGuidedFilter network
    Operator {
        /// The folder of images
        #[arg(long)]
        inputs: PathBuf,
        /// The folder of what the operator makes of them
        #[arg(long)]
        targets: PathBuf,
        /// Which parts are learned, besides the low-resolution network
        #[arg(long, value_enum, default_value_t = VariantName::Plain)]
        variant: VariantName,
        /// The short side that the network runs at
        #[arg(long, default_value_t = 64, value_parser = clap::value_parser!(u32).range(1..))]
        low_size: u32,
        /// Train at low resolution alone, and not through the filter
        #[arg(long, conflicts_with = "variant")]
        low_resolution_only: bool,
        #[command(flatten)]
        run: Run,
    },
}

#[derive(Args)]
struct DepthData {
    /// The folder of photographs
    #[arg(long, visible_alias = "rgb", requires = "targets", required_unless_present = "textures")]
    inputs: Option<PathBuf>,
    /// The folder of full-size depth maps
    #[arg(long, visible_alias = "depth", requires = "inputs")]
    targets: Option<PathBuf>,
    /// Generate scenes, textured with these photographs or folders of them
    #[arg(long, num_args = 1.., conflicts_with = "inputs")]
    textures: Vec<PathBuf>,
}

impl DepthData {
    fn open(self, reader: Reader) -> Result<Data> {
        if let (Some(inputs), Some(targets)) = (self.inputs, self.targets) {
            return pairs(inputs, targets, reader);
        }
        mention_unreadable(&self.textures)?;
        Ok(Data::scenes(Scenes::read(&expand(&self.textures)?, reader)?))
    }
}

fn pairs(inputs: PathBuf, targets: PathBuf, reader: Reader) -> Result<Data> {
    mention_unreadable(&[&inputs, &targets])?;
    Ok(Pairs::new(inputs, targets, reader)?.into())
}

#[derive(Clone, Copy, ValueEnum)]
enum VariantName {
    Plain,
    LearnedGuide,
    LearnedFilter,
    Both,
}

#[derive(Args)]
struct Run {
    /// The folder for the weights, the checkpoint and the reports
    #[arg(short, long)]
    output: PathBuf,
    /// Continue the run in the output folder, if there is one
    #[arg(long)]
    resume: bool,
    /// Start from this model's weights, where they fit
    #[arg(long, value_name = "MODEL")]
    init: Option<PathBuf>,
    /// The length of the whole run
    #[arg(long, default_value_t = 10_000)]
    steps: u64,
    /// Save and stop once this step is done
    #[arg(long, value_name = "STEP")]
    stop_at: Option<u64>,
    /// Samples in a step, over all ranks [default: 8 for depth, 6 for a sensor model, 4 for an operator]
    #[arg(long)]
    batch_size: Option<usize>,
    /// The side of a sample [default: 64, 96 or 128 by the scale, 128 for a sensor model, 256 for an operator]
    #[arg(long)]
    crop: Option<usize>,
    /// The peak rate [default: 0.003 for depth, 0.001 for an operator]
    #[arg(long, visible_alias = "lr")]
    learning_rate: Option<f64>,
    /// The largest norm of the gradient
    #[arg(long, default_value_t = 1.0)]
    clip: f64,
    /// Decides the first weights, the split and every sample
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// The share of the pairs that is held out
    #[arg(long, default_value_t = 0.1)]
    validation_share: f64,
    /// Steps between validations, each of which also saves
    #[arg(long, default_value_t = 250)]
    validate_every: u64,
    #[command(flatten)]
    reading: Reading,
    #[command(flatten)]
    hardware: Hardware,
}

#[derive(Debug, thiserror::Error)]
#[error("interrupted and saved at step {0}; run the same command with --resume to go on")]
pub struct Interrupted(u64);

impl Train {
    pub fn run(self) -> Result<()> {
        match self.task {
            Task::Depth { scale, source, aliased_share, run } => {
                let mut options = run.options(Architecture::Depth { scale });
                options.aliased_share = aliased_share;
                run.train(options, |reader| source.open(reader))
            }
            Task::Sensor { source, bfloat16, run } => {
                let mut options = run.options(Architecture::SensorV2);
                options.bfloat16 = bfloat16;
                run.train(options, |reader| source.open(reader))
            }
            Task::Operator { inputs, targets, variant, low_size, low_resolution_only, run } => {
                let variant = match variant {
                    VariantName::Plain => Variant::Plain,
                    VariantName::LearnedGuide => Variant::LearnedGuide,
                    VariantName::LearnedFilter => Variant::LearnedFilter,
                    VariantName::Both => Variant::Both,
                };
                let architecture = Architecture::Operator {
                    variant,
                    statistics: Statistics::PerImage,
                    low_size: low_size as usize,
                };
                let mut options = run.options(architecture);
                options.end_to_end = !low_resolution_only;
                run.train(options, |reader| pairs(inputs, targets, reader))
            }
        }
    }
}

impl Run {
    fn options(&self, architecture: Architecture) -> Options {
        let mut options = Options::new(architecture);
        options.batch_size = self.batch_size.unwrap_or(options.batch_size);
        options.crop = self.crop.unwrap_or(options.crop);
        options.learning_rate = self.learning_rate.unwrap_or(options.learning_rate);
        (options.steps, options.clip, options.seed) = (self.steps, self.clip, self.seed);
        (options.validation_share, options.validate_every) = (self.validation_share, self.validate_every);
        options
    }

    fn train(&self, options: Options, data: impl FnOnce(Reader) -> Result<Data>) -> Result<()> {
        static INTERRUPTED: AtomicBool = AtomicBool::new(false);
        let launch = Launch::from_env()?;
        let (device, speaks) = (launch.device(self.hardware.choose())?, launch.rank == 0);
        let initial = self.init.as_ref().map(|path| load_model(path, None, tch::Device::Cpu)).transpose()?;
        let open = if self.resume { Trainer::resume } else { Trainer::start };
        let mut trainer = open(options, data(self.reading.reader())?, &self.output, device)?;
        initial.iter().try_for_each(|model| trainer.initialise_from(model))?;
        // A second Ctrl-C does not wait for the save, which is atomic.
        ctrlc::set_handler(|| {
            if INTERRUPTED.swap(true, Ordering::Relaxed) {
                crate::signals::end()
            }
        })
        .context("cannot catch Ctrl-C")?;

        let last = self.stop_at.unwrap_or(u64::MAX).min(self.steps);
        if trainer.step() < last {
            let bar = if speaks { progress_bar(self.steps) } else { indicatif::ProgressBar::hidden() };
            bar.set_position(trainer.step());
            bar.reset_eta();
            let outcome = trainer.run(|progress| {
                let message = format!("loss {:.3}, best validation {:.3},", progress.loss, progress.best);
                if speaks
                    && !std::io::stderr().is_terminal()
                    && progress.step.is_multiple_of(self.validate_every)
                {
                    crate::console::tell(format_args!("step {}: {message} {} left", progress.step, indicatif::HumanDuration(bar.eta())));
                }
                if speaks && progress.dead_blocks > 0 {
                    note(format!("{} of the network's residual blocks are dead: the output is the same without them. A lower --lr in a new run may keep them alive", progress.dead_blocks));
                }
                bar.set_message(message);
                bar.set_position(progress.step);
                if progress.step >= last || INTERRUPTED.load(Ordering::Relaxed) {
                    ControlFlow::Break(())
                } else {
                    ControlFlow::Continue(())
                }
            });
            bar.finish_and_clear();
            outcome?;
        }
        if trainer.step() < last {
            return Err(Interrupted(trainer.step()).into());
        }
        if !speaks {
            return Ok(());
        }
        print(format!(
            "{} of {} steps done; the best weights are in {}",
            trainer.step(),
            self.steps,
            self.output.join("best.safetensors").display()
        ))
    }
}
