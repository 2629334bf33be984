//! libtorch's thread pool.

use super::errors::{Report, checked, contained};
use super::heap::{room, table};
use crate::{Error, Result};
use std::ffi::c_void;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Mutex, OnceLock};

unsafe extern "C" {
    fn tgf_on_pool(
        workers: i64,
        work: unsafe extern "C" fn(*const c_void),
        state: *const c_void,
        report: Report,
        slot: *mut c_void,
    );
}

/// Runs `task(0..count)` on at most `workers` threads of libtorch's pool, each taking the next
/// index when it is free.
pub fn parallel_for(count: usize, workers: usize, task: &(dyn Fn(usize) + Sync)) -> Result<()> {
    struct Queue<'a> {
        task: &'a (dyn Fn(usize) + Sync),
        count: usize,
        next: AtomicUsize,
        error: Mutex<Option<Error>>,
    }
    unsafe extern "C" fn work(state: *const c_void) {
        // SAFETY: `state` is the queue below, which is `Sync` and outlives the parallel region.
        let queue = unsafe { &*state.cast::<Queue>() };
        let outcome = contained(|| {
            let indices = std::iter::repeat_with(|| queue.next.fetch_add(1, Ordering::Relaxed));
            indices.take_while(|&index| index < queue.count).for_each(queue.task);
            Ok(())
        });
        if let (Err(error), Ok(mut slot)) = (outcome, queue.error.lock()) {
            *slot = Some(error);
        }
    }
    let queue = Queue { task, count, next: AtomicUsize::new(0), error: Mutex::new(None) };
    let workers = workers.min(count).max(1) as i64;
    // SAFETY: the call returns only after every worker has finished with the queue.
    checked(|report, slot| unsafe { tgf_on_pool(workers, work, (&raw const queue).cast(), report, slot) })?;
    queue.error.into_inner().ok().flatten().map_or(Ok(()), Err)
}

/// [`parallel_for`] of a task that can fail, with the results in the order of their indices.
pub fn parallel_map<T: Send + Sync>(
    count: usize,
    workers: usize,
    task: impl Fn(usize) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    let (places, mut results) = (table(count, |_| OnceLock::new())?, room(count)?);
    parallel_for(count, workers, &|index| _ = places[index].set(task(index)))?;
    for result in places.into_iter().filter_map(OnceLock::into_inner) {
        results.push(result?);
    }
    Ok(results)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_panic_on_a_worker_is_an_error() {
        let error = parallel_for(8, 2, &|index| assert_ne!(index, 5, "bad task")).unwrap_err();
        assert!(error.to_string().contains("bad task"));
    }
}
