//! The one place that picks the instruction set.

use super::lanes::Kernel;
use super::portable::{Doubles, Singles};
use crate::{Error, Result};
use std::cell::Cell;
use std::sync::LazyLock;

/// The vector instructions that the fused kernels use.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum InstructionSet {
    /// Whatever every processor of the target has: SSE2 on x86-64, NEON on AArch64.
    Baseline,
    /// AVX2 with FMA and F16C.
    Avx2,
    /// AVX-512F.
    Avx512,
}

const VARIABLE: &str = "GUIDED_FILTER_INSTRUCTIONS";

thread_local! {
    static FORCED: Cell<Option<InstructionSet>> = const { Cell::new(None) };
}

impl InstructionSet {
    /// The sets that this processor has, slowest first.
    pub fn available() -> Vec<Self> {
        [Self::Baseline, Self::Avx2, Self::Avx512].into_iter().filter(|set| set.is_available()).collect()
    }

    /// The set that calls from this thread use. That is the one of [`Self::scope`], or else the one
    /// that `GUIDED_FILTER_INSTRUCTIONS` names (`baseline`, `avx2` or `avx512`), or else the widest.
    ///
    /// If that variable names no set of this processor, the layers return an error.
    pub fn current() -> Self {
        Self::requested().unwrap_or_else(|_| Self::widest())
    }

    pub(super) fn requested() -> Result<Self> {
        static NAMED: LazyLock<Result<InstructionSet, String>> = LazyLock::new(|| {
            let name = std::env::var_os(VARIABLE).unwrap_or_default().to_string_lossy().into_owned();
            InstructionSet::named(&name).ok_or(name)
        });
        FORCED.get().map_or_else(|| NAMED.clone(), Ok).map_err(|name| {
            let sets: Vec<_> =
                Self::available().iter().map(|set| format!("{set:?}").to_lowercase()).collect();
            Error::argument(
                VARIABLE,
                format!("'{name}'"),
                format!("unset, or one that this processor has: {}", sets.join(", ")),
            )
        })
    }

    fn named(name: &str) -> Option<Self> {
        match name.trim().replace(['-', '_'], "").to_lowercase().as_str() {
            "" | "auto" => Some(Self::widest()),
            name => Self::available().into_iter().find(|set| format!("{set:?}").eq_ignore_ascii_case(name)),
        }
    }

    fn widest() -> Self {
        [Self::Avx512, Self::Avx2].into_iter().find(|set| set.is_available()).unwrap_or(Self::Baseline)
    }

    /// Runs `work` with this set in use for calls from this thread, for tests and benchmarks.
    ///
    /// # Errors
    /// If the processor lacks the set.
    pub fn scope<T>(self, work: impl FnOnce() -> T) -> Result<T> {
        struct Restore(Option<InstructionSet>);
        impl Drop for Restore {
            fn drop(&mut self) {
                FORCED.set(self.0);
            }
        }
        if !self.is_available() {
            return Err(Error::argument(
                "the instruction set",
                format!("{self:?}"),
                format!("one of {:?}", Self::available()),
            ));
        }
        let _restore = Restore(FORCED.replace(Some(self)));
        Ok(work())
    }

    fn is_available(self) -> bool {
        match self {
            Self::Baseline => true,
            #[cfg(target_arch = "x86_64")]
            Self::Avx2 => {
                is_x86_feature_detected!("avx2")
                    && is_x86_feature_detected!("fma")
                    && is_x86_feature_detected!("f16c")
            }
            #[cfg(target_arch = "x86_64")]
            Self::Avx512 => Self::Avx2.is_available() && is_x86_feature_detected!("avx512f"),
            #[cfg(not(target_arch = "x86_64"))]
            _ => false,
        }
    }

    pub(super) fn run<K: Kernel>(self, kernel: K, single: bool) -> K::Output {
        match self {
            // SAFETY: the guard has checked the processor's features.
            #[cfg(target_arch = "x86_64")]
            Self::Avx2 if self.is_available() => unsafe { super::x86::run_avx2(kernel, single) },
            // SAFETY: the guard has checked the processor's features.
            #[cfg(target_arch = "x86_64")]
            Self::Avx512 if self.is_available() => unsafe { super::x86::run_avx512(kernel, single) },
            _ if single => kernel.run::<Singles>(),
            _ => kernel.run::<Doubles>(),
        }
    }
}
