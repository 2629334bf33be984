//! The way in: checks a call, and gives it to the kernels of its device.

use crate::backend::Backend;
use crate::cpu::{self, Cpu, InstructionSet};
use crate::cuda::{self, Cuda};
use crate::finite::Finite;
use crate::host::{Host, contained};
use crate::options::Product;
use crate::task::{FitTask, Gradients, Shape, Task};
use crate::view::{Device, View, ViewMut, fits, floats};
use crate::{Error, Result, Usage};
use std::marker::PhantomData;

/// Runs tasks with what a [`Host`] lends. On a GPU a call returns once its kernels are queued.
#[derive(Clone, Copy)]
pub struct Kernels<'a> {
    host: &'a dyn Host,
    instructions: Option<InstructionSet>,
    rehearses: bool,
}

impl<'a> Kernels<'a> {
    /// Kernels that use [`InstructionSet::requested`] on the CPU.
    pub fn new(host: &'a dyn Host) -> Self {
        Self { host, instructions: None, rehearses: false }
    }

    /// Uses this instruction set on the CPU instead.
    #[must_use]
    pub fn with_instructions(self, set: InstructionSet) -> Self {
        Self { instructions: Some(set), ..self }
    }

    /// On a GPU, a call then asks the host for its memory, in the usual order, and neither uses it nor computes anything.
    /// This is for a host that must allocate before the call. It changes nothing on the CPU.
    #[must_use]
    pub fn rehearsing(self) -> Self {
        Self { rehearses: true, ..self }
    }

    /// Computes `task` into `output`, which has the size of [`Task::output`].
    ///
    /// # Errors
    /// If the views do not fit each other, or memory runs out. [`Error::Declined`] is for the few calls that no kernel
    /// takes: on the CPU, a mirrored window whose radius is over 8 and over the image's side, and see [`Window::even`](crate::Window::even). On a GPU, also
    /// enlarging f64, videos, the guides that [`cuda::covers_fit`] rules out, and any call after a kernel has failed its check.
    pub fn forward(&self, task: &Task, output: ViewMut, finite: &Finite) -> Result<()> {
        let (operands, Shape { size, kind }) = (task.check()?, task.output());
        fits("the output's size", &output.0, size, [false; 5])?;
        if kind.is_float()
            && !matches!(task, Task::Fit(FitTask { product: Product::Coefficients { .. }, .. }))
        {
            floats(&output.0)?;
        } else if output.0.kind != kind {
            return Err(Error::argument("the output's kind", output.0.kind, format!("{kind:?}")));
        }
        if let Task::Enlarge(task) = task
            && let Some((task, [output])) = task.as_one_sample([output.0])
        {
            return self.forward(&Task::Enlarge(task), ViewMut(output, PhantomData), finite);
        }
        self.on(output.0.device, operands, |backend| backend.forward(task, &output, finite))
    }

    /// The shapes in which [`Self::backward`] gives the gradients. Those of the guide and the input have their
    /// sizes. Sum those of eps and the weights over each dimension in which the operand has size 1.
    ///
    /// # Errors
    /// If the views of `task` do not fit each other.
    pub fn gradient_shapes(&self, task: &Task) -> Result<Gradients<Shape>> {
        let on_gpu = task.check()?.any(|view| cuda::runs_on(view.device));
        Ok(if on_gpu { cuda::gradient_shapes(task) } else { cpu::gradient_shapes(task) })
    }

    /// Writes the gradients that `to` has room for, given the gradient `grad` of the output.
    ///
    /// # Errors
    /// As [`Self::forward`].
    pub fn backward(&self, task: &Task, finite: &Finite, grad: View, to: Gradients<ViewMut>) -> Result<()> {
        let shapes = self.gradient_shapes(task)?;
        fits("the size of the output's gradient", &grad, task.output().size, [false; 5])?;
        floats(&grad)?;
        for (to, shape) in
            to.each().into_iter().zip(shapes.each()).filter_map(|(to, shape)| Some((to?, shape)))
        {
            let shape = shape
                .ok_or_else(|| Error::argument("a gradient", to.0.size, "of an operand that the task has"))?;
            fits("a gradient's size", &to.0, shape.size, [false; 5])?;
            floats(&to.0)?;
        }
        if to.each().iter().all(Option::is_none) {
            return Ok(());
        }
        if let (Task::Enlarge(task), None, Some(input)) = (task, &to.guide, &to.input)
            && let Some((task, [grad, input])) = task.as_one_sample([grad, input.0])
        {
            let to = Gradients { input: Some(ViewMut(input, PhantomData)), ..to };
            return self.backward(&Task::Enlarge(task), finite, grad, to);
        }
        let views = task.check()?.chain(to.each().into_iter().flatten().map(|to| to.0));
        self.on(grad.device, views, |backend| backend.backward(task, finite, grad, &to))
    }

    fn on<'v>(
        &self,
        device: Device,
        mut views: impl Iterator<Item = View<'v>>,
        work: impl FnOnce(&dyn Backend) -> Result<()>,
    ) -> Result<()> {
        if let Some(other) = views.find(|view| view.device != device) {
            return Err(Error::argument(
                "a view's device",
                other.device,
                format!("{device:?}, like the others"),
            ));
        }
        let set = self.instructions.map_or_else(InstructionSet::requested, InstructionSet::checked)?;
        let (host, on_gpu) = (self.host, cuda::runs_on(device));
        let rehearses = self.rehearses && on_gpu;
        let (cpu, cuda) = (Cpu { host, set }, Cuda { host, device, rehearses });
        let outcome = contained(|| work(if on_gpu { &cuda } else { &cpu }));
        Usage::note(|usage| {
            usage.taken += usize::from(outcome.is_ok() && !rehearses);
            usage.declined += usize::from(matches!(outcome, Err(Error::Declined)));
        });
        outcome
    }
}
