//! The rows of a tile's images that are in the windows, and the order in which their pixels are taken.

use super::fold::Fold;
use super::groups::{MOST, load, repeated};
use super::sums::{Averages, Sums};
use crate::Border;
use crate::Result;
use crate::cpu::columns::Both;
use crate::cpu::grid::{self, Axis, Factor, Tile};
use crate::cpu::lanes::{Lanes, Number, Real, enter};
use crate::cpu::observed::{Observed, Regulariser};
use crate::cpu::pass::Pass;
use crate::cpu::planes::Plane;
use crate::cpu::scratch::Arena;
use crate::cpu::survey::Extremes;
use std::cell::Cell;
use std::ops::Range;

/// The planes of a wider guide would not fit the registers.
pub const MOST_FEATURES: usize = 3;

/// The height and width of a tile. Each row has a cost of its own at the ends of its strips, so tiles are wide.
const TILE: [usize; 2] = [256, 2048];

/// The pixels of a strip that go through all stages together, so that what one hands to the next stays
/// in the first-level cache.
pub const CHUNK: usize = 32;

thread_local! {
    /// How many tiles this thread has finished on strips, for the tests.
    pub static TILES_ON_STRIPS: Cell<u64> = const { Cell::new(0) };
}

/// Whether the strips can take these operands.
pub fn covers<V: Lanes>(pass: &Pass<V>, observed: &Observed) -> bool {
    V::HAS_WIDTHS
        && pass.axes[0].len == 1
        // A row is at least a square of lanes long, and most of that must be the image.
        && (V::N == 4 || 4 * pass.axes[2].len >= 3 * V::N * V::N)
        && observed.guide.len() <= MOST_FEATURES
        && observed.is_plain()
        && !observed.is_double()
        // Every stage runs over the margins too, and a mirrored one is not cut at the image's edge.
        && (pass.axes[2].border == Border::Shrink || 4 * pass.axes[2].radius <= pass.axes[2].len.max(1024))
}

/// Cuts a plane into tiles.
pub fn tiles<V: Lanes>(pass: &Pass<V>) -> Result<Vec<Tile>> {
    grid::cut(pass.axes, TILE, V::SINGLE)
}

/// The most rows of coefficients that must be kept until they leave the windows of these `outputs`.
fn leaving(y: Axis, outputs: &Range<usize>) -> usize {
    ((outputs.end + y.radius) as isize - y.start(outputs, 1) - y.side() as isize).clamp(0, y.side() as isize)
        as usize
}

/// One row's place in the stream.
#[derive(Clone, Copy)]
pub struct Step {
    /// The position of the row that enters.
    entering: isize,
    /// Where it, and the row that leaves, are in the ring of images.
    rows: [usize; 2],
    /// The row of the images that enters next.
    next: usize,
    /// Whether the first windows are complete, and the slot of their coefficients.
    pub fits: bool,
    pub slot: usize,
    /// The row whose second windows are complete, if it is the tile's.
    pub output: Option<usize>,
}

/// The images of one tile, as far as their rows are in the windows. The guide's features come first.
pub struct Images<'a, V: Lanes, const G: usize> {
    pub pass: &'a Pass<V>,
    pub fold: Fold<'a, V>,
    planes: &'a [Plane<'a>],
    /// The positions of the rows that are read, and of those that are output.
    read: Range<isize>,
    outputs: Range<usize>,
    /// The last rows that were read, and then one of zeros.
    ring: &'a mut [V::Floats],
    slots: usize,
    eps: [f64; G],
    scales: &'a [V],
    inverse_masses: &'a [V],
}

impl<'a, V: Lanes, const G: usize> Images<'a, V, G> {
    /// The scratch of a tile with so many images, planes in the two box filters, and further rows.
    pub fn bytes(pass: &Pass<V>, tile: &Tile, [images, moments, coefficients, rows]: [usize; 4]) -> usize {
        let ([_, y, x], len) = (pass.axes, Fold::len_for(pass, &tile[2]));
        let (kept, leaving) =
            (y.side().min((y.end(&tile[1], 2) - y.start(&tile[1], 2)) as usize), leaving(y, &tile[1]));
        // Each slice starts a new cache line, which two more columns allow for.
        let vectors = (moments + coefficients) * (len + x.side() + 2)
            + (coefficients * (leaving + 1) + rows + 4) * (len + 2)
            + 3 * MOST * CHUNK;
        vectors * size_of::<V>() + images * (kept + 2) * len * size_of::<V::Floats>()
    }

    pub fn new(
        pass: &'a Pass<V>,
        tile: &Tile,
        planes: &'a [Plane<'a>],
        eps: &Regulariser,
        arena: &mut Arena<'a>,
    ) -> Self {
        let (y, fold, [least, most]) =
            (pass.axes[1], Fold::new(pass, tile[2].clone(), arena), V::Real::EPS_RANGE);
        let read = y.start(&tile[1], 2)..y.end(&tile[1], 2);
        let slots = (y.side() + 1).min(read.len());
        let Regulariser::Values(eps) = eps else { unreachable!("the strips take no map of eps") };
        Self {
            ring: arena.zeroed((slots + 1) * planes.len() * fold.len),
            eps: std::array::from_fn(|j| eps[j].clamp(least, most)),
            scales: fold.factors(Factor::Scale, arena),
            inverse_masses: fold.factors(Factor::InverseMass, arena),
            outputs: tile[1].clone(),
            pass,
            fold,
            planes,
            read,
            slots,
        }
    }

    pub fn sums(&self, planes: usize, arena: &mut Arena<'a>) -> Sums<'a, V> {
        Sums::new(planes, self.pass.axes[2].radius, self.fold.len, arena)
    }

    pub fn averages(&self, planes: usize, arena: &mut Arena<'a>) -> Averages<'a, V> {
        let [_, y, x] = self.pass.axes;
        Averages::new(planes, x.radius, [leaving(y, &self.outputs), self.fold.len], arena)
    }

    /// The positions of the rows that enter.
    pub fn positions(&self) -> Range<isize> {
        self.read.start..(self.outputs.end + 2 * self.pass.axes[1].radius) as isize
    }

    /// Reads the row at `entering`.
    pub fn step(&mut self, entering: isize) -> Step {
        let (y, len) = (self.pass.axes[1], self.fold.len);
        let (radius, first_fit) = (y.radius as isize, y.start(&self.outputs, 1));
        let rows = [entering, entering - y.side() as isize].map(|position| self.slot(position));
        if let Some(y) = y.pixel(entering).filter(|_| self.read.contains(&entering)) {
            enter!(V, || {
                for (plane, row) in self.planes.iter().zip(self.ring[rows[0]..].chunks_exact_mut(len)) {
                    self.fold.read(plane, y, row);
                }
            });
        }
        Step {
            entering,
            rows,
            next: y.pixel(entering + 1).unwrap_or(0),
            fits: entering - radius >= first_fit,
            slot: (entering - radius - first_fit).max(0) as usize % y.side(),
            output: usize::try_from(entering - 2 * radius).ok().filter(|row| self.outputs.contains(row)),
        }
    }

    /// Whether sums in f32 should be formed afresh, which they are once in four windows.
    pub fn has_drifted(&self, step: Step) -> bool {
        let (done, period) = ((step.entering - self.read.start) as usize, 4 * self.pass.axes[1].side());
        done > 0 && done % period == 0
    }

    /// The steps that fill empty sums with the rows that they hold before `step`.
    pub fn before(&self, step: Step) -> impl Iterator<Item = Step> {
        let (first, zeros) = (step.entering - self.pass.axes[1].side() as isize, self.slot(isize::MIN));
        (first..step.entering).map(move |entering| Step {
            entering,
            rows: [self.slot(entering), zeros],
            ..step
        })
    }

    /// Whether the images are still tame, with the row that enters in `step`.
    pub fn are_tame(&self, step: Step, extremes: &mut Extremes) -> bool {
        let rows = &self.ring[step.rows[0]..][..self.planes.len() * self.fold.len];
        let (guide, inputs) = rows.split_at(G * self.fold.len);
        let [guide, input] = [guide, inputs].map(|pixels| {
            enter!(V, || {
                // The bits of a magnitude rise with it, and whole numbers' maxima are vectorised.
                let mut largest = 0;
                for value in bytemuck::cast_slice::<_, f32>(pixels) {
                    largest = largest.max(value.abs().to_bits());
                }
                f32::from_bits(largest).into()
            })
        });
        extremes.admit(guide, input)
    }

    /// The part of `tile` that is still to be done when the row at `entering` has not been taken.
    pub fn rest(&self, [frames, rows, columns]: &Tile, entering: isize) -> Tile {
        let next = entering - 2 * self.pass.axes[1].radius as isize;
        [frames.clone(), next.max(rows.start as isize) as usize..rows.end, columns.clone()]
    }

    /// Where the images' row at `position` is in the ring.
    fn slot(&self, position: isize) -> usize {
        let slot = if self.read.contains(&position) {
            (position - self.read.start) as usize % self.slots
        } else {
            self.slots
        };
        slot * self.planes.len() * self.fold.len
    }

    /// The columns that must move down before the windows start, which is all of them if there are none yet.
    pub fn rims(&self, step: Step) -> [Range<usize>; 2] {
        let (radius, len) = (self.pass.axes[2].radius, self.fold.len);
        let head = if step.fits { radius.min(len) } else { len };
        [0..head, len.saturating_sub(radius + 1).max(head)..len]
    }

    /// The pixels that go through all stages together, each with the other columns that enter their windows.
    pub fn chunks(&self, step: Step) -> impl Iterator<Item = [Range<usize>; 2]> + use<V, G> {
        let (radius, len, tail) = (self.pass.axes[2].radius, self.fold.len, self.rims(step)[1].start);
        (0..if step.fits { len } else { 0 }).step_by(CHUNK).map(move |start| {
            let end = len.min(start + CHUNK);
            [start..end, tail.min(start + radius)..tail.min(end + radius)]
        })
    }

    /// Asks for these pixels' share of the next row of `image`, so that it arrives during the arithmetic.
    #[inline(always)]
    pub fn hint(&self, image: usize, step: Step, pixels: &Range<usize>) {
        self.fold.hint(self.planes[image].address(step.next, self.fold.inside().start), pixels);
    }

    /// Some `columns` of the rows of `image` that enter and leave.
    #[inline(always)]
    pub fn changes(&self, image: usize, step: Step, columns: &Range<usize>) -> Both<&[V::Floats]> {
        let first = image * self.fold.len + columns.start;
        [
            &self.ring[step.rows[0] + first..][..columns.len()],
            &self.ring[step.rows[1] + first..][..columns.len()],
        ]
    }

    /// What those of a gradient are multiplied by.
    #[inline(always)]
    pub fn inverse_masses(&self, step: Step, columns: &Range<usize>) -> (&[V], Both<V>) {
        let of_row = |position| self.pass.along(1, Factor::InverseMass, position);
        let leaving = step.entering - self.pass.axes[1].side() as isize;
        (
            &self.inverse_masses[columns.start..][..columns.len()],
            [V::splat(of_row(step.entering)), V::splat(of_row(leaving))],
        )
    }

    /// The images on row `y`, one after another. [`Self::part`] finds one of them.
    #[inline(always)]
    pub fn output_rows(&self, y: usize) -> &[V::Floats] {
        &self.ring[self.slot(y as isize)..][..self.planes.len() * self.fold.len]
    }

    #[inline(always)]
    pub fn part<'r>(&self, rows: &'r [V::Floats], image: usize, pixels: &Range<usize>) -> &'r [V::Floats] {
        &rows[image * self.fold.len + pixels.start..][..pixels.len()]
    }

    /// [`Self::part`] for each feature of the guide.
    #[inline(always)]
    pub fn guide_part<'r>(&self, rows: &'r [V::Floats], pixels: &Range<usize>) -> [&'r [V::Floats]; G] {
        let mut guide = [&[][..]; G];
        for j in 0..G {
            guide[j] = self.part(rows, j, pixels);
        }
        guide
    }

    /// What turns the sums of the windows on row `position` into means.
    #[inline(always)]
    pub fn scale(&self, position: isize) -> RowFactor<'a, V> {
        RowFactor::new(self.scales, self.pass.along(1, Factor::Scale, position))
    }

    /// The same for the first windows of `step`.
    #[inline(always)]
    pub fn scale_of_fit(&self, step: Step) -> RowFactor<'a, V> {
        self.scale(step.entering - self.pass.axes[1].radius as isize)
    }

    #[inline(always)]
    pub fn eps<T: Number>(&self) -> [T; G] {
        let mut eps = [T::zeroed(); G];
        for j in 0..G {
            eps[j] = T::constant(self.eps[j]);
        }
        eps
    }
}

/// A [`Factor`] along one row: the part of each column, and that of the row.
#[derive(Clone, Copy)]
pub struct RowFactor<'a, V>(&'a [V], V);

impl<'a, V: Lanes> RowFactor<'a, V> {
    #[inline(always)]
    pub fn new(columns: &'a [V], row: V::Real) -> Self {
        Self(columns, V::splat(row))
    }

    #[inline(always)]
    pub fn over(self, pixels: &Range<usize>) -> Self {
        Self(&self.0[pixels.start..][..pixels.len()], self.1)
    }

    #[inline(always)]
    pub fn at<T: Number>(self, k: usize) -> T {
        load::<V, T>(self.0, 1, k)[0] * repeated(self.1)
    }
}
