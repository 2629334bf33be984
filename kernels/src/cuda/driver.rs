//! The calls to CUDA's driver. The tests run them against a stand-in, and none has run against NVIDIA's.
//!
//! - Context. The host works in each device's primary context, so its pointers and streams are valid
//!   there. We retain that context, and never release it or create another.
//! - Device and threads. The context is pushed around each call and popped after it. An autograd
//!   engine's threads may have none yet, or that of another device, and are left as they were.
//! - Stream. Each launch asks the host for the calling thread's current stream on the device. A null handle is the
//!   context's default stream.
//! - Memory. A call's memory is the host's. Only the check of a kernel allocates here, and copies with unified addresses.
//! - Arguments. The kernel has one parameter, so the list has one pointer, to the struct. The driver
//!   copies it before `cuLaunchKernel` returns.

use super::arguments::Arguments;
use super::library::{Cu, DRIVER, Handle};
use super::machine::{Kernel, Machine};
use super::nvrtc;
use super::variant::Variant;
use crate::{Error, Host, Memory, Result};
use std::ffi::{CStr, CString, c_int};
use std::ptr::null_mut;

/// The most blocks along a grid's first dimension.
const MOST_BLOCKS: i64 = i32::MAX as i64;

// From cuda.h: attributes of a device, and errors.
const CAPABILITY: [c_int; 2] = [75, 76];
const F32_OVER_F64_RATE: c_int = 87;
const OUT_OF_MEMORY: c_int = 2;
/// The default stream was used while another is being captured.
const CAPTURE_IMPLICIT: c_int = 906;
/// The errors after which every call fails, such as an illegal address.
const STICKY: [c_int; 14] = [214, 220, 226, 700, 702, 710, 714, 715, 716, 717, 718, 719, 721, 810];

/// NVIDIA's driver, and the GPUs that it sees.
#[derive(Debug, Clone, Default)]
pub struct Hardware {
    /// The newest CUDA that the driver runs, as 1000·major + 10·minor.
    pub version: i32,
    /// Each GPU's name and compute capability, such as 86 for 8.6, in the driver's order.
    pub gpus: Vec<(String, i32)>,
}

/// `None` if there is no driver. This creates no context.
pub fn hardware() -> Option<Hardware> {
    let cu = DRIVER.as_ref().ok()?;
    // SAFETY: it writes one integer, and may be called before `cuInit`.
    let version = cu.get(0, |version| unsafe { (cu.cuDriverGetVersion)(version) }).ok()?;
    let describe = |index| {
        let device = cu.device(index)?;
        // SAFETY: it writes at most as many bytes as it is told, and the last stays a NUL.
        let name = cu
            .get([0u8; 256], |name| unsafe { (cu.cuDeviceGetName)(name.as_mut_ptr().cast(), 255, device) })?;
        let name = CStr::from_bytes_until_nul(&name).unwrap_or_default().to_string_lossy().into_owned();
        Ok((name, cu.capability(device)?))
    };
    // SAFETY: it writes one integer.
    let count = cu.start().and_then(|()| cu.get(0, |count| unsafe { (cu.cuDeviceGetCount)(count) }));
    let gpus = count.and_then(|count| (0..count).map(describe).collect());
    Some(Hardware { version, gpus: gpus.unwrap_or_default() })
}

impl Cu {
    fn check(&self, status: c_int) -> Result<()> {
        let name = || {
            let mut name = std::ptr::null();
            // SAFETY: it writes a static C string, or null for a number that it does not know.
            unsafe {
                (self.cuGetErrorName)(status, &mut name);
                if name.is_null() {
                    format!("CUDA error {status}")
                } else {
                    CStr::from_ptr(name).to_string_lossy().into()
                }
            }
        };
        match status {
            0 => Ok(()),
            OUT_OF_MEMORY => Err(Error::Declined),
            _ if STICKY.contains(&status) => Err(Error::Lost(name())),
            _ => Err(Error::Failed(name())),
        }
    }

    /// What `call` writes over `value`.
    fn get<T>(&self, mut value: T, call: impl FnOnce(&mut T) -> c_int) -> Result<T> {
        self.check(call(&mut value)).map(|()| value)
    }

    fn start(&self) -> Result<()> {
        // SAFETY: it may be called any number of times.
        self.check(unsafe { (self.cuInit)(0) })
    }

    /// The runtime and the driver number devices alike, both after `CUDA_VISIBLE_DEVICES`.
    fn device(&self, index: c_int) -> Result<c_int> {
        // SAFETY: it writes one integer.
        self.get(0, |device| unsafe { (self.cuDeviceGet)(device, index) })
    }

    fn attribute(&self, device: c_int, name: c_int) -> Result<c_int> {
        // SAFETY: it writes one integer.
        self.get(0, |value| unsafe { (self.cuDeviceGetAttribute)(value, name, device) })
    }

    fn capability(&self, device: c_int) -> Result<i32> {
        Ok(10 * self.attribute(device, CAPABILITY[0])? + self.attribute(device, CAPABILITY[1])?)
    }
}

#[derive(Clone, Copy)]
pub struct Driver {
    cu: &'static Cu,
    index: usize,
    capability: i32,
    slow_f64: bool,
    context: Handle,
}

// SAFETY: a context may be current on any number of threads, and the driver's calls are thread-safe.
unsafe impl Send for Driver {}
// SAFETY: as above.
unsafe impl Sync for Driver {}

impl Driver {
    pub fn open(index: usize) -> Result<Self> {
        let cu = DRIVER.as_ref().map_err(|reason| Error::Failed(reason.clone()))?;
        let device = cu.start().and_then(|()| cu.device(index as c_int))?;
        // SAFETY: it writes one handle.
        let context =
            cu.get(null_mut(), |context| unsafe { (cu.cuDevicePrimaryCtxRetain)(context, device) })?;
        // The ratio is 2 on the GPUs that are made for f64, and 32 or 64 on the others.
        let slow_f64 = cu.attribute(device, F32_OVER_F64_RATE)? >= 16;
        Ok(Self { cu, index, capability: cu.capability(device)?, slow_f64, context })
    }

    fn in_context<T>(&self, body: impl FnOnce(&Cu) -> Result<T>) -> Result<T> {
        // SAFETY: the context is retained for good.
        self.cu.check(unsafe { (self.cu.cuCtxPushCurrent_v2)(self.context) })?;
        let outcome = body(self.cu);
        // SAFETY: it writes one handle, and undoes the push above.
        let popped = self.cu.get(null_mut(), |popped| unsafe { (self.cu.cuCtxPopCurrent_v2)(popped) });
        outcome.and_then(|value| popped.map(|_| value))
    }
}

impl Machine for Driver {
    fn compile(&self, host: &dyn Host, variant: Variant) -> Result<Box<dyn Kernel>> {
        let image = nvrtc::compile(host, variant, self.capability).map_err(Error::Failed)?;
        let name = CString::new(variant.name()).unwrap_or_default();
        // SAFETY: the image is whole, and the driver copies it. The module is never unloaded.
        let function = self.in_context(|cu| unsafe {
            let module = cu.get(null_mut(), |module| (cu.cuModuleLoadData)(module, image.code.as_ptr()))?;
            cu.get(null_mut(), |function| (cu.cuModuleGetFunction)(function, module, name.as_ptr()))
        })?;
        Ok(Box::new(Function { driver: *self, function, threads: variant.threads() }))
    }

    fn allocate(&self, host: &dyn Host, bytes: usize) -> Result<Box<dyn Memory>> {
        let stream = host.stream(self.index)?;
        // SAFETY: it writes one address.
        let address = self
            .in_context(|cu| cu.get(null_mut(), |address| unsafe { (cu.cuMemAlloc_v2)(address, bytes) }))?;
        Ok(Box::new(Allocation { driver: *self, stream, address }))
    }

    unsafe fn copy(&self, host: &dyn Host, from: *const u8, to: *mut u8, bytes: usize) -> Result<()> {
        let stream = host.stream(self.index)?;
        // SAFETY: the caller's promise, and the copy has ended when this returns.
        self.in_context(|cu| unsafe {
            cu.check((cu.cuMemcpyAsync)(to, from, bytes, stream))?;
            cu.check((cu.cuStreamSynchronize)(stream))
        })
    }

    fn is_capturing(&self, host: &dyn Host) -> Result<bool> {
        let (stream, mut state) = (host.stream(self.index)?, 0);
        // SAFETY: it writes one integer.
        self.in_context(|cu| match unsafe { (cu.cuStreamIsCapturing)(stream, &mut state) } {
            CAPTURE_IMPLICIT => Ok(true),
            status => cu.check(status).map(|()| state != 0),
        })
    }

    fn has_slow_f64(&self) -> bool {
        self.slow_f64
    }
}

struct Allocation {
    driver: Driver,
    stream: Handle,
    address: *mut u8,
}

// SAFETY: any thread may free it in its context.
unsafe impl Send for Allocation {}

impl Memory for Allocation {
    fn address(&mut self) -> *mut u8 {
        self.address
    }
}

impl Drop for Allocation {
    fn drop(&mut self) {
        // SAFETY: the kernels that use it have ended when it is freed. The next call reports any failure.
        let _ = self.driver.in_context(|cu| unsafe {
            cu.check((cu.cuStreamSynchronize)(self.stream))?;
            cu.check((cu.cuMemFree_v2)(self.address))
        });
    }
}

struct Function {
    driver: Driver,
    function: Handle,
    threads: u32,
}

// SAFETY: a function is an immutable handle, which any thread may launch in its context.
unsafe impl Send for Function {}
// SAFETY: as above.
unsafe impl Sync for Function {}

impl Kernel for Function {
    unsafe fn launch(&self, host: &dyn Host, arguments: &Arguments) -> Result<()> {
        let (Self { driver, function, threads }, blocks) =
            (self, arguments.tiling.tiles.min(MOST_BLOCKS) as u32);
        let (stream, mut parameter) =
            (host.stream(driver.index)?, std::ptr::from_ref(arguments).cast_mut().cast());
        // SAFETY: the caller answers for the views. The source asserts the struct's layout, the
        // driver only reads it, and all shared memory is static.
        driver.in_context(|cu| unsafe {
            cu.check((cu.cuLaunchKernel)(
                *function,
                blocks,
                1,
                1,
                *threads,
                1,
                1,
                0,
                stream,
                &mut parameter,
                null_mut(),
            ))
        })
    }
}
