//! What torch lends the kernels: OpenMP's threads, and through Python its memory.

use crate::call::Call;
use kernels::{Device, Error, Host, Memory, Result, Threads};
use std::ffi::{CStr, c_char, c_uint, c_void};
use std::path::PathBuf;
use std::sync::atomic::{AtomicUsize, Ordering};

type Work = unsafe extern "C" fn(*const c_void);

/// The same for every call. `_library.py` and `_memory.py` have the functions.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Lender {
    /// `GOMP_parallel` of torch's OpenMP, if it has one.
    parallel: Option<unsafe extern "C" fn(Work, *const c_void, threads: c_uint, flags: c_uint)>,
    /// These return 0 if Python has raised an exception.
    allocate: extern "C" fn(device: isize, bytes: usize) -> *mut u8,
    copy: unsafe extern "C" fn(address: *mut u8, bytes: *mut u8, to_device: bool) -> usize,
    release: extern "C" fn(address: *mut u8) -> usize,
    cuda_major: i64,
    /// Those that may hold NVRTC, a line each.
    folders: *const c_char,
}

pub struct Torch {
    lender: Lender,
    threads: usize,
    stream: *mut c_void,
}

// SAFETY: the pointers are only read, and Python's functions take its lock.
unsafe impl Sync for Torch {}

impl Torch {
    pub fn new(&lender: &Lender, call: &Call) -> Self {
        Self { lender, threads: call.threads, stream: call.stream }
    }
}

fn raised() -> Error {
    Error::Host("Python has raised an exception".into())
}

// SAFETY: the memory is a new tensor's. torch works in the primary context, and reuses a freed block only for later
// work on the stream that was current when it was allocated.
unsafe impl Host for Torch {
    fn on_threads(&self, workers: usize, work: &(dyn Fn() + Sync)) -> Result<()> {
        unsafe extern "C" fn call(work: *const c_void) {
            // SAFETY: this is the reference below, which outlives the parallel region.
            unsafe { (*work.cast::<&(dyn Fn() + Sync)>())() }
        }
        let Some(parallel) = self.lender.parallel.filter(|_| self.threads > 1) else {
            return Threads(self.threads).on_threads(workers, work);
        };
        // The team is torch's whole one, since OpenMP would end the threads that a smaller one leaves out.
        let started = AtomicUsize::new(0);
        let limited: &(dyn Fn() + Sync) = &|| {
            if started.fetch_add(1, Ordering::Relaxed) < workers {
                work()
            }
        };
        // SAFETY: the call returns only after every thread has finished.
        unsafe { parallel(call, (&raw const limited).cast(), self.threads as c_uint, 0) };
        Ok(())
    }

    fn threads(&self) -> usize {
        self.threads
    }

    fn allocate(&self, device: Device, bytes: usize) -> Result<Box<dyn Memory>> {
        let address =
            (self.lender.allocate)(if let Device::Cuda(index) = device { index as isize } else { -1 }, bytes);
        if address.is_null() { Err(raised()) } else { Ok(Box::new(Lent(self.lender, address))) }
    }

    fn stream(&self, _: usize) -> Result<*mut c_void> {
        Ok(self.stream)
    }

    fn toolkit(&self) -> (i64, Vec<PathBuf>) {
        // SAFETY: Python keeps this C string for good.
        let folders = unsafe { CStr::from_ptr(self.lender.folders) }.to_string_lossy();
        (self.lender.cuda_major, folders.lines().map(PathBuf::from).collect())
    }
}

struct Lent(Lender, *mut u8);

// SAFETY: Python's functions take its lock.
unsafe impl Send for Lent {}

impl Memory for Lent {
    fn address(&mut self) -> *mut u8 {
        self.1
    }

    fn write(&mut self, bytes: &[u8]) -> Result<()> {
        // SAFETY: the kernels pass as many bytes as the memory has, and Python only reads them.
        if unsafe { (self.0.copy)(self.1, bytes.as_ptr().cast_mut(), true) } == 0 {
            Err(raised())
        } else {
            Ok(())
        }
    }

    fn read(&mut self, bytes: &mut [u8]) -> Result<()> {
        // SAFETY: the kernels pass as many bytes as the memory has.
        if unsafe { (self.0.copy)(self.1, bytes.as_mut_ptr(), false) } == 0 { Err(raised()) } else { Ok(()) }
    }
}

impl Drop for Lent {
    fn drop(&mut self) {
        (self.0.release)(self.1);
    }
}
