//! What the program around the kernels lends them: threads, memory and a CUDA stream.

use crate::heap::{room, table};
use crate::view::{Device, Kind, View, ViewMut, dense};
use crate::{Error, Result};
use std::ffi::c_void;
use std::marker::PhantomData;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering};

/// A framework's threads and memory. [`Threads`] serves a program that has no framework.
///
/// # Safety
/// [`Self::allocate`] must return memory that nothing else uses, of at least that size, on that device, and aligned
/// to 64 bytes. Memory on a GPU is dropped once its last kernel is queued, so it may be reused only by later work on
/// [`Self::stream`]. That must be a stream of the device's primary context.
pub unsafe trait Host: Sync {
    /// Calls `work` once on each of 1 to `workers` threads, and waits for them all. `work` does not panic.
    ///
    /// # Errors
    /// If no thread can run it.
    fn on_threads(&self, workers: usize, work: &(dyn Fn() + Sync)) -> Result<()>;

    /// How many threads that can be. It decides only how finely some work is cut. Default: 1.
    fn threads(&self) -> usize {
        1
    }

    /// Memory for one call, which need not be initialised.
    ///
    /// # Errors
    /// If there is not enough.
    fn allocate(&self, device: Device, bytes: usize) -> Result<Box<dyn Memory>>;

    /// The `CUstream` for this thread's work on the GPU with this index. Default: the default stream.
    ///
    /// # Errors
    /// If there is no such GPU.
    fn stream(&self, _index: usize) -> Result<*mut c_void> {
        Ok(std::ptr::null_mut())
    }

    /// The major version of the NVRTC to load, and the folders to search before the system's. Default: 13, and none.
    fn toolkit(&self) -> (i64, Vec<PathBuf>) {
        (13, Vec::new())
    }
}

/// An allocation of a [`Host`].
pub trait Memory: Send {
    /// Its first byte.
    fn address(&mut self) -> *mut u8;
}

/// A host for the CPU, which starts up to this many threads for each call.
#[derive(Debug, Clone, Copy)]
pub struct Threads(pub usize);

/// 64 bytes on a cache line.
#[derive(Clone, Copy)]
#[repr(C, align(64))]
pub(crate) struct CacheLine([u8; 64]);

// SAFETY: plain bytes.
unsafe impl bytemuck::Zeroable for CacheLine {}
// SAFETY: plain bytes, whose size equals the alignment, so there is no padding.
unsafe impl bytemuck::Pod for CacheLine {}

/// The memory is the vector's spare capacity, which costs no filling.
impl Memory for Vec<CacheLine> {
    fn address(&mut self) -> *mut u8 {
        self.as_mut_ptr().cast()
    }
}

// SAFETY: the memory is a new vector of cache lines, and none is given for a GPU.
unsafe impl Host for Threads {
    fn on_threads(&self, workers: usize, work: &(dyn Fn() + Sync)) -> Result<()> {
        std::thread::scope(|scope| {
            // If a thread cannot start, the others take its share.
            (1..workers.min(self.0))
                .for_each(|_| drop(std::thread::Builder::new().spawn_scoped(scope, work)));
            work();
        });
        Ok(())
    }

    fn threads(&self) -> usize {
        self.0
    }

    fn allocate(&self, device: Device, bytes: usize) -> Result<Box<dyn Memory>> {
        if device != Device::Cpu {
            return Err(Error::argument("the device", device, "the CPU, unless the host has its memory"));
        }
        Ok(Box::new(room::<CacheLine>(bytes.div_ceil(64))?))
    }
}

impl dyn Host + '_ {
    /// Runs `task(0..count)` on at most `workers` threads, each taking the next index when it is free.
    pub(crate) fn for_each(
        &self,
        count: usize,
        workers: usize,
        task: &(dyn Fn(usize) -> Result<()> + Sync),
    ) -> Result<()> {
        let (next, error) = (AtomicUsize::new(0), OnceLock::new());
        let work = || {
            let indices = std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed));
            let outcome = contained(|| indices.take_while(|&index| index < count).try_for_each(task));
            outcome.unwrap_or_else(|failure| drop(error.set(failure)));
        };
        if workers.min(count) > 1 {
            self.on_threads(workers.min(count), &work)?
        } else {
            work()
        }
        error.into_inner().map_or(Ok(()), Err)
    }

    /// [`Self::for_each`], with the results in the order of their indices.
    pub(crate) fn map<T: Send + Sync>(
        &self,
        count: usize,
        workers: usize,
        task: &(dyn Fn(usize) -> Result<T> + Sync),
    ) -> Result<Vec<T>> {
        let (places, mut results) = (table(count, |_| OnceLock::new())?, room(count)?);
        self.for_each(count, workers, &|index| task(index).map(|result| drop(places[index].set(result))))?;
        results.extend(places.into_iter().filter_map(OnceLock::into_inner));
        Ok(results)
    }

    /// Dense images that are not initialised.
    pub(crate) fn buffer(&self, device: Device, size: [usize; 5], kind: Kind) -> Result<Buffer> {
        let mut memory = self.allocate(device, size.into_iter().fold(kind.bytes(), usize::saturating_mul))?;
        // SAFETY: the memory has room, and lives as long as the view, which is only lent.
        let view = unsafe { ViewMut::from_raw(memory.address(), kind, device, &size, &dense(&size)) }?;
        Ok(Buffer { view, _memory: memory })
    }
}

/// Runs `body`, and turns a panic into an error, since it must not unwind into a framework.
pub fn contained<T>(body: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(body)).unwrap_or_else(|payload| {
        let text =
            payload.downcast_ref::<String>().map(String::as_str).or(payload.downcast_ref::<&str>().copied());
        Err(Error::Failed(format!("panic in a kernel: {}", text.unwrap_or("no message"))))
    })
}

/// Images between two kernels.
pub(crate) struct Buffer {
    view: ViewMut<'static>,
    _memory: Box<dyn Memory>,
}

impl Buffer {
    pub fn view(&self) -> View<'_> {
        self.view.0
    }

    pub fn view_mut(&mut self) -> ViewMut<'_> {
        ViewMut(self.view.0, PhantomData)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_panic_on_a_worker_is_an_error() {
        let host: &dyn Host = &Threads(2);
        let error = host.map(8, 2, &|index| Ok([0; 5][index])).unwrap_err();
        assert!(error.to_string().contains("index out of bounds"));
    }
}
