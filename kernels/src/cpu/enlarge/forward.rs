//! The forward pass: each tile's rows, written to the output or reduced to their classes.

use super::guide::{Guide, strip};
use super::holes::{Holes, unless_reached};
use super::lines::{Layout, Lines};
use super::resampling::{Widening, unfold};
use super::rows::{Channels, Laning, Pair, Rows, Strips};
use super::tiles::{Call, Tap, Tile};
use super::vectors::{mix, padded, store, values, values_mut};
use crate::cpu::grid::{part, workers};
use crate::cpu::lanes::{Kernel, Lanes, Real, enter};
use crate::cpu::planes::typed;
use crate::cpu::sample::Sample;
use crate::cpu::scratch::Room;
use crate::{EnlargeTask, Host, Kind, Result, ViewMut};
use std::marker::PhantomData;
use std::ops::Range;

pub struct Enlarged<'a>(pub &'a EnlargeTask<'a>, pub &'a ViewMut<'a>);

impl Kernel for Enlarged<'_> {
    type Output = ();

    fn run<V: Lanes>(self, host: &dyn Host) -> Result<()> {
        let (call, output) = (&Call::<V>::new(host, self.0)?, self.1);
        // Channels-last maps in f64 are too rare to pay for more code.
        if const { V::SINGLE }
            && !call.task.classes
            && Layout::is_for_channels::<V>(&[call.task.coarse, output.0])
        {
            enlarge::<V, Channels>(host, call, output)
        } else {
            enlarge::<V, Strips>(host, call, output)
        }
    }
}

fn enlarge<V: Lanes, L: Laning<V>>(host: &dyn Host, call: &Call<V>, output: &ViewMut) -> Result<()> {
    let ([batch, channels, ..], [.., height, width]) = (call.task.coarse.size, output.0.size);
    let layout = Layout::new::<V, L>(channels);
    let output = &ViewMut(layout.view(output.0), PhantomData);

    // No value depends on how the work is cut, so that may follow the threads.
    let (wanted, (cells, pixels)) = (2 * host.threads().max(1) - 1, layout.largest_tile());
    // Classes keep a leader for each pixel of the tile.
    let pixels = if call.task.classes { [256, 1024] } else { pixels };
    let mut tiles = call.tiles(cells, pixels)?;
    let most_parts = if call.task.classes { 1 } else { layout.planes.div_ceil(4) };
    for rows in [32, 16, 8] {
        if batch * tiles.len() * most_parts.div_ceil(4) < wanted {
            tiles = call.tiles([rows, cells[1]], pixels)?;
        }
    }
    let parts = wanted.div_ceil(batch * tiles.len()).min(most_parts);
    host.for_each(
        batch * tiles.len() * parts,
        workers(batch * (channels + 8) * height * width / 32),
        &|job| {
            let (n, tile) = (job / parts / tiles.len(), &tiles[job / parts % tiles.len()]);
            // SAFETY: each job has its own tile and planes.
            unsafe { write_tile::<V, L>(call, n, tile, part(layout.planes, parts, job % parts), output) }
        },
    )
}

/// # Safety
/// Nothing else may be using this part of the output.
unsafe fn write_tile<V: Lanes, L: Laning<V>>(
    call: &Call<V>,
    n: usize,
    tile @ [down, across]: &Tile,
    planes: Range<usize>,
    output: &ViewMut,
) -> Result<()> {
    let (guide, EnlargeTask { classes, coarse, .. }) = (&Guide::<V, L>::new(call, n, tile)?, *call.task);
    let (mut lines, mut widener) =
        (Lines::new(call, n, tile, guide, planes.len())?, Widener::new::<L>(call, tile)?);
    let (layout, columns) = (lines.layout, lines.layout.run(&across.output));
    let (run, together) =
        (padded::<V>(columns.len()), Layout::batches(planes.clone()).next().unwrap_or(0..0).len());
    let (mut pair, mut mixed) = (Pair::new(together * run)?, Room::<V>::new(run)?);
    let mut leaders = Rows::<Leader<V>>::whole(if classes { down.output.len() } else { 0 }, run)?;

    for planes in Layout::batches(planes) {
        let mut holes = None;
        lines.start(planes.clone());
        pair.forget();
        for y in down.output.clone() {
            let tap = call.output_in_guide[0][y];
            let rows = pair.of(tap, &mut |y, row| widener.fill(&mut lines, down.place(y), row));
            if lines.has_holes && holes.is_none() {
                holes = Some(Holes::new(call, n, tile, layout, planes.clone())?);
            }
            let holes = holes.as_mut().map(|holes| holes.row(y));
            for (index, plane) in planes.clone().enumerate() {
                let (mut rows, mut share) = (rows.map(|row| &row[index * run..][..run]), tap.share);
                if holes.is_some() || (classes && coarse.kind.bytes() < 4) {
                    mix_rows(rows, share, holes.map(|holes| &holes[index * run..]), &mut mixed);
                    if classes {
                        rank(coarse.kind, &mut mixed);
                    }
                    (rows, share) = ([&mixed[..]; 2], 0.0);
                }
                if classes {
                    compete(rows, share, plane, leaders.row_mut(y - down.output.start));
                } else {
                    // SAFETY: the caller's promise.
                    unsafe { output.plane(n, plane).write_mix(y, columns.clone(), rows, share) };
                }
            }
        }
    }
    for (index, y) in down.output.clone().enumerate().filter(|_| classes) {
        mixed.iter_mut().zip(leaders.row(index)).for_each(|(class, leader)| *class = leader[1]);
        // SAFETY: the caller's promise.
        unsafe { output.plane(n, 0).write_classes(y, columns.start, &values(&mixed)[..columns.len()]) };
    }
    Ok(())
}

/// Brings a row of results from the guide's columns to the output's.
struct Widener<'a, V: Lanes> {
    taps: &'a [Tap],
    is_identity: bool,
    results: Room<V>,
    /// For a folded row.
    flat: Room<V>,
    widening: Widening<V>,
}

impl<'a, V: Lanes> Widener<'a, V> {
    fn new<L: Laning<V>>(call: &'a Call<V>, tile @ [_, across]: &Tile) -> Result<Self> {
        let (taps, len) = (&call.output_in_guide[1][across.output.clone()], strip::<V>(tile) * across.parts);
        Ok(Self {
            taps,
            is_identity: call.grid.output_in_guide[1].is_identity(),
            results: Room::new(if L::IS_FOLDED { len } else { len * V::N })?,
            flat: Room::new(len + 2)?,
            widening: Widening::new(taps, |pixel| across.place(pixel))?,
        })
    }

    /// Gives `row` a padded run for each plane of `lines`, at row `y` of the guide.
    fn fill<L: Laning<V>>(&mut self, lines: &mut Lines<V, L>, y: usize, row: &mut [V]) {
        let ([down, across], unit, width) = (lines.tile, lines.layout.unit, self.taps.len());
        lines.advance(down.line(y).0 + 1);
        // A pixel's last group may run into the next pixel, so it comes first.
        for group in (0..lines.groups()).rev() {
            lines.apply(y, group, &mut self.results);
            if L::IS_FOLDED {
                let (flat, run) = (values_mut(&mut self.flat), &mut row[group * padded::<V>(width)..]);
                unfold(&self.results, flat);
                if self.is_identity {
                    values_mut(run)[..width].copy_from_slice(&flat[across.pixels.clone()]);
                } else {
                    self.widening.apply(flat, run);
                }
                continue;
            }
            let (results, run) = (&self.results[across.pixels.clone()], &mut values_mut(row)[group * V::N..]);
            enter!(V, || {
                if self.is_identity {
                    for (x, &result) in results.iter().enumerate() {
                        store(run, x * unit, result);
                    }
                    return;
                }
                for (x, tap) in self.taps.iter().enumerate() {
                    let [left, right] = [tap.first - self.taps[0].first, tap.second - self.taps[0].first];
                    store(run, x * unit, mix(results[left], results[right], V::constant(tap.share)));
                }
            });
        }
    }
}

fn mix_rows<V: Lanes>([above, below]: [&[V]; 2], share: f64, holes: Option<&[V]>, row: &mut [V]) {
    enter!(V, || {
        for (value, (&above, &below)) in row.iter_mut().zip(above.iter().zip(below)) {
            *value = mix(above, below, V::constant(share));
        }
        for (value, &holes) in row.iter_mut().zip(holes.unwrap_or_default()) {
            *value = unless_reached(*value, holes) + holes;
        }
    })
}

/// The largest value so far, and its channel.
type Leader<V> = [V; 2];

/// Makes `row` rank as `argmax` would rank it in an output of this `kind`: rounded, which can make a tie, and with NaN
/// above all.
fn rank<V: Lanes>(kind: Kind, row: &mut [V]) {
    let limit = V::Real::of(if V::SINGLE { f32::MAX.into() } else { f64::MAX });
    enter!(V, || {
        if kind.bytes() < 4 {
            typed!(kind, |T| for line in bytemuck::cast_slice_mut::<V, V::Line>(row) {
                *line = T::widen::<V>(T::narrow::<V>(line));
            });
        }
        for value in row {
            let limited = V::splat(limit).min(*value);
            *value = limited.min(V::constant(f64::INFINITY));
        }
    })
}

/// Lets a channel take the lead. The first of equal values keeps it.
fn compete<V: Lanes>([above, below]: [&[V]; 2], share: f64, channel: usize, leaders: &mut [Leader<V>]) {
    enter!(V, move || {
        let (mixes, share, class) = (share != 0.0, V::constant(share), V::constant(channel as f64));
        for (leader, (&above, &below)) in leaders.iter_mut().zip(above.iter().zip(below)) {
            let value = if mixes { mix(above, below, share) } else { above };
            let [most, winner] = if channel == 0 { [value, class] } else { *leader };
            *leader = [value.max(most), winner.max(class.if_above(value, most))];
        }
    })
}
