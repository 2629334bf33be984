//! The launches of the pretrained upsampler.

use super::arguments::{Arguments, Places, View, extent, size4};
use super::launcher::Launcher;
use super::tiling::tiling;
use super::variant::{Pass, Program, Step, THREADS};
use crate::host::Buffer;
use crate::{EnlargeTask, Gradients, Grid, Kind, Result, Samples, View as Image};
use std::ops::Range;

const ONE: f64 = (1u64 << 40) as f64;
const BLOCK: i64 = THREADS as i64;
/// Twice the multiprocessors of a large GPU.
const ENOUGH_BLOCKS: i64 = 264;
/// As in enlarge.cuh: the most rows of a tile's output and of its guide, and its guide's columns times its channels.
const ROWS: i64 = 64;
const GUIDE_ROWS: i64 = 42;
const ITEMS: i64 = 192;
/// The output of a tile of classes, and the pixels that a tile of the guide's filter has inside its margin.
const CLASSES: [i64; 2] = [32, 64];
const FILTERED: [i64; 2] = [6, 28];
/// The most rows of a tile of `Reduce`, and those of `ToImage`.
const REDUCED_ROWS: i64 = 32;
const IMAGE_ROWS: i64 = 4;
/// The channels that share a thread's window.
const SHARING: i64 = 8;

/// Every place must fit the kernels' fixed point, and every plane and every count of tiles their 32 bits.
pub fn covers(task: &EnlargeTask) -> bool {
    let (Crop { grid, .. }, limit) = (Crop::new(task), f64::from(1 << 21));
    let fits = |each: &Samples| {
        each.first().abs() + each.count as f64 * each.step < limit
            && (each.among as f64) < limit
            && each.step > 1.0 / limit
    };
    let pixels = grid.guide_in_cells[0].count * grid.guide_in_cells[1].count;
    let largest =
        [task.image.size, task.output_size(), [task.coarse.size[0], task.coarse.size[1], 1, 1, pixels]];
    task.is_covered()
        && task.coarse.kind != Kind::Double
        && pixels.max(task.coarse.size[3] * task.coarse.size[4]) < 1 << 30
        && largest
            .into_iter()
            .all(|size| size.iter().product::<usize>() < 1 << 35 && size[0] * size[1] < 1 << 24)
        && [grid.guide_in_image, grid.guide_in_cells, grid.output_in_guide, grid.output_in_cells]
            .as_flattened()
            .iter()
            .all(fits)
}

/// The cells that the output depends on, and the grid of those alone.
struct Crop {
    cells: [Range<usize>; 2],
    grid: Grid,
}

impl Crop {
    fn new(task: &EnlargeTask) -> Self {
        let mut grid = task.grid();
        let cells = [0, 1].map(|axis| {
            let (output, parts, margin) = (grid.output_in_cells[axis], grid.parts()[axis], 6.0);
            let first = ((output.start - margin) as usize).min(output.among.saturating_sub(margin as usize));
            let end = (output.start + output.count as f64 * output.step).max(0.0) + margin;
            let cells = first..(end as usize + 1).min(output.among);
            let (pixels, skipped) = (cells.len() * parts, (first * parts) as f64);
            let Grid { guide_in_image, guide_in_cells, output_in_guide, output_in_cells } = &mut grid;
            guide_in_image[axis].start += skipped * guide_in_image[axis].step;
            output_in_guide[axis].start -= skipped;
            output_in_cells[axis].start -= first as f64;
            (guide_in_image[axis].count, guide_in_cells[axis].count, output_in_guide[axis].among) =
                (pixels, pixels, pixels);
            (guide_in_cells[axis].among, output_in_cells[axis].among) = (cells.len(), cells.len());
            cells
        });
        Self { cells, grid }
    }

    /// That part of a map.
    fn of<'a>(&self, map: Image<'a>) -> View<'a> {
        let view = View::image(map);
        view.from(self.cells[0].start as i64 * view.row + self.cells[1].start as i64 * view.column)
    }
}

fn places(samples: [Samples; 2]) -> [Places; 2] {
    samples.map(|each| Places {
        count: each.count as i32,
        among: each.among as i32,
        first: (each.first() * ONE).round() as i64,
        step: (each.step * ONE).round() as i64,
    })
}

/// The most samples that read no more than so many neighbouring `pixels`.
fn most(places: Places, pixels: i64) -> i64 {
    (((pixels - 2) << 40) + places.step - 1) / places.step
}

/// A buffer with some maps of entries for each pixel of each channel, and its view for the kernels.
struct Table {
    buffer: Buffer,
    strides: [i64; 5],
}

impl Table {
    fn view(&self) -> View<'_> {
        let [sample, channel, map, row, column] = self.strides;
        View { sample, channel, map, row, column, ..View::image(self.buffer.view()) }
    }
}

/// The launches of one pass.
struct Steps<'a> {
    launcher: &'a Launcher<'a>,
    batch: i64,
    channels: i64,
    cells: [i64; 2],
    pixels: [i64; 2],
    /// Whether neighbouring threads take a pixel's channels, which then lie side by side in the tables too.
    is_interleaved: bool,
}

/// The size of a `Quad`.
const QUAD: i64 = 16;

impl<'a> Steps<'a> {
    /// `large` is the output or its gradient.
    fn new(launcher: &'a Launcher, task: &EnlargeTask, crop: &Crop, large: Image) -> Self {
        let [batch, channels, ..] = size4(task.coarse);
        let pixels = crop.grid.guide_in_cells.map(|samples| samples.count as i64);
        let cells = crop.grid.guide_in_cells.map(|samples| samples.among as i64);
        let is_interleaved = large.stride[1] == 1 && pixels[0] * pixels[1] * channels < 1 << 30;
        Self { launcher, batch, channels, cells, pixels, is_interleaved }
    }

    /// With entries of so many `bytes`. A single channel serves all.
    fn table(&self, bytes: i64, maps: i64, channels: i64, [height, width]: [i64; 2]) -> Result<Table> {
        let (plane, map) = (bytes * height * width, bytes * height * width * channels);
        let (channel, column) = if self.is_interleaved { (bytes, bytes * channels) } else { (plane, bytes) };
        let strides = [maps * map, if channels > 1 { channel } else { 0 }, map, width * column, column];
        Ok(Table { buffer: self.launcher.buffer([self.batch, maps, 1, map], Kind::Byte)?, strides })
    }

    /// Runs `step` on so many `planes` of each sample, of this `size`, in tiles of at `most` so many rows and columns.
    ///
    /// # Safety
    /// As [`Launcher::launch`].
    unsafe fn tiles(
        &self,
        step: Step,
        arguments: Arguments,
        planes: [i64; 2],
        size: [i64; 2],
        most: [i64; 2],
    ) -> Result<()> {
        let variant = self.launcher.build.variant(Program::Enlarging(step), Pass::Resample, false);
        // SAFETY: passed on to the caller.
        unsafe {
            self.launcher.launch(variant, &Arguments { tiling: tiling(planes, size, most), ..arguments })
        }
    }

    /// Runs `step` with a thread for each pixel of so many `channels` of this `size`.
    ///
    /// # Safety
    /// As [`Launcher::launch`].
    unsafe fn items(&self, step: Step, arguments: Arguments, channels: i64, size: [i64; 2]) -> Result<()> {
        let members =
            if self.is_interleaved && size[0] * size[1] * channels < 1 << 30 { channels } else { 1 };
        let (arguments, run) =
            (Arguments { members: members as i32, ..arguments }, size[0] * size[1] * members);
        // SAFETY: passed on to the caller.
        unsafe { self.tiles(step, arguments, [self.batch, channels / members], [1, run], [1, BLOCK]) }
    }

    /// The tables of the statistics, of the guide's pixels, of its cell means and of the lines. A backward pass has more
    /// maps in them.
    fn tables(&self, task: &EnlargeTask, [pixels, low, lines]: [i64; 3]) -> Result<[Table; 4]> {
        Ok([
            self.table(QUAD, 2, task.image.size[1] as i64, [1, 1])?,
            self.table(QUAD, pixels, 1, self.pixels)?,
            self.table(QUAD, low, 1, self.cells)?,
            self.table(QUAD, lines, self.channels, self.cells)?,
        ])
    }

    fn arguments<'b>(&self, task: &EnlargeTask<'b>, crop: &Crop, tables: &'b [Table; 4]) -> Arguments<'b> {
        let ([standards, pixels, low, maps], grid) = (tables.each_ref().map(Table::view), crop.grid);
        let [means, deviations] = task.statistics.unwrap_or_default();
        Arguments {
            guide: View::image(task.image),
            input: crop.of(task.coarse),
            weights: View::image(task.parameters),
            standards: if task.statistics.is_none() { standards } else { View::default() },
            pixels,
            low,
            maps,
            guide_in_image: places(grid.guide_in_image),
            guide_in_cells: places(grid.guide_in_cells),
            output_in_guide: places(grid.output_in_guide),
            output_in_cells: places(grid.output_in_cells),
            statistics: [0, 1, 2].map(|band| [means[band] as f32, deviations[band].recip() as f32]),
            features: task.image.size[1] as i32,
            channels: self.channels as i32,
            parts: (self.channels as u64).div_ceil(SHARING as u64) as i32,
            ..Arguments::default()
        }
    }

    /// Fills the tables as far as the lines.
    ///
    /// # Safety
    /// The `arguments` must be those of a task that has been checked, and of new tables.
    unsafe fn lines(&self, task: &EnlargeTask, arguments: Arguments) -> Result<()> {
        let &Self { batch, channels, cells, pixels, .. } = self;
        let (count, area) = (cells[0] * cells[1], pixels[0] * pixels[1] / (cells[0] * cells[1]));
        let lanes =
            ((ENOUGH_BLOCKS * BLOCK / count + 1).min(area).min(BLOCK) as u64).next_power_of_two() as i64;
        // SAFETY: the caller's promise.
        unsafe {
            if task.statistics.is_none() {
                self.tiles(Step::Standards, arguments, [batch, arguments.features.into()], [1, 1], [1, 1])?;
            }
            self.items(Step::Features, arguments, 1, pixels)?;
            self.tiles(Step::Smooth, arguments, [batch, 1], pixels, FILTERED)?;
            let shared = Arguments { members: lanes as i32, ..arguments };
            self.tiles(Step::Means, shared, [batch, 1], [1, count * lanes], [1, BLOCK])?;
            self.items(Step::Fits, arguments, arguments.parts.into(), cells)?;
            self.items(Step::Lines, arguments, channels, cells)
        }
    }

    /// From the windows' shares and the reduced gradient to the gradients of the parameters and of the image.
    ///
    /// # Safety
    /// As [`Self::lines`], and nothing else may be using the results.
    unsafe fn to_guide(&self, task: &EnlargeTask, arguments: Arguments, to: Gradients<Image>) -> Result<()> {
        let (&Self { batch, cells, pixels, .. }, [_, bands, height, width]) = (self, size4(task.image));
        let count = pixels[0] * pixels[1];
        let (run, band) = ([1, BLOCK * (count / BLOCK / ENOUGH_BLOCKS).clamp(1, 16)], [IMAGE_ROWS, BLOCK]);
        let (runs, parts) =
            (tiling([batch, 1], [1, count], run).tiles, tiling([1, 1], [height, width], band).tiles);
        let partial = self.launcher.buffer([1, 1, runs, EnlargeTask::LEARNED as i64], Kind::Float)?;
        let totals = self.launcher.buffer([batch, bands, parts, 2], Kind::Float)?;
        let [to_guide, to_weights] = [to.guide, to.weights].map(|to| View::optional(to, View::image));
        let [partial, totals] = [&partial, &totals].map(|buffer| View::image(buffer.view()));
        let arguments = Arguments { partial, totals, to_guide, to_weights, members: 1, ..arguments };
        // SAFETY: the caller's promise, and the buffers are new and have these sizes.
        unsafe {
            self.items(Step::ToLow, arguments, 1, cells)?;
            self.items(Step::ToPixels, arguments, 1, pixels)?;
            self.tiles(Step::ToRaw, arguments, [batch, 1], pixels, FILTERED)?;
            self.tiles(Step::ToNetwork, arguments, [batch, 1], [1, count], run)?;
            if to.weights.is_some() {
                let arguments = Arguments { parts: runs as i32, ..arguments };
                self.tiles(Step::Totals, arguments, [1, EnlargeTask::PARAMETERS as i64], [1, 1], [1, 1])?;
            }
            let arguments = Arguments { parts: parts as i32, ..arguments };
            if to.guide.is_some() {
                self.tiles(Step::ToImage, arguments, [batch, bands], [height, width], band)?;
            }
            if to.guide.is_some() && task.statistics.is_none() {
                self.tiles(Step::ToStandards, arguments, [batch, bands], [1, 1], [1, 1])?;
            }
        }
        Ok(())
    }
}

impl Launcher<'_> {
    /// # Safety
    /// As [`Backend`](crate::backend::Backend) promises, and nothing else may be using the results.
    pub unsafe fn enlarge(&self, task: &EnlargeTask, output: Image) -> Result<()> {
        let crop = &Crop::new(task);
        let steps = Steps::new(self, task, crop, output);
        let tables = steps.tables(task, [2, 1, 3])?;
        let arguments = Arguments { output: View::image(output), ..steps.arguments(task, crop, &tables) };
        let members = match steps.channels {
            _ if !steps.is_interleaved => 1,
            channels @ ..=24 => channels,
            _ => 16,
        };
        let [down, across] = arguments.output_in_guide;
        let (rows, columns) = (most(down, GUIDE_ROWS), most(across, ITEMS / members));
        let (step, groups, tile) = if task.classes {
            (Step::Classes, 1, [rows.min(CLASSES[0]), columns.min(CLASSES[1])])
        } else {
            // Whole turns of the block's threads leave none idle.
            let whole = (columns * members / BLOCK * BLOCK / members).min(4 * BLOCK);
            let columns = if whole > 0 { whole } else { columns };
            (Step::Enlarge, (steps.channels + members - 1) / members, [rows.min(ROWS), columns])
        };
        // SAFETY: the caller's promise, the tables are new, and a tile fits the kernel's own.
        unsafe {
            steps.lines(task, arguments)?;
            let arguments = Arguments { members: members as i32, ..arguments };
            steps.tiles(step, arguments, [steps.batch, groups], extent(output), tile)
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
        let crop = &Crop::new(task);
        let steps @ Steps { channels, cells, pixels, .. } = Steps::new(self, task, crop, grad);
        let tables = steps.tables(task, [5, 4, 8])?;
        let arguments = Arguments { grad: View::image(grad), ..steps.arguments(task, crop, &tables) };
        let (sharing, needs_guide) = (i64::from(arguments.parts), to.guide.or(to.weights).is_some());
        let (reduced, takers) = (steps.table(4, 1, channels, pixels)?, steps.table(1, 1, channels, pixels)?);
        let shares = needs_guide.then(|| steps.table(QUAD, 11, sharing, cells)).transpose()?;
        let shares = shares.as_ref().map(Table::view).unwrap_or_default();
        let arguments = Arguments { planes: reduced.view(), spoiled: takers.view(), shares, ..arguments };
        // SAFETY: the caller's promise, and the tables are new.
        unsafe {
            steps.lines(task, arguments)?;
            let members = if steps.is_interleaved { channels } else { 1 };
            let (planes, size) = ([steps.batch, channels / members], [pixels[0], pixels[1] * members]);
            let rows = (pixels[0] * pixels[1] * channels / BLOCK / ENOUGH_BLOCKS).clamp(4, REDUCED_ROWS);
            let reducing = Arguments { members: members as i32, ..arguments };
            steps.tiles(Step::Reduce, reducing, planes, size, [rows, BLOCK])?;
            steps.items(Step::ToLines, arguments, channels, cells)?;
            steps.items(Step::ToWindows, arguments, sharing, cells)?;
            if let Some(to) = to.input {
                if cells != extent(to) {
                    let (output, guide_in_cells) = (View::image(to), places(task.grid().guide_in_cells));
                    let zeros = Arguments { output, guide_in_cells, maps: View::default(), ..arguments };
                    steps.items(Step::ToCoarse, zeros, channels, extent(to))?;
                }
                steps.items(
                    Step::ToCoarse,
                    Arguments { output: crop.of(to), ..arguments },
                    channels,
                    cells,
                )?;
            }
            if needs_guide { steps.to_guide(task, arguments, to) } else { Ok(()) }
        }
    }
}
