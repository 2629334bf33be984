//! The functions that operators.cpp calls. No panic leaves them.
#![allow(unsafe_code)]

use crate::arguments::{Arguments, Value};
use crate::layers;
use std::ffi::{CStr, CString, c_char, c_void};
use tch_guided_filter::Error;
use tch_guided_filter::binding::{Manner, contained};
use tch_guided_filter::tch::{TchError, Tensor};
use torch_sys::C_tensor;

/// The crate's messages name the fix in Rust. These are the same fixes in Python.
const IN_PYTHON: [(&str, &str); 6] = [
    ("`Mode::PerChannel`", "mode=\"per_channel\""),
    ("`Mode::Joint`", "mode=\"joint\""),
    ("Float, Double, Half or BFloat16", "float32, float64, float16 or bfloat16"),
    ("`to_kind`", "`.float()`"),
    ("`to_device`", "`.to()`"),
    (
        "build against one with CUDA, as GUIDED_FILTER_TORCH=full scripts/cargo does",
        "install a torch with CUDA",
    ),
];

/// `Argument` in operators.cpp.
#[repr(C)]
struct Argument {
    name: *const c_char,
    tensor: *mut C_tensor,
    text: *const c_char,
    numbers: [f64; 2],
}

/// `Status` in operators.cpp.
#[repr(i32)]
enum Status {
    Done,
    Failed,
    ValueError,
    TypeError,
    OutOfMemory,
}

/// Where the outcome goes: `Reply::set` in operators.cpp, which copies the text and the tensor.
type Set = unsafe extern "C" fn(reply: *mut c_void, Status, text: *const c_char, tensor: *const C_tensor);

/// # Safety
/// `text` must be a C string that outlives the result.
unsafe fn borrowed<'a>(text: *const c_char) -> &'a str {
    // SAFETY: the caller's promise.
    unsafe { CStr::from_ptr(text) }.to_str().unwrap_or_default()
}

fn for_python(text: &str) -> CString {
    let text =
        IN_PYTHON.iter().fold(text.replace('\0', " "), |text, (rust, python)| text.replace(rust, python));
    CString::new(text).unwrap_or_default()
}

fn describe(error: &Error) -> (Status, CString) {
    let text = error.to_string();
    let status = match error {
        Error::NotFloat { .. } => Status::TypeError,
        Error::Torch(TchError::UnknownKind(_)) => {
            return (Status::TypeError, c"tensors must be float32, float64, float16 or bfloat16".into());
        }
        Error::Torch(_) if text.contains("out of memory") => Status::OutOfMemory,
        Error::Torch(_) => Status::Failed,
        _ => Status::ValueError,
    };
    (status, for_python(&text))
}

/// Runs a layer. `manner` is `Manner` in operators.cpp.
#[unsafe(no_mangle)]
unsafe extern "C" fn tgf_forward(
    name: *const c_char,
    arguments: *const Argument,
    count: usize,
    manner: i32,
    reply: *mut c_void,
    set: Set,
) {
    let forward = || {
        // SAFETY: C++ passes `count` arguments, whose strings and tensors outlive the call.
        let (name, arguments) = unsafe {
            let read = |&Argument { name, tensor, text, numbers }: &Argument| {
                let tensor = (!tensor.is_null()).then(|| Tensor::clone_from_ptr(tensor));
                (borrowed(name), Value { tensor, text: borrowed(text), numbers })
            };
            (borrowed(name), std::slice::from_raw_parts(arguments, count).iter().map(read).collect())
        };
        layers::forward(name, &Arguments(arguments))
    };
    let outcome = match manner {
        1 => Manner::Traced.run(forward),
        2 => Manner::Exported.run(forward),
        3 => Manner::Replayed.run(forward),
        _ => contained(forward),
    };
    let (status, text) = outcome.as_ref().err().map_or((Status::Done, CString::default()), describe);
    // SAFETY: the text and the tensor outlive the call.
    unsafe { set(reply, status, text.as_ptr(), outcome.as_ref().map_or(std::ptr::null(), Tensor::as_ptr)) }
}

/// Checks a device, replies with the report, and returns whether it passed.
#[unsafe(no_mangle)]
unsafe extern "C" fn tgf_check(device: *const c_char, reply: *mut c_void, set: Set) -> bool {
    // SAFETY: C++ passes a string that outlives the call.
    let outcome = contained(|| layers::check(unsafe { borrowed(device) }));
    let (status, text) = outcome.as_ref().map_or_else(describe, |(text, _)| (Status::Done, for_python(text)));
    // SAFETY: the text outlives the call.
    unsafe { set(reply, status, text.as_ptr(), std::ptr::null()) };
    outcome.is_ok_and(|(_, passed)| passed)
}
