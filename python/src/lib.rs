//! A C interface to the kernels, for `_library.py`. It uses no symbol of Python or of libtorch.
#![warn(clippy::undocumented_unsafe_blocks)]

mod call;
mod host;

use call::Call;
use host::{Installation, Scratch, Torch};
use kernels::cuda::variant::Variant;
use kernels::{Error, Finite, Gradients, InstructionSet, Kernels, Result, Threads, Usage, cuda};
use std::cell::RefCell;
use std::ffi::{CStr, CString, c_char};
use std::ptr::null_mut;

thread_local!(static TEXT: RefCell<CString> = RefCell::default());

/// A C string that lasts until this thread asks for another.
fn text(text: String) -> *const c_char {
    TEXT.set(CString::new(text).unwrap_or_default());
    TEXT.with_borrow(|text| text.as_ptr())
}

/// Null, or a letter for the kind of error and then its message.
fn status(outcome: Result<()>) -> *const c_char {
    let Err(error) = outcome else { return std::ptr::null() };
    let letter = match error {
        Error::Declined => 'D',
        Error::Argument { .. } => 'V',
        Error::OutOfMemory(_) => 'M',
        _ => 'R',
    };
    text(format!("{letter}{error}"))
}

/// The [`status`] of `work`. If it needs scratch that the call lacks, it does not run, and this is `S` and the bytes.
fn run(installation: &Installation, call: &Call, work: impl Fn(Kernels) -> Result<()>) -> *const c_char {
    let host = |scratch| Torch::new(installation, call.threads, call.stream, scratch);
    if cuda::runs_on(call.device()) && call.scratch.start.is_null() {
        let measuring = host(Scratch::ENDLESS);
        if let Err(error) = work(Kernels::new(&measuring).rehearsing()) {
            return status(Err(error));
        }
        if measuring.needed() > 0 {
            return text(format!("S{}", measuring.needed()));
        }
    }
    status(work(Kernels::new(&host(call.scratch))))
}

/// Computes the output, and sets the flag if some of it may be spoiled.
///
/// # Safety
/// `installation` and `call` must be as `_library.py` packs them, with live tensors.
#[unsafe(no_mangle)]
unsafe extern "C" fn tgf_forward(installation: &Installation, call: *const Call) -> *const c_char {
    // SAFETY: the caller's promise.
    unsafe {
        let call = &call.read_unaligned();
        run(installation, call, |kernels| {
            let finite = Finite::at(call.device(), call.flag);
            kernels.forward(&call.task()?, call.written(call.output)?, &finite)?;
            if !cuda::runs_on(call.device()) {
                call.flag.write((!finite.is_set()).into());
            }
            Ok(())
        })
    }
}

/// Writes the kind and the four sizes of each gradient to `shapes`.
///
/// # Safety
/// As [`tgf_forward`].
#[unsafe(no_mangle)]
unsafe extern "C" fn tgf_shapes(call: *const Call, shapes: &mut [[usize; 5]; 4]) -> *const c_char {
    // SAFETY: the caller's promise.
    let call = unsafe { call.read_unaligned() };
    // SAFETY: as above.
    let found = unsafe { call.task() }.and_then(|task| Kernels::new(&Threads(1)).gradient_shapes(&task));
    status(found.map(|found| {
        for (place, shape) in shapes.iter_mut().zip(found.each()) {
            *place = shape.map_or([0; 5], |shape| {
                [shape.kind as usize, shape.size[0], shape.size[1], shape.size[3], shape.size[4]]
            });
        }
    }))
}

/// Computes the gradients that `call` has room for.
///
/// # Safety
/// As [`tgf_forward`], whose flag it must have.
#[unsafe(no_mangle)]
unsafe extern "C" fn tgf_backward(installation: &Installation, call: *const Call) -> *const c_char {
    // SAFETY: the caller's promise.
    unsafe {
        let call = &call.read_unaligned();
        run(installation, call, |kernels| {
            let finite = Finite::at(call.device(), call.flag);
            if !cuda::runs_on(call.device()) && call.flag.read() == 0 {
                finite.set();
            }
            let [guide, input, eps, weights] =
                call.gradients.map(|image| image.given().map(|image| call.written(image)).transpose());
            let to = Gradients { guide: guide?, input: input?, eps: eps?, weights: weights? };
            kernels.backward(&call.task()?, &finite, call.read(call.output)?, to)
        })
    }
}

/// Compiles the usual CUDA kernels into the cache. If they all compile, the status is `T` and a report.
///
/// # Safety
/// `architecture` must be a C string.
#[unsafe(no_mangle)]
unsafe extern "C" fn tgf_compile(
    installation: &Installation,
    architecture: *const c_char,
    threads: usize,
) -> *const c_char {
    // SAFETY: the caller's promise.
    let architecture = unsafe { CStr::from_ptr(architecture) }.to_string_lossy();
    let host = Torch::new(installation, threads, null_mut(), Scratch { start: null_mut(), len: 0 });
    match cuda::compile_usual(&host, &architecture) {
        Ok((count, folder)) => {
            text(format!("T{count} kernels for {architecture} are in {}", folder.display()))
        }
        Err(error) => status(Err(error)),
    }
}

/// Starts to count this thread's calls.
#[unsafe(no_mangle)]
extern "C" fn tgf_watch() {
    Usage::start();
}

/// Stops counting. The words are how many calls were taken, how many were declined, and each CUDA kernel that ran.
#[unsafe(no_mangle)]
extern "C" fn tgf_usage() -> *const c_char {
    let Usage { taken, declined, launched, .. } = Usage::finish();
    text(format!("{taken} {declined} {}", Vec::from_iter(launched).join(" ")))
}

/// The names of all CUDA kernels, with repeats.
#[unsafe(no_mangle)]
extern "C" fn tgf_names() -> *const c_char {
    text(Vec::from_iter(Variant::all().into_iter().map(Variant::name)).join(" "))
}

/// Whether a device's kernels have been turned off.
#[unsafe(no_mangle)]
extern "C" fn tgf_is_off(device: isize) -> bool {
    cuda::runs_on(call::device(device)) && !cuda::is_enabled()
}

/// The instruction set that the CPU's kernels use.
#[unsafe(no_mangle)]
extern "C" fn tgf_instructions() -> *const c_char {
    text(InstructionSet::requested().map_or_else(|error| error.to_string(), |set| format!("{set:?}")))
}

/// Why the kernels were given up on a device, or an empty string.
#[unsafe(no_mangle)]
extern "C" fn tgf_fault(device: isize) -> *const c_char {
    text(cuda::fault(call::device(device)).unwrap_or_default().into())
}
