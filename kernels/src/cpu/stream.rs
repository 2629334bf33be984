//! Streams a tile through two box filters, with a [`Program`]'s arithmetic before, between and after them.
//! docs/architecture.md has a diagram.
//!
//! Blocks go by from left to right, in bands of as many rows as a vector has lanes. In a video each
//! block takes all of the tile's frames in turn, with a sum along them on each side of the fit.

use super::columns::{Both, ColumnSums, column_len};
use super::grid::{Axis, Place, Span, Tile};
use super::lanes::{Block, LINE, Lanes, enter, transpose};
use super::local::Runs;
use super::observed::Observed;
use super::pass::Pass;
use super::scratch::{Arena, Scratch};
use super::slide::{Slots, first_filter, refresh, second_filter};
use super::survey::Survey;
use crate::Result;
use crate::heap::table;

/// How many planes a program has at each step.
#[derive(Clone, Default)]
pub struct Layout {
    /// The blocks that `sum_columns` may copy rows to.
    pub room: usize,
    /// The planes of the first box filter.
    pub moments: usize,
    /// The planes of the second.
    pub coefficients: usize,
    /// Further blocks for `fit` and `apply` to work in.
    pub spare: usize,
}

/// The arithmetic of a pass. Its methods must be `#[inline(always)]`.
pub trait Program<V: Lanes> {
    /// Gives `sums` the product behind every moment, as one block enters the windows and another leaves.
    fn sum_columns(&mut self, places: Both<&Place>, room: &mut [Block<V>], sums: ColumnSums<V>);
    /// From the windows' moments to their coefficients, which are the first of `work`. Both are by columns.
    fn fit(&mut self, place: &Place, sums: &mut [Block<V>], work: &mut [Block<V>]);
    /// Takes the coefficients' window sums by rows, or without a second box filter the coefficients themselves.
    fn apply(&mut self, place: &Place, sums: &mut [Block<V>], work: &mut [Block<V>]);
}

/// How a tile's windows are summed, across the rows and the columns. Along the frames they are always local.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Summing {
    /// Running sums, of pixels that are tame.
    Running,
    /// The same, with pixels that are not finite read as 0.
    Screened,
    /// The sums of `local.rs`, which take any pixels. They need vectors of f64.
    Local,
}

/// Runs `program` on `tile`. If it has `watched` pixels, it stops where these sums cannot take them, and returns the part
/// that is still to be done.
pub fn stream<V: Lanes>(
    pass: &Pass<V>,
    tile: &Tile,
    layout: &Layout,
    (summing, watched): (Summing, Option<&Observed>),
    program: &mut impl Program<V>,
) -> Result<Option<Tile>> {
    let course = &Course::new(pass, tile, layout, summing == Summing::Local);
    assert!(!(V::SINGLE && course.is_local));
    let mut scratch = Scratch::new(course.vectors() * size_of::<V>())?;
    let mut stream = Stream::<V>::new(course, &mut scratch.arena())?;
    if let Some(observed) = watched.filter(|_| !course.is_local) {
        stream.survey = Some(Survey::new(pass.axes, observed, summing == Summing::Screened));
    }
    Ok(enter!(V, || {
        for band in 0..course.bands.count {
            stream.band(band, program);
            if let Some(survey) = &mut stream.survey
                && !survey.admits_band()
            {
                let [frames, rows, columns] = tile.clone();
                let done = band.saturating_sub(course.bands.first_output) * V::N;
                return Some([frames, rows.start + done..rows.end, columns]);
            }
        }
        None
    }))
}

/// Whether running sums in `V` can take all the pixels that two box filters of `tile` would read.
pub fn is_tame<V: Lanes>(
    axes @ [t, y, x]: [Axis; 3],
    tile: &Tile,
    observed: &Observed,
    screened: bool,
) -> Result<bool> {
    let [times, bands, blocks] =
        [(0, 1), (1, V::N), (2, LINE)].map(|(axis, step)| Walk::new(axes[axis], &tile[axis], 2, step));
    let columns = table(blocks.count, |block| blocks.spans(x, block, LINE))?;
    let mut survey = Survey::<V>::new(axes, observed, screened);
    Ok(enter!(V, || {
        let mut room = [V::zeroed(); LINE];
        for band in 0..bands.count {
            let [rows, ..] = &bands.spans(y, band, V::N);
            for time in times.start..times.start + times.count as isize {
                let Some(frame) = t.pixel(time) else { continue };
                for [columns, ..] in &columns {
                    survey.take(&Place { time, frame, rows, columns }, &mut room);
                }
            }
            if !survey.admits_band() {
                return false;
            }
        }
        true
    }))
}

/// The steps through one tile, and the sizes of what is kept between them.
struct Course {
    axes: [Axis; 3],
    stages: usize,
    times: Walk,
    bands: Walk,
    blocks: Walk,
    is_local: bool,
    /// The local sums along each axis.
    runs: [Runs; 3],
    /// The frames that have outputs.
    frames: usize,
    moments: usize,
    coefficients: usize,
    /// The planes of the second box filter, which are none if it does not run.
    averaged: usize,
    work: usize,
    /// The rows in the second box filter's ring. A band that leaves before the last one enters needs none.
    kept_rows: usize,
    /// The vectors in one state of each running sum. That is the sums, and then any ring of what is in
    /// their windows. There is a state for each frame, and down the columns for each block too.
    moments_down: usize,
    moments_across: usize,
    coefficients_across: usize,
    coefficients_down: usize,
}

impl Course {
    fn new<V: Lanes>(pass: &Pass<V>, tile: &Tile, layout: &Layout, is_local: bool) -> Self {
        let (&Pass { axes: axes @ [t, y, x], stages, .. }, &Layout { moments, coefficients, .. }) =
            (pass, layout);
        let [times, bands, blocks] = [(0, 1), (1, V::N), (2, LINE)]
            .map(|(axis, step)| Walk::new(axes[axis], &tile[axis], stages, step));
        let averaged = if stages == 2 { coefficients } else { 0 };
        let kept_rows = y.side().min((bands.count - bands.first_fit) * V::N);
        let runs @ [_, down, across] = [
            Runs::new(t.side(), times.count),
            Runs::new(y.side(), bands.count * V::N),
            Runs::new(x.side(), blocks.count * LINE),
        ];
        let [column, row, kept_column] = match is_local {
            true => [V::PARTS * down.state(), across.state(), V::PARTS * down.state()],
            false => [column_len::<V>(), x.side() + 1, V::PARTS * (kept_rows + 1)],
        };
        Self {
            axes,
            stages,
            is_local,
            runs,
            times,
            bands,
            blocks,
            frames: tile[0].len(),
            moments,
            coefficients,
            averaged,
            work: layout.room.max(coefficients + layout.spare),
            kept_rows,
            moments_down: moments * column,
            moments_across: moments * row,
            coefficients_across: averaged * row,
            coefficients_down: averaged * kept_column,
        }
    }

    /// The vectors in all states of each running sum, in the order of the fields.
    fn states(&self) -> [usize; 4] {
        let Self { times, blocks, frames, .. } = self;
        [
            times.count * blocks.count * self.moments_down,
            times.count * self.moments_across,
            frames * self.coefficients_across,
            frames * (blocks.count - blocks.first_output) * self.coefficients_down,
        ]
    }

    /// The vectors in the state of so many planes' sums along the frames.
    fn along(&self, planes: usize) -> usize {
        if self.axes[0].side() == 1 { 0 } else { planes * LINE * self.runs[0].state() }
    }

    fn vectors(&self) -> usize {
        let blocks = self.work + self.moments.max(self.coefficients) + self.moments;
        self.states().iter().sum::<usize>() + self.along(self.moments + self.averaged) + blocks * LINE
    }
}

/// Where the stream is: the number of the band, of the block in it, and of the frame.
#[derive(Clone, Copy)]
struct Step {
    band: usize,
    block: usize,
    time: usize,
    /// In f32 a running sum drifts, and is summed afresh about once in two windows.
    refreshes: bool,
}

struct Stream<'a, V: Lanes> {
    course: &'a Course,
    /// The blocks that are handed from one stage to the next.
    sums: &'a mut [Block<V>],
    work: &'a mut [Block<V>],
    /// The states that [`Course`] has the sizes of, and where their rings stand.
    moments_down: &'a mut [V],
    moments_across: (&'a mut [V], Slots<V>),
    moments_along: &'a mut [V],
    coefficients_along: &'a mut [V],
    coefficients_across: (&'a mut [V], Slots<V>),
    coefficients_down: (&'a mut [V], Slots<V>),
    /// For each block, the columns that enter, those that are fitted, and those that are output.
    columns: Vec<[Span; 3]>,
    /// The running sums that local sums start each row from.
    zeros: &'a mut [V],
    survey: Option<Survey<'a, V>>,
}

impl<'a, V: Lanes> Stream<'a, V> {
    fn new(course: &'a Course, arena: &mut Arena<'a>) -> Result<Self> {
        let &Course { axes: [_, _, x], moments, averaged, ref blocks, .. } = course;
        let (work, sums) = (arena.take(course.work), arena.take(moments.max(course.coefficients)));
        let [moments_along, coefficients_along] =
            [moments, averaged].map(|planes| arena.take(course.along(planes)));
        let [moments_down, moments_across, coefficients_across, coefficients_down] =
            course.states().map(|len| if course.is_local { arena.take(len) } else { arena.zeroed(len) });
        Ok(Self {
            course,
            sums,
            work,
            moments_down,
            moments_across: (moments_across, Slots::new(x.side(), moments)?),
            moments_along,
            coefficients_along,
            coefficients_across: (coefficients_across, Slots::new(x.side(), averaged)?),
            coefficients_down: (coefficients_down, Slots::new(course.kept_rows, averaged * V::PARTS)?),
            columns: table(blocks.count, |block| blocks.spans(x, block, LINE))?,
            zeros: arena.zeroed(moments * V::PARTS),
            survey: None,
        })
    }

    #[inline(always)]
    fn is_local(&self) -> bool {
        !V::SINGLE && self.course.is_local
    }

    /// Takes one band from left to right.
    #[inline(always)]
    fn band(&mut self, band: usize, program: &mut impl Program<V>) {
        let Course { axes: [_, y, x], bands, times, .. } = self.course;
        let (rows, has_fit) = (bands.spans(*y, band, V::N), band >= bands.first_fit);
        // Nothing leaves a local sum.
        let first_leaving = if self.is_local() { isize::MAX } else { bands.start };
        let leaving = Span::new(*y, rows[0].start - y.side() as isize, V::N, first_leaving);
        if has_fit {
            bytemuck::fill_zeroes(self.moments_across.0);
            bytemuck::fill_zeroes(self.coefficients_across.0);
            self.coefficients_down.1.advance(V::N);
        }
        let refresh_every = if V::SINGLE { x.side().div_ceil(LINE / 2) } else { usize::MAX };
        let (columns, mut since_refresh) = (std::mem::take(&mut self.columns), 0);
        for (block, columns) in columns.iter().enumerate() {
            self.moments_across.1.advance(LINE);
            self.coefficients_across.1.advance(LINE);
            since_refresh = if since_refresh == refresh_every { 1 } else { since_refresh + 1 };
            for time in 0..times.count {
                let step = Step {
                    band,
                    block,
                    time,
                    refreshes: V::SINGLE && has_fit && since_refresh == refresh_every,
                };
                self.block(step, (&rows, &leaving), columns, program);
            }
        }
        self.columns = columns;
    }

    /// Takes one block as far as its windows are complete.
    #[inline(always)]
    fn block(
        &mut self,
        step: Step,
        (rows, leaving): (&[Span; 3], &Span),
        columns: &[Span; 3],
        program: &mut impl Program<V>,
    ) {
        let Course { axes: [t, ..], times, bands, blocks, stages, .. } = self.course;
        // Where the block is after so many box filters.
        let place = |lag: usize| {
            let time = times.start + (step.time as isize - t.lag(lag) as isize);
            t.pixel(time).map(|frame| Place { time, frame, rows: &rows[lag], columns: &columns[lag] })
        };
        let along = self.course.runs[0];
        self.sum_moments(step, place(0), leaving, program);
        if step.band < bands.first_fit || step.block < blocks.first_fit {
            return;
        }
        if t.side() > 1 {
            along.slide(self.moments_along, step.time, 1, &mut self.sums[..self.course.moments]);
        }
        if step.time < times.first_fit {
            return;
        }
        match &place(1) {
            Some(place) => program.fit(place, self.sums, self.work),
            None => bytemuck::fill_zeroes(self.work),
        }
        if t.side() > 1 && *stages == 2 {
            let coefficients = &mut self.work[..self.course.averaged];
            along.slide(self.coefficients_along, step.time - times.first_fit, 1, coefficients);
        }
        if let (Some(frame), Some(place)) = (step.time.checked_sub(times.first_output), &place(*stages)) {
            self.sum_coefficients(step, frame);
            if step.band >= bands.first_output && step.block >= blocks.first_output {
                program.apply(place, self.sums, self.work);
            }
        }
    }

    /// The first box filter of one frame, from the images to `sums`.
    #[inline(always)]
    fn sum_moments(
        &mut self,
        step: Step,
        place: Option<Place>,
        leaving: &Span,
        program: &mut impl Program<V>,
    ) {
        let (course, Some(place)) = (self.course, &place) else {
            return bytemuck::fill_zeroes(self.sums);
        };
        if let Some(survey) = &mut self.survey {
            survey.take(place, &mut self.work[0]);
        }
        let (apart, has_fit) = (self.is_local(), step.band >= course.bands.first_fit);
        let down = nth(self.moments_down, step.block * course.times.count + step.time, course.moments_down);
        let across = nth(self.moments_across.0, step.time, course.moments_across);
        let columns = if apart { &mut *self.zeros } else { &mut *down };
        program.sum_columns(
            [place, &Place { rows: leaving, ..*place }],
            self.work,
            ColumnSums { columns, sums: self.sums, apart },
        );
        let sums = &mut self.sums[..course.moments];
        if apart {
            course.runs[1].slide(down, step.band * V::N, V::N, sums);
            if has_fit {
                transpose_all(sums);
                course.runs[2].slide(across, step.block * LINE, LINE, sums);
            }
        } else if has_fit {
            first_filter(across, &self.moments_across.1, sums);
        }
        if step.refreshes {
            refresh(across, course.moments);
        }
    }

    /// The second box filter of an output `frame`, from `work` to `sums`. Without one it only transposes.
    #[inline(always)]
    fn sum_coefficients(&mut self, step: Step, frame: usize) {
        let (course, is_local) = (self.course, self.is_local());
        let (coefficients, sums) = (&self.work[..course.coefficients], &mut self.sums[..course.coefficients]);
        if course.stages == 1 {
            sums.copy_from_slice(coefficients);
            return transpose_all(sums);
        }
        let ((across, column_slots), (down, row_slots)) =
            (&mut self.coefficients_across, &mut self.coefficients_down);
        let output = step.block.checked_sub(course.blocks.first_output);
        let down = output.map(|output| nth(down, output * course.frames + frame, course.coefficients_down));
        let across = nth(across, frame, course.coefficients_across);
        if is_local {
            sums.copy_from_slice(coefficients);
            course.runs[2].slide(across, (step.block - course.blocks.first_fit) * LINE, LINE, sums);
            if let Some(down) = down {
                transpose_all(sums);
                course.runs[1].slide(down, (step.band - course.bands.first_fit) * V::N, V::N, sums);
            }
            return;
        }
        second_filter(coefficients, across, column_slots, down, row_slots, sums);
        if step.refreshes {
            refresh(across, course.averaged);
        }
    }
}

/// One of several states of `len` vectors.
#[inline(always)]
fn nth<V>(states: &mut [V], index: usize, len: usize) -> &mut [V] {
    &mut states[index * len..][..len]
}

#[inline(always)]
fn transpose_all<V: Lanes>(blocks: &mut [Block<V>]) {
    enter!(V, || {
        for block in blocks {
            transpose(block);
        }
    })
}

/// The steps along one axis. What enters at a position completes the first window a radius before
/// it, and the second window two radii before it.
struct Walk {
    /// The first position that enters, chosen so that the outputs' blocks start at the tile's edge.
    start: isize,
    step: usize,
    count: usize,
    /// The first steps at which a fit that is needed, and an output, are complete.
    first_fit: usize,
    first_output: usize,
}

impl Walk {
    fn new(axis: Axis, range: &std::ops::Range<usize>, stages: usize, step: usize) -> Self {
        let completes_first = (range.start + axis.lag(stages)) as isize;
        let first_output = ((completes_first - axis.start(range, stages)) as usize).div_ceil(step);
        let start = completes_first - (first_output * step) as isize;
        let first_fit = (axis.start(range, stages - 1) + axis.lag(1) as isize - start) as usize / step;
        Self { start, step, count: first_output + range.len().div_ceil(step), first_fit, first_output }
    }

    /// The positions that enter at step `index`, and those one and two radii before.
    fn spans(&self, axis: Axis, index: usize, count: usize) -> [Span; 3] {
        [0, 1, 2].map(|lag| {
            Span::new(
                axis,
                self.start + (index * self.step) as isize - axis.lag(lag) as isize,
                count,
                isize::MIN,
            )
        })
    }
}
