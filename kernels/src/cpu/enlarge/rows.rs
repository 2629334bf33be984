//! A tile's rows: the lines applied to the guide, and their interpolation to the output's columns.

use super::guide::{Colours, FEATURES, Guide};
use super::lines::{LARGEST, LEAST, Line, MAPS, OFFSET};
use super::tiles::{Tap, Tile};
use super::vectors::{aligned, all, load, mix, padded, store, transposed};
use crate::cpu::lanes::{Lanes, enter};
use crate::cpu::scratch::Arena;
use crate::{EnlargeTask, View};

/// The guide's pixels in a tile.
pub struct Pixels<'a> {
    pub tile: &'a Tile,
    pub down: &'a [Tap],
    /// Row by row.
    pixels: &'a [Pixel],
    /// For each of the tile's cells, how many columns lie from its centre to the next.
    pub spans: &'a [usize],
}

/// The features, and then the share of the cell to the right.
pub type Pixel = [f32; FEATURES + 1];

impl<'a> Pixels<'a> {
    pub fn bytes(guide: &Guide, tile: &Tile) -> usize {
        let rows = (tile.guide[0].len() + 1) * padded(tile.guide[1].len()) * size_of::<Pixel>();
        Colours::bytes(guide, &tile.guide[1]) + rows + 8 * tile.stride() + 256
    }

    pub fn new<'b: 'a, V: Lanes>(guide: &'a Guide, n: usize, tile: &'a Tile, arena: &mut Arena<'b>) -> Self {
        let (across, mut colours) = (
            &guide.taps.guide_in_cells[1][tile.guide[1].clone()],
            Colours::new(guide, n, tile.guide[1].clone(), arena),
        );
        let (len, room) = (across.len(), padded(across.len()));
        let (features, pixels) =
            (arena.take(FEATURES * room), arena.take::<Pixel>(tile.guide[0].len() * len));
        for (y, row) in tile.guide[0].clone().zip(pixels.chunks_mut(len)) {
            colours.features::<V>(y, features, false);
            let [a, b, c, d] = std::array::from_fn(|j| &features[j * room..][..len]);
            (0..len).for_each(|x| row[x] = [a[x], b[x], c[x], d[x], across[x].share]);
        }
        let spans = arena.zeroed::<usize>(tile.cells[1].len());
        across.iter().for_each(|tap| spans[tap.first as usize - tile.cells[1].start] += 1);
        Self { tile, down: &guide.taps.guide_in_cells[0], pixels, spans }
    }

    /// Walks along row `y`, from each cell's centre to the next. `visit` gets the cell, its first column, its pixels,
    /// the line at its centre, and how that rises to the next.
    #[inline(always)]
    pub fn walk<V: Lanes>(
        &self,
        y: usize,
        lines: &[Line<V>],
        mut visit: impl FnMut(usize, usize, &[Pixel], &Line<V>, &Line<V>),
    ) {
        let (tile, tap, len) = (self.tile, self.down[y], self.spans.len());
        let (above, below) = (
            &lines[tile.place(tap.first as usize, tile.cells[1].start)..][..len],
            &lines[tile.place(tap.second as usize, tile.cells[1].start)..][..len],
        );
        let (row, mut column) = (&self.pixels[(y - tile.guide[0].start) * tile.guide[1].len()..], 0);
        let mut left = lowered(&above[0], &below[0], tap.share);
        for (cell, &span) in self.spans.iter().enumerate() {
            let next = (cell + 1).min(len - 1);
            let (right, mut rise) = (lowered(&above[next], &below[next], tap.share), left);
            for map in 0..MAPS {
                rise[map] = right[map] - left[map];
            }
            visit(cell, column, &row[column..column + span], &left, &rise);
            (left, column) = (right, column + span);
        }
    }

    /// Row `y` of the bounded result, at the guide's pixels.
    pub fn apply<V: Lanes>(&self, y: usize, lines: &[Line<V>], row: &mut [V]) {
        enter!(V, || {
            self.walk(
                y,
                lines,
                #[inline(always)]
                |_, column, pixels, left, rise| {
                    for (result, pixel) in row[column..column + pixels.len()].iter_mut().zip(pixels) {
                        let [value, least, largest] = applied(left, rise, pixel);
                        *result = largest.min(least.max(value));
                    }
                },
            )
        })
    }
}

#[inline(always)]
fn lowered<V: Lanes>(above: &Line<V>, below: &Line<V>, share: f32) -> Line<V> {
    let mut line = *above;
    for map in 0..MAPS {
        line[map] = mix(above[map], below[map], all(share));
    }
    line
}

/// The value at a pixel, and its bounds.
#[inline(always)]
pub fn applied<V: Lanes>(left: &Line<V>, rise: &Line<V>, pixel: &Pixel) -> [V; 3] {
    let (mut start, mut growth, share) = (left[OFFSET], rise[OFFSET], all(pixel[FEATURES]));
    for j in 0..FEATURES {
        (start, growth) = (start.plus(left[j], all(pixel[j])), growth.plus(rise[j], all(pixel[j])));
    }
    [
        start.plus(share, growth),
        left[LEAST].plus(share, rise[LEAST]),
        left[LARGEST].plus(share, rise[LARGEST]),
    ]
}

/// An image whose channels lie side by side, as one plane with all of them in each row.
pub fn as_runs(mut image: View) -> Option<View> {
    let channels = image.size[1];
    let is_interleaved = image.stride[1] == 1 && image.stride[4] == channels;
    (image.size[1], image.size[4], image.stride[1], image.stride[4]) = (1, image.size[4] * channels, 0, 1);
    is_interleaved.then_some(image)
}

/// How a row at the output's columns holds its channels.
#[derive(Clone, Copy)]
pub struct Layout {
    pub width: usize,
    /// The channels of a pixel, if they lie side by side. Otherwise each lane of one group has a padded run.
    pub interleaved: Option<usize>,
}

impl Layout {
    #[inline(always)]
    pub fn room<V: Lanes>(self) -> usize {
        self.interleaved.map_or(V::N * padded(self.width), |channels| padded(self.width * channels))
    }

    /// Stores `pixels` as this group of channels. They are [`padded`]. Interleaved, the last group runs into the next
    /// pixel, so it must come first.
    #[inline(always)]
    pub fn put<V: Lanes>(self, group: usize, pixels: &[V], row: &mut [f32]) {
        if let Some(channels) = self.interleaved {
            for (x, &pixel) in pixels[..self.width].iter().enumerate() {
                store(row, x * channels + group * V::N, pixel);
            }
            return;
        }
        let (len, row) = (padded(self.width) / V::N, aligned::<V>(row));
        for (x, pixels) in pixels.chunks_exact(V::N).take(self.width.div_ceil(V::N)).enumerate() {
            let block = transposed(
                #[inline(always)]
                |k| pixels[k],
            );
            for lane in 0..V::N {
                row[lane * len + x] = block[lane];
            }
        }
    }
}

/// The last two rows that have been asked for.
pub struct Pair<'a> {
    rows: [&'a mut [f32]; 2],
    held: [u32; 2],
}

impl<'a> Pair<'a> {
    pub fn new<'b: 'a>(room: usize, arena: &mut Arena<'b>) -> Self {
        Self { rows: [arena.take(room), arena.take(room)], held: [u32::MAX; 2] }
    }

    pub fn forget(&mut self) {
        self.held = [u32::MAX; 2];
    }

    /// The rows of `tap`. `make` fills those that are not held.
    pub fn of(&mut self, tap: Tap, make: &mut dyn FnMut(usize, &mut [f32])) -> [&[f32]; 2] {
        let slots = [tap.first, tap.second].map(|y| {
            let slot = y as usize % 2;
            if std::mem::replace(&mut self.held[slot], y) != y {
                make(y as usize, self.rows[slot]);
            }
            slot
        });
        slots.map(|slot| &*self.rows[slot])
    }
}

/// The holes of some groups, as bilinear upsampling spreads them over a tile's output.
pub struct Holes<'a, V> {
    guide: &'a Guide<'a>,
    tile: &'a Tile,
    layout: Layout,
    /// One table for each group.
    pub tables: &'a mut [V],
    pub pair: Pair<'a>,
    pixels: &'a mut [V],
    row: &'a mut [f32],
}

impl<'a, V: Lanes> Holes<'a, V> {
    pub fn bytes(tile: &Tile, layout: Layout, groups: usize) -> usize {
        (groups * tile.area() + padded(layout.width)) * size_of::<V>() + 12 * layout.room::<V>() + 256
    }

    pub fn new<'b: 'a>(
        guide: &'a Guide,
        tile: &'a Tile,
        layout: Layout,
        groups: usize,
        arena: &mut Arena<'b>,
    ) -> Self {
        let (tables, pair) = (arena.take(groups * tile.area()), Pair::new(layout.room::<V>(), arena));
        Self {
            guide,
            tile,
            layout,
            tables,
            pair,
            pixels: arena.take(padded(layout.width)),
            row: arena.take(layout.room::<V>()),
        }
    }

    /// Row `y` of the output, which is 0 where no hole reaches.
    #[cold]
    pub fn row(&mut self, y: usize) -> &[f32] {
        let ([down, across], tile) = (&self.guide.taps.output_in_cells, self.tile);
        let (down, across) = (down[y], &across[tile.output[1].clone()]);
        let [above, below] = self.pair.of(down, &mut |y, row| {
            enter!(V, || {
                for (group, table) in self.tables.chunks(tile.area()).enumerate().rev() {
                    for (pixel, tap) in self.pixels.iter_mut().zip(across) {
                        let [left, right] =
                            [tile.place(y, tap.first as usize), tile.place(y, tap.second as usize)];
                        *pixel = mix_infinite(table[left], table[right], tap.share);
                    }
                    self.layout.put(group, self.pixels, row);
                }
            })
        });
        enter!(V, || {
            for x in (0..self.row.len()).step_by(V::N) {
                store(self.row, x, mix_infinite::<V>(load(above, x), load(below, x), down.share));
            }
        });
        self.row
    }
}

/// In this form an infinity stays one.
#[inline(always)]
fn mix_infinite<V: Lanes>(first: V, second: V, share: f32) -> V {
    let (least, rest, share) =
        (V::constant(EnlargeTask::LEAST_REACH), all::<V>(1.0 - share), all::<V>(share));
    (first * rest).if_above(rest, least) + (second * share).if_above(share, least)
}
