//! Reading tensors on the host. Each of these waits for the device.

use crate::{Result, bridge};
use tch::{Device, Kind, Tensor};

pub fn any(mask: &Tensor) -> Result<bool> {
    Ok(mask.f_any()?.f_int64_value(&[])? == 1)
}

/// Whether work that matters only where `mask` is set has to be done. A trace will meet other data.
pub fn is_needed(mask: &Tensor) -> Result<bool> {
    Ok(bridge::is_tracing() || any(mask)?)
}

/// The values of `tensor` as `kind` on the CPU, without a gradient.
pub fn on_host(tensor: &Tensor, kind: Kind) -> Result<Tensor> {
    Ok(tensor.f_detach()?.f_to_device(Device::Cpu)?.f_to_kind(kind)?)
}
