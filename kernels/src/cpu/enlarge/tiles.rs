//! The taps of each interpolation, and the tiles that the output is cut into.

use crate::heap::table;
use crate::{Grid, Result, Samples};
use std::ops::Range;

/// The cells around a tile's own that it reads: two for the fit and its average, and two more to fill holes.
pub const MARGIN: usize = 4;

/// The two pixels that a sample lies between, and the share of the second. If that is 0, they are the same.
#[derive(Clone, Copy)]
pub struct Tap {
    pub first: u32,
    pub second: u32,
    pub share: f32,
}

impl Tap {
    /// The two, counted from `origin`.
    #[inline(always)]
    pub fn from(self, origin: usize) -> [usize; 2] {
        [self.first as usize - origin, self.second as usize - origin]
    }

    /// The share of this pixel.
    pub fn share_of(self, pixel: usize) -> f32 {
        if pixel == self.first as usize { 1.0 - self.share } else { self.share }
    }
}

/// The pixels that `taps` read.
pub fn reach(taps: &[Tap]) -> Range<usize> {
    taps[0].first as usize..taps[taps.len() - 1].second as usize + 1
}

/// Which of `taps` read this pixel.
pub fn readers(taps: &[Tap], pixel: usize) -> Range<usize> {
    taps.partition_point(|tap| (tap.second as usize) < pixel)
        ..taps.partition_point(|tap| tap.first as usize <= pixel)
}

/// The fields of a [`Grid`], as taps.
pub struct Taps {
    pub grid: Grid,
    pub guide_in_image: [Vec<Tap>; 2],
    pub guide_in_cells: [Vec<Tap>; 2],
    pub output_in_guide: [Vec<Tap>; 2],
    pub output_in_cells: [Vec<Tap>; 2],
}

fn taps([rows, columns]: [Samples; 2]) -> Result<[Vec<Tap>; 2]> {
    let along = |samples: Samples| {
        table(samples.count, |index| {
            let place =
                (samples.first() + index as f64 * samples.step).max(0.0).min((samples.among - 1) as f64);
            let (first, share) = (place as u32, (place - f64::from(place as u32)) as f32);
            Tap { first, second: first + u32::from(share > 0.0), share: share.min(1.0 - 2.0 * f32::EPSILON) }
        })
    };
    Ok([along(rows)?, along(columns)?])
}

/// A part of the output, and what it is made from. Each field is along the rows and the columns.
pub struct Tile {
    pub output: [Range<usize>; 2],
    pub guide: [Range<usize>; 2],
    pub cells: [Range<usize>; 2],
}

impl Taps {
    pub fn new(grid: Grid) -> Result<Self> {
        Ok(Self {
            grid,
            guide_in_image: taps(grid.guide_in_image)?,
            guide_in_cells: taps(grid.guide_in_cells)?,
            output_in_guide: taps(grid.output_in_guide)?,
            output_in_cells: taps(grid.output_in_cells)?,
        })
    }

    /// Tiles of at most about so many `cells`, and so many `pixels` of the output and of the guide.
    pub fn tiles(&self, cells: [usize; 2], pixels: [usize; 2]) -> Result<Vec<Tile>> {
        let counts = [0, 1].map(|axis| {
            let [guide, coarse] = [self.grid.output_in_guide[axis], self.grid.output_in_cells[axis]];
            let most = (cells[axis] as f64 / coarse.step).min(pixels[axis] as f64 / guide.step.max(1.0));
            guide.count.div_ceil((most.round() as usize).max(1))
        });
        table(counts[0].saturating_mul(counts[1]), |index| {
            let place = [index / counts[1], index % counts[1]];
            let output = [0, 1].map(|axis| {
                crate::cpu::grid::part(self.output_in_guide[axis].len(), counts[axis], place[axis])
            });
            let guide = [0, 1].map(|axis| reach(&self.output_in_guide[axis][output[axis].clone()]));
            let cells = [0, 1].map(|axis| reach(&self.guide_in_cells[axis][guide[axis].clone()]));
            Tile { output, guide, cells }
        })
    }
}

impl Tile {
    /// The cells in a row of every table of cells, which has the [`MARGIN`] too.
    #[inline(always)]
    pub fn stride(&self) -> usize {
        self.cells[1].len() + 2 * MARGIN
    }

    /// The cells in such a table.
    pub fn area(&self) -> usize {
        (self.cells[0].len() + 2 * MARGIN) * self.stride()
    }

    /// Where a cell is in it.
    #[inline(always)]
    pub fn place(&self, y: usize, x: usize) -> usize {
        (y + MARGIN - self.cells[0].start) * self.stride() + x + MARGIN - self.cells[1].start
    }

    /// The tile's cells and a `margin` around them, as far as a map of this `size` has them.
    #[inline(always)]
    pub fn around(&self, margin: usize, size: [usize; 2]) -> [Range<usize>; 2] {
        [0, 1].map(|axis| {
            self.cells[axis].start.saturating_sub(margin)..(self.cells[axis].end + margin).min(size[axis])
        })
    }

    /// The places of the cells within `radius` of the one `at` a place.
    #[inline(always)]
    pub fn near(&self, at: usize, radius: usize) -> impl Iterator<Item = usize> + Clone + use<> {
        let (stride, side) = (self.stride(), 2 * radius + 1);
        (0..side * side).map(move |k| at + k / side * stride + k % side - radius * (stride + 1))
    }
}
