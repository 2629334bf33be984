//! The training loop.

use super::checkpoint::{CHECKPOINT, State, claim, saved_architecture};
use super::data::Loader;
use super::run::Run;
use super::team::Team;
use super::{Data, Launch, Options};
use crate::networks::tensors::restore;
use crate::networks::{Architecture, Model};
use std::ops::ControlFlow;
use std::path::Path;
use std::time::{Duration, Instant};
use tch::Device;
use tch_guided_filter::{Error, Result, Statistics};

/// The most work that a killed run loses, however rarely it validates.
const SAVE_INTERVAL: Duration = Duration::from_secs(120);

/// Where a run stands after a step.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Progress {
    /// The number of finished steps.
    pub step: u64,
    /// The mean training loss since the last validation.
    pub loss: f64,
    /// The lowest validation loss so far.
    pub best: f64,
    /// How many residual blocks did next to nothing at the latest validation after the warm-up. Such a
    /// block rarely comes back to life.
    pub dead_blocks: usize,
}

/// A training run, which keeps its files in one folder: `best.safetensors`,
/// `checkpoint.safetensors`, `metrics.csv`, `loss.svg` and `preview.png`.
///
/// Under a launcher such as `torchrun` (see [`Launch`]), the trainers of all processes form one run.
/// Each takes a share of every batch, and rank 0 alone reads and writes the folder.
pub struct Trainer {
    loader: Loader,
    run: Run,
    /// Held so that no second run writes to the folder.
    _lock: Option<std::fs::File>,
}

impl Trainer {
    /// Checks the options, the folder and every file of the data, and makes an untrained model.
    /// This seeds libtorch's generator.
    ///
    /// # Errors
    /// If any of those is bad on any rank, or the folder already holds a run or its best weights.
    pub fn start(options: Options, data: Data, folder: impl AsRef<Path>, device: Device) -> Result<Self> {
        Self::open(options, data, folder.as_ref(), device, false)
    }

    /// Continues the run in `folder`, or starts one if there is none. On the CPU, and with the same
    /// numbers of threads and ranks, it goes on exactly as if it had never stopped. A sensor run keeps
    /// the version of the network that it began with.
    ///
    /// # Errors
    /// As [`Self::start`], and if the checkpoint is damaged or was made with other data or options.
    /// Only `steps`, `learning_rate` and `validate_every` may change.
    pub fn resume(options: Options, data: Data, folder: impl AsRef<Path>, device: Device) -> Result<Self> {
        Self::open(options, data, folder.as_ref(), device, true)
    }

    fn open(mut options: Options, data: Data, folder: &Path, device: Device, resumes: bool) -> Result<Self> {
        let team = Team::join(Launch::from_env()?)?;
        let saved = (resumes && team.leads()).then(|| saved_architecture(folder)).flatten();
        let [legacy, current] = team
            .sum([Architecture::Sensor, Architecture::SensorV2].map(|own| f64::from(saved == Some(own))))?;
        if options.architecture.is_sensor() && legacy + current > 0.0 {
            options.architecture = if legacy > 0.0 { Architecture::Sensor } else { Architecture::SensorV2 };
        }
        let prepare = || -> Result<_> {
            tch::manual_seed(options.seed as i64);
            let model = Model::new(options.architecture, device)?;
            options.check()?;
            check_divisible(&options, team.launch.world_size)?;
            let lock = team.leads().then(|| claim(folder, resumes)).transpose()?;
            let loader = Loader::new(data, &options, &team.launch)?;
            Ok((State::new(options, &loader)?, model, lock, loader))
        };
        let (state, model, _lock, loader) = team.agree(prepare())?;
        let mut run = Run::new(folder, model, state, team)?;
        let loaded = if run.team.leads() && folder.join(CHECKPOINT).exists() { run.load() } else { Ok(()) };
        run.team.agree(loaded)?;
        run.follow_the_leader()?;
        Ok(Self { loader, run, _lock })
    }

    /// Starts from every weight of `other` that has the same name and shape. Depth models of
    /// different scales share their finer stages, and a sensor run takes the version of the network
    /// that `other` has. A resumed run ignores this.
    ///
    /// # Errors
    /// If the two have no weight in common.
    pub fn initialise_from(&mut self, other: &Model) -> Result<()> {
        if !self.run.state.history.is_empty() {
            return Ok(());
        }
        if self.run.model.architecture().is_sensor() && other.architecture().is_sensor() {
            self.run.replace(Model::new(other.architecture(), self.run.model.store().device())?)?;
            self.loader.options.architecture = other.architecture();
        }
        let (mut own, theirs) = (self.run.model.tensors(), other.tensors());
        own.retain(|name, tensor| theirs.get(name).is_some_and(|their| their.size() == tensor.size()));
        if own.is_empty() {
            return Err(Error::argument(
                "the initial model",
                format!("{:?}", other.architecture()),
                "the same kind of network",
            ));
        }
        restore(&own, &theirs, Path::new("the initial model"))
    }

    /// The number of finished steps.
    pub fn step(&self) -> u64 {
        self.run.state.step
    }

    /// The model with its latest weights.
    pub fn model(&self) -> &Model {
        &self.run.model
    }

    /// This process's place among those of the run.
    pub fn launch(&self) -> &Launch {
        &self.run.team.launch
    }

    /// Trains to the last step, or until `on_step` breaks on any rank. Either way the checkpoint is saved.
    ///
    /// # Errors
    /// [`Error::Diverged`] if the loss or its gradient is not finite, in which case the saved files
    /// keep the last good weights. [`Error::Ranks`] if another rank is lost. Also if a file cannot be
    /// read or written.
    pub fn run(&mut self, mut on_step: impl FnMut(&Progress) -> ControlFlow<()>) -> Result<()> {
        let Self { loader, run, .. } = self;
        if run.state.history.is_empty() {
            run.team.follow(run.model.tensors().values())?;
            // Best weights without a checkpoint would be taken for another run's.
            run.save()?;
            run.validate(loader)?;
        }
        let (steps, loader) = (run.state.step..run.state.options.steps, &*loader);
        let threads = tch::get_num_threads();
        std::thread::scope(|scope| {
            let (sender, batches) = std::sync::mpsc::sync_channel(2);
            scope.spawn(move || {
                tch::set_num_threads(threads);
                steps.map(|step| loader.training(step)).try_for_each(|batch| sender.send(batch).ok())
            });
            let mut saved = Instant::now();
            for batch in batches {
                let loss = match batch.map(|batch| run.train(&batch)) {
                    Err(error) | Ok(Err(error @ Error::Ranks(_))) => {
                        return run.save_if_sound(loader).and(Err(error));
                    }
                    Ok(outcome) => outcome?,
                };
                let State { step, ref options, .. } = run.state;
                if step.is_multiple_of(options.validate_every) || step == options.steps {
                    run.validate(loader)?;
                    saved = Instant::now();
                }
                let asked =
                    on_step(&Progress { step, loss, best: run.state.best(), dead_blocks: run.dead_blocks })
                        .is_break();
                let votes = run.team.sum([f64::from(asked)]);
                if !matches!(votes, Ok([0.0])) {
                    return run.save_if_sound(loader).and(votes.map(drop));
                }
                if saved.elapsed() > SAVE_INTERVAL {
                    run.save_if_sound(loader)?;
                    saved = Instant::now();
                }
            }
            Ok(())
        })
    }
}

/// Checks that `ranks` shares of a batch give the update that the whole batch would.
fn check_divisible(options: &Options, ranks: usize) -> Result<()> {
    if options.batch_size < ranks {
        return Err(Error::argument(
            "the batch size",
            options.batch_size,
            format!("at least the {ranks} ranks that share it"),
        ));
    }
    if ranks > 1
        && matches!(options.architecture, Architecture::Operator { statistics: Statistics::Running, .. })
    {
        return Err(Error::argument(
            "the norm",
            "`Statistics::Running`",
            "`Statistics::PerImage` on several ranks, since none sees the whole batch",
        ));
    }
    Ok(())
}
