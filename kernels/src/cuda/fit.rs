//! The fit and its backward pass, as sequences of window passes.

use super::arguments::{Arguments, View};
use super::launcher::Launcher;
use super::tiling::window_tiling;
use super::variant::Program;
use super::window::{flagged, geometry, reach};
use crate::backends::primitives::{Eps, FitTask, Flag, Operands, Product};
use crate::bridge::Gradients;
use crate::helpers::finite::zeroed;
use crate::helpers::shape::{join, size4, sum_to};
use crate::helpers::storage::Storage;
use crate::{Mode, Result};
use tch::Tensor;

/// The backward pass keeps up to 61 planes for each channel, so it takes only as many channels at a
/// time as fit in this many bytes.
const SCRATCH_BYTES: i64 = 512 << 20;

impl Launcher<'_> {
    pub fn fit(&self, task: &FitTask) -> Result<Tensor> {
        let (inverse, flag) = (self.inverse_weight(task)?, self.new_flag()?);
        let operands = self.operands(task, inverse.as_ref(), Some(&flag))?;
        let product = self.forward(task, operands, Storage::of(task.operands.input))?;
        task.finite.defer_to(flag);
        Ok(product)
    }

    /// The product of `task`, in `filtered` storage if it is the filtered input.
    fn forward(&self, task: &FitTask, operands: Arguments, filtered: Storage) -> Result<Tensor> {
        let size @ [batch, channels, height, width] = size4(task.operands.input)?;
        let maps = self.planes(Program::Apply, false) * channels;
        let has_known = self.build.weighted && task.product != Product::Filtered;
        let product = match task.product {
            Product::Filtered => self.empty(size, filtered)?,
            Product::Coefficients { .. } => {
                self.buffer([batch, maps + i64::from(has_known), height, width])?
            }
        };
        let between =
            (task.product.stages() == 2).then(|| self.buffer([batch, maps, height, width])).transpose()?;
        let coefficients = View::maps(between.as_ref().unwrap_or(&product), channels)?;
        let known = View::optional(has_known.then_some(&product), View::last_channel)?;
        // SAFETY: the layer has checked the operands, and the buffers are new and have every map.
        unsafe {
            self.window(
                Program::Solve,
                false,
                [batch, channels],
                Arguments { output: coefficients, known, ..operands },
            )?;
            if between.is_some() {
                let output = View::maps(&product, channels)?;
                self.window(
                    Program::Apply,
                    false,
                    [batch, channels],
                    Arguments { planes: coefficients, output, ..operands },
                )?;
            }
        }
        Ok(product)
    }

    pub fn fit_backward(&self, task: &FitTask, grad: &Tensor, needed: [bool; 4]) -> Result<Gradients> {
        let Operands { guide, input, eps, weights } = task.operands;
        let size @ [batch, channels, height, width] = size4(input)?;
        let (inverse, flag, grad) = (self.inverse_weight(task)?, task.finite.flag(), &self.upstream(grad)?);
        let operands = self.operands(task, inverse.as_ref(), flag.as_ref())?;
        // SAFETY: the layer has checked the operands.
        let spoiled =
            unsafe { self.spoiled(reach(task.plan.window, task.product.stages()), input, operands) }?;
        let result = (needed[3] && task.product.stages() == 2)
            .then(|| self.forward(task, operands, Storage::planar(self.working())))
            .transpose()?;
        let to_input = needed[1].then(|| self.empty(size, Storage::of(input))).transpose()?;
        let arguments = Arguments {
            spoiled: View::image(&spoiled)?,
            grad: View::maps(grad, channels)?,
            result: View::optional(result.as_ref(), |result| View::maps(result, channels))?,
            output: View::optional(to_input.as_ref(), View::image)?,
            all_planes: (needed[0] || needed[3]).into(),
            eps_by_row: eps.tensor().is_some_and(|eps| eps.size()[2] > 1).into(),
            ..operands
        };

        let bytes =
            self.backward_planes(needed) * batch * height * width * self.working().elt_size_in_bytes() as i64;
        let turn = (SCRATCH_BYTES / bytes).clamp(1, channels);
        let mut parts: [Vec<Tensor>; 3] = Default::default();
        for first in (0..channels).step_by(turn as usize) {
            let count = turn.min(channels - first);
            let gradients = self.backward_turn(task, arguments, [first, count], needed)?;
            for ((parts, gradient), owner) in
                parts.iter_mut().zip(gradients).zip([Some(guide), eps.tensor(), weights])
            {
                if let (Some(gradient), Some(owner)) = (gradient, owner) {
                    gather(parts, gradient, owner, task.plan.mode, count)?;
                }
            }
        }
        let [to_guide, to_eps, to_weights] =
            parts.map(|parts| (!parts.is_empty()).then(|| join(parts)).transpose());
        Ok(vec![to_guide?, to_input, to_eps?, to_weights?])
    }

    fn backward_planes(&self, needed: [bool; 4]) -> i64 {
        let all = needed[0] || needed[3];
        self.planes(Program::ApplyBackward, all) + i64::from(all && self.build.weighted)
    }

    /// Writes the input's gradient for `count` channels from `first`, and returns each channel's
    /// share of the gradients of the guide, eps and the weights.
    fn backward_turn(
        &self,
        task: &FitTask,
        all: Arguments,
        [first, count]: [i64; 2],
        needed: [bool; 4],
    ) -> Result<[Option<Tensor>; 3]> {
        let [batch, channels, height, width] = size4(task.operands.input)?;
        let (guide, features) = (task.operands.guide, i64::from(self.build.features));
        let buffer = |maps: i64, rows| self.buffer([batch, maps * count, rows, width]);
        let planes = buffer(self.backward_planes(needed), height)?;
        // Shares that need no summing are written as the guide is stored.
        let alone = channels * features == guide.size()[1];
        let to_guide = needed[0].then(|| {
            if alone {
                self.empty([batch, features * count, height, width], Storage::of(guide))
            } else {
                buffer(features, height)
            }
        });
        let bands = window_tiling(
            self.variant(Program::SolveBackward, self.build.passes[0], true),
            [1, 1],
            [all.y, all.x],
        )
        .bands;
        let to_eps =
            needed[2].then(|| buffer(features, if all.eps_by_row == 1 { height } else { bands.into() }));
        let to_weights = needed[3].then(|| buffer(1, height));
        let shares = [to_guide.transpose()?, to_eps.transpose()?, to_weights.transpose()?];

        let share = |index: usize| View::optional(shares[index].as_ref(), |share| View::maps(share, count));
        let arguments = Arguments {
            guide: all.guide.skip(first),
            input: all.input.skip(first),
            eps: all.eps.skip(first),
            spoiled: all.spoiled.skip(first),
            grad: all.grad.skip(first),
            result: all.result.skip(first),
            output: all.output.skip(first),
            planes: View::maps(&planes, count)?,
            to_guide: share(0)?,
            to_eps: share(1)?,
            to_weights: share(2)?,
            ..all
        };
        let (all_planes, output) = (all.all_planes == 1, arguments.planes);
        // SAFETY: each view has `count` channels from `first`, and the buffers are new and have every map.
        unsafe {
            self.window(
                Program::SolveBackward,
                all_planes || needed[2],
                [batch, count],
                Arguments { output, ..arguments },
            )?;
            if all_planes || needed[1] {
                self.window(Program::ApplyBackward, all_planes, [batch, count], arguments)?;
            }
        }
        Ok(shares)
    }

    /// What every kernel of a fit reads.
    fn operands<'a>(
        &self,
        task: &FitTask<'a>,
        inverse: Option<&'a Tensor>,
        flag: Option<&'a Flag>,
    ) -> Result<Arguments<'a>> {
        let Arguments { flag, token, .. } = flagged(flag)?;
        let (Operands { guide, input, eps, weights }, mode) = (task.operands, task.plan.mode);
        Ok(Arguments {
            guide: View::features(guide, mode)?,
            input: View::image(input)?,
            eps: View::optional(eps.tensor(), |eps| View::features(eps, mode))?,
            weights: View::optional(weights, View::image)?,
            inverse: View::optional(inverse, View::image)?,
            flag,
            token,
            fixed_eps: if let Eps::Fixed(eps) = eps { task.plan.representable(eps) } else { 1.0 },
            features: self.build.features.into(),
            filtered: (task.product == Product::Filtered).into(),
            averaged: (task.product.stages() == 2).into(),
            ..geometry(task.plan.window, input, true)
        })
    }

    /// One over each window's mean weight, if there are weights. All channels and both stages use it.
    fn inverse_weight(&self, task: &FitTask) -> Result<Option<Tensor>> {
        let Some(weights) = task.operands.weights else { return Ok(None) };
        let size = size4(weights)?;
        let (largest, inverse) = (zeroed(&weights.f_detach()?)?.f_amax([2, 3], true)?, self.buffer(size)?);
        let arguments = Arguments {
            weights: View::image(weights)?,
            largest: View::image(&largest)?,
            output: View::image(&inverse)?,
            least_weight: task.plan.least_weight(&size),
            ..geometry(task.plan.window, weights, true)
        };
        // SAFETY: the views are of the weights' size or broadcast to it, and the output is new.
        unsafe { self.window(Program::Total, false, [size[0], 1], arguments) }?;
        Ok(Some(inverse))
    }
}

/// Adds the `shares` of `count` channels to the `parts` of the gradient of `owner`. libtorch's sums
/// use no atomics, so this is reproducible.
fn gather(parts: &mut Vec<Tensor>, shares: Tensor, owner: &Tensor, mode: Mode, count: i64) -> Result<()> {
    let mut size = owner.size();
    if mode == Mode::PerChannel && size[1] > 1 {
        size[1] = count;
        parts.push(sum_to(shares, &size)?);
        return Ok(());
    }
    let shares = shares.f_unflatten(1, [shares.size()[1] / count, count])?;
    size.insert(2, 1);
    let sum = sum_to(shares, &size)?.f_squeeze_dim(2)?;
    let sum = parts.pop().map_or(Ok(sum.shallow_clone()), |earlier| earlier.f_add(&sum))?;
    parts.push(sum);
    Ok(())
}
