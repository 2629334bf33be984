//! Runs the kernels' own source on the CPU, compiled by the C++ compiler when first needed.

use super::arguments::Arguments;
use super::cache::{self, hash};
use super::cost::{self, Cost, Turns};
use super::driver::Driver;
use super::machine::{Kernel, Machine};
use super::record;
use super::variant::Variant;
use crate::{Device, Error, Host, Memory, Result, Threads};
use libloading::Library;
use std::cell::Cell;
use std::ffi::{CStr, c_char};
use std::process::Command;
use std::sync::OnceLock;

/// A small grid, so that blocks take several tiles, as they do past a real grid's limit.
const MOST_BLOCKS: i64 = 6;
/// The shares of a grid that threads take. Each sets up its own fibers.
const MOST_WORKERS: i64 = 2;

/// `launch` in host/fibers.h.
type Entry = unsafe extern "C" fn(&Arguments, grid: u32, first: u32, step: u32, &mut Cost) -> *const c_char;

/// `take_turns` in host/count.h.
type TakeTurns = unsafe extern "C" fn(&mut Turns, unsafe extern "C" fn(&mut Turns, *const c_char, u64));

thread_local!(static SLOW_F64: Cell<bool> = const { Cell::new(false) });

/// Runs `work` as on a GPU with slow f64.
pub fn with_slow_f64<T>(work: impl FnOnce() -> T) -> T {
    let (before, result) = (SLOW_F64.replace(true), work());
    SLOW_F64.set(before);
    result
}

/// The emulator. With `GUIDED_FILTER_EMULATE_CUDA=driver` every call goes to CUDA's driver first, which
/// must be the tests' stand-in, since the addresses are the CPU's.
pub(super) fn open() -> Result<Box<dyn Machine>> {
    Ok(Box::new(Emulator(is_asked_for("driver").then(|| Driver::open(0)).transpose()?)))
}

fn is_asked_for(manner: &str) -> bool {
    std::env::var_os("GUIDED_FILTER_EMULATE_CUDA").is_some_and(|value| value == manner)
}

/// With `GUIDED_FILTER_EMULATE_CUDA=fused` the compiler fuses multiplications into additions, as NVRTC does.
fn contraction() -> &'static [&'static str] {
    match is_asked_for("fused") {
        false => &["-ffp-contract=off"],
        true if cfg!(target_arch = "x86_64") => &["-ffp-contract=fast", "-fexpensive-optimizations", "-mfma"],
        true => &["-ffp-contract=fast", "-fexpensive-optimizations"],
    }
}

struct Emulator(Option<Driver>);

impl Machine for Emulator {
    fn compile(&self, host: &dyn Host, variant: Variant) -> Result<Box<dyn Kernel>> {
        let driven = self.0.map(|driver| driver.compile(host, variant)).transpose()?;
        Ok(Box::new(Emulated {
            variant,
            driven,
            plain: build(variant, "").map_err(Error::Failed)?,
            counting: OnceLock::new(),
        }))
    }

    fn allocate(&self, host: &dyn Host, bytes: usize) -> Result<Box<dyn Memory>> {
        self.0.map_or_else(|| Threads(1).allocate(Device::Cpu, bytes), |driver| driver.allocate(host, bytes))
    }

    unsafe fn copy(&self, host: &dyn Host, from: *const u8, to: *mut u8, bytes: usize) -> Result<()> {
        // SAFETY: the caller's promise, and all of this machine's memory is the CPU's.
        unsafe {
            match self.0 {
                Some(driver) => return driver.copy(host, from, to, bytes),
                None => to.copy_from_nonoverlapping(from, bytes),
            }
        }
        Ok(())
    }

    fn is_capturing(&self, host: &dyn Host) -> Result<bool> {
        self.0.map_or(Ok(false), |driver| driver.is_capturing(host))
    }

    fn has_slow_f64(&self) -> bool {
        self.0.map_or(SLOW_F64.get(), |driver| driver.has_slow_f64())
    }
}

struct Emulated {
    variant: Variant,
    driven: Option<Box<dyn Kernel>>,
    plain: Built,
    counting: OnceLock<Result<Built, String>>,
}

#[derive(Clone, Copy)]
struct Built(Entry, Option<TakeTurns>);

unsafe extern "C" fn note_turns(turns: &mut Turns, place: *const c_char, count: u64) {
    // SAFETY: the place is a C string that outlives the call.
    *turns.entry(unsafe { CStr::from_ptr(place) }.to_string_lossy().into_owned()).or_default() += count;
}

impl Kernel for Emulated {
    unsafe fn launch(&self, host: &dyn Host, arguments: &Arguments) -> Result<()> {
        // SAFETY: this machine's device is the CPU, and the stand-in for the driver runs nothing.
        unsafe {
            self.driven.iter().try_for_each(|kernel| kernel.launch(host, arguments))?;
            record::note(self.variant, arguments);
        }
        let (Built(entry, take_turns), grid) = if cost::is_counting() {
            (
                self.counting
                    .get_or_init(|| build(self.variant, include_str!("host/count.h")))
                    .clone()
                    .map_err(Error::Failed)?,
                arguments.tiling.tiles,
            )
        } else {
            (self.plain, arguments.tiling.tiles.min(MOST_BLOCKS))
        };
        let workers = grid.min(MOST_WORKERS) as usize;
        let run = |worker: usize| {
            let (mut cost, mut turns) = (Cost::default(), Turns::new());
            // SAFETY: the caller answers for the views, and blocks write to disjoint parts of them.
            // A fault is a static C string.
            unsafe {
                let fault = entry(arguments, grid as u32, worker as u32, workers as u32, &mut cost);
                take_turns.inspect(|take| take(&mut turns, note_turns));
                if fault.is_null() {
                    Ok((cost, turns))
                } else {
                    Err(Error::Failed(CStr::from_ptr(fault).to_string_lossy().into()))
                }
            }
        };
        cost::add_launch(self.variant, host.map(workers, workers, &run)?);
        Ok(())
    }
}

/// Compiles and loads `variant`. The library is kept in the cache, under a hash of all that
/// went into it.
fn build(variant: Variant, prelude: &str) -> Result<Built, String> {
    let attempt = || -> Result<Built, Box<dyn std::error::Error>> {
        let source =
            [prelude, include_str!("host/device.h"), &variant.source(), include_str!("host/fibers.h")]
                .concat();
        let compiler =
            std::env::var("CXX").ok().filter(|name| !name.trim().is_empty()).unwrap_or("c++".into());
        let folder = cache::folder().ok_or("there is no folder for the emulated kernels")?.join("emulated");
        std::fs::create_dir_all(&folder)?;
        let file = folder.join(format!("{:016x}.so", hash((&source, &compiler, contraction()))));
        if !file.exists() {
            let work = tempfile::tempdir_in(&folder)?;
            let (text, library) = (work.path().join("kernel.cpp"), work.path().join("kernel.so"));
            std::fs::write(&text, source)?;
            let mut words = compiler.split_whitespace();
            // Fortified `longjmp` refuses to change stacks.
            let flags =
                ["-std=c++17", "-O1", "-w", "-shared", "-fPIC", "-fno-strict-aliasing", "-U_FORTIFY_SOURCE"];
            let output = Command::new(words.next().unwrap_or_default())
                .args(words)
                .args(flags)
                .args(contraction())
                .arg("-o")
                .args([&library, &text])
                .output();
            let output = output.map_err(|error| format!("cannot run {compiler}: {error}"))?;
            if !output.status.success() {
                let log = String::from_utf8_lossy(&output.stderr);
                return Err(format!(
                    "{compiler} failed: {}",
                    log.lines().find(|line| line.contains("error")).unwrap_or_default()
                )
                .into());
            }
            std::fs::rename(library, &file)?;
        }
        // SAFETY: the library is built from the source above, whose functions have these types. It stays loaded.
        unsafe {
            let library = Box::leak(Box::new(Library::new(file)?));
            Ok(Built(*library.get(b"launch")?, library.get(b"take_turns").ok().map(|take| *take)))
        }
    };
    attempt().map_err(|error| error.to_string())
}
