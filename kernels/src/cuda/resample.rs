//! Upsampling and shrinking, which is the same interpolation with no guide, and sums over channels.

use super::arguments::{Arguments, View, extent, size4};
use super::launcher::Launcher;
use super::tiling::{BAND, taps, tiling};
use super::variant::{Program, THREADS, Variant};
use crate::host::Buffer;
use crate::{Alignment, Gradients, Kind, LEAST_SHARE, Result, UpsampleTask, View as Image};

/// The rows of a tile whose threads each gather a few values.
const SHORT_BAND: i64 = 4;

impl Launcher<'_> {
    /// # Safety
    /// As [`Backend`](crate::backend::Backend) promises, and nothing else may be using the results.
    pub unsafe fn upsample(&self, task: &UpsampleTask, output: Image) -> Result<()> {
        let copy = self.coefficients(task)?;
        // SAFETY: the caller's promise.
        unsafe { self.interpolate(upsampling(task, copy.as_ref()), output) }
    }

    /// # Safety
    /// As [`Backend`](crate::backend::Backend) promises, and nothing else may be using the results.
    pub unsafe fn shrink(&self, image: Image, output: Image) -> Result<()> {
        let arguments =
            Arguments { planes: View::image(image), ..resizing(image, output, Alignment::HalfPixel) };
        // SAFETY: the caller's promise.
        unsafe { self.interpolate(arguments, output) }
    }

    /// # Safety
    /// As [`Backend`](crate::backend::Backend) promises, and nothing else may be using the results.
    pub unsafe fn upsample_backward(
        &self,
        task: &UpsampleTask,
        grad: Image,
        to: Gradients<Image>,
    ) -> Result<()> {
        let copy = self.coefficients(task)?;
        let to_guide = View::optional(to.guide, |to| View::features(to, task.mode));
        let mut arguments =
            Arguments { grad: View::image(grad), to_guide, ..upsampling(task, copy.as_ref()) };
        if to.guide.is_some() && shares_guide(task) {
            let [batch, channels, _, width] = size4(grad);
            let tiling = tiling([batch, 1], [arguments.rows.source.into(), width], [1, THREADS.into()]);
            let variant = self.resampler(Program::GatherGuide, false);
            // SAFETY: `grad` has the size of the target, and the rest is the caller's promise.
            unsafe { self.launch(variant, &Arguments { members: channels as i32, tiling, ..arguments }) }?;
            arguments.to_guide = View::default();
        }
        if to.input.is_none() && arguments.to_guide.data.0 == 0 {
            return Ok(());
        }
        // SAFETY: as above.
        unsafe { self.gather(arguments, grad, to.input) }
    }

    /// # Safety
    /// As [`Backend`](crate::backend::Backend) promises, and nothing else may be using the results.
    pub unsafe fn shrink_backward(&self, grad: Image, to: Image) -> Result<()> {
        // SAFETY: the caller's promise.
        unsafe { self.gather(resizing(to, grad, Alignment::HalfPixel), grad, Some(to)) }
    }

    /// Writes, or adds, the sum of `members` maps of `planes` to `output`, which has this `size`.
    ///
    /// # Safety
    /// As [`Launcher::launch`].
    pub unsafe fn sum(
        &self,
        planes: View,
        members: i64,
        output: View,
        [batch, channels, height, width]: [i64; 4],
        adding: bool,
    ) -> Result<()> {
        let [rows, columns] = taps([height, width], [height, width], Alignment::HalfPixel);
        let tiling = tiling([batch, channels], [height, width], [SHORT_BAND, THREADS.into()]);
        let (members, adding) = (members as i32, adding.into());
        let arguments =
            Arguments { planes, output, members, adding, rows, columns, tiling, ..Arguments::default() };
        // SAFETY: passed on to the caller.
        unsafe { self.launch(self.resampler(Program::Sum, false), &arguments) }
    }

    /// A dense copy of `image`.
    pub fn copy(&self, image: Image, kind: Kind) -> Result<Buffer> {
        let copy = self.buffer(size4(image), kind)?;
        // SAFETY: the two have one size, and the copy is new.
        unsafe { self.sum(View::image(image), 1, View::image(copy.view()), size4(image), false) }
            .map(|()| copy)
    }

    /// The packed kernels read runs of the working kind. This is a copy, if the coefficients are not such.
    fn coefficients(&self, UpsampleTask { coefficients, .. }: &UpsampleTask) -> Result<Option<Buffer>> {
        let fits = self.build.passes[0].packing().is_none()
            || (coefficients.kind == self.working() && coefficients.stride[4] <= 1);
        (!fits).then(|| self.copy(*coefficients, self.working())).transpose()
    }

    fn resampler(&self, program: Program, full: bool) -> Variant {
        self.build.variant(program, self.build.passes[0], full)
    }

    /// # Safety
    /// The taps must be those of the planes, the guide and the output, which nothing else may be using.
    unsafe fn interpolate(&self, arguments: Arguments, output: Image) -> Result<()> {
        let (variant, [batch, channels, height, width]) =
            (self.resampler(Program::Upsample, false), size4(output));
        let band = if arguments.rows.target > arguments.rows.source { BAND } else { SHORT_BAND };
        let tiling = tiling(
            [batch, channels],
            [height, width],
            [band, (variant.threads() * variant.columns()).into()],
        );
        // SAFETY: the caller's promise.
        unsafe { self.launch(variant, &Arguments { output: View::image(output), tiling, ..arguments }) }
    }

    /// The adjoint of [`Self::interpolate`], one axis at a time.
    ///
    /// # Safety
    /// As that, with `grad` for the output and `to_source` for the planes.
    unsafe fn gather(&self, arguments: Arguments, grad: Image, to_source: Option<Image>) -> Result<()> {
        let ([batch, channels, height, width], maps) = (size4(grad), i64::from(self.build.features) + 1);
        let source = [arguments.rows.source, arguments.columns.source].map(i64::from);
        let halfway = to_source
            .map(|_| self.buffer([batch, maps * channels, source[0], width], self.working()))
            .transpose()?;
        let planes =
            View::optional(halfway.as_ref().map(Buffer::view), |halfway| View::maps(halfway, channels));

        // A tile also reads the target rows of one source row before its own.
        let band = (2 * BAND * source[0] / height).clamp(SHORT_BAND, BAND);
        let rows = Arguments {
            grad: View::image(grad),
            output: planes,
            tiling: tiling([batch, channels], [source[0], width], [band, THREADS.into()]),
            ..arguments
        };
        // SAFETY: the caller's promise, and the planes are new.
        unsafe { self.launch(self.resampler(Program::GatherRows, rows.to_guide.data.0 != 0), &rows) }?;

        let Some(to_source) = to_source else { return Ok(()) };
        let columns = Arguments {
            planes,
            output: View::maps(to_source, channels),
            known: View::optional((arguments.known.data.0 != 0).then_some(to_source), View::last_channel),
            tiling: tiling([batch, channels], source, [SHORT_BAND, THREADS.into()]),
            ..arguments
        };
        // SAFETY: the planes have just been written, and the output has every map.
        unsafe { self.launch(self.resampler(Program::GatherColumns, false), &columns) }
    }
}

fn resizing<'a>(source: Image, target: Image, alignment: Alignment) -> Arguments<'a> {
    let [rows, columns] = taps(extent(source), extent(target), alignment);
    Arguments { rows, columns, ..Arguments::default() }
}

/// Whether several channels use each channel of the guide.
pub fn shares_guide(task: &UpsampleTask) -> bool {
    task.channels() * task.features() > task.guide.size[1]
}

fn upsampling<'a>(task: &UpsampleTask<'a>, copy: Option<&'a Buffer>) -> Arguments<'a> {
    let coefficients = copy.map_or(task.coefficients, Buffer::view);
    Arguments {
        planes: View::maps(coefficients, task.channels() as i64),
        known: View::optional(task.weighted.then_some(coefficients), View::last_channel),
        guide: View::features(task.guide, task.mode),
        least_weight: LEAST_SHARE,
        ..resizing(coefficients, task.guide, task.alignment)
    }
}
