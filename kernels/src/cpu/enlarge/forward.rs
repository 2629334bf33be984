//! The forward pass: each tile's rows, written to the output or reduced to their classes.

use super::guide::Guide;
use super::lines::{Cells, Line, MAPS};
use super::rows::{Holes, Layout, Pair, Pixels, as_runs};
use super::tiles::{Tap, Tile};
use super::vectors::{aligned, all, mix, padded, vectors};
use crate::cpu::grid::{part, workers};
use crate::cpu::lanes::{Kernel, LINE, Lanes, enter};
use crate::cpu::planes::{PlaneMut, typed};
use crate::cpu::sample::Sample;
use crate::cpu::scratch::Scratch;
use crate::{EnlargeTask, Error, Host, Kind, Result, ViewMut};
use std::marker::PhantomData;
use std::ops::Range;

pub struct Enlarged<'a>(pub &'a EnlargeTask<'a>, pub &'a ViewMut<'a>);

impl Kernel for Enlarged<'_> {
    type Output = ();

    fn run<V: Lanes>(self, host: &dyn Host) -> Result<()> {
        if const { V::SINGLE } { enlarge::<V>(host, self.0, self.1) } else { Err(Error::Declined) }
    }
}

fn enlarge<V: Lanes>(host: &dyn Host, task: &EnlargeTask, output: &ViewMut) -> Result<()> {
    let (guide, [batch, channels, ..], [.., height, width]) =
        (&Guide::new::<V>(host, task)?, task.coarse.size, output.0.size);
    // A row with its channels side by side is written as one run.
    let runs = as_runs(output.0).map(|runs| ViewMut(runs, PhantomData));
    let (output, interleaved) = (runs.as_ref().unwrap_or(output), runs.is_some().then_some(channels));

    // No value depends on how the work is cut, so that may follow the threads.
    let (wanted, groups) = (2 * host.threads().max(1) - 1, channels.div_ceil(V::N));
    let columns = interleaved.map_or(1024, |channels| (RUN / channels).clamp(LINE, 1024));
    let mut tiles = guide.taps.tiles([16, 128], [256, columns])?;
    for cells in [8, 4] {
        if batch * tiles.len() < wanted {
            tiles = guide.taps.tiles([cells, 128], [16 * cells, columns])?;
        }
    }
    let parts = if interleaved.is_some() || task.classes {
        1
    } else {
        wanted.div_ceil(batch * tiles.len()).min(groups)
    };
    host.for_each(batch * tiles.len() * parts, workers(batch * groups * height * width / 4), &|job| {
        let (n, tile) = (job / parts / tiles.len(), &tiles[job / parts % tiles.len()]);
        let layout = Layout { width: tile.output[1].len(), interleaved };
        // SAFETY: each job has its own tile and groups.
        unsafe { write_tile::<V>(guide, (n, tile), part(groups, parts, job % parts), layout, output) }
    })
}

/// The values in a tile's row, if its channels lie side by side.
const RUN: usize = 128 << 10;

/// # Safety
/// Nothing else may be using this part of the output.
unsafe fn write_tile<V: Lanes>(
    guide: &Guide,
    (n, tile): (usize, &Tile),
    groups: Range<usize>,
    layout: Layout,
    output: &ViewMut,
) -> Result<()> {
    let (&EnlargeTask { coarse, classes, .. }, Layout { width, interleaved }) = (guide.task, layout);
    let (together, room) = (if interleaved.is_some() { groups.len() } else { 1 }, layout.room::<V>());
    let leaders = if classes { tile.output[0].len() * width.div_ceil(V::N) } else { 0 };
    let vectors = together * tile.area() * MAPS + padded(tile.guide[1].len()) + padded(width) + 2 * leaders;
    let parts =
        Cells::<V>::bytes(tile) + Pixels::bytes(guide, tile) + Holes::<V>::bytes(tile, layout, together);
    let mut scratch = Scratch::new(vectors * size_of::<V>() + 12 * room + parts)?;
    let arena = &mut scratch.arena();
    let (mut cells, pixels) =
        (Cells::<V>::new(guide, n, tile, arena), Pixels::new::<V>(guide, n, tile, arena));
    let (mut holes, mut pair) =
        (Holes::<V>::new(guide, tile, layout, together, arena), Pair::new(room, arena));
    let (lines, mixed) = (arena.take::<Line<V>>(together * tile.area()), arena.take::<f32>(room));
    let (applied, widened, leaders) = (
        arena.take::<V>(padded(tile.guide[1].len())),
        arena.take::<V>(padded(width)),
        arena.take::<Leader<V>>(leaders),
    );
    leaders.fill([all(f32::NEG_INFINITY), V::zeroed()]);
    let ([down, across], left) = (&guide.taps.output_in_guide, tile.output[1].start);
    let across =
        (!guide.taps.grid.output_in_guide[1].is_identity()).then_some(&across[tile.output[1].clone()]);

    for first in groups.step_by(together).map(|group| group * V::N) {
        let (channels, mut has_holes) = (first..coarse.size[1].min(first + together * V::N), false);
        for ((first, lines), holes) in channels
            .clone()
            .step_by(V::N)
            .zip(lines.chunks_mut(tile.area()))
            .zip(holes.tables.chunks_mut(tile.area()))
        {
            let has_own = cells.fit(first..channels.end.min(first + V::N), lines, holes);
            if !has_own && together > 1 {
                holes.fill(V::zeroed());
            }
            has_holes |= has_own;
        }
        pair.forget();
        holes.pair.forget();
        let (runs, x, len) = interleaved
            .map_or((channels.len(), left, width), |channels| (1, left * channels, width * channels));
        let planes: [_; LINE] = std::array::from_fn(|run| output.plane(n, first + run));
        for y in tile.output[0].clone() {
            let rows = pair.of(down[y], &mut |index, row| {
                for (group, lines) in lines.chunks(tile.area()).enumerate().rev() {
                    pixels.apply(index, lines, applied);
                    enter!(V, || layout.put(
                        group,
                        across.map_or(
                            applied,
                            #[inline(always)]
                            |taps| widen(applied, (taps, tile.guide[1].start), widened)
                        ),
                        row
                    ));
                }
            });
            let (row, holes) =
                (Row { rows, share: down[y].share, run: padded(len) }, has_holes.then(|| holes.row(y)));
            // SAFETY: the caller's promise.
            if holes.is_none() && !classes && unsafe { row.write::<V>(&planes[..runs], [y, x, len]) } {
                continue;
            }
            let is_plain = classes && holes.is_none() && coarse.kind.bytes() == 4;
            let mixed = (!is_plain).then(|| row.mix::<V>(holes, &mut mixed[..runs * row.run]));
            if classes {
                let leaders =
                    &mut leaders[(y - tile.output[0].start) * width.div_ceil(V::N)..][..width.div_ceil(V::N)];
                compete(&row, mixed.map(|mixed| ranked::<V>(coarse.kind, mixed)), channels.clone(), leaders);
            } else {
                for (plane, run) in planes.iter().zip(mixed.iter().flat_map(|mixed| mixed.chunks(row.run))) {
                    // SAFETY: the caller's promise.
                    unsafe { plane.write_singles::<V>(y, x, false, &run[..len]) };
                }
            }
        }
    }
    for (y, leaders) in tile.output[0].clone().zip(leaders.chunks(width.div_ceil(V::N))) {
        aligned(mixed).iter_mut().zip(leaders).for_each(|(class, leader)| *class = leader[1]);
        // SAFETY: the caller's promise.
        unsafe { output.plane(n, 0).write_classes(y, left, &mixed[..width]) };
    }
    Ok(())
}

/// Interpolates `pixels`, whose first column is `origin`.
#[inline(always)]
fn widen<'a, V: Lanes>(pixels: &[V], (taps, origin): (&[Tap], usize), row: &'a mut [V]) -> &'a [V] {
    for (value, tap) in row.iter_mut().zip(taps) {
        let [left, right] = tap.from(origin);
        *value = mix(pixels[left], pixels[right], all(tap.share));
    }
    row
}

/// A row of the output, as the two that it lies between. They hold runs of this length.
struct Row<'a> {
    rows: [&'a [f32]; 2],
    share: f32,
    run: usize,
}

impl Row<'_> {
    /// Writes `len` values of each run, as [`PlaneMut::write_mix`] does.
    ///
    /// # Safety
    /// As that.
    unsafe fn write<V: Lanes>(&self, planes: &[PlaneMut], [y, x, len]: [usize; 3]) -> bool {
        let runs = self.rows[0].chunks(self.run).zip(self.rows[1].chunks(self.run));
        enter!(V, || planes.iter().zip(runs).all(
            #[inline(always)]
            |(plane, (above, below))| {
                // SAFETY: the caller's promise.
                unsafe { plane.write_mix::<V>(y, x, [&above[..len], &below[..len]], self.share) }
            }
        ))
    }

    fn mix<'a, V: Lanes>(&self, holes: Option<&[f32]>, row: &'a mut [f32]) -> &'a mut [f32] {
        enter!(V, || {
            for (value, (above, below)) in
                aligned(row).iter_mut().zip(vectors::<V>(self.rows[0]).zip(vectors(self.rows[1])))
            {
                *value = mix(above, below, all(self.share));
            }
            for (value, &hole) in row.iter_mut().zip(holes.unwrap_or_default()) {
                *value = if hole == 0.0 { *value } else { hole };
            }
        });
        row
    }
}

/// The largest value so far, and its channel.
type Leader<V> = [V; 2];

/// `values` as `argmax` would rank them in an output of this `kind`: rounded, which can make a tie, and with NaN above all.
fn ranked<V: Lanes>(kind: Kind, values: &mut [f32]) -> &[f32] {
    enter!(V, || {
        typed!(kind, |T| for line in values.as_chunks_mut().0 {
            *line = T::singles::<V>(T::narrow::<V>(&f32::widen::<V>(*line)));
            line.iter_mut()
                .for_each(|value| *value = if value.is_nan() { f32::INFINITY } else { value.min(f32::MAX) });
        })
    });
    values
}

/// Lets these `channels` of `row`, or their `ranks`, take the lead. The first of equal values keeps it.
fn compete<V: Lanes>(row: &Row, ranks: Option<&[f32]>, channels: Range<usize>, leaders: &mut [Leader<V>]) {
    enter!(V, || {
        for (lane, channel) in channels.enumerate() {
            let (start, class) = (lane * row.run, all::<V>(channel as f32));
            if let Some(ranks) = ranks {
                for (leader, value) in leaders.iter_mut().zip(vectors(&ranks[start..])) {
                    *leader = challenged(*leader, value, class);
                }
                continue;
            }
            for (leader, (above, below)) in
                leaders.iter_mut().zip(vectors(&row.rows[0][start..]).zip(vectors(&row.rows[1][start..])))
            {
                *leader = challenged(*leader, mix(above, below, all(row.share)), class);
            }
        }
    })
}

#[inline(always)]
fn challenged<V: Lanes>([most, winner]: Leader<V>, value: V, class: V) -> Leader<V> {
    [value.max(most), winner.max(class.if_above(value, most))]
}
