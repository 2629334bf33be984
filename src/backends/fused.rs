//! The primitives in the fused kernels of the CPU or of CUDA. What they decline goes to the tensor backend.

use super::primitives::{BoxTask, Eps, Finite, FitTask, Operands, Plan, Primitives, Product, UpsampleTask};
use super::tensor::TensorOps;
use crate::bridge::{Fresh, Gradients, Libtorch, view};
use crate::helpers::finite::zeroed;
use crate::helpers::shape::{extent, pixel_dims, sum_to};
use crate::helpers::storage::Storage;
use crate::{Error, Result};
use kernels::{Kernels, ShrinkTask, Task, Weights};
use std::cell::Cell;
use tch::{Device, Kind, Tensor};

pub struct Fused;

const PLAIN: TensorOps = TensorOps(None);

impl Primitives for Fused {
    fn box_filter(&self, task: &BoxTask) -> Result<Tensor> {
        let output = forward(&boxing(task)?, task.input, Storage::of(task.input), task.finite)?;
        output.map_or_else(|| PLAIN.box_filter(task), Ok)
    }

    fn box_filter_backward(&self, task: &BoxTask, grad: &Tensor) -> Result<Tensor> {
        let gradients = backward(&boxing(task)?, task.finite, grad, [None, Some(task.input), None, None])?;
        gradients.and_then(|[_, input, ..]| input).map_or_else(|| PLAIN.box_filter_backward(task, grad), Ok)
    }

    fn fit(&self, task: &FitTask) -> Result<Tensor> {
        let (input, largest) = (task.operands.input, largest(task)?);
        let storage = if task.product == Product::Filtered {
            Storage::of(input)
        } else {
            Storage::planar(task.plan.working)
        };
        forward(&fitting(task, largest.as_ref())?, input, storage, task.finite)?
            .map_or_else(|| PLAIN.fit(task), Ok)
    }

    fn fit_backward(&self, task: &FitTask, grad: &Tensor, needed: [bool; 4]) -> Result<Gradients> {
        let Operands { guide, input, eps, weights } = task.operands;
        let operands = [Some(guide), Some(input), eps.tensor(), weights];
        let operands = std::array::from_fn(|index| operands[index].filter(|_| needed[index]));
        let gradients = backward(&fitting(task, largest(task)?.as_ref())?, task.finite, grad, operands)?;
        gradients.map_or_else(|| PLAIN.fit_backward(task, grad, needed), |gradients| Ok(gradients.into()))
    }

    fn upsample(&self, task: &UpsampleTask) -> Result<Tensor> {
        forward(&upsampling(task)?, task.guide, task.output, task.finite)?
            .map_or_else(|| PLAIN.upsample(task), Ok)
    }

    fn upsample_backward(&self, task: &UpsampleTask, grad: &Tensor, needed: [bool; 2]) -> Result<Gradients> {
        let operands = [needed[1].then_some(task.guide), needed[0].then_some(task.coefficients), None, None];
        let gradients = backward(&upsampling(task)?, task.finite, grad, operands)?;
        gradients.map_or_else(
            || PLAIN.upsample_backward(task, grad, needed),
            |[guide, input, ..]| Ok(vec![input, guide]),
        )
    }

    fn shrink(&self, plan: Plan, image: &Tensor, size: [i64; 2]) -> Result<Tensor> {
        let output = forward(
            &shrinking(plan, image, size)?,
            image,
            Storage::planar(plan.working),
            &Finite::default(),
        )?;
        output.map_or_else(|| PLAIN.shrink(plan, image, size), Ok)
    }

    fn shrink_backward(&self, plan: Plan, image: &Tensor, grad: &Tensor) -> Result<Tensor> {
        let gradients = backward(
            &shrinking(plan, image, extent(grad))?,
            &Finite::default(),
            grad,
            [None, Some(image), None, None],
        )?;
        gradients
            .and_then(|[_, input, ..]| input)
            .map_or_else(|| PLAIN.shrink_backward(plan, image, grad), Ok)
    }
}

fn boxing<'a>(&BoxTask { plan, boxing, input, .. }: &BoxTask<'a>) -> Result<Task<'a>> {
    Ok(Task::Box(kernels::BoxTask {
        input: view(input)?,
        window: plan.window,
        boxing,
        single: plan.working == Kind::Float,
    }))
}

/// Each image's largest weight. Only on the CPU have the layers checked that all are finite.
fn largest(task: &FitTask) -> Result<Option<Tensor>> {
    let Some(weights) = task.operands.weights.map(Tensor::f_detach).transpose()? else { return Ok(None) };
    let weights = if weights.device() == Device::Cpu { weights } else { zeroed(&weights)? };
    Ok(Some(weights.f_amax(pixel_dims(&weights), true)?))
}

fn fitting<'a>(task: &FitTask<'a>, largest: Option<&'a Tensor>) -> Result<Task<'a>> {
    let (Plan { window, mode, working }, Operands { guide, input, eps, weights }) =
        (task.plan, task.operands);
    let eps = match eps {
        Eps::Fixed(eps) => kernels::Eps::Fixed(eps),
        Eps::Tensor(eps) => kernels::Eps::Each(view(eps)?),
    };
    let weights = weights
        .zip(largest)
        .map(|(values, largest)| Ok::<_, Error>(Weights { values: view(values)?, largest: view(largest)? }));
    let (guide, input, weights) = (view(guide)?, view(input)?, weights.transpose()?);
    Ok(Task::Fit(kernels::FitTask {
        guide,
        input,
        eps,
        weights,
        window,
        mode,
        product: task.product,
        single: working == Kind::Float,
    }))
}

fn upsampling<'a>(
    &UpsampleTask { plan, alignment, coefficients, weighted, guide, .. }: &UpsampleTask<'a>,
) -> Result<Task<'a>> {
    let (coefficients, guide, single) = (view(coefficients)?, view(guide)?, plan.working == Kind::Float);
    Ok(Task::Upsample(kernels::UpsampleTask {
        coefficients,
        weighted,
        guide,
        mode: plan.mode,
        alignment,
        single,
    }))
}

fn shrinking(plan: Plan, image: &Tensor, size: [i64; 2]) -> Result<Task<'_>> {
    Ok(Task::Shrink(ShrinkTask {
        input: view(image)?,
        size: size.map(|len| len as usize),
        single: plan.working == Kind::Float,
    }))
}

thread_local! {
    /// The instruction set that a test has chosen for this thread's calls.
    pub static FORCED: Cell<Option<kernels::InstructionSet>> = const { Cell::new(None) };
}

fn kernels() -> Kernels<'static> {
    FORCED.get().into_iter().fold(Kernels::new(&Libtorch), Kernels::with_instructions)
}

/// `results`, unless the kernels have declined.
fn taken<T>(outcome: kernels::Result<()>, results: T) -> Result<Option<T>> {
    if matches!(outcome, Err(kernels::Error::Declined)) {
        Ok(None)
    } else {
        Ok(outcome.map(|()| Some(results))?)
    }
}

/// The output, with the rank and the device of `like`. This and [`backward`] give `None` if the kernels decline.
pub fn forward(task: &Task, like: &Tensor, storage: Storage, finite: &Finite) -> Result<Option<Tensor>> {
    let mut output = Fresh::new(like, task.output().size, storage.kind, storage.channels_last)?;
    taken(kernels().forward(task, output.view()?, finite), output.into())
}

/// The gradients of `operands`, in their shapes.
pub fn backward(
    task: &Task,
    finite: &Finite,
    grad: &Tensor,
    operands: [Option<&Tensor>; 4],
) -> Result<Option<[Option<Tensor>; 4]>> {
    let (shapes, mut fresh, mut views) =
        (kernels().gradient_shapes(task)?, [None, None, None, None], [None, None, None, None]);
    for (((fresh, view), shape), operand) in fresh.iter_mut().zip(&mut views).zip(shapes.each()).zip(operands)
    {
        let (Some(shape), Some(operand)) = (shape, operand) else { continue };
        let kind = [Kind::Half, Kind::BFloat16, Kind::Float, Kind::Double][shape.kind as usize];
        let channels_last = Storage::of(operand) == Storage { kind, channels_last: true };
        *view = Some(Fresh::view(fresh.insert(Fresh::new(operand, shape.size, kind, channels_last)?))?);
    }
    let (outcome, mut gradients) =
        (kernels().backward(task, finite, view(grad)?, views.into()), [None, None, None, None]);
    let Some(fresh) = taken(outcome, fresh)? else { return Ok(None) };
    for ((gradient, fresh), operand) in gradients.iter_mut().zip(fresh).zip(operands) {
        *gradient =
            fresh.zip(operand).map(|(fresh, operand)| sum_to(fresh.into(), &operand.size())).transpose()?;
    }
    Ok(Some(gradients))
}
