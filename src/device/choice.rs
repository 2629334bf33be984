//! A device as a user names it.

use super::Runtime;
use crate::{Error, Result};
use std::str::FromStr;
use tch::Device;

/// A device as a user names it: `auto`, `cpu`, `cuda`, `cuda:N` or `mps`.
///
/// ```
/// use tch_guided_filter::DeviceChoice;
///
/// assert_eq!("cpu".parse::<DeviceChoice>()?.resolve()?, tch::Device::Cpu);
/// assert!("cuda:999".parse::<DeviceChoice>()?.resolve().is_err());
/// # Ok::<(), tch_guided_filter::Error>(())
/// ```
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum DeviceChoice {
    /// The first CUDA device that libtorch can run on, else the CPU. MPS has no f64, so it must be asked for.
    #[default]
    Auto,
    /// The CPU.
    Cpu,
    /// The CUDA device with this index.
    Cuda(usize),
    /// Apple's GPU.
    Mps,
}

impl FromStr for DeviceChoice {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        match name.trim().to_ascii_lowercase().as_str() {
            "auto" => Ok(Self::Auto),
            "cpu" => Ok(Self::Cpu),
            "cuda" => Ok(Self::Cuda(0)),
            "mps" => Ok(Self::Mps),
            other => {
                other.strip_prefix("cuda:").and_then(|index| index.parse().ok()).map(Self::Cuda).ok_or_else(
                    || Error::argument("the device", format!("'{name}'"), "auto, cpu, cuda, cuda:N or mps"),
                )
            }
        }
    }
}

impl DeviceChoice {
    /// The device to use.
    ///
    /// # Errors
    /// If a device was named and cannot be used. The error says why.
    pub fn resolve(self) -> Result<Device> {
        match self {
            Self::Cpu => Ok(Device::Cpu),
            _ => self.resolve_in(&Runtime::detect()),
        }
    }

    fn resolve_in(self, runtime: &Runtime) -> Result<Device> {
        let missing = |device: String, reason: String| Err(Error::DeviceUnavailable { device, reason });
        match (self, runtime.cuda_devices) {
            (Self::Cpu, _) => Ok(Device::Cpu),
            (Self::Auto, count) => Ok((0..count)
                .find(|&index| runtime.too_old(index).is_none())
                .map_or(Device::Cpu, Device::Cuda)),
            (Self::Cuda(index), count) if index < count => runtime
                .too_old(index)
                .map_or(Ok(Device::Cuda(index)), |reason| missing(format!("cuda:{index}"), reason)),
            (Self::Cuda(index), 0) => missing(format!("cuda:{index}"), runtime.why_no_gpu()),
            (Self::Cuda(index), count) => {
                missing(format!("cuda:{index}"), format!("the highest index here is cuda:{}", count - 1))
            }
            (Self::Mps, _) if runtime.mps => Ok(Device::Mps),
            (Self::Mps, _) => {
                missing("mps".into(), "it needs macOS on Apple silicon, and libtorch built for it".into())
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use kernels::cuda::Hardware;
    use tch::Cuda;

    #[test]
    fn a_named_device_is_used_or_explained() {
        let resolve = |name: &str, cuda_error: Option<&str>, cuda_devices| {
            let runtime = Runtime {
                cuda_error: cuda_error.map(Into::into),
                cuda_devices,
                mps: false,
                hardware: None,
                ..Runtime::detect()
            };
            name.parse::<DeviceChoice>()
                .and_then(|choice| choice.resolve_in(&runtime))
                .map_err(|error| error.to_string())
        };
        assert_eq!(resolve("auto", None, 0), Ok(Device::Cpu));
        assert_eq!(resolve("auto", None, 2), Ok(Device::Cuda(0)));
        assert_eq!(resolve(" CUDA:1", None, 2), Ok(Device::Cuda(1)));
        assert!(resolve("cuda:2", None, 2).unwrap_err().contains("highest index here is cuda:1"));
        assert!(resolve("cuda", None, 0).unwrap_err().contains("no NVIDIA driver"));
        assert!(resolve("cuda", Some("no such file"), 0).unwrap_err().contains("CPU-only"));
        assert!(resolve("mps", None, 0).unwrap_err().contains("Apple silicon"));
        for name in ["gpu", "cuda:", "cuda:-1", ""] {
            assert!(resolve(name, None, 1).unwrap_err().contains("auto, cpu, cuda, cuda:N or mps"));
        }
    }

    #[test]
    fn an_old_gpu_is_passed_over_and_an_old_driver_is_named() {
        // No machine has this many GPUs, so the op that tries an old one fails.
        let gpus: Vec<_> =
            (0..101).map(|index| ("GTX 1080".to_owned(), if index < 100 { 61 } else { 86 })).collect();
        let runtime = |cuda_devices, version| Runtime {
            cuda_error: None,
            cuda_devices,
            cuda_version: 13_020,
            hardware: Some(Hardware { version, gpus: gpus.clone() }),
            ..Runtime::detect()
        };
        let message =
            |index, runtime| DeviceChoice::Cuda(index).resolve_in(&runtime).unwrap_err().to_string();
        if Cuda::device_count() == 0 {
            assert_eq!(DeviceChoice::Auto.resolve_in(&runtime(1, 13_000)).unwrap(), Device::Cpu);
            assert_eq!(DeviceChoice::Auto.resolve_in(&runtime(101, 13_000)).unwrap(), Device::Cuda(100));
        }
        assert!(
            message(99, runtime(101, 13_000)).contains("GTX 1080 is sm_61, and this libtorch needs sm_75")
        );
        assert!(
            message(0, runtime(0, 12_040))
                .contains("too old: it runs CUDA up to 12.4, and libtorch needs 13.0")
        );
        assert!(message(0, runtime(0, 13_000)).contains("finds no GPU"));
    }
}
