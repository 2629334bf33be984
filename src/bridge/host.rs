//! What libtorch lends the kernels: its thread pool, its allocators and its current CUDA stream.

use super::errors::{Report, checked};
use super::installation::installation;
use super::memory::empty;
use crate::Error;
use kernels::{Device, Host, Memory, Result};
use std::ffi::{c_int, c_void};
use std::path::{Path, PathBuf};
use tch::{Kind, Tensor};

unsafe extern "C" {
    fn tgf_on_pool(
        workers: i64,
        work: unsafe extern "C" fn(*const c_void),
        state: *const c_void,
        report: Report,
        slot: *mut c_void,
    );
    fn tgf_cuda_stream(index: c_int, report: Report, slot: *mut c_void) -> *mut c_void;
}

pub struct Libtorch;

fn lent(error: impl Into<Error>) -> kernels::Error {
    kernels::Error::Host(Box::new(error.into()))
}

// SAFETY: a new tensor is aligned to 64 bytes. libtorch works in the primary context, and reuses a freed block only
// for later work on the stream that was current when it was allocated.
unsafe impl Host for Libtorch {
    fn on_threads(&self, workers: usize, work: &(dyn Fn() + Sync)) -> Result<()> {
        unsafe extern "C" fn call(work: *const c_void) {
            // SAFETY: this is the reference below, which outlives the parallel region.
            unsafe { (*work.cast::<&(dyn Fn() + Sync)>())() }
        }
        // SAFETY: the call returns only after every worker has finished.
        checked(|report, slot| unsafe {
            tgf_on_pool(workers as i64, call, (&raw const work).cast(), report, slot)
        })
        .map_err(lent)
    }

    fn threads(&self) -> usize {
        tch::get_num_threads() as usize
    }

    fn allocate(&self, device: Device, bytes: usize) -> Result<Box<dyn Memory>> {
        let len = [i64::try_from(bytes).map_err(|_| kernels::Error::OutOfMemory(bytes))?];
        Ok(Box::new(Bytes(match device {
            Device::Cpu => empty(&len, Kind::Uint8, false).map_err(lent)?,
            Device::Cuda(index) => {
                Tensor::f_empty(len, (Kind::Uint8, tch::Device::Cuda(index))).map_err(lent)?
            }
        })))
    }

    /// In a backward pass the engine has made the forward pass's stream current.
    fn stream(&self, index: usize) -> Result<*mut c_void> {
        // SAFETY: C++ only uses the slot to report.
        checked(|report, slot| unsafe { tgf_cuda_stream(index as c_int, report, slot) }).map_err(lent)
    }

    /// The `nvidia` packages that pip puts beside libtorch, and then its own folder.
    fn toolkit(&self) -> (i64, Vec<PathBuf>) {
        let major = if tch::utils::has_cudart() { tch::utils::version_cudart() / 1000 } else { 13 };
        let ([_, folder, _], own) = (installation(), format!("../../nvidia/cu{major}/lib"));
        (major, [&own, "../../nvidia/cuda_nvrtc/lib", "."].map(|name| Path::new(&folder).join(name)).into())
    }
}

struct Bytes(Tensor);

impl Memory for Bytes {
    fn address(&mut self) -> *mut u8 {
        self.0.data_ptr().cast()
    }
}

#[cfg(test)]
mod tests {
    use kernels::Host;

    #[test]
    fn a_missing_device_has_no_stream() {
        assert!(super::Libtorch.stream(100).is_err());
    }
}
