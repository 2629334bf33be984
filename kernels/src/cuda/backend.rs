//! The primitives in CUDA kernels, each behind its check.

use super::gpu::{guarded, has_slow_f64};
use super::launcher::Build;
use super::packing;
use super::probe::{Primitive, Probe};
use super::resample::shares_guide;
use super::tiling::{axes, choose_pass};
use super::variant::{MOST_APPLIED, MOST_FEATURES, MOST_FITTED, Pass};
use super::window::reach;
use crate::backends::primitives::{BoxTask, FitTask, Operands, Plan, Primitives, UpsampleTask};
use crate::bridge::Gradients;
use crate::helpers::shape::extent;
use crate::options::Window;
use crate::{Border, Result};
use tch::{Kind, Tensor};

/// Whether there are kernels that fit to this many guide channels at once, in such windows over `pixels`.
pub fn covers_fit(features: i64, weighted: bool, window: Window, pixels: [i64; 2]) -> bool {
    let narrow = || choose_pass(axes(window, pixels, true), MOST_FITTED, true) != Pass::Wide;
    features <= MOST_FEATURES.into() || (features <= MOST_FITTED.into() && !weighted && narrow())
}

/// Whether there are kernels that apply coefficients to this many.
pub fn covers_upsampling(features: i64) -> bool {
    features <= MOST_APPLIED.into()
}

/// Offsets have 64 bits, but positions along one axis have 32, and a mirrored one spans several lengths.
pub fn covers_size(size: &[i64]) -> bool {
    size.iter().all(|&len| len < 1 << 28)
}

pub struct Cuda;

impl Primitives for Cuda {
    fn box_filter(&self, task: &BoxTask) -> Result<Tensor> {
        guarded(task.input.device(), box_probe(task, false), |backend| backend.box_filter(task))
    }

    fn box_filter_backward(&self, task: &BoxTask, grad: &Tensor) -> Result<Tensor> {
        guarded(grad.device(), box_probe(task, true), |backend| backend.box_filter_backward(task, grad))
    }

    fn fit(&self, task: &FitTask) -> Result<Tensor> {
        guarded(task.operands.input.device(), fit_probe(task, None), |backend| backend.fit(task))
    }

    fn fit_backward(&self, task: &FitTask, grad: &Tensor, needed: [bool; 4]) -> Result<Gradients> {
        guarded(grad.device(), fit_probe(task, Some(needed)), |backend| {
            backend.fit_backward(task, grad, needed)
        })
    }

    fn upsample(&self, task: &UpsampleTask) -> Result<Tensor> {
        guarded(task.guide.device(), upsample_probe(task, None), |backend| backend.upsample(task))
    }

    fn upsample_backward(&self, task: &UpsampleTask, grad: &Tensor, needed: [bool; 2]) -> Result<Gradients> {
        guarded(grad.device(), upsample_probe(task, Some(needed)), |backend| {
            backend.upsample_backward(task, grad, needed)
        })
    }

    fn shrink(&self, plan: Plan, image: &Tensor, size: [i64; 2]) -> Result<Tensor> {
        guarded(image.device(), shrink_probe(plan, image, false), |backend| backend.shrink(plan, image, size))
    }

    fn shrink_backward(&self, plan: Plan, image: &Tensor, grad: &Tensor) -> Result<Tensor> {
        guarded(image.device(), shrink_probe(plan, image, true), |backend| {
            backend.shrink_backward(plan, image, grad)
        })
    }
}

fn box_probe(task: &BoxTask, backward: bool) -> Probe {
    let build = window_build(task.plan, task.input, 1, 1, backward);
    Probe {
        primitive: Primitive::Box { backward },
        build,
        border: task.plan.window.border,
        kinds: [task.input.kind(); 2],
    }
}

fn fit_probe(task: &FitTask, needed: Option<[bool; 4]>) -> Probe {
    let (FitTask { plan, product, .. }, Operands { guide, input, weights, .. }) = (*task, task.operands);
    let features = plan.mode.features(guide.size()[1]) as u8;
    let general = window_build(plan, input, features, product.stages(), needed.is_some());
    let packing = packing::of_fit(task, features, has_slow_f64(input.device()));
    let passes = [packing.map_or(general.passes[0], Pass::Packed), general.passes[1]];
    let build = Build { weighted: weights.is_some(), passes, ..general };
    Probe {
        primitive: Primitive::Fit { product, needed },
        build,
        border: plan.window.border,
        kinds: [guide.kind(), input.kind()],
    }
}

fn window_build(plan: Plan, input: &Tensor, features: u8, stages: usize, backward: bool) -> Build {
    let double = plan.working == Kind::Double;
    let pass = choose_pass(axes(plan.window, extent(input), true), features, double);
    let spoiled = if backward {
        choose_pass(axes(reach(plan.window, stages), extent(input), false), 1, false)
    } else {
        pass
    };
    Build { features, double, weighted: false, passes: [pass, spoiled] }
}

fn upsample_probe(task: &UpsampleTask, needed: Option<[bool; 2]>) -> Probe {
    let passes = [packing::of_upsampling(task).map_or(Pass::Resample, Pass::Packed); 2];
    let build = Build { weighted: task.weighted, passes, ..resample_build(task.plan, task.features() as u8) };
    Probe {
        primitive: Primitive::Upsample { needed, shared: shares_guide(task) },
        build,
        border: Border::Shrink,
        kinds: [task.guide.kind(), task.output.kind],
    }
}

fn shrink_probe(plan: Plan, image: &Tensor, backward: bool) -> Probe {
    Probe {
        primitive: Primitive::Shrink { backward },
        build: resample_build(plan, 0),
        border: Border::Shrink,
        kinds: [image.kind(); 2],
    }
}

fn resample_build(plan: Plan, features: u8) -> Build {
    Build { features, double: plan.working == Kind::Double, weighted: false, passes: [Pass::Resample; 2] }
}
