//! The layers, on both backends and every instruction set that the processor has.

#[path = "../common/mod.rs"]
mod common;
#[path = "../common/oracle.rs"]
mod oracle;

mod accuracy;
mod calls;
mod coefficients;
mod errors;
mod extras;
mod golden;
mod gpu_path;
mod gradients;
mod kernels;
mod learned;
mod outliers;
mod plain;
mod properties;
mod reported;
mod rounding;
mod storage;
mod unusual_tensors;
mod video;

use oracle::Oracle;
use tch_guided_filter::{Backend, Border, BoxFilter, FastGuidedFilter, GuidedFilter, Mode};

const BORDERS: [Border; 3] = [Border::Shrink, Border::Reflect, Border::Symmetric];

/// Mode, guide channels and input channels: one case for each kernel and each kind of solver.
const CHANNELS: [(Mode, i64, i64); 9] = [
    (Mode::PerChannel, 1, 1),
    (Mode::PerChannel, 2, 2),
    (Mode::PerChannel, 1, 3),
    (Mode::Joint, 1, 2),
    (Mode::Joint, 3, 2),
    (Mode::Joint, 3, 3),
    (Mode::Joint, 2, 1),
    (Mode::Joint, 4, 2),
    (Mode::Joint, 9, 2),
];

impl Oracle {
    fn new(radius: usize, mode: Mode) -> Self {
        Self::of([radius; 2], Border::Shrink, mode)
    }

    fn box_filter(&self, backend: Backend) -> BoxFilter {
        BoxFilter::new(0)
            .with_radii(self.radii[0], self.radii[1])
            .with_border(self.border)
            .with_backend(backend)
    }

    fn layer(&self, eps: f64, backend: Backend) -> GuidedFilter {
        GuidedFilter::new(0, eps)
            .unwrap()
            .with_radii(self.radii[0], self.radii[1])
            .with_mode(self.mode)
            .with_border(self.border)
            .with_backend(backend)
    }

    fn fast_layer(&self, eps: f64, backend: Backend) -> FastGuidedFilter {
        FastGuidedFilter::new(0, eps)
            .unwrap()
            .with_radii(self.radii[0], self.radii[1])
            .with_mode(self.mode)
            .with_border(self.border)
            .with_backend(backend)
    }
}
