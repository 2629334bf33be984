//! A run's folder, and what its checkpoint holds besides tensors.

use super::Options;
use super::data::Loader;
use super::report::Row;
use crate::networks::Architecture;
use crate::networks::weights::Weights;
use crate::{atomic, io};
use serde::{Deserialize, Serialize};
use std::fs::{File, TryLockError};
use std::path::Path;
use tch_guided_filter::{Error, Result};

pub const CHECKPOINT: &str = "checkpoint.safetensors";
pub const BEST: &str = "best.safetensors";

#[derive(Serialize, Deserialize)]
pub struct State {
    pub options: Options,
    data: String,
    /// The hash of the data's files. Older checkpoints have none.
    #[serde(default)]
    content: Option<u64>,
    /// Finished steps. With the seed, this is the position in the data order.
    pub step: u64,
    /// The sum and count of the training losses since the last validation.
    pub pending: (f64, u64),
    pub history: Vec<Row>,
}

impl State {
    pub fn new(options: Options, loader: &Loader) -> Result<Self> {
        let (data, content) = (loader.description(), Some(loader.content()?));
        Ok(Self { options, data, content, step: 0, pending: (0.0, 0), history: Vec::new() })
    }

    pub fn best(&self) -> f64 {
        self.history.iter().map(|row| row.validation).fold(f64::INFINITY, f64::min)
    }

    /// Goes on from where `other` stands. If that is another run, the error is what it has instead.
    pub fn continue_from(&mut self, other: Self) -> Result<(), String> {
        if let Some(conflict) = self.options.conflict(&other.options) {
            return Err(conflict);
        }
        if other.data != self.data {
            return Err(format!("{}, not {}", other.data, self.data));
        }
        if other.content.is_some() && other.content != self.content {
            return Err("other contents in the same files".into());
        }
        (self.step, self.pending, self.history) = (other.step, other.pending, other.history);
        Ok(())
    }
}

/// The network of the run in `folder`, if one can be read. Loading the run reports what is wrong with it.
pub fn saved_architecture(folder: &Path) -> Option<Architecture> {
    let path = folder.join(CHECKPOINT);
    Weights::read(&path).ok()?.get("architecture", &path).ok()?
}

/// Makes the folder and locks it, unless a run there would lose work.
pub fn claim(folder: &Path, resumes: bool) -> Result<File> {
    let checkpoint = folder.join(CHECKPOINT);
    if checkpoint.exists() && !resumes {
        return Err(Error::file(
            checkpoint,
            "the folder already holds a run; resume it with `Trainer::resume`, or choose another folder",
        ));
    }
    std::fs::create_dir_all(folder).map_err(|cause| crate::atomic::cannot_write(folder, cause.into()))?;
    io::check_writable(&checkpoint)?;
    let lock = File::create(folder.join(".lock")).map_err(|cause| Error::file(folder, cause))?;
    if let Err(TryLockError::WouldBlock) = lock.try_lock() {
        return Err(Error::file(folder, "another run is training in this folder"));
    }
    if folder.join(BEST).exists() && !checkpoint.exists() {
        return Err(Error::file(
            folder.join(BEST),
            "a new run would replace these weights, and there is no checkpoint to resume; move them away, or choose another folder",
        ));
    }
    atomic::remove_leftovers(folder);
    Ok(lock)
}
