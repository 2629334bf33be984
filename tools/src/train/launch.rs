//! What a launcher such as `torchrun` tells each process.

use std::ops::Range;
use std::str::FromStr;
use std::time::Duration;
use tch::Device;
use tch_guided_filter::{DeviceChoice, Error, Result};

/// How long a rank waits for a silent one, unless `GUIDED_FILTER_TIMEOUT` says otherwise.
const TIMEOUT_SECONDS: u32 = 300;

/// This process's place in a run, from the variables `RANK`, `WORLD_SIZE`, `LOCAL_RANK`,
/// `MASTER_ADDR` and `MASTER_PORT`. Without `WORLD_SIZE` it is alone.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Launch {
    /// Its number, from 0. Rank 0 writes the files.
    pub rank: usize,
    /// How many processes there are.
    pub world_size: usize,
    /// Its number among those on its machine.
    pub local_rank: usize,
    pub(super) master: (String, u16),
    pub(super) timeout: Duration,
}

fn variable<T: FromStr>(
    name: &'static str,
    usual: Option<T>,
    needed: &str,
    valid: impl Fn(&T) -> bool,
) -> Result<T> {
    match std::env::var(name).ok().filter(|text| !text.trim().is_empty()) {
        Some(text) => text
            .trim()
            .parse()
            .ok()
            .filter(valid)
            .ok_or_else(|| Error::argument(name, format!("'{text}'"), needed)),
        None => usual.ok_or_else(|| {
            Error::argument(name, "not set", format!("{needed}, since WORLD_SIZE is above 1"))
        }),
    }
}

impl Launch {
    /// Reads the variables.
    ///
    /// # Errors
    /// If one is missing or out of range.
    pub fn from_env() -> Result<Self> {
        let world_size =
            variable("WORLD_SIZE", Some(1), "a count of processes", |&size| (1..=65536).contains(&size))?;
        if world_size == 1 {
            return Ok(Self {
                rank: 0,
                world_size,
                local_rank: 0,
                master: Default::default(),
                timeout: Duration::ZERO,
            });
        }
        let below = format!("a number under {world_size}");
        let rank = variable("RANK", None, &below, |&rank| rank < world_size)?;
        let seconds = variable(
            "GUIDED_FILTER_TIMEOUT",
            Some(TIMEOUT_SECONDS),
            "a whole number of seconds",
            |&seconds| seconds > 0,
        )?;
        Ok(Self {
            rank,
            world_size,
            local_rank: variable("LOCAL_RANK", Some(rank), &below, |&rank| rank < world_size)?,
            master: (
                variable("MASTER_ADDR", None, "the address of rank 0", |_| true)?,
                variable("MASTER_PORT", None, "a port from 1 to 65535", |&port| port > 0)?,
            ),
            timeout: Duration::from_secs(seconds.into()),
        })
    }

    /// [`DeviceChoice::resolve`], except that `auto` and `cuda` give each rank on a machine a GPU of its own.
    /// Ranks take turns if there are more of them than GPUs.
    ///
    /// # Errors
    /// If a device was named and cannot be used.
    pub fn device(&self, choice: DeviceChoice) -> Result<Device> {
        let first = choice.resolve()?;
        if self.world_size == 1
            || !first.is_cuda()
            || !matches!(choice, DeviceChoice::Auto | DeviceChoice::Cuda(0))
        {
            return Ok(first);
        }
        let usable = (0..tch::Cuda::device_count() as usize)
            .filter_map(|index| DeviceChoice::Cuda(index).resolve().ok());
        Ok(usable.collect::<Vec<_>>().into_iter().cycle().nth(self.local_rank).unwrap_or(first))
    }

    /// This rank's part of `count` samples.
    pub(super) fn share(&self, count: usize) -> Range<u64> {
        let edge = |rank: usize| (count * rank / self.world_size) as u64;
        edge(self.rank)..edge(self.rank + 1)
    }
}
