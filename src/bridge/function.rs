//! Custom autograd functions, which `tch` lacks.

use super::errors::{Report, contained, returned};
use super::modes::{grad_enabled, is_tracing};
use super::tensor::{is_same, plain};
use crate::Result;
use std::ffi::{CString, c_void};
use tch::Tensor;
use torch_sys::C_tensor;

/// One gradient for each input, `None` where it is not needed.
pub type Gradients = Vec<Option<Tensor>>;

/// An operation with its own derivative. Only its inputs are saved for the backward pass.
///
/// Outside a trace, both passes get [`plain`] tensors, whatever libtorch hands over.
pub trait Function: Send + Sync + 'static {
    /// Computes the output. It must be a new tensor, not a view of an input.
    fn forward(&self, inputs: &[Tensor]) -> Result<Tensor>;

    /// Computes the `needed` gradients. When [`grad_enabled`] is true the pass is itself being
    /// differentiated, and must use differentiable ops.
    fn backward(&self, inputs: &[Tensor], grad: &Tensor, needed: &[bool]) -> Result<Gradients>;
}

/// Runs `function` as one node of the autograd graph.
///
/// A trace cannot hold such a node, so while tracing the forward pass is recorded op by op.
pub fn apply<F: Function>(function: F, inputs: &[&Tensor]) -> Result<Tensor> {
    if is_tracing() {
        return function.forward(&inputs.iter().map(|input| input.shallow_clone()).collect::<Vec<_>>());
    }
    let mut plain_inputs: Vec<Tensor> = Vec::new();
    for input in inputs {
        // A tensor that is passed twice stays one tensor.
        let earlier = inputs.iter().zip(&plain_inputs).find(|(other, _)| is_same(input, other));
        plain_inputs.push(earlier.map_or_else(|| plain(input), |(_, copy)| Ok(copy.shallow_clone()))?);
    }
    let inputs = plain_inputs;
    if !grad_enabled() || !inputs.iter().any(|input| input.requires_grad()) {
        return function.forward(&inputs);
    }
    let pointers: Vec<_> = inputs.iter().map(|input| input.as_ptr()).collect();
    let callbacks = Callbacks { call: call::<F>, drop: release::<F> };
    let state = Box::into_raw(Box::new(function)).cast();
    // SAFETY: the tensors outlive the call, C++ frees `state` through `release` exactly once, and
    // the result is a new tensor.
    unsafe {
        returned(|report, slot| tgf_apply(callbacks, state, pointers.as_ptr(), pointers.len(), report, slot))
    }
}

type Emit = unsafe extern "C" fn(reply: *mut c_void, index: usize, tensor: *const C_tensor);

#[repr(C)]
struct Callbacks {
    call: unsafe extern "C" fn(
        *const c_void,
        *const *mut C_tensor,
        usize,
        *mut C_tensor,
        *const bool,
        *mut c_void,
        Emit,
        Report,
    ),
    drop: unsafe extern "C" fn(*mut c_void),
}

unsafe extern "C" {
    fn tgf_apply(
        callbacks: Callbacks,
        state: *mut c_void,
        inputs: *const *const C_tensor,
        count: usize,
        report: Report,
        slot: *mut c_void,
    ) -> *mut C_tensor;
}

unsafe extern "C" fn call<F: Function>(
    state: *const c_void,
    inputs: *const *mut C_tensor,
    count: usize,
    grad: *mut C_tensor,
    needed: *const bool,
    reply: *mut c_void,
    emit: Emit,
    fail: Report,
) {
    let results = contained(|| {
        // SAFETY: `state` is the box made in `apply`, and C++ passes `count` live tensors.
        let (function, inputs) = unsafe {
            let pointers = std::slice::from_raw_parts(inputs, count);
            (
                &*state.cast::<F>(),
                pointers.iter().map(|&input| Tensor::clone_from_ptr(input)).collect::<Vec<_>>(),
            )
        };
        if grad.is_null() {
            return Ok(vec![Some(function.forward(&inputs)?)]);
        }
        // SAFETY: in a backward pass `grad` is a live tensor and `needed` has `count` flags.
        let (grad, needed) =
            unsafe { (Tensor::clone_from_ptr(grad), std::slice::from_raw_parts(needed, count)) };
        function.backward(&inputs, &plain(&grad)?, needed)
    });
    match results {
        Ok(tensors) => {
            for (index, tensor) in tensors.iter().take(count).enumerate() {
                if let Some(tensor) = tensor {
                    // SAFETY: the reply has one place in a forward pass and `count` in a backward one.
                    unsafe { emit(reply, index, tensor.as_ptr()) }
                }
            }
        }
        Err(error) => {
            let message = CString::new(error.to_string().replace('\0', " ")).unwrap_or_default();
            // SAFETY: C++ copies the message before returning.
            unsafe { fail(reply, message.as_ptr()) }
        }
    }
}

unsafe extern "C" fn release<F>(state: *mut c_void) {
    // SAFETY: `state` is the box made in `apply`, and this is its last use.
    let function = unsafe { Box::from_raw(state.cast::<F>()) };
    // A destructor has nowhere to report to, but its panic must not unwind into C++.
    let _ = contained(|| {
        drop(function);
        Ok(())
    });
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Error;
    use std::sync::{Arc, Mutex};

    /// Doubles its first input, records which gradients were asked for, and fails on request.
    #[derive(Default)]
    struct Probe {
        fault: &'static str,
        needed: Arc<Mutex<Vec<bool>>>,
    }

    impl Function for Probe {
        fn forward(&self, inputs: &[Tensor]) -> Result<Tensor> {
            match self.fault {
                "forward error" => Err(Error::torch("forward error")),
                "forward panic" => panic!("forward panic"),
                _ => Ok(&inputs[0] * 2),
            }
        }

        fn backward(&self, _: &[Tensor], grad: &Tensor, needed: &[bool]) -> Result<Gradients> {
            *self.needed.lock().unwrap() = needed.to_vec();
            match self.fault {
                "backward error" => Err(Error::torch("backward error")),
                "backward panic" => panic!("backward panic"),
                _ => Ok(vec![Some(grad * 2)]),
            }
        }
    }

    fn leaf() -> Tensor {
        Tensor::from(1.0).set_requires_grad(true)
    }

    #[test]
    fn errors_and_panics_come_back_as_errors() {
        for fault in ["forward error", "forward panic", "backward error", "backward panic"] {
            let run = || -> Result<()> {
                Ok(apply(Probe { fault, ..Probe::default() }, &[&leaf()])?.f_backward()?)
            };
            assert!(run().unwrap_err().to_string().contains(fault));
        }
    }

    #[test]
    fn asks_only_for_needed_gradients_and_frees_the_function() {
        let (x, y, probe) = (leaf(), leaf(), Probe::default());
        let needed = probe.needed.clone();
        let output = apply(probe, &[&x, &y, &Tensor::from(1.0)]).unwrap();
        assert_eq!(Tensor::run_backward(&[&output], &[&x], false, false)[0].double_value(&[]), 2.0);
        assert_eq!(*needed.lock().unwrap(), [true, false, false]);
        drop(output);
        assert_eq!(Arc::strong_count(&needed), 1);
    }

    #[test]
    fn an_input_changed_before_the_backward_pass_is_an_error() {
        let mut x = leaf() * 1;
        let output = apply(Probe::default(), &[&x]).unwrap();
        x += 1;
        assert!(output.f_backward().unwrap_err().to_string().contains("inplace"));
    }
}
