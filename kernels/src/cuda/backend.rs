//! The tasks in CUDA kernels, each behind its check.

use super::gpu::{guarded, has_slow_f64};
use super::launcher::{Build, Launcher};
use super::packing::{self, is_packed};
use super::probe::{Primitive, Probe};
use super::resample::shares_guide;
use super::shapes::{covers, window_build};
use super::variant::Pass;
use crate::backend::Backend;
use crate::{Border, Device, Error, Finite, Gradients, Host, Result, Task, View, ViewMut};

pub struct Cuda<'a> {
    pub host: &'a dyn Host,
    pub device: Device,
    pub rehearses: bool,
}

impl Backend for Cuda<'_> {
    fn forward(&self, task: &Task, output: &ViewMut, finite: &Finite) -> Result<()> {
        guarded(self.host, self.device, self.probe(task, output.0, None)?, &|launcher| {
            Launcher { rehearses: self.rehearses, ..launcher }.forward(task, output, finite)
        })
    }

    fn backward(&self, task: &Task, finite: &Finite, grad: View, to: &Gradients<ViewMut>) -> Result<()> {
        guarded(self.host, self.device, self.probe(task, grad, Some(to))?, &|launcher| {
            Launcher { rehearses: self.rehearses, ..launcher }.backward(task, finite, grad, to)
        })
    }
}

impl Cuda<'_> {
    /// `output` is the gradient of that in a backward pass.
    fn probe(&self, task: &Task, output: View, to: Option<&Gradients<ViewMut>>) -> Result<Probe> {
        if !covers(task) {
            return Err(Error::Declined);
        }
        let (single, needed) = (task.is_single(), to.map(|to| to.each().map(|to| to.is_some())));
        let resampling = |features: usize, weighted, pass| Build {
            features: features as u8,
            double: !single,
            weighted,
            passes: [pass; 2],
        };
        let (primitive, build, border, kinds) = match task {
            Task::Box(task) => (
                Primitive::Box,
                window_build(task.window, task.input, 1, single, to.map(|_| 1)),
                task.window.border,
                [task.input.kind; 2],
            ),
            Task::Fit(fit) => {
                let general = window_build(
                    fit.window,
                    fit.input,
                    fit.features(),
                    single,
                    to.map(|_| fit.product.stages()),
                );
                let written = to.map_or(Some(output), |to| Some(to.input.as_ref()?.0));
                let packed = packing::of_fit(fit, written, has_slow_f64(self.device)).map(Pass::Packed);
                let passes = [packed.unwrap_or(general.passes[0]), general.passes[1]];
                let build = Build { weighted: fit.weights.is_some(), passes, ..general };
                (Primitive::Fit(fit.product), build, fit.window.border, [fit.guide.kind, fit.input.kind])
            }
            Task::Upsample(task) => {
                let writes_packs = match to {
                    Some(to) => to.guide.as_ref().is_none_or(|to| to.0.kind == task.guide.kind),
                    None => is_packed(output, output.kind),
                };
                let pass = packing::of_upsampling(task, output.kind)
                    .filter(|_| writes_packs)
                    .map_or(Pass::Resample, Pass::Packed);
                let primitive = Primitive::Upsample { shared: shares_guide(task) };
                (
                    primitive,
                    resampling(task.features(), task.weighted, pass),
                    Border::Shrink,
                    [task.guide.kind, output.kind],
                )
            }
            Task::Enlarge(task) => (
                Primitive::Enlarge { classes: task.classes },
                resampling(4, false, Pass::Resample),
                Border::Shrink,
                [task.image.kind, task.coarse.kind],
            ),
            Task::Shrink(task) => (
                Primitive::Shrink,
                resampling(0, false, Pass::Resample),
                Border::Shrink,
                [task.input.kind; 2],
            ),
        };
        Ok(Probe { primitive, needed, build, border, kinds })
    }
}
