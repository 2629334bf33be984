//! The facts about a tensor, and the ops on one, that `tch` does not expose.

use super::errors::{Report, returned};
use crate::{Error, Result};
use std::ffi::{c_int, c_void};
use tch::{Kind, Tensor};
use torch_sys::C_tensor;

unsafe extern "C" {
    fn tgf_is_same(a: *const C_tensor, b: *const C_tensor) -> bool;
    fn tgf_is_strided(tensor: *const C_tensor) -> bool;
    fn tgf_plain(tensor: *const C_tensor, report: Report, slot: *mut c_void) -> *mut C_tensor;
    fn tgf_minus_product(
        start: *const C_tensor,
        a: *const C_tensor,
        b: *const C_tensor,
        report: Report,
        slot: *mut c_void,
    ) -> *mut C_tensor;
    fn tgf_convert(
        tensor: *const C_tensor,
        kind: c_int,
        channels_last: bool,
        report: Report,
        slot: *mut c_void,
    ) -> *mut C_tensor;
}

/// Whether two handles name one tensor, with one place in the autograd graph.
pub fn is_same(a: &Tensor, b: &Tensor) -> bool {
    // SAFETY: both pointers are live tensors.
    unsafe { tgf_is_same(a.as_ptr(), b.as_ptr()) }
}

/// Whether `tensor` has sizes and strides, as sparse, nested and oneDNN tensors do not.
pub fn is_strided(tensor: &Tensor) -> bool {
    // SAFETY: the pointer is a live tensor.
    unsafe { tgf_is_strided(tensor.as_ptr()) }
}

/// A tensor whose memory holds its values, at aligned addresses. That is `tensor` itself, unless it
/// is sparse, a zero tensor without memory, a view that negates, or misaligned.
pub(super) fn plain(tensor: &Tensor) -> Result<Tensor> {
    // SAFETY: the pointer is a live tensor, and the result is a new handle.
    unsafe { returned(|report, slot| tgf_plain(tensor.as_ptr(), report, slot)) }
}

/// `start − a·b` in one op.
pub fn minus_product(start: &Tensor, a: &Tensor, b: &Tensor) -> Result<Tensor> {
    // SAFETY: the pointers are live tensors, and the result is a new one.
    unsafe {
        returned(|report, slot| tgf_minus_product(start.as_ptr(), a.as_ptr(), b.as_ptr(), report, slot))
    }
}

/// `tensor` as `kind`, dense, and with the channels innermost or not. It is copied once at most.
pub fn convert(tensor: &Tensor, kind: Kind, channels_last: bool) -> Result<Tensor> {
    let kind = scalar_type(kind)?;
    // SAFETY: the pointer is a live tensor, and the result is a new handle.
    unsafe { returned(|report, slot| tgf_convert(tensor.as_ptr(), kind, channels_last, report, slot)) }
}

/// The number of a floating-point kind, or of bytes, in `at::ScalarType`.
pub(super) fn scalar_type(kind: Kind) -> Result<c_int> {
    match kind {
        Kind::Uint8 => Ok(0),
        Kind::Int64 => Ok(4),
        Kind::Half => Ok(5),
        Kind::Float => Ok(6),
        Kind::Double => Ok(7),
        Kind::BFloat16 => Ok(15),
        kind => Err(Error::NotFloat { name: "a tensor", kind }),
    }
}
