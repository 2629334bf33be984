//! What is known of each device: its kernels, which of them have been checked, and whether one failed.

use super::driver::Driver;
use super::launcher::{Build, Compiled, Launcher, lock};
use super::machine::{Fault, Machine};
use super::probe::{Primitive, Probe};
use super::variant::{Pass, THREADS};
use crate::backends::primitives::Primitives;
use crate::backends::tensor::TensorOps;
use crate::{Border, Error, Result};
use std::collections::{HashMap, HashSet};
use std::sync::{LazyLock, Mutex, Once, OnceLock};
use tch::{Device, Kind};

/// Whether calls on `device` go to the kernels. The first time, this compiles and checks one.
pub fn is_usable(device: Device) -> bool {
    let build = Build { features: 1, double: true, weighted: false, passes: [Pass::Narrow(THREADS); 2] };
    let probe = Probe {
        primitive: Primitive::Box { backward: false },
        build,
        border: Border::Shrink,
        kinds: [Kind::Float; 2],
    };
    // A lost context is reported by the call itself.
    Gpu::of(device).is_some_and(|gpu| !matches!(gpu.checked(probe), Ok(None)))
}

pub fn has_slow_f64(device: Device) -> bool {
    Gpu::of(device).and_then(|gpu| gpu.compiled.get()).is_some_and(|compiled| compiled.machine.has_slow_f64())
}

/// Why the kernels were given up on `device`, if they were.
pub fn fault(device: Device) -> Option<&'static str> {
    Some(Gpu::of(device)?.fault.get()?)
}

/// Runs `work` on the kernels if they pass `probe`, and otherwise, or if they fail, on the tensor backend.
pub fn guarded<T>(device: Device, probe: Probe, work: impl Fn(&dyn Primitives) -> Result<T>) -> Result<T> {
    if let Some(gpu) = Gpu::of(device)
        && let Some(launcher) = gpu.checked(probe)?
    {
        let result = work(&launcher);
        let Some(fault) = launcher.fault.into_inner() else { return result };
        gpu.survive(fault)?;
    }
    work(&TensorOps(None))
}

type Open = fn(usize) -> Result<Box<dyn Machine>, Fault>;

struct Gpu {
    device: Device,
    open: Open,
    compiled: OnceLock<Compiled>,
    passed: Mutex<HashSet<Probe>>,
    fault: OnceLock<String>,
}

impl Gpu {
    /// `None` if the kernels are not meant for `device`.
    fn of(device: Device) -> Option<&'static Self> {
        static GPUS: LazyLock<Mutex<HashMap<Device, &Gpu>>> = LazyLock::new(Mutex::default);
        let open: Open = match device {
            _ if !*ENABLED => return None,
            Device::Cuda(_) => |index| Ok(Box::new(Driver::open(index)?)),
            #[cfg(feature = "cuda-emulation")]
            Device::Cpu if is_emulated(device) => |_| super::emulator::open(),
            _ => return None,
        };
        // A device's context and kernels last as long as the process.
        Some(lock(&GPUS).entry(device).or_insert_with(|| {
            let (compiled, passed, fault) = Default::default();
            Box::leak(Box::new(Self { device, open, compiled, passed, fault }))
        }))
    }

    /// A launcher for the kernels of `probe`, if they have passed it or pass it now.
    fn checked(&self, probe: Probe) -> Result<Option<Launcher<'_>>> {
        if self.fault.get().is_some() {
            return Ok(None);
        }
        self.check(probe).or_else(|fault| self.survive(fault).map(|()| None))
    }

    fn check(&self, probe: Probe) -> Result<Option<Launcher<'_>>, Fault> {
        let index = if let Device::Cuda(index) = self.device { index } else { 0 };
        let compiled = match self.compiled.get() {
            Some(compiled) => compiled,
            None => (self.open)(index).map(|machine| self.compiled.get_or_init(|| Compiled::new(machine)))?,
        };
        let launcher = Launcher::new(compiled, self.device, probe.build);
        if lock(&self.passed).contains(&probe) {
            return Ok(Some(launcher));
        }
        if compiled.machine.is_capturing()? {
            static WARNED: Once = Once::new();
            WARNED.call_once(|| {
                warn("in this CUDA graph, since its kernels cannot be checked during a capture. Run the same calls once before it.");
            });
            return Ok(None);
        }
        match probe.mismatch(&launcher, self.device) {
            Ok(None) => lock(&self.passed).insert(probe),
            Ok(Some(mismatch)) => return Err(Fault::Broken(mismatch)),
            Err(error) => {
                // Any call to the driver tells whether the context is lost.
                compiled.machine.is_capturing()?;
                let text = error.to_string();
                let of_libtorch =
                    if text.contains("out of memory") { Fault::OutOfMemory } else { Fault::Broken(text) };
                return Err(launcher.fault.into_inner().unwrap_or(of_libtorch));
            }
        };
        Ok(Some(launcher))
    }

    /// Lets the tensor backend take over after `fault`, where it can.
    fn survive(&self, fault: Fault) -> Result<()> {
        match fault {
            Fault::Lost(_) => return Err(Error::torch(fault.to_string())),
            // That says nothing of the kernels, so they are tried again next time.
            Fault::OutOfMemory => {}
            Fault::Broken(reason) => {
                self.fault.get_or_init(|| {
                    warn(&format!(
                        "on {:?}, since its CUDA kernels failed: {reason}. Please report this. GUIDED_FILTER_CUDA_KERNELS=0 skips the kernels.",
                        self.device
                    ));
                    reason
                });
            }
        }
        Ok(())
    }
}

fn warn(why: &str) {
    let warning = format!("warning: tch-guided-filter is using its slower tensor backend {why}\n");
    // A closed standard error must not stop the program.
    let _ = std::io::Write::write_all(&mut std::io::stderr(), warning.as_bytes());
}

static ENABLED: LazyLock<bool> = LazyLock::new(|| switch("GUIDED_FILTER_CUDA_KERNELS").unwrap_or(true));

/// Whether `device` is the CPU, standing in for a GPU.
pub fn is_emulated(device: Device) -> bool {
    static EMULATED: LazyLock<bool> = LazyLock::new(|| switch("GUIDED_FILTER_EMULATE_CUDA").unwrap_or(false));
    cfg!(feature = "cuda-emulation") && device == Device::Cpu && *EMULATED
}

/// The state of an environment variable that turns something on or off, if it is set.
fn switch(name: &str) -> Option<bool> {
    let value = std::env::var(name)
        .ok()
        .map(|value| value.trim().to_ascii_lowercase())
        .filter(|value| !value.is_empty())?;
    Some(!["0", "false", "no", "off"].contains(&value.as_str()))
}
