//! Upsampling and shrinking. Shrinking is the same interpolation with no guide.

use super::arguments::{Arguments, View};
use super::launcher::Launcher;
use super::tiling::{BAND, taps, tiling};
use super::variant::{Pass, Program, THREADS, Variant};
use crate::backends::primitives::UpsampleTask;
use crate::bridge::Gradients;
use crate::helpers::shape::{extent, size4};
use crate::helpers::storage::Storage;
use crate::{Alignment, Result};
use tch::Tensor;

/// The rows of a tile whose threads each gather a few values.
const SHORT_BAND: i64 = 4;

impl Launcher<'_> {
    pub fn upsample(&self, task: &UpsampleTask) -> Result<Tensor> {
        let [batch, _, height, width] = size4(task.guide)?;
        let coefficients = self.coefficients(task)?;
        self.interpolate(
            upsampling(task, &coefficients)?,
            [batch, task.channels(), height, width],
            task.output,
        )
    }

    pub fn shrink(&self, image: &Tensor, size @ [height, width]: [i64; 2]) -> Result<Tensor> {
        let [batch, channels, ..] = size4(image)?;
        let arguments =
            Arguments { planes: View::image(image)?, ..resizing(extent(image), size, Alignment::HalfPixel) };
        self.interpolate(arguments, [batch, channels, height, width], Storage::planar(self.working()))
    }

    pub fn upsample_backward(
        &self,
        task: &UpsampleTask,
        grad: &Tensor,
        needed: [bool; 2],
    ) -> Result<Gradients> {
        let (guide, coefficients, grad) = (task.guide, self.coefficients(task)?, &self.upstream(grad)?);
        let to_guide = needed[1].then(|| self.empty(size4(guide)?, Storage::of(guide))).transpose()?;
        let to_coefficients = needed[0].then(|| self.buffer(size4(&coefficients)?)).transpose()?;
        let arguments = Arguments { grad: View::image(grad)?, ..upsampling(task, &coefficients)? };
        let to = View::optional(to_guide.as_ref(), |to| View::features(to, task.plan.mode))?;
        let shared = needed[1] && shares_guide(task);
        if shared {
            let [batch, channels, _, width] = size4(grad)?;
            let tiling = tiling([batch, 1], [arguments.rows.source.into(), width], [1, THREADS.into()]);
            let arguments = Arguments { to_guide: to, members: channels as i32, tiling, ..arguments };
            // SAFETY: `grad` has the size of the target, and the guide's gradient is new.
            unsafe { self.launch(self.resampler(Program::GatherGuide, false), &arguments) }?;
        }
        if needed[0] || !shared {
            let to_guide = if shared { View::default() } else { to };
            self.gather(Arguments { to_guide, ..arguments }, grad, to_coefficients.as_ref())?;
        }
        Ok(vec![to_coefficients, to_guide])
    }

    /// The packed kernels read dense coefficients of the working kind.
    fn coefficients(&self, task: &UpsampleTask) -> Result<Tensor> {
        match self.build.passes[0] {
            Pass::Packed(_) => Storage::planar(self.working()).hold(task.coefficients),
            _ => Ok(task.coefficients.shallow_clone()),
        }
    }

    fn resampler(&self, program: Program, full: bool) -> Variant {
        self.variant(program, self.build.passes[0], full)
    }

    pub fn shrink_backward(&self, image: &Tensor, grad: &Tensor) -> Result<Tensor> {
        let to_image = self.empty(size4(image)?, Storage::of(image))?;
        let arguments = resizing(extent(image), extent(grad), Alignment::HalfPixel);
        self.gather(arguments, grad, Some(&to_image))?;
        Ok(to_image)
    }

    fn interpolate(
        &self,
        arguments: Arguments,
        size @ [batch, channels, height, width]: [i64; 4],
        storage: Storage,
    ) -> Result<Tensor> {
        let output = self.empty(size, storage)?;
        let band = if arguments.rows.target > arguments.rows.source { BAND } else { SHORT_BAND };
        let variant = self.resampler(Program::Upsample, false);
        let strip = variant.threads() * variant.columns();
        let tiling = tiling([batch, channels], [height, width], [band, strip.into()]);
        let arguments = Arguments { output: View::image(&output)?, tiling, ..arguments };
        // SAFETY: the taps are those of the planes and the guide, and the output is new.
        unsafe { self.launch(variant, &arguments) }?;
        Ok(output)
    }

    /// The adjoint of [`Self::interpolate`], into a new `to_source`, one axis at a time.
    fn gather(&self, arguments: Arguments, grad: &Tensor, to_source: Option<&Tensor>) -> Result<()> {
        let [batch, channels, height, width] = size4(grad)?;
        let (source, maps) = (
            [arguments.rows.source, arguments.columns.source].map(i64::from),
            i64::from(self.build.features) + 1,
        );
        let halfway =
            to_source.map(|_| self.buffer([batch, maps * channels, source[0], width])).transpose()?;
        let planes = View::optional(halfway.as_ref(), |halfway| View::maps(halfway, channels))?;

        // A tile also reads the target rows of one source row before its own.
        let band = (2 * BAND * source[0] / height).clamp(SHORT_BAND, BAND);
        let rows = Arguments {
            grad: View::image(grad)?,
            output: planes,
            tiling: tiling([batch, channels], [source[0], width], [band, THREADS.into()]),
            ..arguments
        };
        // SAFETY: `grad` has the size of the target, and both outputs are new.
        unsafe { self.launch(self.resampler(Program::GatherRows, rows.to_guide.data.0 != 0), &rows) }?;

        let Some(to_source) = to_source else { return Ok(()) };
        let columns = Arguments {
            planes,
            output: View::maps(to_source, channels)?,
            known: View::optional((arguments.known.data.0 != 0).then_some(to_source), View::last_channel)?,
            tiling: tiling([batch, channels], source, [SHORT_BAND, THREADS.into()]),
            ..arguments
        };
        // SAFETY: the planes have just been written, and the output is new and has every map.
        unsafe { self.launch(self.resampler(Program::GatherColumns, false), &columns) }
    }
}

fn resizing<'a>(source: [i64; 2], target: [i64; 2], alignment: Alignment) -> Arguments<'a> {
    let [rows, columns] = taps(source, target, alignment);
    Arguments { rows, columns, ..Arguments::default() }
}

/// Whether several channels use each channel of the guide.
pub fn shares_guide(task: &UpsampleTask) -> bool {
    task.channels() * task.features() > task.guide.size()[1]
}

fn upsampling<'a>(task: &UpsampleTask<'a>, coefficients: &'a Tensor) -> Result<Arguments<'a>> {
    Ok(Arguments {
        planes: View::maps(coefficients, task.channels())?,
        known: View::optional(task.weighted.then_some(coefficients), View::last_channel)?,
        guide: View::features(task.guide, task.plan.mode)?,
        least_weight: UpsampleTask::LEAST_SHARE,
        ..resizing(extent(task.coefficients), extent(task.guide), task.alignment)
    })
}
