//! Reading tensors on the host. Each of these waits for the device.

use crate::{Result, bridge};
use tch::{Device, Kind, Tensor};

pub fn any(mask: &Tensor) -> Result<bool> {
    Ok(mask.f_any()?.f_int64_value(&[])? == 1)
}

#[cfg(any(feature = "io", feature = "networks"))]
pub fn all(mask: &Tensor) -> Result<bool> {
    Ok(mask.f_all()?.f_int64_value(&[])? == 1)
}

/// Whether work that matters only where `mask` is set has to be done. A trace will meet other data.
pub fn is_needed(mask: &Tensor) -> Result<bool> {
    Ok(bridge::is_tracing() || any(mask)?)
}

/// The values of `tensor` as `kind` on the CPU, without a gradient.
pub fn on_host(tensor: &Tensor, kind: Kind) -> Result<Tensor> {
    Ok(tensor.f_detach()?.f_to_device(Device::Cpu)?.f_to_kind(kind)?)
}

/// The elements in order, in this machine's byte order.
#[cfg(any(feature = "io", feature = "networks"))]
pub fn bytes_of(tensor: &Tensor) -> Result<Vec<u8>> {
    let mut bytes = vec![0; tensor.numel() * tensor.kind().elt_size_in_bytes()];
    on_host(tensor, tensor.kind())?.f_contiguous()?.f_copy_data_u8(&mut bytes, tensor.numel())?;
    Ok(bytes)
}

/// The largest magnitude among the finite elements.
#[cfg(feature = "networks")]
pub fn largest(tensor: &Tensor) -> Result<f64> {
    Ok(super::finite::zeroed(tensor)?.f_abs()?.f_max()?.f_double_value(&[])?)
}

/// Whether the two have one shape, NaN in the same places, and elsewhere differ by at most this `share`
/// of the largest that is expected.
#[cfg(feature = "networks")]
pub fn agree(actual: &Tensor, expected: &Tensor, share: f64) -> Result<bool> {
    let (actual, expected) = (on_host(actual, Kind::Double)?, on_host(expected, Kind::Double)?);
    Ok(actual.size() == expected.size()
        && (expected.numel() == 0 || actual.f_allclose(&expected, 0.0, share * largest(&expected)?, true)?))
}
