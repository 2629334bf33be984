//! What can be shown about the CUDA kernels without a GPU. Run it through scripts/check-cuda, which
//! also runs the layers' own tests on them.

#[path = "../common/mod.rs"]
mod common;

mod compilation;
mod driver;
mod instructions;
mod plans;
mod sanitizers;
mod traffic;

use std::sync::Mutex;

/// Maps `items` on as many threads as there are cores, keeping their order.
fn in_parallel<T: Sync, U: Send>(items: &[T], work: impl Fn(&T) -> U + Sync) -> Vec<U> {
    let (queue, results) = (Mutex::new(items.iter().enumerate()), Mutex::new(Vec::new()));
    let next = || queue.lock().unwrap().next();
    std::thread::scope(|scope| {
        for _ in 0..std::thread::available_parallelism().unwrap().get() {
            scope.spawn(|| {
                while let Some((index, item)) = next() {
                    let result = work(item);
                    results.lock().unwrap().push((index, result));
                }
            });
        }
    });
    let mut results = results.into_inner().unwrap();
    results.sort_by_key(|result| result.0);
    results.into_iter().map(|result| result.1).collect()
}

fn require_emulation() {
    assert!(common::emulated(), "run these tests through scripts/check-cuda");
}
