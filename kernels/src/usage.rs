//! What the kernels have done for one thread, which a report on a device goes by.

use std::cell::RefCell;
use std::collections::BTreeSet;

thread_local!(static WATCHED: RefCell<Option<Usage>> = const { RefCell::new(None) });

/// The calls of this thread between [`Usage::start`] and [`Usage::finish`].
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Usage {
    /// How many the kernels have computed.
    pub taken: usize,
    /// How many they have left to the caller.
    pub declined: usize,
    /// The names of the CUDA kernels that were launched.
    pub launched: BTreeSet<String>,
}

impl Usage {
    /// Starts to count from nothing.
    pub fn start() {
        WATCHED.set(Some(Self::default()));
    }

    /// Stops counting.
    pub fn finish() -> Self {
        WATCHED.take().unwrap_or_default()
    }

    pub(crate) fn note(change: impl FnOnce(&mut Self)) {
        WATCHED.with_borrow_mut(|usage| usage.as_mut().map(change));
    }
}
