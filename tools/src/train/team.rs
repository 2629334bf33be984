//! The processes of one run, and what they tell each other. For a lone process every call does nothing.

use super::Launch;
use crate::bridge::group::{Meeting, ProcessGroup};
use std::time::Duration;
use tch::{Device, Kind, Tensor};
use tch_guided_filter::{Error, Result};

/// Before training, each rank reads all of the data, and some may be far slower than others.
const START_TIMEOUT: Duration = Duration::from_secs(6 * 3600);

pub struct Team {
    pub launch: Launch,
    group: Option<ProcessGroup>,
}

impl Team {
    pub fn join(launch: Launch) -> Result<Self> {
        let Launch { rank, world_size, master: (ref host, port), timeout, .. } = launch;
        if world_size == 1 {
            return Ok(Self { launch, group: None });
        }
        // torchrun keeps a store of its own at that address.
        let serves = rank == 0 && std::env::var("TORCHELASTIC_USE_AGENT_STORE").as_deref() != Ok("True");
        let prefix = "guided-filter";
        let group = ProcessGroup::join(Meeting { host, port, serves, prefix, timeout }, rank, world_size).map_err(|cause| {
            Error::Ranks(format!("rank {rank} of {world_size} could not meet the others at {host}:{port} ({cause}); check that all were started, with the same MASTER_ADDR and a free MASTER_PORT"))
        })?;
        Ok(Self { launch, group: Some(group) })
    }

    /// Whether this is the process that writes.
    pub fn leads(&self) -> bool {
        self.launch.rank == 0
    }

    pub fn is_alone(&self) -> bool {
        self.group.is_none()
    }

    /// Passes on `outcome` if every rank has succeeded. Otherwise all fail, with the first one's reason.
    pub fn agree<T>(&self, outcome: Result<T>) -> Result<T> {
        let mut failures = vec![0.0; self.launch.world_size];
        failures[self.launch.rank] = f64::from(outcome.is_err());
        let failures = Tensor::f_from_slice(&failures)?;
        self.exchange(&failures, None, START_TIMEOUT)?;
        let Some(rank) = Vec::<f64>::try_from(failures)?.iter().position(|&failed| failed > 0.0) else {
            return outcome;
        };
        let reason = self.text_of(rank, outcome.as_ref().err().map(ToString::to_string).unwrap_or_default());
        outcome?;
        Err(Error::Ranks(format!("rank {rank} cannot start: {}", reason?)))
    }

    /// The `text` of rank `root`.
    pub fn text_of(&self, root: usize, text: String) -> Result<String> {
        let len = Tensor::from(text.len() as i64);
        self.exchange(&len, Some(root), self.launch.timeout)?;
        let mut bytes = text.into_bytes();
        bytes.resize(len.f_int64_value(&[])? as usize, 0);
        let bytes = Tensor::f_from_slice(&bytes)?;
        self.exchange(&bytes, Some(root), self.launch.timeout)?;
        Ok(String::from_utf8_lossy(&Vec::<u8>::try_from(bytes)?).into_owned())
    }

    /// Gives `tensors` the values that they have on rank 0.
    pub fn follow<'a>(&self, tensors: impl IntoIterator<Item = &'a Tensor>) -> Result<()> {
        self.together(tensors, Some(0), 1.0)
    }

    /// Replaces `tensors` by their sums over the ranks, in which this rank's have `weight`.
    pub fn blend<'a>(&self, tensors: impl IntoIterator<Item = &'a Tensor>, weight: f64) -> Result<()> {
        self.together(tensors, None, weight)
    }

    pub fn sum<const N: usize>(&self, values: [f64; N]) -> Result<[f64; N]> {
        let tensor = Tensor::f_from_slice(&values)?;
        self.exchange(&tensor, None, self.launch.timeout)?;
        let mut sums = values;
        tensor.f_copy_data(&mut sums, N)?;
        Ok(sums)
    }

    /// One message for all, since each costs a round trip.
    fn together<'a>(
        &self,
        tensors: impl IntoIterator<Item = &'a Tensor>,
        root: Option<usize>,
        weight: f64,
    ) -> Result<()> {
        if self.is_alone() {
            return Ok(());
        }
        let (_guard, tensors) = (tch::no_grad_guard(), tensors.into_iter().collect::<Vec<_>>());
        let flat = tensors
            .iter()
            .map(|tensor| tensor.f_flatten(0, -1)?.f_to_kind(Kind::Float))
            .collect::<Result<Vec<_>, _>>()?;
        let message = Tensor::f_cat(&flat, 0)?.f_mul_scalar_(weight)?.f_to_device(Device::Cpu)?;
        self.exchange(&message, root, self.launch.timeout)?;
        let lengths: Vec<_> = flat.iter().map(|part| part.numel() as i64).collect();
        for (tensor, part) in
            tensors.iter().zip(message.f_to_device(tensors[0].device())?.f_split_with_sizes(lengths, 0)?)
        {
            tensor.f_detach()?.f_copy_(&part.f_view_as(tensor)?)?;
        }
        Ok(())
    }

    fn exchange(&self, tensor: &Tensor, root: Option<usize>, timeout: Duration) -> Result<()> {
        let Some(group) = &self.group else { return Ok(()) };
        group.exchange(tensor, root, timeout).map_err(|cause| {
            let what = if cause.to_string().contains("Timed out") {
                format!("has not answered for {} seconds (GUIDED_FILTER_TIMEOUT)", timeout.as_secs())
            } else {
                "has stopped or lost its connection".to_owned()
            };
            Error::Ranks(format!(
                "another rank {what}, so rank {} stops too; go on from the checkpoint with `Trainer::resume`",
                self.launch.rank
            ))
        })
    }
}
