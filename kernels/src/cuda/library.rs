//! NVIDIA's two libraries, loaded when they are first needed. The signatures are those of cuda.h and nvrtc.h.
//!
//! They must be the ones that the host uses. The `cudarc` crate cannot be told which to load, and
//! prefers the unversioned names, which belong to a system toolkit of any version, or to its stubs.

use crate::Host;
use libloading::Library;
use std::ffi::{c_char, c_int, c_uint, c_void};
use std::path::{Path, PathBuf};
use std::sync::{LazyLock, OnceLock};

/// A context, module, function, stream or program.
pub type Handle = *mut c_void;

/// A table of C functions that each return a status.
macro_rules! functions {
    ($table:ident { $($name:ident($($argument:ty),*);)* }) => {
        #[allow(non_snake_case)]
        pub struct $table {
            $(pub $name: unsafe extern "C" fn($($argument),*) -> c_int,)*
        }

        impl $table {
            fn load(file: &Path) -> Result<Self, String> {
                // SAFETY: this is NVIDIA's library, and it stays loaded. It has
                // these functions with these types.
                let attempt = || unsafe {
                    let library = Box::leak(Box::new(Library::new(file)?));
                    Ok(Self { $($name: *library.get(stringify!($name))?,)* })
                };
                attempt().map_err(|error: libloading::Error| {
                    let cause = std::error::Error::source(&error).map_or(error.to_string(), ToString::to_string);
                    format!("{} cannot be used: {cause}", file.display())
                })
            }
        }
    };
}

functions!(Cu {
    cuInit(c_uint);
    cuDriverGetVersion(&mut c_int);
    cuGetErrorName(c_int, &mut *const c_char);
    cuDeviceGetCount(&mut c_int);
    cuDeviceGet(&mut c_int, c_int);
    cuDeviceGetName(*mut c_char, c_int, c_int);
    cuDeviceGetAttribute(&mut c_int, c_int, c_int);
    cuDevicePrimaryCtxRetain(&mut Handle, c_int);
    cuCtxPushCurrent_v2(Handle);
    cuCtxPopCurrent_v2(&mut Handle);
    cuModuleLoadData(&mut Handle, *const u8);
    cuModuleGetFunction(&mut Handle, Handle, *const c_char);
    cuStreamIsCapturing(Handle, &mut c_int);
    cuLaunchKernel(Handle, c_uint, c_uint, c_uint, c_uint, c_uint, c_uint, c_uint, Handle, *mut *mut c_void, *mut *mut c_void);
});

functions!(Nvrtc {
    nvrtcVersion(&mut c_int, &mut c_int);
    nvrtcGetNumSupportedArchs(&mut c_int);
    nvrtcGetSupportedArchs(*mut c_int);
    nvrtcCreateProgram(&mut Handle, *const c_char, *const c_char, c_int, *const *const c_char, *const *const c_char);
    nvrtcDestroyProgram(&mut Handle);
    nvrtcCompileProgram(Handle, c_int, *const *const c_char);
    nvrtcGetProgramLogSize(Handle, &mut usize);
    nvrtcGetProgramLog(Handle, *mut u8);
    nvrtcGetPTXSize(Handle, &mut usize);
    nvrtcGetPTX(Handle, *mut u8);
    nvrtcGetCUBINSize(Handle, &mut usize);
    nvrtcGetCUBIN(Handle, *mut u8);
});

pub static DRIVER: LazyLock<Result<Cu, String>> =
    LazyLock::new(|| Cu::load(Path::new(if cfg!(windows) { "nvcuda.dll" } else { "libcuda.so.1" })));

impl Nvrtc {
    /// That of the first host to ask.
    pub fn of(host: &dyn Host) -> Result<&'static Self, String> {
        static NVRTC: OnceLock<Result<Nvrtc, String>> = OnceLock::new();
        NVRTC.get_or_init(|| find(host.toolkit())).as_ref().map_err(String::clone)
    }
}

/// From one of `folders`, or else by its versioned name.
fn find((major, folders): (i64, Vec<PathBuf>)) -> Result<Nvrtc, String> {
    let files = folders.iter().flat_map(std::fs::read_dir).flatten();
    let files = files.flatten().filter(|file| is_nvrtc(&file.file_name().to_string_lossy(), major));
    let (builtins, own): (Vec<_>, Vec<_>) =
        files.partition(|file| file.file_name().to_string_lossy().contains("builtins"));
    // NVRTC opens its built-ins by name, which finds them once they are loaded.
    // SAFETY: this is NVIDIA's library, and it stays loaded.
    std::mem::forget(builtins.first().map(|file| unsafe { Library::new(file.path()) }));
    let name = if cfg!(windows) { format!("nvrtc64_{major}0_0.dll") } else { format!("libnvrtc.so.{major}") };
    Nvrtc::load(&own.first().map_or(PathBuf::from(name), |file| file.path()))
}

/// Whether a file is NVRTC or its built-ins, by the names that they have on Linux and on Windows.
fn is_nvrtc(name: &str, major: i64) -> bool {
    let on_linux = name.starts_with("libnvrtc") && name.contains(&format!(".so.{major}"));
    let on_windows =
        name.starts_with("nvrtc") && name.contains(&format!("64_{major}")) && name.ends_with(".dll");
    (on_linux || on_windows) && !name.contains(".alt.")
}

#[test]
fn nvrtc_is_known_by_its_names() {
    let own =
        ["libnvrtc.so.13", "libnvrtc-builtins.so.13.2", "nvrtc64_130_0.dll", "nvrtc-builtins64_132.dll"];
    let others = [
        "libnvrtc.so",
        "libnvrtc.alt.so.13",
        "nvrtc64_120_0.dll",
        "nvrtc64_130_0.alt.dll",
        "caffe2_nvrtc.dll",
    ];
    assert!(own.iter().all(|name| is_nvrtc(name, 13)) && !others.iter().any(|name| is_nvrtc(name, 13)));
}
