//! What a step of training changes, and how that is validated, saved and loaded.

use super::checkpoint::{BEST, CHECKPOINT, State};
use super::data::{Batch, Loader};
use super::health::dead_blocks;
use super::loss;
use super::optimiser::Optimiser;
use super::options::WARM_UP_STEPS;
use super::report::{self, Row};
use super::team::Team;
use crate::networks::Model;
use crate::networks::tensors::restore;
use crate::networks::weights::Weights;
use std::path::{Path, PathBuf};
use tch_guided_filter::{Error, Result};

pub struct Run {
    folder: PathBuf,
    pub model: Model,
    optimiser: Optimiser,
    pub state: State,
    pub team: Team,
    pub dead_blocks: usize,
}

impl Run {
    pub fn new(folder: &Path, model: Model, state: State, team: Team) -> Result<Self> {
        Ok(Self {
            folder: folder.to_owned(),
            optimiser: Optimiser::new(model.tensors())?,
            model,
            state,
            team,
            dead_blocks: 0,
        })
    }

    /// Trains another model, before the first step.
    pub fn replace(&mut self, model: Model) -> Result<()> {
        self.state.options.architecture = model.architecture();
        (self.optimiser, self.model) = (Optimiser::new(model.tensors())?, model);
        Ok(())
    }

    /// Makes one update from this rank's share of a batch, and returns the mean loss since the last validation.
    pub fn train(&mut self, share: &Batch) -> Result<f64> {
        let State { options, step, pending, .. } = &mut self.state;
        let loss = loss::loss(&self.model, options, &share.to_device(self.model.store().device())?, true)?;
        let mut means = self.optimiser.differentiate(&loss)?;
        // The loss and the norms' running statistics are means over the batch, as the gradients are.
        means.extend(self.model.tensors().into_values().filter(|tensor| !tensor.requires_grad()));
        self.team
            .blend(means.iter().chain([&loss]), share.image.size()[0] as f64 / options.batch_size as f64)?;
        let value = loss.f_double_value(&[])?;
        if !(value.is_finite() && self.optimiser.update(*step, options.rate(*step), options.clip)?) {
            return Err(Error::Diverged { step: *step + 1 });
        }
        (*step, *pending) = (*step + 1, (pending.0 + value, pending.1 + 1));
        Ok(pending.0 / pending.1 as f64)
    }

    /// This rank's validation data, on the model's device.
    fn validation<'a>(&self, loader: &'a Loader) -> impl Iterator<Item = Result<Batch>> + use<'a> {
        let device = self.model.store().device();
        loader.validation().map(move |batch| batch?.to_device(device))
    }

    /// The sum of the losses, and the number of samples, in this rank's first `batches` of validation data.
    fn validation_losses(&self, loader: &Loader, batches: usize) -> Result<[f64; 2]> {
        self.validation(loader).take(batches).try_fold([0.0; 2], |[sum, count], batch| {
            let batch = batch?;
            let loss = tch::no_grad(|| loss::loss(&self.model, &self.state.options, &batch, false))?;
            let size = batch.image.size()[0] as f64;
            Ok([sum + loss.f_double_value(&[])? * size, count + size])
        })
    }

    fn finite_mean(&self, [sum, count]: [f64; 2]) -> Result<f64> {
        if sum.is_finite() { Ok(sum / count) } else { Err(Error::Diverged { step: self.state.step }) }
    }

    /// The checkpoint is written last. A run killed before that repeats these steps, and these files.
    pub fn validate(&mut self, loader: &Loader) -> Result<()> {
        let validation = self.finite_mean(self.team.sum(self.validation_losses(loader, usize::MAX)?)?)?;
        if validation < self.state.best() && self.team.leads() {
            self.model.save(self.folder.join(BEST))?;
            for batch in self.validation(loader).take(1) {
                let batch = batch?;
                let output = tch::no_grad(|| loss::predict(&self.model, &batch, false))?;
                report::write_preview(&self.folder, &batch, &output)?;
            }
        }
        for batch in self.validation(loader).take(usize::from(self.state.step >= WARM_UP_STEPS)) {
            self.dead_blocks = dead_blocks(&self.model, &batch?)?;
        }
        let State { options, step, pending, history, .. } = &mut self.state;
        let (sum, count) = std::mem::take(pending);
        let training = (count > 0).then(|| sum / count as f64);
        history.push(Row {
            step: *step,
            learning_rate: options.rate(step.saturating_sub(1)),
            training,
            validation,
        });
        if self.team.leads() {
            report::write_metrics(&self.folder, history)?;
        }
        self.save()
    }

    /// The latest update has not been tried yet, and a bad one must not replace a good checkpoint.
    pub fn save_if_sound(&self, loader: &Loader) -> Result<()> {
        if self.team.leads() {
            self.finite_mean(self.validation_losses(loader, 1)?)?;
        }
        self.save()
    }

    pub fn save(&self) -> Result<()> {
        if !self.team.leads() {
            return Ok(());
        }
        let mut weights = self.model.weights()?;
        weights.tensors.extend(self.optimiser.state());
        weights.set("training", &self.state)?;
        weights.write(&self.folder.join(CHECKPOINT))
    }

    pub fn load(&mut self) -> Result<()> {
        let path = &self.folder.join(CHECKPOINT);
        let weights = Weights::read(path)?;
        let saved = weights
            .get("training", path)?
            .ok_or_else(|| Error::file(path, "it holds a model, but no training state"))?;
        self.state.continue_from(saved).map_err(|conflict| {
            Error::file(
                path,
                format!("the run was started with {conflict}; resume it with the same settings"),
            )
        })?;
        restore(&self.model.tensors(), &weights.tensors, path)?;
        restore(&self.optimiser.state(), &weights.tensors, path)
    }

    /// Gives every rank the state of rank 0, whose folder the others need not see.
    pub fn follow_the_leader(&mut self) -> Result<()> {
        if self.team.is_alone() {
            return Ok(());
        }
        let garbled = |cause| Error::Ranks(format!("the ranks do not run the same release: {cause}"));
        let text = self.team.text_of(0, serde_json::to_string(&self.state).map_err(garbled)?)?;
        let leader: State = serde_json::from_str(&text).map_err(garbled)?;
        let same_schedule = leader.options == self.state.options;
        let outcome = self.state.continue_from(leader).and(if same_schedule {
            Ok(())
        } else {
            Err("another schedule".into())
        });
        self.team.agree(outcome.map_err(|conflict| {
            Error::Ranks(format!("rank 0 has {conflict}; give every rank the same settings and data"))
        }))?;
        self.team.follow(self.model.tensors().values().chain(self.optimiser.state().values()))?;
        // No rank may leave while another is still receiving.
        self.team.agree(Ok(()))
    }
}
