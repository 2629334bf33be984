//! TorchScript modules with parameters.

use std::ffi::{CString, c_char, c_void};
use tch::Tensor;
use tch_guided_filter::internal::{Report, checked, contained};
use tch_guided_filter::{Error, Result};
use torch_sys::C_tensor;

/// What to trace. It mirrors `TraceRequest` in trace.cpp.
#[repr(C)]
pub(super) struct Request {
    names: *const *const c_char,
    variables: *const *const C_tensor,
    variable_count: usize,
    inputs: *const *const C_tensor,
    input_count: usize,
    forward: unsafe extern "C" fn(*mut c_void) -> *const C_tensor,
    state: *mut c_void,
}

type Keep = unsafe extern "C" fn(bytes: *mut c_void, start: *const u8, len: usize);

unsafe extern "C" {
    fn tgf_record(request: *const Request, report: Report, slot: *mut c_void);
    fn tgf_trace(
        request: *const Request,
        fixed: *const bool,
        keep: Keep,
        bytes: *mut c_void,
        report: Report,
        slot: *mut c_void,
    );
}

pub type Forward<'a> = &'a dyn Fn(&[Tensor]) -> Result<Tensor>;

fn text(bytes: &[u8]) -> Result<CString> {
    CString::new(bytes).map_err(|_| Error::argument("a name", "cut by a NUL byte", "plain text"))
}

/// Records what `forward` does to `inputs`, as the file of a module that owns `variables`. The module
/// refuses other batch sizes, and other sizes of images, where those are `fixed`.
pub fn trace(
    variables: &[(String, Tensor)],
    inputs: &[Tensor],
    forward: Forward,
    fixed: [bool; 2],
) -> Result<Vec<u8>> {
    unsafe extern "C" fn keep(bytes: *mut c_void, start: *const u8, len: usize) {
        // SAFETY: C++ passes back the vector below, and the contents of a string that it holds.
        unsafe { (*bytes.cast::<Vec<u8>>()).extend_from_slice(std::slice::from_raw_parts(start, len)) }
    }
    let mut bytes = Vec::new();
    with_request(variables, inputs, forward, |request| {
        // SAFETY: the request, the two flags and the vector outlive the call.
        checked(|report, slot| unsafe {
            tgf_trace(request, fixed.as_ptr(), keep, (&raw mut bytes).cast(), report, slot)
        })
    })?;
    Ok(bytes)
}

/// The output of `forward` while it is traced, when it may take other ops than usual.
pub fn as_traced(variables: &[(String, Tensor)], inputs: &[Tensor], forward: Forward) -> Result<Tensor> {
    let output = std::cell::Cell::new(None);
    let keeping = |inputs: &[Tensor]| forward(inputs).inspect(|own| output.set(Some(own.shallow_clone())));
    with_request(variables, inputs, &keeping, |request| {
        // SAFETY: the request outlives the call.
        checked(|report, slot| unsafe { tgf_record(request, report, slot) })
    })?;
    output.take().ok_or_else(|| Error::torch("the traced function did not run"))
}

/// Calls `run` with a request. All that this points to, and the output, live until `run` returns.
pub(super) fn with_request(
    variables: &[(String, Tensor)],
    inputs: &[Tensor],
    forward: Forward,
    run: impl FnOnce(&Request) -> Result<()>,
) -> Result<()> {
    unsafe extern "C" fn call(state: *mut c_void) -> *const C_tensor {
        // SAFETY: `state` is the closure reference below, which outlives the call.
        unsafe { (*state.cast::<&mut dyn FnMut() -> *const C_tensor>())() }
    }
    let names = variables.iter().map(|(name, _)| text(name.as_bytes())).collect::<Result<Vec<_>>>()?;
    let names: Vec<_> = names.iter().map(|name| name.as_ptr()).collect();
    let variables: Vec<_> = variables.iter().map(|(_, tensor)| tensor.as_ptr()).collect();
    let pointers: Vec<_> = inputs.iter().map(Tensor::as_ptr).collect();

    let mut output = None;
    let mut body: &mut dyn FnMut() -> *const C_tensor = &mut || {
        output.insert(contained(|| forward(inputs))).as_ref().map_or(std::ptr::null(), Tensor::as_ptr)
    };
    let saved = run(&Request {
        names: names.as_ptr(),
        variables: variables.as_ptr(),
        variable_count: variables.len(),
        inputs: pointers.as_ptr(),
        input_count: pointers.len(),
        forward: call,
        state: (&raw mut body).cast(),
    });
    output.transpose().and(saved)
}
