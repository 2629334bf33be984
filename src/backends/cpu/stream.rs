//! Streams a tile through two box filters, with a [`Program`]'s arithmetic before, between and after them.
//!
//! Blocks go by from left to right, in bands of as many rows as a vector has lanes. The first filter
//! sums down the rows, turns the block, and sums along the columns. The second sums along the
//! columns, turns the block back, and sums down the rows. In a video each block takes all of the
//! tile's frames in turn, with a sum along them on each side of the arithmetic.

use super::descent::{Both, Descent, column_len};
use super::grid::{Axis, Factor, Place, Span, Table, Tile};
use super::lanes::{Block, LINE, Lanes, turn};
use super::scratch::Scratch;
use super::slide::{Along, Slots, first_filter, refresh, second_filter};
use crate::options::Window;

/// How many planes a program has at each step.
#[derive(Clone, Default)]
pub struct Layout {
    /// The blocks that `descend` may copy rows to.
    pub room: usize,
    /// The planes of the first filter.
    pub terms: usize,
    /// The planes of the second filter.
    pub middles: usize,
    /// Further blocks for `middle` and `finish` to work in.
    pub spare: usize,
}

/// The arithmetic of a pass. Its methods must be `#[inline(always)]`.
pub trait Program<V: Lanes> {
    /// Gives `descent` every term, as one block enters the first filter's window and another leaves it.
    fn descend(&mut self, places: Both<&Place>, room: &mut [Block<V>], descent: Descent<V>);
    /// From the turned sums of the terms to the turned middles, which are the first of `work`.
    fn middle(&mut self, place: &Place, sums: &mut [Block<V>], work: &mut [Block<V>]);
    /// Takes the upright sums of the middles, or without a second filter the middles themselves.
    fn finish(&mut self, place: &Place, sums: &mut [Block<V>], work: &mut [Block<V>]);
}

/// A [`Factor`] over a block. Along most of a band it does not change, and is not computed again.
pub struct Held<V> {
    factor: Factor,
    block: Block<V>,
    /// The frame and the first row, while the block serves all of their uniform columns.
    serves: [isize; 2],
}

impl<V: Lanes> Held<V> {
    pub fn new(factor: Factor) -> Self {
        Self { factor, block: [V::zeroed(); LINE], serves: [isize::MIN; 2] }
    }

    #[inline(always)]
    pub fn turned(&mut self, pass: &Pass<V>, place: &Place) -> &Block<V> {
        if self.is_stale(place) {
            pass.turned(self.factor, place, &mut self.block);
        }
        &self.block
    }

    #[inline(always)]
    pub fn upright(&mut self, pass: &Pass<V>, place: &Place) -> &Block<V> {
        if self.is_stale(place) {
            pass.upright(self.factor, place, &mut self.block);
        }
        &self.block
    }

    #[inline(always)]
    fn is_stale(&mut self, place: &Place) -> bool {
        let (uniform, [time, row]) = (place.columns.is_uniform(), self.serves);
        self.serves = [if uniform { place.time } else { isize::MIN }, place.rows.start];
        !uniform || time != place.time || row != place.rows.start
    }
}

/// What all tiles of a pass share.
pub struct Pass<V: Lanes> {
    pub axes: [Axis; 3],
    tables: [Table<V::Real>; 3],
    /// How many box filters run.
    pub stages: usize,
}

impl<V: Lanes> Pass<V> {
    pub fn new(size: [usize; 3], window: Window, mean: bool, stages: usize) -> Self {
        let axes = [0, 1, 2].map(|axis| Axis::new(size[axis], window.radii[axis], window.border));
        Self { axes, tables: axes.map(|axis| Table::new(axis, mean)), stages }
    }

    /// `factor` over a turned block.
    #[inline(always)]
    pub fn turned(&self, factor: Factor, place: &Place, block: &mut Block<V>) {
        let [frames, rows, columns] = self.lines(factor, place);
        let rows = V::load(rows) * V::splat(frames[0]);
        for k in 0..LINE {
            block[k] = rows * V::splat(columns[k]);
        }
    }

    /// `factor` over an upright block.
    #[inline(always)]
    pub fn upright(&self, factor: Factor, place: &Place, block: &mut Block<V>) {
        let [frames, rows, columns] = self.lines(factor, place);
        for part in 0..V::PARTS {
            let columns = V::load(&columns[part * V::N..]) * V::splat(frames[0]);
            for row in 0..V::N {
                block[part * V::N + row] = columns * V::splat(rows[row]);
            }
        }
    }

    #[inline(always)]
    fn lines(&self, factor: Factor, place: &Place) -> [&[V::Real]; 3] {
        let [frames, rows, columns] = &self.tables;
        [
            frames.line(factor, place.time),
            rows.line(factor, place.rows.start),
            columns.line(factor, place.columns.start),
        ]
    }

    /// Runs `program` on `tile`. If it is to `watch`, it stops when a sum is not finite, and returns
    /// the part of the tile that is still to be done.
    pub fn run(
        &self,
        tile: &Tile,
        layout: &Layout,
        watch: bool,
        program: &mut impl Program<V>,
    ) -> Option<Tile> {
        V::enter(
            #[inline(always)]
            || self.stream(tile, layout, watch, program),
        )
    }

    #[inline(always)]
    fn stream(
        &self,
        tile: &Tile,
        layout: &Layout,
        watch: bool,
        program: &mut impl Program<V>,
    ) -> Option<Tile> {
        let ([t, y, x], twice) = (self.axes, self.stages == 2);
        let [times, bands, blocks] = [(0, 1), (1, V::N), (2, LINE)]
            .map(|(axis, step)| Walk::new(self.axes[axis], &tile[axis], self.stages, step));
        let (terms, middles) = (layout.terms, if twice { layout.middles } else { 0 });
        let (outputs, frames) = (blocks.count - blocks.first_output, tile[0].len());
        // A band that leaves before the last one enters needs no slot of its own.
        let kept_rows = y.side().min((bands.count - bands.first_middle) * V::N);

        // Each state is some running sums, and then the ring of what is in their windows.
        let (first_len, second_len) = (terms * (x.side() + 1), middles * (x.side() + 1));
        let (columns_len, down_len) = (terms * column_len::<V>(), middles * V::PARTS * (kept_rows + 1));
        let sizes = [
            times.count * first_len + frames * second_len,
            times.count * blocks.count * columns_len,
            frames * outputs * down_len,
        ];
        let (work_len, sums_len) =
            (layout.room.max(layout.middles + layout.spare), terms.max(layout.middles));
        let all_blocks = work_len + sums_len + Along::<V>::blocks(terms + middles, t.side());
        let mut scratch = Scratch::new((sizes.iter().sum::<usize>() + all_blocks * LINE) * size_of::<V>());
        let mut arena = scratch.arena();
        let (work, sums) = (arena.take::<Block<V>>(work_len), arena.take::<Block<V>>(sums_len));
        let (mut first_along, mut second_along) =
            (Along::new(&mut arena, terms, t.side()), Along::new(&mut arena, middles, t.side()));
        let [across, first_down, second_down] = sizes.map(|size| arena.zeroed::<V>(size));

        let columns: Vec<_> = (0..blocks.count).map(|index| blocks.spans(x, index, LINE)).collect();
        let (mut first_slots, mut second_slots) =
            (Slots::new(x.side(), terms), Slots::new(x.side(), middles));
        let mut row_slots = Slots::new(kept_rows, middles * V::PARTS);
        // In f32 a running sum drifts, and is summed afresh about once in two windows.
        let refresh_every = if V::SINGLE { x.side().div_ceil(LINE / 2) } else { usize::MAX };

        for band in 0..bands.count {
            let rows = bands.spans(y, band, V::N);
            let leaving = Span::new(y, rows[0].start - y.side() as isize, V::N, bands.start);
            let has_middle = band >= bands.first_middle;
            if has_middle {
                bytemuck::fill_zeroes(across);
                row_slots.advance(V::N);
            }
            let (first_across, second_across) = across.split_at_mut(times.count * first_len);
            let (mut since_refresh, mut finite) = (0, true);

            for (index, columns) in columns.iter().enumerate() {
                first_slots.advance(LINE);
                second_slots.advance(LINE);
                since_refresh = if since_refresh == refresh_every { 1 } else { since_refresh + 1 };
                let refreshes = has_middle && since_refresh == refresh_every;
                for step in 0..times.count {
                    let place = |lag: usize| {
                        let time = times.start + (step as isize - (lag * t.radius) as isize);
                        t.pixel(time).map(|frame| Place {
                            time,
                            frame,
                            rows: &rows[lag],
                            columns: &columns[lag],
                        })
                    };
                    if let Some(place) = &place(0) {
                        let columns =
                            &mut first_down[(index * times.count + step) * columns_len..][..columns_len];
                        program.descend(
                            [place, &Place { rows: &leaving, ..*place }],
                            work,
                            Descent { columns, sums },
                        );
                        let across = &mut first_across[step * first_len..][..first_len];
                        if has_middle {
                            first_filter(across, &first_slots, sums);
                        }
                        if refreshes {
                            finite &= all_finite(&across[..terms]);
                            refresh(across, terms);
                        }
                    } else {
                        bytemuck::fill_zeroes(sums);
                    }
                    if !has_middle || index < blocks.first_middle {
                        continue;
                    }
                    first_along.slide(step, sums);
                    if step < times.first_middle {
                        continue;
                    }
                    match &place(1) {
                        Some(place) => program.middle(place, sums, work),
                        None => bytemuck::fill_zeroes(work),
                    }
                    if twice {
                        second_along.slide(step - times.first_middle, work);
                    }
                    let (Some(frame), Some(place)) =
                        (step.checked_sub(times.first_output), &place(self.stages))
                    else {
                        continue;
                    };
                    if twice {
                        let down = index
                            .checked_sub(blocks.first_output)
                            .map(|output| &mut second_down[(output * frames + frame) * down_len..]);
                        let across = &mut second_across[frame * second_len..][..second_len];
                        second_filter(&work[..middles], across, &second_slots, down, &row_slots, sums);
                        if refreshes {
                            refresh(across, middles);
                        }
                    } else {
                        for plane in 0..layout.middles {
                            sums[plane] = work[plane];
                            turn(&mut sums[plane]);
                        }
                    }
                    if band >= bands.first_output && index >= blocks.first_output {
                        program.finish(place, sums, work);
                    }
                }
            }
            // A running sum that has met a NaN or an infinity does not become finite again.
            for step in 0..times.count {
                finite &= all_finite(&first_across[step * first_len..][..terms]);
            }
            if watch && !finite {
                let [frames, rows, columns] = tile.clone();
                return Some([
                    frames,
                    rows.start + band.saturating_sub(bands.first_output) * V::N..rows.end,
                    columns,
                ]);
            }
        }
        None
    }
}

#[inline(always)]
fn all_finite<V: Lanes>(sums: &[V]) -> bool {
    let mut total = V::zeroed();
    for &sum in sums {
        total = total + sum;
    }
    total.all_finite()
}

/// The steps along one axis. What enters at a position completes the first window a radius before
/// it, and the second window two radii before it.
struct Walk {
    /// The first position that enters, chosen so that the outputs' blocks start at the tile's edge.
    start: isize,
    step: usize,
    count: usize,
    /// The first steps at which a middle that is needed, and an output, are complete.
    first_middle: usize,
    first_output: usize,
}

impl Walk {
    fn new(axis: Axis, range: &std::ops::Range<usize>, stages: usize, step: usize) -> Self {
        let completes_first = (range.start + stages * axis.radius) as isize;
        let first_output = ((completes_first - axis.start(range, stages)) as usize).div_ceil(step);
        let start = completes_first - (first_output * step) as isize;
        let first_middle = (axis.start(range, stages - 1) + axis.radius as isize - start) as usize / step;
        Self { start, step, count: first_output + range.len().div_ceil(step), first_middle, first_output }
    }

    /// The positions that enter at step `index`, and those one and two radii before.
    fn spans(&self, axis: Axis, index: usize, count: usize) -> [Span; 3] {
        [0, 1, 2].map(|lag| {
            Span::new(
                axis,
                self.start + (index * self.step) as isize - lag * axis.radius as isize,
                count,
                isize::MIN,
            )
        })
    }
}
