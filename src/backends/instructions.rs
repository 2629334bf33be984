//! The choice of the CPU kernels' instruction set.

use crate::Result;
use std::cell::Cell;

/// The vector instructions that the fused kernels use.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum InstructionSet {
    /// Portable code, which the compiler vectorises with what every processor of the target has.
    Baseline,
    /// AVX2 with FMA and F16C.
    Avx2,
    /// AVX-512F.
    Avx512,
    /// NEON, which every AArch64 processor has.
    Neon,
}

/// The kernels' sets, in the order of ours. Ours is a type of its own, since its methods return our error.
const SETS: [(InstructionSet, kernels::InstructionSet); 4] = [
    (InstructionSet::Baseline, kernels::InstructionSet::Baseline),
    (InstructionSet::Avx2, kernels::InstructionSet::Avx2),
    (InstructionSet::Avx512, kernels::InstructionSet::Avx512),
    (InstructionSet::Neon, kernels::InstructionSet::Neon),
];

thread_local! {
    pub(super) static FORCED: Cell<Option<kernels::InstructionSet>> = const { Cell::new(None) };
}

impl InstructionSet {
    /// The sets that this processor has, slowest first.
    pub fn available() -> Vec<Self> {
        SETS.into_iter().filter(|set| set.1.checked().is_ok()).map(|set| set.0).collect()
    }

    /// The set that calls from this thread use. That is the one of [`Self::scope`], or else the one
    /// that `GUIDED_FILTER_INSTRUCTIONS` names (`baseline`, `avx2`, `avx512` or `neon`), or else the widest.
    ///
    /// If that variable names no set of this processor, the layers return an error.
    pub fn current() -> Self {
        let set = FORCED.get().or(kernels::InstructionSet::requested().ok());
        SETS[set.unwrap_or_else(kernels::InstructionSet::widest) as usize].0
    }

    /// Runs `work` with this set in use for calls from this thread, for tests and benchmarks.
    ///
    /// # Errors
    /// If the processor lacks the set.
    pub fn scope<T>(self, work: impl FnOnce() -> T) -> Result<T> {
        struct Restore(Option<kernels::InstructionSet>);
        impl Drop for Restore {
            fn drop(&mut self) {
                FORCED.set(self.0);
            }
        }
        let _restore = Restore(FORCED.replace(Some(SETS[self as usize].1.checked()?)));
        Ok(work())
    }
}
