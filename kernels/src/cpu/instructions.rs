//! The one place that picks the instruction set.

use super::lanes::Kernel;
use super::portable::{Doubles, Singles};
use crate::{Error, Host, Result};
use std::sync::LazyLock;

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

const VARIABLE: &str = "GUIDED_FILTER_INSTRUCTIONS";

impl InstructionSet {
    /// The sets that this processor has, slowest first.
    pub fn available() -> Vec<Self> {
        [Self::Baseline, Self::Avx2, Self::Avx512, Self::Neon]
            .into_iter()
            .filter(|set| set.is_available())
            .collect()
    }

    /// The set that `GUIDED_FILTER_INSTRUCTIONS` names (`baseline`, `avx2`, `avx512` or `neon`), or else the widest.
    ///
    /// # Errors
    /// If that variable names no set of this processor.
    pub fn requested() -> Result<Self> {
        static NAMED: LazyLock<Result<InstructionSet, String>> = LazyLock::new(|| {
            let name = std::env::var_os(VARIABLE).unwrap_or_default().to_string_lossy().into_owned();
            InstructionSet::named(&name).ok_or(name)
        });
        NAMED.clone().map_err(|name| {
            let sets: Vec<_> =
                Self::available().iter().map(|set| format!("{set:?}").to_lowercase()).collect();
            let needed = format!("unset, or one that this processor has: {}", sets.join(", "));
            Error::Argument { name: VARIABLE, given: format!("'{name}'"), needed }
        })
    }

    fn named(name: &str) -> Option<Self> {
        match name.trim().replace(['-', '_'], "").to_lowercase().as_str() {
            "" | "auto" => Some(Self::widest()),
            name => Self::available().into_iter().find(|set| format!("{set:?}").eq_ignore_ascii_case(name)),
        }
    }

    /// The fastest set that this processor has.
    pub fn widest() -> Self {
        [Self::Avx512, Self::Avx2, Self::Neon]
            .into_iter()
            .find(|set| set.is_available())
            .unwrap_or(Self::Baseline)
    }

    /// This set.
    ///
    /// # Errors
    /// If the processor lacks it.
    pub fn checked(self) -> Result<Self> {
        let lacking =
            || Error::argument("the instruction set", self, format!("one of {:?}", Self::available()));
        self.is_available().then_some(self).ok_or_else(lacking)
    }

    fn is_available(self) -> bool {
        match self {
            Self::Baseline => true,
            Self::Neon => cfg!(target_arch = "aarch64"),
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

    pub(super) fn run<K: Kernel>(self, kernel: K, host: &dyn Host, single: bool) -> Result<K::Output> {
        // Unit tests need only the portable vectors, which spares compiling the others again.
        match self {
            // SAFETY: the guard has checked the processor's features.
            #[cfg(target_arch = "x86_64")]
            Self::Avx2 if const { !cfg!(test) } && self.is_available() => unsafe {
                super::x86::run_avx2(kernel, host, single)
            },
            // SAFETY: the guard has checked the processor's features.
            #[cfg(target_arch = "x86_64")]
            Self::Avx512 if const { !cfg!(test) } && self.is_available() => unsafe {
                super::x86::run_avx512(kernel, host, single)
            },
            #[cfg(target_arch = "aarch64")]
            Self::Neon if const { !cfg!(test) } && single => kernel.run::<super::neon::Singles>(host),
            #[cfg(target_arch = "aarch64")]
            Self::Neon if const { !cfg!(test) } => kernel.run::<super::neon::Doubles>(host),
            _ if single => kernel.run::<Singles>(host),
            _ => kernel.run::<Doubles>(host),
        }
    }
}
