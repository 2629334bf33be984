//! What all tiles of a call share, and the tiles that its output is cut into.

use super::network::Parameters;
use super::standards::{Standard, standards};
use crate::cpu::grid::part;
use crate::cpu::lanes::Lanes;
use crate::heap::table;
use crate::{EnlargeTask, Grid, Host, Result, Samples, View};
use bytemuck::Zeroable;
use std::ops::Range;

/// The most rows and columns of the guide in a tile.
const GUIDE_PIXELS: [usize; 2] = [400, 900];

/// The two pixels that a sample lies between, and the share of the second. If that is 0, they are the same.
#[derive(Clone, Copy)]
pub struct Tap {
    pub first: usize,
    pub second: usize,
    pub share: f64,
}

impl Tap {
    pub fn new(samples: Samples, index: usize) -> Self {
        let place = (samples.first() + index as f64 * samples.step).clamp(0.0, (samples.among - 1) as f64);
        let first = (place + EnlargeTask::LEAST_REACH) as usize;
        let is_between = place - first as f64 >= EnlargeTask::LEAST_REACH;
        let share = if is_between { place - first as f64 } else { 0.0 };
        Self { first, second: first + usize::from(is_between), share }
    }

    /// The share of this pixel.
    pub fn share_of(self, pixel: usize) -> f64 {
        if pixel == self.first { 1.0 - self.share } else { self.share }
    }
}

/// The pixels that `taps` read.
pub fn reach(taps: &[Tap]) -> Range<usize> {
    taps[0].first..taps[taps.len() - 1].second + 1
}

/// Which of `taps` read this pixel.
pub fn readers(taps: &[Tap], pixel: usize) -> Range<usize> {
    taps.partition_point(|tap| tap.second < pixel)..taps.partition_point(|tap| tap.first <= pixel)
}

/// A call, with what is worked out once for all of its tiles.
pub struct Call<'a, V: Lanes> {
    pub task: &'a EnlargeTask<'a>,
    pub grid: Grid,
    pub parameters: Parameters<V::Real>,
    /// For each band of each sample.
    standards: Vec<Standard>,
    pub output_in_guide: [Vec<Tap>; 2],
}

impl<'a, V: Lanes> Call<'a, V> {
    pub fn new(host: &dyn Host, task: &'a EnlargeTask) -> Result<Self> {
        let (grid, mut parameters) = (task.grid(), [Parameters::<V::Real>::zeroed()]);
        task.parameters.plane(0, 0).read_run::<V, V::Real>(0, 0, bytemuck::cast_slice_mut(&mut parameters));
        let [parameters] = parameters;
        let [down, across] =
            grid.output_in_guide.map(|samples| table(samples.count, |index| Tap::new(samples, index)));
        let standards = standards(host, task, &parameters)?;
        Ok(Self { task, grid, parameters, standards, output_in_guide: [down?, across?] })
    }

    /// Those of a sample's bands.
    pub fn standards(&self, n: usize) -> &[Standard] {
        let bands = self.task.image.size[1];
        &self.standards[n * bands..][..bands]
    }

    /// Tiles of at most about so many `cells`, and so many `pixels` of the output.
    pub fn tiles(&self, cells: [usize; 2], pixels: [usize; 2]) -> Result<Vec<Tile>> {
        let counts = [0, 1].map(|axis| {
            let (output, parts) = (self.grid.output_in_cells[axis], self.grid.parts()[axis]);
            let most =
                (cells[axis].min(GUIDE_PIXELS[axis] / parts) as f64).min(pixels[axis] as f64 * output.step);
            // A smaller tile would be all margin.
            output.count.div_ceil(((most.max(4.0) / output.step).round() as usize).max(1))
        });
        table(counts[0].saturating_mul(counts[1]), |index| {
            let place = [index / counts[1], index % counts[1]];
            [0, 1].map(|axis| {
                let taps = &self.output_in_guide[axis];
                let output = part(taps.len(), counts[axis], place[axis]);
                Side::new(self.grid.guide_in_cells[axis], reach(&taps[output.clone()]), output)
            })
        })
    }
}

/// A part of the output, along the rows and the columns.
pub type Tile = [Side; 2];

/// One axis of a tile. Its tables start at a cell that may lie before the map, and it counts cells and pixels from there.
pub struct Side {
    pub output: Range<usize>,
    /// The guide's pixels along a cell.
    pub parts: usize,
    /// The map's length, and where on it the tables start.
    map: usize,
    origin: isize,
    /// The guide's pixels that the output reads, and the cells that those lie between.
    pub pixels: Range<usize>,
    pub lines: Range<usize>,
    /// The cells in the tables.
    pub len: usize,
}

impl Side {
    fn new(guide_in_cells: Samples, pixels: Range<usize>, output: Range<usize>) -> Self {
        let (map, parts) = (guide_in_cells.among, guide_in_cells.count / guide_in_cells.among);
        let before = |pixel: usize| (pixel as isize - parts as isize / 2).div_euclid(parts as isize);
        // A line takes the fits around it, a fit the cells around it, and the guide's filter two more pixels.
        let margin = 2 + 2usize.div_ceil(parts);
        let origin = before(pixels.start) - margin as isize;
        let lines = margin..(before(pixels.end - 1) + 2 - origin) as usize;
        let own = |pixel: usize| pixel.wrapping_add_signed(-origin * parts as isize);
        let pixels = own(pixels.start)..own(pixels.end);
        Self { output, parts, map, origin, pixels, len: lines.end + margin, lines }
    }

    /// The lines, and so many cells on each side.
    pub fn around(&self, margin: usize) -> Range<usize> {
        self.lines.start - margin..self.lines.end + margin
    }

    /// The map's cell at this one of the tables.
    pub fn cell(&self, cell: usize) -> usize {
        mirrored(self.origin + cell as isize, self.map)
    }

    /// The map's cells that the lines are made from.
    pub fn cells(&self) -> Range<usize> {
        span(self.around(2).map(|cell| self.cell(cell)))
    }

    /// Whether the map has cells on both sides of this one.
    pub fn is_inside(&self, cell: usize) -> bool {
        ![0, self.map - 1].contains(&self.cell(cell))
    }

    /// The guide's pixel at this one of the tables.
    pub fn pixel(&self, pixel: usize) -> usize {
        mirrored(self.origin * self.parts as isize + pixel as isize, self.map * self.parts)
    }

    /// The reverse of that, for one of [`Self::pixels`].
    pub fn place(&self, pixel: usize) -> usize {
        pixel.wrapping_add_signed(-self.origin * self.parts as isize)
    }

    /// The pixels that the filtered guide is made from.
    pub fn raw_pixels(&self) -> Range<usize> {
        self.around(2).start * self.parts - 2..self.around(2).end * self.parts + 2
    }

    /// The share of the next cell at a pixel that lies so many after a cell's centre.
    pub fn share(&self, after: usize) -> f64 {
        (after as f64 + if self.parts.is_multiple_of(2) { 0.5 } else { 0.0 }) / self.parts as f64
    }

    /// The pixels from a cell's centre to the next cell's.
    pub fn between(&self, cell: usize) -> Range<usize> {
        let start = cell * self.parts + self.parts / 2;
        start.max(self.pixels.start)..(start + self.parts).min(self.pixels.end)
    }

    /// The cell whose centre a pixel lies on or after, and the share of the next.
    pub fn line(&self, pixel: usize) -> (usize, f64) {
        let after = pixel - self.parts / 2;
        (after / self.parts, self.share(after % self.parts))
    }
}

fn mirrored(index: isize, len: usize) -> usize {
    if (0..len as isize).contains(&index) {
        return index as usize;
    }
    let index = index.rem_euclid(2 * len as isize) as usize;
    index.min(2 * len - 1 - index)
}

/// The smallest range that holds all of `places`.
pub fn span(places: impl Iterator<Item = usize>) -> Range<usize> {
    let (least, largest) =
        places.fold((usize::MAX, 0), |(least, largest), at| (least.min(at), largest.max(at)));
    least..largest + 1
}

/// An image whose channels lie side by side, as one plane with all of them in each row.
pub fn as_runs(mut image: View) -> Option<View> {
    let (channels, step) = (image.size[1], image.stride[1]);
    let is_interleaved = step <= 1 && image.stride[4] == channels * step && image.size[4] > 1;
    (image.size[1], image.size[4], image.stride[1], image.stride[4]) = (1, image.size[4] * channels, 0, step);
    is_interleaved.then_some(image)
}
