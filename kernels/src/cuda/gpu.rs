//! What is known of each device: its kernels, which of them have been checked, and whether one failed.

use super::driver::Driver;
use super::launcher::{Build, Compiled, Launcher, lock};
use super::machine::Machine;
use super::probe::{Primitive, Probe};
use super::variant::{Pass, THREADS};
use crate::{Border, Device, Error, Host, Kind, Result};
use std::collections::{HashMap, HashSet};
use std::sync::{LazyLock, Mutex, Once, OnceLock};

/// Whether calls on `device` go to the kernels. The first time, this compiles and checks one.
pub fn is_usable(host: &dyn Host, device: Device) -> bool {
    let build = Build { features: 1, double: true, weighted: false, passes: [Pass::Narrow(THREADS); 2] };
    let probe = Probe {
        primitive: Primitive::Box,
        needed: None,
        build,
        border: Border::Shrink,
        kinds: [Kind::Float; 2],
    };
    // A lost context is reported by the call itself.
    Gpu::of(device).is_some_and(|gpu| !matches!(gpu.survive(gpu.check(host, probe)), Err(Error::Declined)))
}

pub fn has_slow_f64(device: Device) -> bool {
    Gpu::of(device).and_then(|gpu| gpu.compiled.get()).is_some_and(|compiled| compiled.machine.has_slow_f64())
}

/// Whether this thread's work on `device` is being captured into a graph, so that nothing may be copied to it.
pub fn is_capturing(host: &dyn Host, device: Device) -> bool {
    let Some(gpu) = Gpu::of(device) else { return false };
    gpu.compiled().and_then(|compiled| compiled.machine.is_capturing(host)).unwrap_or(false)
}

/// Whether `GUIDED_FILTER_CUDA_KERNELS` leaves the kernels on.
pub fn is_enabled() -> bool {
    static ENABLED: LazyLock<bool> = LazyLock::new(|| switch("GUIDED_FILTER_CUDA_KERNELS").unwrap_or(true));
    *ENABLED
}

/// Why the kernels were given up on `device`, if they were.
pub fn fault(device: Device) -> Option<&'static str> {
    Some(Gpu::of(device)?.fault.get()?)
}

/// Runs `work` if the kernels pass `probe`. Otherwise, or if they fail, the call is declined.
pub fn guarded(
    host: &dyn Host,
    device: Device,
    probe: Probe,
    work: &dyn Fn(Launcher) -> Result<()>,
) -> Result<()> {
    let gpu = Gpu::of(device).ok_or(Error::Declined)?;
    gpu.survive(gpu.check(host, probe).and_then(work))
}

type Open = fn(usize) -> Result<Box<dyn Machine>>;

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
            _ if !is_enabled() => return None,
            Device::Cuda(_) => |index| Ok(Box::new(Driver::open(index)?)),
            #[cfg(feature = "cuda-emulation")]
            Device::Cpu if runs_on(device) => |_| super::emulator::open(),
            _ => return None,
        };
        // A device's context and kernels last as long as the process.
        Some(lock(&GPUS).entry(device).or_insert_with(|| {
            let (compiled, passed, fault) = Default::default();
            Box::leak(Box::new(Self { device, open, compiled, passed, fault }))
        }))
    }

    fn compiled(&self) -> Result<&Compiled> {
        let index = if let Device::Cuda(index) = self.device { index } else { 0 };
        match self.compiled.get() {
            Some(compiled) => Ok(compiled),
            None => (self.open)(index).map(|machine| self.compiled.get_or_init(|| Compiled::new(machine))),
        }
    }

    /// A launcher for the kernels of `probe`, if they have passed it or pass it now.
    fn check<'a>(&'a self, host: &'a dyn Host, probe: Probe) -> Result<Launcher<'a>> {
        if self.fault.get().is_some() {
            return Err(Error::Declined);
        }
        let compiled = self.compiled()?;
        let launcher = Launcher { compiled, host, device: self.device, build: probe.build, rehearses: false };
        if lock(&self.passed).contains(&probe) {
            return Ok(launcher);
        }
        if compiled.machine.is_capturing(host)? {
            static WARNED: Once = Once::new();
            WARNED.call_once(|| {
                warn("in this CUDA graph, since its kernels cannot be checked during a capture. Run the same calls once before it.");
            });
            return Err(Error::Declined);
        }
        if let Err(error) = probe.compare(&launcher) {
            // Any call to the driver tells whether the context is lost.
            compiled.machine.is_capturing(host)?;
            // A lack of memory says nothing of the kernels, so they are tried again next time.
            return Err(if matches!(error, Error::Failed(_) | Error::Lost(_)) {
                error
            } else {
                Error::Declined
            });
        }
        lock(&self.passed).insert(probe);
        Ok(launcher)
    }

    /// Gives up the kernels if one has failed, and lets the caller take over.
    fn survive<T>(&self, outcome: Result<T>) -> Result<T> {
        let Err(Error::Failed(reason)) = outcome else { return outcome };
        self.fault.get_or_init(|| {
            warn(&format!(
                "on {:?}, since its CUDA kernels failed: {reason}. Please report this. GUIDED_FILTER_CUDA_KERNELS=0 skips the kernels.",
                self.device
            ));
            reason
        });
        Err(Error::Declined)
    }
}

fn warn(why: &str) {
    let warning = format!("warning: tch-guided-filter is using its slower tensor backend {why}\n");
    // A closed standard error must not stop the program.
    let _ = std::io::Write::write_all(&mut std::io::stderr(), warning.as_bytes());
}

/// Whether `device` is a GPU, or the CPU standing in for one.
pub fn runs_on(device: Device) -> bool {
    static EMULATED: LazyLock<bool> = LazyLock::new(|| switch("GUIDED_FILTER_EMULATE_CUDA").unwrap_or(false));
    device != Device::Cpu || (cfg!(feature = "cuda-emulation") && *EMULATED)
}

/// The state of an environment variable that turns something on or off, if it is set.
fn switch(name: &str) -> Option<bool> {
    let value = std::env::var(name)
        .ok()
        .map(|value| value.trim().to_ascii_lowercase())
        .filter(|value| !value.is_empty())?;
    Some(!["0", "false", "no", "off"].contains(&value.as_str()))
}
