//! What torch lends the kernels: OpenMP's threads, and for a GPU one block of scratch memory.
//!
//! Nothing here calls into Python, which may raise `KeyboardInterrupt` on entry to any callback.

use kernels::{Device, Error, Host, Memory, Result, Threads, cuda};
use std::ffi::{CStr, c_char, c_uint, c_void};
use std::path::PathBuf;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

type Work = unsafe extern "C" fn(*const c_void);

/// That of a GPU's own allocations.
const ALIGNMENT: usize = 256;

/// The same for every call. `_library.py` fills it in.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Installation {
    /// `GOMP_parallel` of torch's OpenMP, if it has one.
    parallel: Option<unsafe extern "C" fn(Work, *const c_void, threads: c_uint, flags: c_uint)>,
    cuda_major: i64,
    /// Those that may hold NVRTC, a line each.
    folders: *const c_char,
}

/// A tensor of bytes.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Scratch {
    pub start: *mut u8,
    pub len: usize,
}

impl Scratch {
    /// For a rehearsal, which follows no pointer.
    pub const ENDLESS: Self =
        Self { start: std::ptr::without_provenance_mut(ALIGNMENT), len: usize::MAX / 2 };
}

pub struct Torch {
    installation: Installation,
    threads: usize,
    stream: *mut c_void,
    scratch: Scratch,
    stack: Arc<Mutex<Stack>>,
}

/// The parts of the scratch that are lent. Each new one lies above all that are still in use.
#[derive(Default)]
struct Stack {
    ends: Vec<usize>,
    highest: usize,
}

fn lock(stack: &Mutex<Stack>) -> MutexGuard<'_, Stack> {
    stack.lock().unwrap_or_else(PoisonError::into_inner)
}

// SAFETY: the pointers are only read.
unsafe impl Sync for Torch {}

impl Torch {
    pub fn new(&installation: &Installation, threads: usize, stream: *mut c_void, scratch: Scratch) -> Self {
        Self { installation, threads, stream, scratch, stack: Arc::default() }
    }

    /// The bytes of scratch that have been needed so far.
    pub fn needed(&self) -> usize {
        lock(&self.stack).highest
    }
}

// SAFETY: the parts of the scratch that are in use do not overlap, and all work on them is on one stream. torch works in the
// primary context, and reuses a freed block only for later work on the stream that was current when it was allocated.
unsafe impl Host for Torch {
    fn on_threads(&self, workers: usize, work: &(dyn Fn() + Sync)) -> Result<()> {
        unsafe extern "C" fn call(work: *const c_void) {
            // SAFETY: this is the reference below, which outlives the parallel region.
            unsafe { (*work.cast::<&(dyn Fn() + Sync)>())() }
        }
        let Some(parallel) = self.installation.parallel.filter(|_| self.threads > 1) else {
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
        if !cuda::runs_on(device) {
            let mut memory = Threads(1).allocate(device, bytes)?;
            advise_huge_pages(memory.address(), bytes);
            return Ok(memory);
        }
        let mut stack = lock(&self.stack);
        let start = stack.ends.last().map_or(0, |end| end.next_multiple_of(ALIGNMENT));
        let end = start.saturating_add(bytes);
        if end > self.scratch.len {
            return Err(Error::OutOfMemory(bytes));
        }
        stack.ends.push(end);
        stack.highest = stack.highest.max(end);
        Ok(Box::new(Lent { address: self.scratch.start.wrapping_add(start), end, stack: self.stack.clone() }))
    }

    fn stream(&self, _: usize) -> Result<*mut c_void> {
        Ok(self.stream)
    }

    fn toolkit(&self) -> (i64, Vec<PathBuf>) {
        // SAFETY: Python keeps this C string for good.
        let folders = unsafe { CStr::from_ptr(self.installation.folders) }.to_string_lossy();
        (self.installation.cuda_major, folders.lines().map(PathBuf::from).collect())
    }
}

struct Lent {
    address: *mut u8,
    end: usize,
    stack: Arc<Mutex<Stack>>,
}

// SAFETY: nothing else has this part of the scratch.
unsafe impl Send for Lent {}

impl Memory for Lent {
    fn address(&mut self) -> *mut u8 {
        self.address
    }
}

impl Drop for Lent {
    fn drop(&mut self) {
        lock(&self.stack).ends.retain(|&end| end != self.end);
    }
}

/// Asks for huge pages within new memory of the CPU. Faulting it in by small pages costs more than filtering it.
#[cfg_attr(not(target_os = "linux"), allow(unused_variables))]
pub fn advise_huge_pages(start: *mut u8, bytes: usize) {
    #[cfg(target_os = "linux")]
    {
        const PAGE: usize = 2 << 20;
        let (first, end) = (start.addr().next_multiple_of(PAGE), (start.addr() + bytes) / PAGE * PAGE);
        if first < end {
            // SAFETY: this advice changes no contents.
            unsafe { libc::madvise(start.with_addr(first).cast(), end - first, libc::MADV_HUGEPAGE) };
        }
    }
}
