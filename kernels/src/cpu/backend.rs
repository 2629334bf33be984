//! The tasks in fused CPU kernels.
//!
//! The kernels say whether they have met pixels that are not tame. Only then are the results that a non-finite
//! pixel reaches looked for, and does the backward pass take local sums.

use super::differentiated::{self, Differentiated};
use super::enlarge::{Enlarged, Reduced};
use super::gather::Gathered;
use super::instructions::InstructionSet;
use super::jobs::{Boxed, Fitted};
use super::lanes::Kernel;
use super::operands::Planes;
use super::resampling::Resampling;
use super::shrink::Shrunk;
use super::spoiled::Spoiled;
use super::staging::{self, staged};
use super::upsample::Upsampled;
use crate::backend::Backend;
use crate::host::Buffer;
use crate::task::working;
use crate::{
    Border, BoxTask, Boxing, Device, EnlargeTask, Error, Finite, FitTask, Gradients, Host, Kind, Result,
    Shape, Task, View, ViewMut, Window,
};
use std::marker::PhantomData;

/// Whether the kernels take this window over these frames, rows and columns. They walk a mirrored border pixel by
/// pixel, which is wasteful once it is much larger than the image.
pub fn covers_window(window: Window, pixels: impl DoubleEndedIterator<Item = usize>) -> bool {
    let mut axes = window.radii.into_iter().rev().zip(pixels.rev());
    window.border == Border::Shrink
        || window.even == [false; 3] && axes.all(|(radius, len)| radius <= len.max(8))
}

pub fn gradient_shapes(task: &Task) -> Gradients<Shape> {
    let shapes = task.gradients();
    // A sum over groups of channels is not rounded to half precision on the way.
    let summed_in = |kind, is_summed: bool| {
        shapes
            .guide
            .map(|guide| if is_summed && guide.kind.bytes() < 4 { Shape { kind, ..guide } } else { guide })
    };
    match task {
        Task::Fit(fit) => {
            let fixed = fit.eps_view().filter(|eps| eps.volume() == [1; 3]);
            let eps = fixed.map(|eps| Shape { size: eps.size, kind: Kind::Double }).or(shapes.eps);
            Gradients {
                guide: summed_in(working(fit.single), differentiated::sums_guide(fit)),
                eps,
                ..shapes
            }
        }
        Task::Upsample(task) => {
            Gradients { guide: summed_in(Kind::Float, Resampling::upsampling(task).turns() > 1), ..shapes }
        }
        _ => shapes,
    }
}

pub struct Cpu<'a> {
    pub host: &'a dyn Host,
    pub set: InstructionSet,
}

impl Backend for Cpu<'_> {
    fn forward(&self, task: &Task, output: &ViewMut, finite: &Finite) -> Result<()> {
        if !has_windows(task) {
            return self.compute(task, output, finite);
        }
        self.in_planes(task, [Some(output)], |task, [planar]| {
            self.compute(task, &planar.ok_or(Error::Declined)?, finite)
        })
    }

    fn backward(&self, task: &Task, finite: &Finite, grad: View, to: &Gradients<ViewMut>) -> Result<()> {
        if !has_windows(task) {
            return self.differentiate(task, finite, grad, to);
        }
        let copy = staging::planar(self.host, grad)?;
        self.in_planes(task, to.each(), |task, to| {
            self.differentiate(task, finite, staged(grad, &copy), &to.into())
        })
    }
}

fn has_windows(task: &Task) -> bool {
    matches!(task, Task::Box(_) | Task::Fit(_))
}

impl Cpu<'_> {
    /// Runs `work` on planar copies of the images and of the `results` that are better off so.
    fn in_planes<const N: usize>(
        &self,
        task: &Task,
        results: [Option<&ViewMut>; N],
        work: impl FnOnce(&Task, [Option<ViewMut>; N]) -> Result<()>,
    ) -> Result<()> {
        let (host, Gradients { guide, input, .. }) = (self.host, task.operands());
        let planar = |view: Option<View>| view.map_or(Ok(None), |view| staging::planar(host, view));
        let (of_input, of_guide) = (planar(input)?, planar(guide.filter(|_| guide != input))?);
        let of_guide = if guide == input { &of_input } else { &of_guide };
        let mut rooms = [const { None }; N];
        for (room, result) in rooms.iter_mut().zip(results) {
            *room = result.map_or(Ok(None), |result| staging::room(host, result.0))?;
        }
        let task = match *task {
            Task::Box(task) => Task::Box(BoxTask { input: staged(task.input, &of_input), ..task }),
            Task::Fit(task) => Task::Fit(FitTask {
                guide: staged(task.guide, of_guide),
                input: staged(task.input, &of_input),
                ..task
            }),
            other => other,
        };
        work(
            &task,
            std::array::from_fn(|index| {
                results[index].map(|result| ViewMut(staged(result.0, &rooms[index]), PhantomData))
            }),
        )?;
        rooms.iter().zip(results).try_for_each(|(room, result)| {
            room.as_ref()
                .zip(result)
                .map_or(Ok(()), |(room, result)| staging::copy(host, room.view(), result))
        })
    }

    fn compute(&self, task: &Task, output: &ViewMut, finite: &Finite) -> Result<()> {
        let (host, single) = (self.host, task.is_single());
        let met = match *task {
            Task::Box(task) => self.run(single, Boxed { task: covered(task)?, output, floors: None }),
            Task::Fit(ref task) => self.run(single, Fitted::new(&planes(task)?, output)?),
            Task::Upsample(ref task) => self.run(single, Upsampled(Resampling::upsampling(task), output)),
            Task::Shrink(ref task) => {
                self.run(single, Shrunk(Resampling::shrinking(task), output)).map(|()| false)
            }
            Task::Enlarge(ref task) if task.is_covered() => {
                self.set_for(task).run(Enlarged(task, output), host, single).map(|()| false)
            }
            Task::Enlarge(_) => Err(Error::Declined),
        };
        if !met? {
            finite.set();
        } else if let Some(spoiled) = Spoiled::of(host, task)? {
            spoiled.fill(output, f64::NAN)?;
        }
        Ok(())
    }

    fn differentiate(&self, task: &Task, finite: &Finite, grad: View, to: &Gradients<ViewMut>) -> Result<()> {
        let (single, screened) = (task.is_single(), !finite.is_set());
        let spoiled = if screened { Spoiled::of(self.host, task)? } else { None };
        let gated = spoiled.map(|spoiled| spoiled.zeroed(grad)).transpose()?;
        let grad = gated.as_ref().map_or(grad, Buffer::view);
        match (*task, &to.input) {
            (Task::Box(task), Some(output)) => {
                let task = covered(BoxTask { input: grad, boxing: task.boxing.transposed(), ..task })?;
                self.run(single, Boxed { task, output, floors: None }).map(drop)
            }
            (Task::Box(_), None) => Ok(()),
            (Task::Fit(ref task), _) => self.fit_backward(task, screened, grad, to),
            (Task::Upsample(ref task), _) => {
                self.run(single, Gathered { resampling: Resampling::upsampling(task), grad, to, screened })
            }
            (Task::Shrink(ref task), _) => self
                .run(single, Gathered { resampling: Resampling::shrinking(task), grad, to, screened: false }),
            (Task::Enlarge(ref task), _) if task.is_covered() => {
                self.set_for(task).run(Reduced { task, grad, to }, self.host, single)
            }
            (Task::Enlarge(_), _) => Err(Error::Declined),
        }
    }

    /// A planar map has cells of a row in a vector's lanes, so a narrow one cannot fill the widest vectors.
    fn set_for(&self, task: &EnlargeTask) -> InstructionSet {
        let is_narrow = task.coarse.size[4] <= 32 && task.coarse.stride[1] != 1;
        if self.set == InstructionSet::Avx512 && is_narrow { InstructionSet::Avx2 } else { self.set }
    }

    fn run<K: Kernel>(&self, single: bool, kernel: K) -> Result<K::Output> {
        self.set.run(kernel, self.host, single)
    }

    fn fit_backward(
        &self,
        task: &FitTask,
        screened: bool,
        grad: View,
        to: &Gradients<ViewMut>,
    ) -> Result<()> {
        let (window, single, planes) = (task.window, task.single, &planes(task)?);
        let (mut inverse, mut result) = (None, None);
        if let Some(weights) = task.weights.filter(|_| task.product.stages() == 2) {
            let buffer = |size| self.host.buffer(Device::Cpu, size, working(single));
            let task = BoxTask { input: weights.values, window, boxing: Boxing::MEAN, single };
            let output = &inverse.insert(buffer(weights.values.size)?).view_mut();
            self.run(single, Boxed { task, output, floors: Some(&planes.floors) })?;
            if to.weights.is_some() {
                self.run(single, Fitted::new(planes, &result.insert(buffer(grad.size)?).view_mut())?)?;
            }
        }
        let [inverse, result] = [&inverse, &result].map(|buffer| buffer.as_ref().map(Buffer::view));
        self.run(single, Differentiated::new(planes, screened, grad, [inverse, result], to)?)
    }
}

fn covered(task: BoxTask) -> Result<BoxTask> {
    covers_window(task.window, task.input.volume().into_iter()).then_some(task).ok_or(Error::Declined)
}

fn planes<'a>(task: &'a FitTask) -> Result<Planes<'a>> {
    let is_symmetric = task.window.even == [false; 3] || task.product.stages() == 1;
    if is_symmetric && covers_window(task.window, task.input.volume().into_iter()) {
        Planes::new(task)
    } else {
        Err(Error::Declined)
    }
}
