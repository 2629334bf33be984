//! The launches of the pretrained upsampler.

use super::arguments::{Arguments, Places, View, extent, size4};
use super::launcher::Launcher;
use super::tiling::tiling;
use super::variant::{Pass, Program, Step, THREADS};
use crate::host::Buffer;
use crate::{EnlargeTask, Gradients, Kind, Result, Samples, View as Image};

const ONE: f64 = (1u64 << 40) as f64;
/// The most rows and columns of a tile's output, of its guide and of its cells, as in enlarge.cuh.
const TILE: [[i64; 3]; 2] = [[32, 18, 7], [64, 34, 11]];
/// The channels that one block takes, where it has work to share between them.
const MEMBERS: i64 = 32;
/// As in to_lines.cuh and to_guide.cuh.
const MAPS: i64 = 29;
const SHARES: i64 = 10;
const SUMS: i64 = EnlargeTask::PARAMETERS as i64 + 6;
const ROW: [i64; 2] = [1, THREADS as i64];

/// Every place must fit the kernels' fixed point.
pub fn covers(task: &EnlargeTask) -> bool {
    let (grid, limit) = (task.grid(), f64::from(1 << 21));
    let fits = |each: &Samples| {
        each.first().abs() + each.count as f64 * each.step < limit
            && (each.among as f64) < limit
            && each.step > 1.0 / limit
    };
    task.is_covered()
        && task.coarse.size[3] * task.coarse.size[4] < 1 << 30
        && [grid.guide_in_image, grid.guide_in_cells, grid.output_in_guide, grid.output_in_cells]
            .as_flattened()
            .iter()
            .all(fits)
}

fn places(samples: [Samples; 2]) -> [Places; 2] {
    samples.map(|each| Places {
        count: each.count as i32,
        among: each.among as i32,
        first: (each.first() * ONE).round() as i64,
        step: (each.step * ONE).round() as i64,
    })
}

fn counts(places: [Places; 2]) -> [i64; 2] {
    places.map(|places| places.count.into())
}

/// The most samples that read no more than so many neighbouring `pixels`.
fn most(places: Places, pixels: i64) -> i64 {
    (((pixels - 2) << 40) + places.step - 1) / places.step
}

/// The buffers that both passes start with.
struct Guide {
    standards: Option<Buffer>,
    low: Buffer,
    pixels: Option<Buffer>,
}

impl Guide {
    fn arguments<'a>(&'a self, task: &EnlargeTask<'a>) -> Arguments<'a> {
        let (grid, [samples, channels, ..]) = (task.grid(), size4(task.coarse).map(|len| len as i32));
        let [means, deviations] = task.statistics.unwrap_or_default();
        Arguments {
            guide: View::image(task.image),
            input: View::image(task.coarse),
            weights: View::image(task.parameters),
            standards: View::optional(self.standards.as_ref().map(Buffer::view), View::image),
            low: View::image(self.low.view()),
            pixels: View::optional(self.pixels.as_ref().map(Buffer::view), View::image),
            guide_in_image: places(grid.guide_in_image),
            guide_in_cells: places(grid.guide_in_cells),
            output_in_guide: places(grid.output_in_guide),
            output_in_cells: places(grid.output_in_cells),
            statistics: [0, 1, 2].map(|colour| [means[colour] as f32, deviations[colour].recip() as f32]),
            classes: task.classes.into(),
            samples,
            channels,
            ..Arguments::default()
        }
    }
}

impl Launcher<'_> {
    /// Runs `step` on `planes` of this `size`, in tiles of at `most` so many rows and columns.
    ///
    /// # Safety
    /// As [`Launcher::launch`].
    unsafe fn step(
        &self,
        step: Step,
        arguments: Arguments,
        planes: [i64; 2],
        size: [i64; 2],
        most: [i64; 2],
    ) -> Result<()> {
        let variant = self.build.variant(Program::Enlarging(step), Pass::Resample, false);
        // SAFETY: passed on to the caller.
        unsafe { self.launch(variant, &Arguments { tiling: tiling(planes, size, most), ..arguments }) }
    }

    /// The image's statistics, and the guide's cell means. The guide itself is `kept` if asked.
    fn guide(&self, task: &EnlargeTask, kept: bool) -> Result<Guide> {
        let ([batch, _, rows, columns], grid) = (size4(task.coarse), task.grid());
        let [height, width] = grid.guide_in_image.map(|samples| samples.count as i64);
        let guide = Guide {
            standards: task
                .statistics
                .is_none()
                .then(|| self.buffer([batch, 3, 1, 2], Kind::Float))
                .transpose()?,
            low: self.buffer([batch, 4, rows, columns], Kind::Float)?,
            pixels: kept.then(|| self.buffer([batch, 4, height, width], Kind::Float)).transpose()?,
        };
        let arguments = guide.arguments(task);
        if task.statistics.is_none() {
            let size @ [height, width] = extent(task.image);
            let band = [(height + 63) / 64, width];
            let parts = tiling([1, 1], size, band).tiles;
            let partial = self.buffer([batch, 3, parts, 2], Kind::Double)?;
            let arguments =
                Arguments { partial: View::image(partial.view()), parts: parts as i32, ..arguments };
            // SAFETY: the task has been checked, and the buffers are new and have these sizes.
            unsafe {
                self.step(Step::Moments, arguments, [batch, 3], size, band)?;
                self.step(Step::Standards, arguments, [1, 1], [1, 3 * batch], ROW)?;
            }
        }
        let cells = (i64::from(THREADS) / grid.parts()[1] as i64).max(1);
        // SAFETY: as above.
        unsafe { self.step(Step::Means, arguments, [batch, 1], [rows, columns], [1, cells]) }?;
        Ok(guide)
    }

    /// # Safety
    /// As [`Backend`](crate::backend::Backend) promises, and nothing else may be using the results.
    pub unsafe fn enlarge(&self, task: &EnlargeTask, output: Image) -> Result<()> {
        // A small guide costs less to read than the image does. A large one would take much memory.
        let pixels: usize = task.grid().guide_in_image.iter().map(|samples| samples.count).product();
        let guide = self.guide(task, 3 * pixels <= task.image.size[3] * task.image.size[4])?;
        let (arguments, [batch, channels, ..]) = (guide.arguments(task), size4(task.coarse));
        let most = [0, 1].map(|axis| {
            let [outputs, pixels, cells] = TILE[axis];
            outputs.min(most(
                arguments.output_in_guide[axis],
                pixels.min(most(arguments.guide_in_cells[axis], cells)),
            ))
        });
        let members = if task.classes { channels } else { MEMBERS };
        let arguments = Arguments { output: View::image(output), members: members as i32, ..arguments };
        // SAFETY: the caller's promise, and a tile fits the kernel's tables.
        unsafe {
            self.step(
                Step::Enlarge,
                arguments,
                [batch, (channels + members - 1) / members],
                extent(output),
                most,
            )
        }
    }

    /// # Safety
    /// As [`Backend`](crate::backend::Backend) promises, and nothing else may be using the results.
    pub unsafe fn enlarge_backward(
        &self,
        task: &EnlargeTask,
        grad: Image,
        to: Gradients<Image>,
    ) -> Result<()> {
        let (guide, [batch, channels, rows, columns]) = (self.guide(task, true)?, size4(task.coarse));
        let (arguments, band) = (guide.arguments(task), [4, THREADS.into()]);
        let (pixels, cells) = (counts(arguments.guide_in_image), [1, rows * columns]);
        let parts = tiling([1, 1], pixels, band).tiles;
        let maps = self.buffer([batch, MAPS * channels, rows, columns], Kind::Float)?;
        let shares = self.buffer([batch, SHARES, rows, columns], Kind::Float)?;
        let (partial, totals) =
            (self.buffer([batch, 1, parts, SUMS], Kind::Float)?, self.buffer([batch, 1, 1, 6], Kind::Float)?);
        let [shares, partial, totals] = [&shares, &partial, &totals].map(|buffer| View::image(buffer.view()));
        let [output, to_guide, to_weights] =
            [to.input, to.guide, to.weights].map(|to| View::optional(to, View::image));
        let (grad, maps, members, parts) =
            (View::image(grad), View::maps(maps.view(), channels), 8, parts as i32);
        let arguments = Arguments {
            grad,
            maps,
            shares,
            partial,
            totals,
            output,
            to_guide,
            to_weights,
            members,
            parts,
            ..arguments
        };
        let (each, groups, needs_guide) =
            ([batch, channels], [batch, (channels + 7) / 8], to.guide.or(to.weights).is_some());
        let steps = [
            (Step::Fits, groups, cells, ROW, true),
            (Step::Lines, each, cells, ROW, true),
            (Step::ToLines, each, cells, ROW, true),
            (Step::ToWindows, groups, cells, ROW, true),
            (Step::ToCells, [batch, 1], cells, ROW, true),
            (Step::ToCoarse, each, cells, ROW, to.input.is_some()),
            (Step::ToGuide, [batch, 1], pixels, band, needs_guide),
            (Step::Totals, [1, 1], [1, SUMS - 6 + 6 * batch], ROW, needs_guide),
            (Step::ToImage, [batch, 1], extent(task.image), band, to.guide.is_some()),
        ];
        // SAFETY: the caller's promise, and the buffers are new and have these sizes.
        steps.into_iter().filter(|step| step.4).try_for_each(|(step, planes, size, most, _)| unsafe {
            self.step(step, arguments, planes, size, most)
        })
    }
}
