//! The fit and its backward pass, as sequences of window passes.

use super::arguments::{Arguments, View, size4};
use super::launcher::Launcher;
use super::packing::is_packed;
use super::variant::Program;
use super::window::{geometry, reach};
use crate::finite::Flag;
use crate::host::Buffer;
use crate::{Eps, FitTask, Gradients, Product, Result, View as Image, representable};

/// The backward pass keeps up to 61 planes for each channel, so it takes only as many channels at a
/// time as fit in this many bytes.
const SCRATCH_BYTES: i64 = 512 << 20;

impl Launcher<'_> {
    /// # Safety
    /// As [`Backend`](crate::backend::Backend) promises, and nothing else may be using the results.
    pub unsafe fn fit(&self, task: &FitTask, product: Image, flag: Option<Flag>) -> Result<()> {
        let inverse = self.inverse_weight(task)?;
        // SAFETY: the caller's promise.
        unsafe { self.solve_and_apply(task, operands(task, inverse.as_ref()).flagged(flag), product) }
    }

    /// # Safety
    /// As [`Self::fit`].
    unsafe fn solve_and_apply(&self, task: &FitTask, operands: Arguments, product: Image) -> Result<()> {
        let [batch, channels, height, width] = size4(task.input);
        let size = [batch, self.planes(Program::Apply, false) * channels, height, width];
        let between = (task.product.stages() == 2).then(|| self.buffer(size, self.working())).transpose()?;
        let planes = View::maps(between.as_ref().map_or(product, Buffer::view), channels);
        let known = View::optional(task.has_known().then_some(product), View::last_channel);
        // SAFETY: the caller's promise, and the buffer is new and has every map.
        unsafe {
            self.window(
                Program::Solve,
                false,
                [batch, channels],
                Arguments { output: planes, known, ..operands },
            )?;
            let apply = Arguments { planes, output: View::maps(product, channels), ..operands };
            if between.is_some() {
                self.window(Program::Apply, false, [batch, channels], apply)
            } else {
                Ok(())
            }
        }
    }

    /// # Safety
    /// As [`Backend`](crate::backend::Backend) promises, and nothing else may be using the results.
    pub unsafe fn fit_backward(
        &self,
        task: &FitTask,
        grad: Image,
        to: Gradients<Image>,
        flag: Option<Flag>,
    ) -> Result<()> {
        let ([batch, channels, height, width], inverse) = (size4(task.input), self.inverse_weight(task)?);
        let is_loose = self.build.passes[0].packing().is_some() && !is_packed(grad, task.input.kind);
        let packed = is_loose.then(|| self.copy(grad, task.input.kind)).transpose()?;
        let (operands, stages) = (operands(task, inverse.as_ref()).flagged(flag), task.product.stages());
        let result = to
            .weights
            .filter(|_| stages == 2)
            .map(|_| self.buffer(size4(grad), self.working()))
            .transpose()?;
        // SAFETY: the caller's promise, and the result is new.
        let (_memory, spoiled) = unsafe {
            result.iter().try_for_each(|result| self.solve_and_apply(task, operands, result.view()))?;
            self.spoiled(reach(task.window, stages), task.input, operands)?
        };
        let arguments = Arguments {
            spoiled,
            grad: View::maps(packed.as_ref().map_or(grad, Buffer::view), channels),
            result: View::optional(result.as_ref().map(Buffer::view), |result| View::maps(result, channels)),
            output: View::optional(to.input, View::image),
            all_planes: to.guide.or(to.weights).is_some().into(),
            eps_by_row: task.eps_view().is_some_and(|eps| eps.size[3] > 1).into(),
            ..operands
        };
        let bytes = self.backward_planes(&arguments) * batch * height * width * self.working().bytes() as i64;
        let turn = (SCRATCH_BYTES / bytes).clamp(1, channels);
        // SAFETY: as above.
        (0..channels).step_by(turn as usize).try_for_each(|first| unsafe {
            self.backward_turn(task, arguments, [first, turn.min(channels - first)], to)
        })
    }

    fn backward_planes(&self, arguments: &Arguments) -> i64 {
        let all = arguments.all_planes == 1;
        self.planes(Program::ApplyBackward, all) + i64::from(all && self.build.weighted)
    }

    /// Takes `count` channels from `first`. Where channels share a gradient, each one's share goes to a buffer, and
    /// those are then summed in order, which is reproducible.
    ///
    /// # Safety
    /// As [`Self::fit_backward`].
    unsafe fn backward_turn(
        &self,
        task: &FitTask,
        all: Arguments,
        [first, count]: [i64; 2],
        to: Gradients<Image>,
    ) -> Result<()> {
        let ([batch, channels, height, width], features) =
            (size4(task.input), i64::from(self.build.features));
        let buffer = |maps: i64, rows| self.buffer([batch, maps * count, rows, width], self.working());
        let targets = [(to.guide, features), (to.eps, features), (to.weights, 1)];
        // The guide's gradient is stored in packs by the packed kernels, and that of eps in the working kind.
        let suits = [
            self.build.passes[0].packing().is_none()
                || to.guide.is_some_and(|to| is_packed(to, task.guide.kind)),
            to.eps.is_some_and(|to| to.kind == self.working()),
            true,
        ];
        let mut shares = [None, None, None];
        for ((share, (to, maps)), suits) in shares.iter_mut().zip(targets).zip(suits) {
            let indirect = to.map(size4).filter(|size| !suits || size[1] != maps * channels);
            *share = indirect.map(|[.., rows, _]| buffer(maps, rows)).transpose()?;
        }
        let views @ [to_guide, to_eps, to_weights] = std::array::from_fn(|index| match &shares[index] {
            Some(share) => View::maps(share.view(), count),
            None => View::optional(targets[index].0, |to| View::features(to, task.mode).skip(first)),
        });
        let planes = buffer(self.backward_planes(&all), height)?;
        let arguments = Arguments {
            guide: all.guide.skip(first),
            input: all.input.skip(first),
            eps: all.eps.skip(first),
            spoiled: all.spoiled.skip(first),
            grad: all.grad.skip(first),
            result: all.result.skip(first),
            output: all.output.skip(first),
            planes: View::maps(planes.view(), count),
            to_guide,
            to_eps,
            to_weights,
            ..all
        };
        let (all_planes, output) = (all.all_planes == 1, arguments.planes);
        // SAFETY: each view has `count` channels from `first`, and the buffers are new and have every map.
        unsafe {
            self.window(
                Program::SolveBackward,
                all_planes || to.eps.is_some(),
                [batch, count],
                Arguments { output, ..arguments },
            )?;
            if all_planes || to.input.is_some() {
                self.window(Program::ApplyBackward, all_planes, [batch, count], arguments)?;
            }
            for (((to, maps), view), share) in targets.into_iter().zip(views).zip(&shares) {
                let (Some(to), Some(_)) = (to, share) else { continue };
                match size4(to) {
                    [_, own, rows, _] if own > maps => {
                        self.sum(view, 1, View::image(to).skip(first), [batch, count, rows, width], false)?
                    }
                    size => self.sum(
                        View { channel: view.map, map: view.channel, ..view },
                        count,
                        View::image(to),
                        size,
                        first > 0,
                    )?,
                }
            }
        }
        Ok(())
    }

    /// One over each window's mean weight, if there are weights. All channels and both stages use it.
    fn inverse_weight(&self, task: &FitTask) -> Result<Option<Buffer>> {
        let Some(weights) = task.weights else { return Ok(None) };
        let (size, inverse) = (size4(weights.values), self.buffer(size4(weights.values), self.working())?);
        let arguments = Arguments {
            weights: View::image(weights.values),
            largest: View::image(weights.largest),
            output: View::image(inverse.view()),
            least_weight: task.least_weight(),
            ..geometry(task.window, weights.values, true)
        };
        // SAFETY: the views are of the weights' size or broadcast to it, and the output is new.
        unsafe { self.window(Program::Total, false, [size[0], 1], arguments) }?;
        Ok(Some(inverse))
    }
}

/// What every kernel of a fit reads.
fn operands<'a>(task: &FitTask<'a>, inverse: Option<&'a Buffer>) -> Arguments<'a> {
    Arguments {
        guide: View::features(task.guide, task.mode),
        input: View::image(task.input),
        eps: View::optional(task.eps_view(), |eps| View::features(eps, task.mode)),
        weights: View::optional(task.weights.map(|weights| weights.values), View::image),
        inverse: View::optional(inverse.map(Buffer::view), View::image),
        fixed_eps: if let Eps::Fixed(eps) = task.eps { representable(eps, task.single) } else { 1.0 },
        features: task.features() as i32,
        filtered: (task.product == Product::Filtered).into(),
        averaged: (task.product.stages() == 2).into(),
        ..geometry(task.window, task.input, true)
    }
}
