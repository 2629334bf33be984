//! The primitives in fused CPU kernels.
//!
//! The kernels take a non-finite pixel as zero, and say that they have met one. Only then are the
//! results that it reaches looked for.

use super::gather::Gathered;
use super::instructions::InstructionSet;
use super::jobs::{Boxed, Differentiated, Fitted};
use super::lanes::Kernel;
use super::operands::floors;
use super::resampling::Resampling;
use super::shrink::Shrunk;
use super::spoiled::Spoiled;
use super::upsample::Upsampled;
use crate::backends::primitives::{BoxTask, Boxing, Eps, FitTask, Plan, Primitives, Product, UpsampleTask};
use crate::bridge::{self, Gradients};
use crate::helpers::shape::extent;
use crate::helpers::storage::Storage;
use crate::options::Window;
use crate::{Border, Error, Result};
use tch::{Kind, Tensor};

/// In f32 the variance of a guide in [0, 1] is good to about 1e-7, which a smaller eps would expose.
const LEAST_SINGLE_EPS: f64 = 1e-5;

/// Whether the kernels take this window. They walk a mirrored border pixel by pixel, which is
/// wasteful once it is much larger than the image.
pub fn covers_window(window: Window, pixels: &[i64]) -> bool {
    window.border == Border::Shrink
        || window
            .radii
            .iter()
            .rev()
            .zip(pixels.iter().rev())
            .all(|(&radius, &len)| radius <= len.max(8) as usize)
}

/// Whether the f32 kernels are accurate enough for `eps`.
pub fn takes_single(eps: Eps) -> bool {
    let least = match eps {
        Eps::Fixed(eps) => Ok(eps),
        Eps::Tensor(eps) => eps.f_detach().and_then(|eps| eps.f_min()?.f_double_value(&[])),
    };
    least.is_ok_and(|least| least as f32 >= LEAST_SINGLE_EPS as f32)
}

pub struct Cpu;

fn run<T>(plan: Plan, kernel: impl Kernel<Output = Result<T>>) -> Result<T> {
    InstructionSet::requested()?.run(kernel, plan.working == Kind::Float)
}

impl Primitives for Cpu {
    fn box_filter(&self, task: &BoxTask) -> Result<Tensor> {
        let BoxTask { plan, boxing, input, finite } = *task;
        let (output, met) = run(
            plan,
            Boxed { plan, boxing, input, storage: Storage::of(input), screened: true, floors: None },
        )?;
        if !met {
            finite.set();
            return Ok(output);
        }
        Spoiled::of_box(input, plan.window)?.fill(output, input.size()[1] as usize, f64::NAN)
    }

    fn box_filter_backward(&self, task: &BoxTask, grad: &Tensor) -> Result<Tensor> {
        let BoxTask { plan, boxing, input, finite } = *task;
        let gated = (!finite.is_set())
            .then(|| Spoiled::of_box(input, plan.window)?.fill(copy(grad)?, input.size()[1] as usize, 0.0));
        let (gated, storage) = (gated.transpose()?, Storage::of(input));
        let input = gated.as_ref().unwrap_or(grad);
        Ok(run(
            plan,
            Boxed { plan, boxing: boxing.transposed(), input, storage, screened: false, floors: None },
        )?
        .0)
    }

    fn fit(&self, task: &FitTask) -> Result<Tensor> {
        let (product, met) = run(
            task.plan,
            Fitted { task, floors: &floors(task)?, storage: Storage::of(task.operands.input) },
        )?;
        if !met {
            task.finite.set();
            return Ok(product);
        }
        let maps = maps(task, &product);
        Spoiled::of_fit(task)?.fill(product, maps, f64::NAN)
    }

    fn fit_backward(&self, task: &FitTask, grad: &Tensor, needed: [bool; 4]) -> Result<Gradients> {
        let (plan, floors, storage) = (task.plan, &floors(task)?, Storage::planar(task.plan.working));
        let gated = (!task.finite.is_set())
            .then(|| Spoiled::of_fit(task)?.fill(copy(grad)?, maps(task, grad), 0.0))
            .transpose()?;
        let weights = task.operands.weights.filter(|_| task.product.stages() == 2);
        let inverse = weights.map(|input| {
            run(
                plan,
                Boxed { plan, boxing: Boxing::MEAN, input, storage, screened: false, floors: Some(floors) },
            )
        });
        let result = weights.filter(|_| needed[3]).map(|_| run(plan, Fitted { task, floors, storage }));
        let (inverse, result) = (inverse.transpose()?, result.transpose()?);
        let [inverse, result] = [&inverse, &result].map(|outcome| outcome.as_ref().map(|outcome| &outcome.0));
        run(
            plan,
            Differentiated { task, floors, grad: gated.as_ref().unwrap_or(grad), needed, inverse, result },
        )
    }

    fn upsample(&self, task: &UpsampleTask) -> Result<Tensor> {
        let (output, finite) = run(task.plan, Upsampled(Resampling::upsampling(task), task.output))?;
        if finite {
            task.finite.set();
        }
        Ok(output)
    }

    fn upsample_backward(&self, task: &UpsampleTask, grad: &Tensor, needed: [bool; 2]) -> Result<Gradients> {
        run(
            task.plan,
            Gathered {
                resampling: Resampling::upsampling(task),
                grad,
                needed,
                screened: !task.finite.is_set(),
            },
        )
    }

    fn shrink(&self, plan: Plan, image: &Tensor, size: [i64; 2]) -> Result<Tensor> {
        run(plan, Shrunk(Resampling::shrinking(image, size), plan.working))
    }

    fn shrink_backward(&self, plan: Plan, image: &Tensor, grad: &Tensor) -> Result<Tensor> {
        let kernel = Gathered {
            resampling: Resampling::shrinking(image, extent(grad)),
            grad,
            needed: [true, false],
            screened: false,
        };
        run(plan, kernel)?
            .swap_remove(0)
            .ok_or_else(|| Error::torch("a gradient that was asked for is missing"))
    }
}

/// The channels of a product, or of its gradient, without the one that weights add.
fn maps(task: &FitTask, product: &Tensor) -> usize {
    product.size()[1] as usize
        - usize::from(task.operands.weights.is_some() && task.product != Product::Filtered)
}

fn copy(tensor: &Tensor) -> Result<Tensor> {
    let mut copy = bridge::empty(&tensor.size(), tensor.kind(), Storage::of(tensor).channels_last)?;
    copy.f_copy_(tensor)?;
    Ok(copy)
}
