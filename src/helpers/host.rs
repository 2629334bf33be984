//! Reading tensors on the host. Each of these waits for the device.

use crate::{Result, bridge};
use tch::Tensor;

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
