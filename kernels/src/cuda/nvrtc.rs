//! Compiles a kernel with NVRTC, which needs no GPU and no toolkit.

use super::cache;
use super::library::{Handle, Nvrtc};
use super::variant::Variant;
use crate::{Error, Host};
use std::ffi::{CString, c_int};
use std::path::PathBuf;
use std::ptr::{null, null_mut};

/// The compiler recurses deeply, and Rust's threads start with less than a program's first one.
const STACK_BYTES: usize = 32 << 20;

/// What NVRTC makes of a kernel.
pub struct Image {
    /// A cubin, or PTX that ends in a NUL.
    pub code: Vec<u8>,
    /// Warnings, and the assembler's report of registers, spills and shared memory.
    pub log: String,
}

/// Compiles `variant` for a compute capability, such as 86 for 8.6, unless an earlier run has.
///
/// # Errors
/// If NVRTC is missing, or rejects the source or the capability.
pub fn compile(host: &dyn Host, variant: Variant, capability: i32) -> Result<Image, String> {
    let nvrtc = Nvrtc::of(host)?;
    // A GPU that is newer than NVRTC gets PTX, which its driver compiles further.
    let nearest = nvrtc.capabilities()?.into_iter().filter(|&known| known <= capability).max();
    let nearest = nearest.ok_or_else(|| format!("NVRTC does not compile for sm_{capability}"))?;
    let target =
        format!("--gpu-architecture={}_{nearest}", if nearest == capability { "sm" } else { "compute" });
    let options = [
        &target,
        "--std=c++17",
        // Up to 13.0, a generic lambda is otherwise taken for a function of the host.
        "--device-as-default-execution-space",
        "--ptxas-options=-v",
        // Line numbers change no instruction. They are what profilers and our own count go by.
        "--generate-line-info",
    ];
    let source = variant.source();
    let build = || on_own_thread(|| nvrtc.build(&source, &options, nearest == capability));
    let [code, log] = cache::kept((&source, options, nvrtc.version()?), build)?;
    Ok(Image { code, log: text(&log) })
}

/// Compiles the kernels of the usual calls into the cache, for an architecture such as `sm_90`. It needs no GPU.
/// Returns how many they are, and the folder that holds them.
///
/// # Errors
/// If the name is no architecture's, NVRTC is missing, a kernel does not compile, or the cache cannot be written.
pub fn compile_usual(host: &dyn Host, architecture: &str) -> crate::Result<(usize, PathBuf)> {
    let name = architecture.trim().to_ascii_lowercase();
    let digits = name.trim_start_matches("sm").trim_start_matches('_').replace('.', "");
    let Some(capability) = digits.parse().ok().filter(|number| (10..1000).contains(number)) else {
        return Err(Error::argument("the architecture", architecture, "a name such as sm_86 or sm_90"));
    };
    let folder = cache::writable().map_err(Error::Failed)?;
    let variants = Variant::usual(capability);
    host.for_each(variants.len(), host.threads(), &|index| {
        compile(host, variants[index], capability).map(drop).map_err(Error::Failed)
    })?;
    Ok((variants.len(), folder))
}

/// Before 12.6.2, NVRTC resets the locale of the thread that calls it, and with that Python's encoding.
fn on_own_thread<T: Send>(work: impl FnOnce() -> Result<T, String> + Send) -> Result<T, String> {
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().stack_size(STACK_BYTES).spawn_scoped(scope, work);
        thread.map_err(|error| error.to_string())?.join().map_err(|_| "NVRTC's thread panicked")?
    })
}

fn text(log: &[u8]) -> String {
    String::from_utf8_lossy(log).replace('\0', "")
}

fn check(status: c_int) -> Result<(), String> {
    if status == 0 { Ok(()) } else { Err(format!("NVRTC failed with error {status}")) }
}

impl Nvrtc {
    fn version(&self) -> Result<[c_int; 2], String> {
        let (mut major, mut minor) = (0, 0);
        // SAFETY: it writes two integers.
        check(unsafe { (self.nvrtcVersion)(&mut major, &mut minor) }).map(|()| [major, minor])
    }

    fn capabilities(&self) -> Result<Vec<i32>, String> {
        let mut count = 0;
        // SAFETY: the list has the length that NVRTC has just given.
        unsafe {
            check((self.nvrtcGetNumSupportedArchs)(&mut count))?;
            let mut capabilities = vec![0; count as usize];
            check((self.nvrtcGetSupportedArchs)(capabilities.as_mut_ptr())).map(|()| capabilities)
        }
    }

    /// The cubin or the PTX, and the log.
    fn build(&self, source: &str, options: &[&str], cubin: bool) -> Result<[Vec<u8>; 2], String> {
        let c_string = |text: &str| CString::new(text).map_err(|error| error.to_string());
        let (source, options) =
            (c_string(source)?, options.iter().copied().map(c_string).collect::<Result<Vec<_>, _>>()?);
        let (options, mut program): (Vec<_>, _) =
            (options.iter().map(|option| option.as_ptr()).collect(), null_mut());
        // SAFETY: the strings outlive the program, which is destroyed once, after its last use. Each
        // buffer has the size that NVRTC has just given.
        unsafe {
            check((self.nvrtcCreateProgram)(&mut program, source.as_ptr(), null(), 0, null(), null()))?;
            let read = |size: unsafe extern "C" fn(Handle, &mut usize) -> c_int,
                        fill: unsafe extern "C" fn(Handle, *mut u8) -> c_int| {
                let mut len = 0;
                check(size(program, &mut len))?;
                let mut bytes = vec![0; len];
                check(fill(program, bytes.as_mut_ptr())).map(|()| bytes)
            };
            let compiled =
                check((self.nvrtcCompileProgram)(program, options.len() as c_int, options.as_ptr()));
            let outcome = read(self.nvrtcGetProgramLogSize, self.nvrtcGetProgramLog).and_then(|log| {
                let words = || text(&log).split_whitespace().collect::<Vec<_>>().join(" ");
                compiled.map_err(|error| format!("{error}: {}", words()))?;
                let code = if cubin {
                    read(self.nvrtcGetCUBINSize, self.nvrtcGetCUBIN)
                } else {
                    read(self.nvrtcGetPTXSize, self.nvrtcGetPTX)
                };
                Ok([code?, log])
            });
            (self.nvrtcDestroyProgram)(&mut program);
            outcome
        }
    }
}
