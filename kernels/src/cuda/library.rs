//! NVIDIA's two libraries, loaded when they are first needed. The signatures are those of cuda.h and nvrtc.h.
//!
//! They must be the ones that the host uses. The `cudarc` crate cannot be told which to load, and
//! prefers the unversioned names, which belong to a system toolkit of any version, or to its stubs.

use crate::Host;
use libloading::Library;
use std::borrow::Cow;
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
    cuMemAlloc_v2(&mut *mut u8, usize);
    cuMemFree_v2(*mut u8);
    cuMemcpyAsync(*mut u8, *const u8, usize, Handle);
    cuStreamSynchronize(Handle);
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
    /// The one that `GUIDED_FILTER_NVRTC` names, or else that of the first host to ask.
    pub fn of(host: &dyn Host) -> Result<&'static Self, String> {
        static NVRTC: OnceLock<Result<Nvrtc, String>> = OnceLock::new();
        let load = || {
            let named = std::env::var_os("GUIDED_FILTER_NVRTC").filter(|file| !file.is_empty());
            let file = named.map_or_else(|| find(host.toolkit()), PathBuf::from);
            // NVRTC opens its built-ins by name, which finds them once they are loaded.
            for builtins in libraries(file.parent()).filter(|file| is_builtins(file)) {
                // SAFETY: this is NVIDIA's library, and it stays loaded.
                std::mem::forget(unsafe { Library::new(builtins) });
            }
            Self::load(&file)
                .map_err(|error| format!("{error}; set GUIDED_FILTER_NVRTC to the file of NVRTC's library"))
        };
        NVRTC.get_or_init(load).as_ref().map_err(String::clone)
    }
}

/// The NVRTC of this major version in one of `folders`, or else the name by which the system finds it.
fn find((major, folders): (i64, Vec<PathBuf>)) -> PathBuf {
    let is_wanted = |file: &PathBuf| !is_builtins(file) && has_version(file, major);
    libraries(folders).find(is_wanted).unwrap_or_else(|| system_name(major, cfg!(windows)).into())
}

/// Every release from 11.2 to 11.8 has the name of 11.2.
fn system_name(major: i64, on_windows: bool) -> String {
    match (major, on_windows) {
        (11, false) => "libnvrtc.so.11.2".into(),
        (11, true) => "nvrtc64_112_0.dll".into(),
        (_, false) => format!("libnvrtc.so.{major}"),
        (_, true) => format!("nvrtc64_{major}0_0.dll"),
    }
}

/// The files of NVRTC and of its built-ins in `folders`.
fn libraries(folders: impl IntoIterator<Item = impl AsRef<Path>>) -> impl Iterator<Item = PathBuf> {
    let files = folders.into_iter().flat_map(std::fs::read_dir).flatten().flatten();
    files.map(|file| file.path()).filter(|file| is_nvrtc(file))
}

fn name(file: &Path) -> Cow<'_, str> {
    file.file_name().unwrap_or_default().to_string_lossy()
}

fn is_nvrtc(file: &Path) -> bool {
    let name = name(file);
    let on_linux = name.starts_with("libnvrtc") && name.contains(".so.");
    let on_windows = name.starts_with("nvrtc") && name.ends_with(".dll");
    (on_linux || on_windows) && !name.contains(".alt.")
}

fn is_builtins(file: &Path) -> bool {
    name(file).contains("builtins")
}

fn has_version(file: &Path, major: i64) -> bool {
    name(file).contains(&format!(".so.{major}")) || name(file).contains(&format!("64_{major}"))
}

#[test]
fn nvrtc_is_known_by_its_names() {
    let is_of = |name: &str, major| is_nvrtc(name.as_ref()) && has_version(name.as_ref(), major);
    let own = [
        (11, ["libnvrtc.so.11.2", "nvrtc64_112_0.dll"]),
        (12, ["libnvrtc.so.12", "nvrtc64_120_0.dll"]),
        (13, ["libnvrtc.so.13", "nvrtc64_130_0.dll"]),
    ];
    for (major, names) in own {
        assert_eq!([false, true].map(|on_windows| system_name(major, on_windows)), names);
        assert!(names.iter().all(|name| is_of(name, major) && !is_of(name, major + 1)));
    }
    let others = ["libnvrtc.so", "libnvrtc.alt.so.13", "nvrtc64_130_0.alt.dll", "caffe2_nvrtc.dll"];
    assert!(!others.iter().any(|name| is_of(name, 13)));
}
