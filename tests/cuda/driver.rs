//! The calls to CUDA's driver, against the stand-in in driver.cpp. The emulator then runs each launch.
//!
//! What is known of a device lasts as long as the process, so each test starts itself again in a new one.

use crate::common::*;
use libloading::Library;
use std::ffi::{CStr, c_char};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;
use tch::{Kind, Tensor};
use tch_guided_filter::diagnostics::cuda::{ARGUMENT_BYTES, Pass, Variant, compile, launches, record};
use tch_guided_filter::*;

const OUT_OF_MEMORY: i32 = 2;

/// Holds the stand-in, and decoys under the unversioned names, which end the process if they are loaded.
static FOLDER: LazyLock<PathBuf> = LazyLock::new(|| {
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join("stand-in");
    std::fs::create_dir_all(&folder).unwrap();
    let build = |source: &Path, name: &str| {
        let libtorch = PathBuf::from(std::env::var_os("LIBTORCH").unwrap());
        let mut command = Command::new("c++");
        command.args([
            "-std=c++20",
            "-shared",
            "-fPIC",
            "-DNDEBUG",
            &format!("-DARGUMENT_BYTES={ARGUMENT_BYTES}"),
        ]);
        command.arg("-I").arg(libtorch.join("include")).arg(source).arg(libtorch.join("lib/libc10.so"));
        assert!(command.arg("-o").arg(folder.join(name)).status().unwrap().success());
    };
    build(&Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/cuda/driver.cpp"), "libcuda.so.1");
    let decoy = folder.join("decoy.cpp");
    std::fs::write(&decoy, "static int loaded = (__builtin_trap(), 0);").unwrap();
    ["libcuda.so", "libnvrtc.so"].into_iter().for_each(|name| build(&decoy, name));
    folder
});

/// Runs `body` in a process of its own, with the stand-in. It must give one warning for each of `warnings`.
fn driven(warnings: &[&str], body: impl FnOnce(&StandIn)) {
    driven_with(&[], warnings, body);
}

fn driven_with(variables: &[(&str, &Path)], warnings: &[&str], body: impl FnOnce(&StandIn)) {
    if std::env::var("GUIDED_FILTER_EMULATE_CUDA").is_ok_and(|value| value == "driver") {
        // SAFETY: this is the stand-in, which is first on the loader's path.
        let stand_in = StandIn(unsafe { Library::new("libcuda.so.1") }.unwrap());
        body(&stand_in);
        assert!(!stand_in.ask("has_context") && !stand_in.ask("has_memory"));
        return std::mem::forget(stand_in);
    }
    let path = format!("{}:{}", FOLDER.display(), std::env::var("LD_LIBRARY_PATH").unwrap());
    let mut command = Command::new("timeout");
    command.arg("300").arg(std::env::current_exe().unwrap());
    command.args([std::thread::current().name().unwrap(), "--exact", "--nocapture"]);
    command.env("LD_LIBRARY_PATH", path).env("GUIDED_FILTER_EMULATE_CUDA", "driver");
    let output = command.envs(variables.iter().copied()).output().unwrap();
    let [report, errors] = [output.stdout, output.stderr].map(|text| String::from_utf8(text).unwrap());
    assert!(output.status.success() && report.contains("1 passed"), "{report}{errors}");
    assert_eq!(errors.matches("warning:").count(), warnings.len(), "{errors}");
    assert!(warnings.iter().all(|warning| errors.contains(warning)), "{errors}");
}

#[repr(C)]
struct Seen {
    blocks: u64,
    threads: u64,
    stream: u64,
    arguments: [u8; 2048],
}

struct StandIn(Library);

// SAFETY, for each call: driver.cpp has the function, with that type.
impl StandIn {
    fn set<T>(&self, name: &str, value: T) {
        unsafe { self.0.get::<extern "C" fn(T)>(name).unwrap()(value) }
    }

    fn ask(&self, name: &str) -> bool {
        unsafe { self.0.get::<extern "C" fn() -> bool>(name).unwrap()() }
    }

    fn fail_once(&self, function: &CStr, error: i32) {
        unsafe {
            self.0.get::<extern "C" fn(*const c_char, i32)>("fail_once").unwrap()(function.as_ptr(), error)
        }
    }

    /// The launches since it was last asked.
    fn launches(&self) -> Vec<Seen> {
        let take = unsafe { self.0.get::<extern "C" fn(&mut Seen) -> bool>("take_launch").unwrap() };
        let next = || {
            let mut seen = Seen { blocks: 0, threads: 0, stream: 0, arguments: [0; 2048] };
            take(&mut seen).then_some(seen)
        };
        std::iter::from_fn(next).collect()
    }

    /// Filters, requires the right result, and returns how many kernels were launched.
    fn filter(&self) -> usize {
        self.launches();
        assert_close(&smooth(Backend::Auto).unwrap(), &smooth(Backend::Tensor).unwrap(), 1e-7);
        self.launches().len()
    }
}

fn smooth(backend: Backend) -> Result<Tensor> {
    let image = noise([2, 1, 70, 300], 1).to_kind(Kind::Float);
    GuidedFilter::new(8, 1e-2)?.with_backend(backend).forward(&image, &image)
}

#[test]
fn each_launch_has_the_context_the_threads_stream_its_grid_and_its_arguments() {
    driven(&[], |driver| {
        assert!(Runtime::detect().to_string().contains("GPUs:"));
        driver.filter();
        let on_stream = |stream: u64| {
            driver.set("set_stream", stream);
            let mut counted = Vec::new();
            let recorded = record(|| counted = launches(|| drop(smooth(Backend::Auto).unwrap())).1);
            let seen = driver.launches();
            assert_eq!([seen.len(), recorded.len()], [2; 2]);
            for ((seen, recorded), counted) in seen.iter().zip(recorded).zip(counted) {
                // Two planes have three bands of 32 rows, and three strips of 112 columns.
                assert_eq!([seen.blocks, seen.threads, seen.stream, counted.warps], [18, 32, stream, 18]);
                assert_eq!(seen.arguments[..ARGUMENT_BYTES], recorded.bytes[..ARGUMENT_BYTES]);
                // The stand-in says that its f64 is slow.
                assert!(matches!(recorded.variant.pass, Pass::Packed(packing) if packing.paired));
            }
        };
        on_stream(0x700);
        std::thread::scope(|scope| drop(scope.spawn(|| on_stream(0x900))));
    });
}

#[test]
fn running_out_of_memory_costs_one_call_its_kernels() {
    driven(&[], |driver| {
        for function in [
            c"cuDevicePrimaryCtxRetain",
            c"cuMemAlloc_v2",
            c"cuModuleLoadData",
            c"cuModuleGetFunction",
            c"cuLaunchKernel",
        ] {
            driver.fail_once(function, OUT_OF_MEMORY);
            assert_eq!(driver.filter(), 0, "{function:?}");
        }
        driver.filter();
        assert_eq!(driver.filter(), 2);
        driver.fail_once(c"cuLaunchKernel", OUT_OF_MEMORY);
        assert_eq!([driver.filter(), driver.filter()], [0, 2]);
    });
}

#[test]
fn the_device_check_fails_if_a_call_has_gone_without_its_kernels() {
    driven(&[], |driver| {
        driver.filter();
        driver.fail_once(c"cuMemAlloc_v2", OUT_OF_MEMORY);
        let check = DeviceCheck::run(tch::Device::Cpu).unwrap();
        let report = check.to_string();
        assert!(!check.passed() && report.contains("did not take every call"), "{report}");
        assert_eq!([" Hybrid ", " Cuda "].map(|route| report.matches(route).count()), [1, 10]);
    });
}

#[test]
fn a_kernel_that_does_not_load_is_given_up() {
    driven(&["CUDA_ERROR_INVALID_IMAGE"], |driver| {
        driver.fail_once(c"cuModuleLoadData", 200);
        assert_eq!([driver.filter(), driver.filter()], [0, 0]);
    });
}

#[test]
fn a_kernel_that_does_not_launch_is_given_up() {
    driven(&["CUDA error 701"], |driver| {
        driver.filter();
        driver.fail_once(c"cuLaunchKernel", 701);
        assert_eq!([driver.filter(), driver.filter()], [0, 0]);
    });
}

#[test]
fn a_lost_context_is_an_error_and_not_a_fallback() {
    driven(&[], |driver| {
        driver.filter();
        driver.fail_once(c"cuLaunchKernel", 700);
        let unchecked = || {
            BoxFilter::new(1).with_precision(Precision::Single).sum(&noise([1; 4], 1).to_kind(Kind::Float))
        };
        for outcome in [smooth(Backend::Auto), smooth(Backend::Auto), unchecked()] {
            let message = outcome.unwrap_err().to_string();
            assert!(
                message.contains("CUDA_ERROR_ILLEGAL_ADDRESS") && message.contains("restart"),
                "{message}"
            );
        }
    });
}

#[test]
fn a_capture_takes_only_kernels_that_have_been_checked() {
    driven(&["Run the same calls once before"], |driver| {
        driver.fail_once(c"cuStreamIsCapturing", 906);
        assert_eq!(driver.filter(), 0);
        driver.set("set_capture_status", 1);
        assert_eq!(driver.filter(), 0);
        driver.set("set_capture_status", 0);
        assert!(driver.filter() > 2);
        driver.set("set_capture_status", 1);
        let [image, coarse] = [[1, 3, 16, 16], [1, 2, 4, 4]].map(|size| noise(size, 1).to_kind(Kind::Float));
        let captured = guided_upsample(&image, &coarse).unwrap();
        driver.set("set_capture_status", 0);
        assert_close(&captured, &guided_upsample(&image, &coarse).unwrap(), 1e-5);
        driver.set("set_capture_status", 1);
        assert_eq!(driver.filter(), 2);
    });
}

#[test]
fn compiling_holds_up_no_other_kernel() {
    driven(&[], |driver| {
        driver.filter();
        driver.set("hold_loading", true);
        std::thread::scope(|scope| {
            scope.spawn(|| BoxFilter::new(40).sum(&noise([1, 1, 9, 90], 1)).unwrap());
            while !driver.ask("is_holding") {
                std::thread::yield_now();
            }
            assert_eq!(driver.filter(), 2);
            driver.set("hold_loading", false);
        });
    });
}

#[test]
fn cubins_are_kept_on_disk_and_a_damaged_one_is_made_again() {
    let cache = tempfile::tempdir().unwrap();
    driven_with(&[("GUIDED_FILTER_CACHE", cache.path())], &[], |_| {
        let folder = PathBuf::from(std::env::var_os("GUIDED_FILTER_CACHE").unwrap()).join("kernels");
        let files = || -> Vec<_> { folder.read_dir().unwrap().map(|file| file.unwrap().path()).collect() };
        let (variant, written) =
            (Variant::all()[0], |file: &Path| file.metadata().unwrap().modified().unwrap());
        let code = compile(variant, 86).unwrap().code;
        let [file] = &files()[..] else { panic!("{:?}", files()) };
        let (first, whole) = (written(file), std::fs::read(file).unwrap());
        assert!(compile(variant, 86).unwrap().code == code && written(file) == first);

        let mut changed = whole.clone();
        changed[whole.len() / 2] ^= 1;
        for damaged in [&changed[..], &whole[..whole.len() / 2], &[]] {
            std::fs::write(file, damaged).unwrap();
            assert!(compile(variant, 86).unwrap().code == code && std::fs::read(file).unwrap() != damaged);
        }
        // Other options and other source have files of their own.
        compile(variant, 90).unwrap();
        compile(Variant::all()[1], 86).unwrap();
        assert_eq!(files().len(), 3);

        std::fs::remove_dir_all(&folder).unwrap();
        std::fs::write(&folder, "no folder can be made here").unwrap();
        assert!(compile(variant, 86).unwrap().code == code);
    });
}
