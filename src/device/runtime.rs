//! The libtorch that is loaded, and the hardware that it finds.

use crate::{Result, bridge};
use kernels::InstructionSet;
use kernels::cuda::{self, Hardware};
use std::fmt;
use std::path::PathBuf;
use tch::{Cuda, Device, Kind, Tensor};

/// The oldest GPUs that libtorch's builds for CUDA 13 have kernels for: compute capability 7.5.
const OLDEST_CAPABILITY: i32 = 75;

/// The libtorch in this process, and what it can run on.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Runtime {
    /// The version of libtorch that the crate was built against.
    pub version: String,
    /// The folder that libtorch was loaded from.
    pub folder: String,
    /// Why libtorch's CUDA part did not load, or `None` if it did.
    pub cuda_error: Option<String>,
    /// The number of CUDA devices.
    pub cuda_devices: usize,
    /// Whether Apple's GPU can be used.
    pub mps: bool,
    /// The number of threads that CPU ops use.
    pub threads: usize,
    /// The instructions that the fused kernels use, such as `Avx2`.
    pub instruction_set: String,
    /// NVIDIA's driver, if there is one.
    pub(super) hardware: Option<Hardware>,
    /// The CUDA that libtorch was built for, as 1000·major + 10·minor.
    pub(super) cuda_version: i32,
}

impl Runtime {
    /// Looks at this process.
    pub fn detect() -> Self {
        let [version, folder, cuda_error] = bridge::installation();
        Self {
            version,
            folder,
            cuda_error: Some(cuda_error).filter(|error| !error.is_empty()),
            cuda_devices: Cuda::device_count().max(0) as usize,
            mps: tch::utils::has_mps(),
            threads: tch::get_num_threads().max(1) as usize,
            instruction_set: InstructionSet::requested()
                .map_or_else(|error| error.to_string(), |set| format!("{set:?}")),
            hardware: cuda::hardware(),
            cuda_version: if tch::utils::has_cudart() { tch::utils::version_cudart() as i32 } else { 0 },
        }
    }

    /// Compiles the CUDA kernels of the usual calls into the cache, for an architecture such as `sm_90`. It needs no
    /// GPU. Returns how many they are, and the folder that holds them.
    ///
    /// # Errors
    /// If the name is no architecture's, NVRTC is missing, a kernel does not compile, or the cache cannot be written.
    pub fn compile_kernels(architecture: &str) -> Result<(usize, PathBuf)> {
        Ok(cuda::compile_usual(&bridge::Libtorch, architecture)?)
    }

    pub(super) fn why_no_gpu(&self) -> String {
        let release = |version: i32| format!("{}.{}", version / 1000, version % 1000 / 10);
        match (&self.cuda_error, &self.hardware) {
            (Some(error), _) => format!(
                "this libtorch is CPU-only ({error}); build against one with CUDA, as GUIDED_FILTER_TORCH=full scripts/cargo does"
            ),
            (_, None) => {
                "libtorch has CUDA, but finds no NVIDIA driver; install one, and check it with nvidia-smi"
                    .into()
            }
            (_, Some(Hardware { version, .. })) if version / 1000 < self.cuda_version / 1000 => format!(
                "the NVIDIA driver is too old: it runs CUDA up to {}, and libtorch needs {}; update the driver",
                release(*version),
                release(self.cuda_version / 1000 * 1000)
            ),
            _ => "the NVIDIA driver finds no GPU; check nvidia-smi and CUDA_VISIBLE_DEVICES".into(),
        }
    }

    fn gpu(&self, index: usize) -> Option<&(String, i32)> {
        self.hardware.as_ref()?.gpus.get(index)
    }

    /// Why libtorch cannot run on a GPU that it sees. Other builds than the usual one cover older
    /// GPUs, so such a GPU is given one op to prove itself.
    pub(super) fn too_old(&self, index: usize) -> Option<String> {
        let (name, capability) = self.gpu(index).filter(|gpu| gpu.1 < OLDEST_CAPABILITY)?;
        Tensor::f_ones([1], (Kind::Float, Device::Cuda(index)))
            .and_then(|one| one.f_double_value(&[0]))
            .err()?;
        Some(format!(
            "its {name} is sm_{capability}, and this libtorch needs sm_{OLDEST_CAPABILITY} or newer; use the CPU, or a libtorch built for it"
        ))
    }
}

impl fmt::Display for Runtime {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        writeln!(f, "libtorch:        {} in {}", self.version, self.folder)?;
        writeln!(f, "CUDA libraries:  {}", if self.cuda_error.is_none() { "loaded" } else { "not loaded" })?;
        let describe = |index| match (self.too_old(index), self.gpu(index)) {
            (Some(reason), _) => format!("cuda:{index} (unusable: {reason})"),
            (_, Some((name, capability))) => format!("cuda:{index} ({name}, sm_{capability})"),
            _ => format!("cuda:{index}"),
        };
        let mut gpus: Vec<_> = (0..self.cuda_devices).map(describe).collect();
        gpus.extend(self.mps.then(|| "mps".into()));
        let gpus = if gpus.is_empty() { format!("none: {}", self.why_no_gpu()) } else { gpus.join(", ") };
        writeln!(f, "GPUs:            {gpus}")?;
        writeln!(f, "CPU threads:     {}", self.threads)?;
        write!(f, "instruction set: {}", self.instruction_set)
    }
}
