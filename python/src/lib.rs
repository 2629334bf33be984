//! A C interface to the kernels, for `_library.py`. It uses no symbol of Python or of libtorch.
#![warn(clippy::undocumented_unsafe_blocks)]

mod call;
mod host;

use call::Call;
use host::{Lender, Torch};
use kernels::{Error, Finite, Gradients, InstructionSet, Kernels, Result, cuda};
use std::cell::RefCell;
use std::ffi::{CString, c_char};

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
        Error::Host(_) => 'H',
        _ => 'R',
    };
    text(format!("{letter}{error}"))
}

/// Computes the output, and sets the flag if some of it may be spoiled.
///
/// # Safety
/// `lender` and `call` must be as `_library.py` packs them, with live tensors.
#[unsafe(no_mangle)]
unsafe extern "C" fn tgf_forward(lender: &Lender, call: *const Call) -> *const c_char {
    // SAFETY: the caller's promise.
    status(unsafe {
        let call = call.read_unaligned();
        call.task().and_then(|task| {
            let (host, finite) = (Torch::new(lender, &call), Finite::at(call.device(), call.flag));
            Kernels::new(&host).forward(&task, call.written(call.output)?, &finite)?;
            if !cuda::runs_on(call.device()) {
                call.flag.write((!finite.is_set()).into());
            }
            Ok(())
        })
    })
}

/// Writes the kind and the four sizes of each gradient to `shapes`.
///
/// # Safety
/// As [`tgf_forward`].
#[unsafe(no_mangle)]
unsafe extern "C" fn tgf_shapes(
    lender: &Lender,
    call: *const Call,
    shapes: &mut [[usize; 5]; 4],
) -> *const c_char {
    // SAFETY: the caller's promise.
    let call = unsafe { call.read_unaligned() };
    // SAFETY: as above.
    let found = unsafe { call.task() }
        .and_then(|task| Kernels::new(&Torch::new(lender, &call)).gradient_shapes(&task));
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
unsafe extern "C" fn tgf_backward(lender: &Lender, call: *const Call) -> *const c_char {
    // SAFETY: the caller's promise.
    status(unsafe {
        let call = call.read_unaligned();
        call.task().and_then(|task| {
            let (host, finite) = (Torch::new(lender, &call), Finite::at(call.device(), call.flag));
            if !cuda::runs_on(call.device()) && call.flag.read() == 0 {
                finite.set();
            }
            let [guide, input, eps, weights] =
                call.gradients.map(|image| image.given().map(|image| call.written(image)).transpose());
            let to = Gradients { guide: guide?, input: input?, eps: eps?, weights: weights? };
            Kernels::new(&host).backward(&task, &finite, call.read(call.output)?, to)
        })
    })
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
