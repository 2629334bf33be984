//! The choices that the layers and both backends share.

pub(crate) use kernels::Window;
pub use kernels::{Alignment, Border, Mode};

/// Which implementation a layer may use. All compute the same filter.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Backend {
    /// The fused kernels on the CPU and on CUDA, and libtorch ops for whatever they do not cover.
    #[default]
    Auto,
    /// libtorch ops only, on any device.
    Tensor,
}

/// The implementation that a call takes, as reported by the layers' `route` methods.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Route {
    /// The fused CPU kernels.
    Fused,
    /// libtorch ops around the fused box filter of the CPU or of CUDA.
    Hybrid,
    /// libtorch ops only.
    Tensor,
    /// The fused CUDA kernels.
    Cuda,
}

/// The precision of the sums and the solve.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub enum Precision {
    /// f64, which keeps the local variance at any image size. MPS has no f64 and uses `Single`.
    #[default]
    Double,
    /// f32, which is faster. The error does not grow with the image, but eps should be at least 1e-5 for a guide
    /// in [0, 1]. The CPU kernels go over to f64 where the guide is too large for its eps, and f64 tensors always use it.
    Single,
}
