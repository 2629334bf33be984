//! Takes some channels down through a tile: their cells, the fits, the lines, and those applied to the guide.

use super::fit::{Fit, LARGEST, LEAST, Line, MAPS, OFFSET, Settings, nine};
use super::guide::{Guide, row_of, strip};
use super::network::FEATURES;
use super::resampling::Fold;
use super::rows::{Laning, Rows, join_strips, means};
use super::tiles::{Call, Tile, as_runs};
use super::vectors::{dot, mix, padded, values_mut};
use crate::cpu::lanes::{Lanes, Real, enter};
use crate::cpu::sample::Sample;
use crate::cpu::scratch::Room;
use crate::heap::table;
use crate::{EnlargeTask, Result, View};
use std::ops::Range;

/// The channels of a planar map that go down a tile together, and so share each row of the guide while it is cached.
const TOGETHER: usize = 8;

/// How the rows of an image hold its channels. A *run* is a row of one plane.
#[derive(Clone, Copy)]
pub struct Layout {
    /// The planes of a sample, and the values that each has for a pixel.
    pub planes: usize,
    pub unit: usize,
}

impl Layout {
    pub fn new<V: Lanes, L: Laning<V>>(channels: usize) -> Self {
        if L::IS_FOLDED { Self { planes: channels, unit: 1 } } else { Self { planes: 1, unit: channels } }
    }

    /// Whether the channels of these images are better off in the lanes.
    pub fn is_for_channels<V: Lanes>(images: &[View]) -> bool {
        2 * images[0].size[1] >= V::N && images.iter().all(|&image| as_runs(image).is_some())
    }

    /// `image`, with these planes.
    pub fn view<'a>(self, image: View<'a>) -> View<'a> {
        as_runs(image).filter(|_| self.unit > 1).unwrap_or(image)
    }

    /// Where these pixels are in a run.
    pub fn run(self, pixels: &Range<usize>) -> Range<usize> {
        pixels.start * self.unit..pixels.end * self.unit
    }

    /// The most cells of a tile, and the most pixels of its output. Its rows should stay in the cache.
    pub fn largest_tile(self) -> ([usize; 2], [usize; 2]) {
        ([96, if self.unit > 1 { 32 } else { 136 }], [usize::MAX, ((32 << 10) / self.unit).min(4096)])
    }

    /// These `planes`, as many at a time as go together.
    pub fn batches(planes: Range<usize>) -> impl Iterator<Item = Range<usize>> {
        planes.clone().step_by(TOGETHER).map(move |first| first..planes.end.min(first + TOGETHER))
    }
}

/// The last few rows of each table of cells. A row has every *group*, which is one channel if rows are folded, and a
/// vector of them if not. Each group has one more entry at both ends.
pub struct Lines<'a, V: Lanes, L: Laning<V>> {
    pub call: &'a Call<'a, V>,
    pub tile: &'a Tile,
    pub guide: &'a Guide<V, L>,
    pub n: usize,
    pub layout: Layout,
    pub planes: Range<usize>,
    /// The entries of a group.
    pub len: usize,
    /// A cell that is not finite is masked here.
    pub cells: Rows<[V; 1]>,
    fits: Rows<Line<V>>,
    pub lines: Rows<Line<V>>,
    /// The row of cells to read next.
    next: usize,
    /// Whether such a cell has been read.
    pub has_holes: bool,
    /// The map's columns that are read, and where among them each column of the tables is.
    pub columns: Range<usize>,
    pub places: Vec<usize>,
    fold: Fold<V>,
    run: Room<V>,
    shares: Vec<V::Real>,
}

impl<'a, V: Lanes, L: Laning<V>> Lines<'a, V, L> {
    /// It has room for the first batch of these `planes`, and for any later one.
    pub fn new(
        call: &'a Call<V>,
        n: usize,
        tile: &'a Tile,
        guide: &'a Guide<V, L>,
        planes: usize,
    ) -> Result<Self> {
        let (layout, across) = (Layout::new::<V, L>(call.task.coarse.size[1]), &tile[1]);
        let (strip, columns, needed) = (strip::<V>(tile), across.cells(), across.around(2));
        let place = |x: usize| across.cell(x.clamp(needed.start, needed.end - 1)) - columns.start;
        let len = 2 + if L::IS_FOLDED { strip } else { across.len };
        let row = len * planes.min(TOGETHER) * layout.unit.div_ceil(V::N);
        Ok(Self {
            call,
            tile,
            guide,
            n,
            layout,
            planes: 0..0,
            len,
            cells: Rows::last(8, row)?,
            fits: Rows::last(4, row)?,
            lines: Rows::last(2, row)?,
            next: 0,
            has_holes: false,
            places: table(across.len, place)?,
            fold: Fold::copies(strip, place)?,
            run: Room::new(padded::<V>(layout.run(&columns).len()))?,
            columns,
            shares: table(across.parts, |after| Real::of(across.share(after)))?,
        })
    }

    /// Goes back to the top, for these `planes`.
    pub fn start(&mut self, planes: Range<usize>) {
        (self.planes, self.next, self.has_holes) = (planes, self.tile[0].around(2).start, false);
    }

    pub fn groups(&self) -> usize {
        self.planes.len() * self.layout.unit.div_ceil(V::N)
    }

    /// The lines' columns with this `margin`, which in a folded row are all.
    #[inline(always)]
    pub fn columns(&self, margin: usize) -> Range<usize> {
        if L::IS_FOLDED { 0..self.len - 2 } else { self.tile[1].around(margin) }
    }

    /// A group's entries for these `columns`, and one more at both ends.
    #[inline(always)]
    pub fn entries(&self, group: usize, columns: &Range<usize>) -> Range<usize> {
        group * self.len + columns.start..group * self.len + columns.end + 2
    }

    /// Makes the rows of lines up to this one.
    pub fn advance(&mut self, last: usize) {
        let top = self.tile[0].around(2).start;
        for y in self.next..last + 3 {
            self.read(y);
            if y >= top + 2 {
                self.fit(y - 1);
            }
            if y >= top + 4 {
                self.draw(y - 2);
            }
            self.next = y + 1;
        }
    }

    fn read(&mut self, y: usize) {
        let (coarse, run) = (self.layout.view(self.call.task.coarse), self.layout.run(&self.columns));
        let (cells, len) = (
            &mut self.cells.row_mut(y)[..self.len * self.planes.len() * self.layout.unit.div_ceil(V::N)],
            self.len,
        );
        let y = self.tile[0].cell(y);
        if L::IS_FOLDED {
            for (c, cells) in self.planes.clone().zip(cells.chunks_mut(len)) {
                let flat = row_of(&coarse.plane(self.n, c), y, run.clone(), &mut self.run);
                self.fold.apply(flat, cells[1..len - 1].as_flattened_mut());
            }
        } else {
            let flat = values_mut(&mut self.run);
            coarse.plane(self.n, 0).read_run::<V, _>(y, run.start, &mut flat[..run.len()]);
            enter!(V, || for (group, cells) in cells.chunks_mut(len).enumerate() {
                for (cell, place) in cells[1..].iter_mut().zip(&self.places) {
                    *cell = [V::load(&flat[place * self.layout.unit + group * V::N..])];
                }
            });
        }
        self.has_holes |= enter!(V, || {
            let (huge, one) = (V::constant(EnlargeTask::HUGE), V::constant(1.0));
            let (mask, mut holes) = (V::constant(-2.0 * self.call.parameters.masked.to_f64()), V::zeroed());
            for cells in cells.chunks_mut(len) {
                for [cell] in &mut cells[1..len - 1] {
                    let size = cell.max(V::zeroed() - *cell);
                    let is_hole = one - one.if_above(huge, size);
                    (*cell, holes) = (cell.if_above(huge, size).plus(is_hole, mask), holes + is_hole);
                }
                if L::IS_FOLDED {
                    join_strips(cells);
                }
            }
            holes.lanes().iter().any(|&count| count > Real::of(0.0))
        });
    }

    fn fit(&mut self, y: usize) {
        let columns = self.columns(1);
        let windows = &self.guide.windows.row(y)[columns.clone()];
        enter!(V, || {
            let settings = Settings::new(&self.call.parameters);
            for group in 0..self.groups() {
                let entries = self.entries(group, &columns);
                let (cells, fits) =
                    (flattened(self.cells.around(y), entries.clone()), &mut self.fits.row_mut(y)[entries]);
                for (x, (fit, window)) in fits[1..].iter_mut().zip(windows).enumerate() {
                    *fit = Fit::new::<L>(nine(cells, x), window, &settings).line::<L>(window, &settings);
                }
                if L::IS_FOLDED {
                    join_strips(fits);
                }
            }
        })
    }

    /// A cell's line has the average of the slopes around it, and goes through the cell's value.
    fn draw(&mut self, y: usize) {
        let (columns, own) = (self.columns(0), self.call.parameters.own_weight.to_f64());
        let windows = &self.guide.windows.row(y)[columns.clone()];
        enter!(V, || for group in 0..self.groups() {
            let entries = self.entries(group, &columns);
            let (fits, lines) =
                (slices(self.fits.around(y), entries.clone()), &mut self.lines.row_mut(y)[entries]);
            means(
                fits,
                own,
                #[inline(always)]
                |x, slopes: [V; FEATURES]| {
                    let mut line = fits[1][x + 1];
                    line[..FEATURES].copy_from_slice(&slopes);
                    line[OFFSET] = line[OFFSET] - dot(&slopes, &L::spread_all(&windows[x].low));
                    lines[x + 1] = line;
                },
            );
            if L::IS_FOLDED {
                join_strips(lines);
            }
        })
    }

    /// The columns of the guide that the output reads, which in a folded row are all.
    #[inline(always)]
    pub fn pixels(&self) -> Range<usize> {
        if L::IS_FOLDED { 0..(self.len - 2) * self.tile[1].parts } else { self.tile[1].pixels.clone() }
    }

    /// Walks along row `y` of the guide, from each cell's centre to the next. The lines around it must have been made.
    #[inline(always)]
    pub fn walk(&self, y: usize, group: usize, mut visit: impl FnMut(Span<V>)) {
        let ((row, share), parts, pixels) = (self.tile[0].line(y), self.shares.len(), self.pixels());
        let (share, entries) = (V::constant(share), group * self.len..(group + 1) * self.len);
        let (above, below) = (&self.lines.row(row)[entries.clone()], &self.lines.row(row + 1)[entries]);
        // An entry's number is one more than its cell's.
        let (mut entry, mut after) =
            ((pixels.start + parts - parts / 2) / parts, (pixels.start + parts - parts / 2) % parts);
        let (mut left, mut x) = (lowered(&above[entry], &below[entry], share), pixels.start);
        for (above, below) in above[entry + 1..].iter().zip(&below[entry + 1..]) {
            let (right, shares) = (lowered(above, below, share), &self.shares[after..]);
            let shares = &shares[..shares.len().min(pixels.end - x)];
            visit(Span { entry, first: x, shares, left, right });
            (left, entry, after, x) = (right, entry + 1, 0, x + shares.len());
            if x == pixels.end {
                break;
            }
        }
    }

    /// Row `y` of a group's result, at the guide's pixels.
    pub fn apply(&self, y: usize, group: usize, row: &mut [V]) {
        let mut pixels = row[self.pixels()].iter_mut().zip(&self.guide.pixels.row(y)[self.pixels()]);
        enter!(V, move || self.walk(
            y,
            group,
            #[inline(always)]
            |span| for (&share, (result, features)) in span.shares.iter().zip(&mut pixels) {
                let [value, least, largest] = span.at(&L::spread_all(features), V::splat(share));
                *result = largest.min(least.max(value));
            }
        ))
    }
}

/// The pixels of a row from one cell's centre to the next.
pub struct Span<'a, V: Lanes> {
    pub entry: usize,
    /// The first pixel, and the share of the next cell at each.
    pub first: usize,
    pub shares: &'a [V::Real],
    /// The lines at the two centres.
    pub left: Line<V>,
    pub right: Line<V>,
}

impl<V: Lanes> Span<'_, V> {
    /// The value at a pixel, and its bounds.
    #[inline(always)]
    pub fn at(&self, features: &[V; FEATURES], share: V) -> [V; 3] {
        let Self { left, right, .. } = self;
        let (mut first, mut second) = (left[OFFSET], right[OFFSET]);
        for j in 0..FEATURES {
            (first, second) = (first.plus(left[j], features[j]), second.plus(right[j], features[j]));
        }
        [
            mix(first, second, share),
            mix(left[LEAST], right[LEAST], share),
            mix(left[LARGEST], right[LARGEST], share),
        ]
    }
}

#[inline(always)]
fn lowered<V: Lanes>(above: &Line<V>, below: &Line<V>, share: V) -> Line<V> {
    let mut line = *above;
    for map in 0..MAPS {
        line[map] = mix(above[map], below[map], share);
    }
    line
}

#[inline(always)]
pub fn slices<T>([above, row, below]: [&[T]; 3], entries: Range<usize>) -> [&[T]; 3] {
    [&above[entries.clone()], &row[entries.clone()], &below[entries]]
}

/// The same for cells.
#[inline(always)]
pub fn flattened<V>(rows: [&[[V; 1]]; 3], entries: Range<usize>) -> [&[V]; 3] {
    let [above, row, below] = slices(rows, entries);
    [above.as_flattened(), row.as_flattened(), below.as_flattened()]
}
