//! The primitives in libtorch ops.

use super::backward::backward;
use super::boxes::{Boxes, FusedBox};
use super::filter::guided_filter;
use super::means::Means;
use super::merged;
use super::rounding::{is_tame_guide, is_tame_input};
use super::screen::{Screened, dilate};
use super::upsample::{upsample, upsample_backward};
use crate::backends::primitives::{BoxTask, Boxing, Eps, FitTask, Plan, Primitives, Product, UpsampleTask};
use crate::bridge::{Gradients, is_portable};
use crate::helpers::finite::clean;
use crate::helpers::resize::{bilinear, bilinear_backward};
use crate::helpers::shape::{convert_pair, corner, join};
use crate::{Alignment, Result};
use tch::Tensor;

/// The tensor backend, on its own cumulative sums or on another backend's box filter.
pub struct TensorOps(pub Option<FusedBox>);

impl TensorOps {
    fn linear_box(&self, plan: Plan, boxing: Boxing, image: &Tensor) -> Result<Tensor> {
        if let Some(fused) = self.0 {
            return fused(plan, boxing, image);
        }
        let image = plan.widen(image)?;
        let boxes = Boxes::new(plan, &image, boxing.mean, None, is_tame_input(plan, &image)?)?;
        if boxing.adjoint { boxes.adjoint(&image) } else { boxes.apply(&image) }
    }

    /// Calls `work` with the means, and with the guide, the input and eps in the working kind.
    fn with_means<T>(
        &self,
        task: &FitTask,
        work: impl FnOnce(&Means, [&Tensor; 3]) -> Result<T>,
    ) -> Result<T> {
        let FitTask { plan, operands, .. } = *task;
        let (guide, input) = convert_pair(operands.guide, operands.input, |image| plan.widen(image))?;
        let eps = match operands.eps {
            Eps::Tensor(eps) => plan.widen(eps)?,
            Eps::Fixed(eps) => corner(&input, None)?.f_full_like(plan.representable(eps))?,
        };
        let is_tame =
            operands.weights.is_none() && is_tame_input(plan, &input)? && is_tame_guide(plan, &guide, &eps)?;
        let boxes = Boxes::new(plan, &input, true, self.0, is_tame)?;
        let means = Means::new(&boxes, plan, operands.weights)?;
        work(&Means { merges: merged::is_needed(task, &means), ..means }, [&guide, &input, &eps])
    }
}

impl Primitives for TensorOps {
    fn box_filter(&self, task: &BoxTask) -> Result<Tensor> {
        // Direct sums keep a non-finite pixel local by themselves.
        if is_portable() {
            return self.linear_box(task.plan, task.boxing, task.input);
        }
        let (input, bad) = clean(task.input)?;
        let output = self.linear_box(task.plan, task.boxing, &input)?;
        Ok(output.f_masked_fill(&dilate(&bad, task.plan.window)?, f64::NAN)?)
    }

    fn box_filter_backward(&self, task: &BoxTask, grad: &Tensor) -> Result<Tensor> {
        let spoiled = dilate(&clean(&task.input.f_detach()?)?.1, task.plan.window)?;
        self.linear_box(task.plan, task.boxing.transposed(), &grad.f_masked_fill(&spoiled, 0)?)
    }

    fn fit(&self, task: &FitTask) -> Result<Tensor> {
        if is_portable() && task.operands.weights.is_none() {
            return self.with_means(task, |means, operands| {
                join(guided_filter(means, operands, task.plan.mode, task.product)?.0)
            });
        }
        let screened = Screened::new(task)?;
        self.with_means(&screened.task(task), |means, operands| {
            let (parts, _) = guided_filter(means, operands, task.plan.mode, task.product)?;
            let product = screened.fill(&join(parts)?, f64::NAN)?;
            match &means.weights {
                Some(weights) if task.product != Product::Filtered => {
                    let known = product.f_narrow(1, 0, 1)?.f_ones_like()?.f_masked_fill(&weights.empty, 0)?;
                    join(vec![product, known])
                }
                _ => Ok(product),
            }
        })
    }

    fn fit_backward(&self, task: &FitTask, grad: &Tensor, needed: [bool; 4]) -> Result<Gradients> {
        let screened = Screened::new(task)?;
        let extra = task.operands.weights.is_some() && task.product != Product::Filtered;
        let grad = task
            .plan
            .widen(&screened.fill(&grad.f_narrow(1, 0, grad.size()[1] - i64::from(extra))?, 0.0)?)?;
        self.with_means(&screened.task(task), |means, operands| {
            backward(means, operands, task.plan.mode, task.product, &grad, needed)
        })
    }

    fn upsample(&self, task: &UpsampleTask) -> Result<Tensor> {
        upsample(task)
    }

    fn upsample_backward(&self, task: &UpsampleTask, grad: &Tensor, needed: [bool; 2]) -> Result<Gradients> {
        upsample_backward(task, grad, needed)
    }

    fn shrink(&self, plan: Plan, image: &Tensor, size: [i64; 2]) -> Result<Tensor> {
        bilinear(&plan.widen(image)?, size, Alignment::HalfPixel)
    }

    fn shrink_backward(&self, _: Plan, image: &Tensor, grad: &Tensor) -> Result<Tensor> {
        bilinear_backward(grad, image, Alignment::HalfPixel)
    }
}
