//! Tensors as the kernels' views.

use super::memory::empty;
use crate::{Error, Result};
use kernels::{View, ViewMut};
use tch::{Device, Kind, Tensor};

/// The kernels' name for `device`, if they have one.
pub fn device(device: Device) -> Option<kernels::Device> {
    match device {
        Device::Cpu => Some(kernels::Device::Cpu),
        Device::Cuda(index) => Some(kernels::Device::Cuda(index)),
        _ => None,
    }
}

fn describe(tensor: &Tensor) -> Result<(kernels::Kind, kernels::Device, [Vec<usize>; 2])> {
    let kind = match tensor.f_kind()? {
        Kind::Half => kernels::Kind::Half,
        Kind::BFloat16 => kernels::Kind::BFloat16,
        Kind::Float => kernels::Kind::Float,
        Kind::Double => kernels::Kind::Double,
        Kind::Uint8 => kernels::Kind::Byte,
        Kind::Int64 => kernels::Kind::Int64,
        kind => return Err(Error::NotFloat { name: "a kernel's argument", kind }),
    };
    let device = device(tensor.device())
        .ok_or_else(|| Error::shape("a kernel's argument", tensor, "data on the CPU or on CUDA"))?;
    Ok((
        kind,
        device,
        [tensor.size(), tensor.stride()].map(|dims| dims.into_iter().map(|dim| dim as usize).collect()),
    ))
}

/// A tensor that `function.rs` has made plain.
pub fn view(tensor: &Tensor) -> Result<View<'_>> {
    let (kind, device, [size, stride]) = describe(tensor)?;
    // SAFETY: the tensor holds this memory. As for any of libtorch's ops, the user must not change it meanwhile.
    Ok(unsafe { View::from_raw(tensor.data_ptr().cast(), kind, device, &size, &stride) }?)
}

/// A dense tensor that is not initialised, and that nothing else has.
pub struct Fresh(Tensor);

impl Fresh {
    /// One with the rank and the device of `like`.
    pub fn new(like: &Tensor, size: [usize; 5], kind: Kind, channels_last: bool) -> Result<Self> {
        let size: Vec<_> =
            (0..5).filter(|&dim| dim != 2 || like.dim() == 5).map(|dim| size[dim] as i64).collect();
        let (device, &[_, channels, height, width]) = (like.device(), &size[..]) else {
            return empty(&size, kind, channels_last).map(Self);
        };
        if device == Device::Cpu {
            return empty(&size, kind, channels_last).map(Self);
        }
        let sample = channels * height * width;
        let stride = if channels_last {
            [sample, 1, width * channels, channels]
        } else {
            [sample, height * width, width, 1]
        };
        Ok(Self(Tensor::f_empty_strided(size, stride, (kind, device))?))
    }

    pub fn view(&mut self) -> Result<ViewMut<'_>> {
        let (kind, device, [size, stride]) = describe(&self.0)?;
        // SAFETY: the tensor holds this memory, and is borrowed alone.
        Ok(unsafe { ViewMut::from_raw(self.0.data_ptr().cast(), kind, device, &size, &stride) }?)
    }
}

impl From<Fresh> for Tensor {
    fn from(fresh: Fresh) -> Self {
        fresh.0
    }
}
