//! The cells that are not finite, as bilinear upsampling spreads them over a tile's output.

use super::lines::Layout;
use super::rows::Pair;
use super::tiles::{Call, Tap, Tile, reach};
use super::vectors::{padded, values, values_mut};
use crate::cpu::lanes::{Lanes, Real, enter};
use crate::cpu::sample::Sample;
use crate::cpu::scratch::Room;
use crate::heap::table;
use crate::{EnlargeTask, Result};
use std::ops::Range;

pub struct Holes<'a, V: Lanes> {
    call: &'a Call<'a, V>,
    n: usize,
    layout: Layout,
    planes: Range<usize>,
    across: Vec<Tap>,
    cells: Room<V>,
    /// Rows of cells at the output's columns, and the last row of the output. They have a padded run for each plane.
    pair: Pair<V>,
    row: Room<V>,
}

impl<'a, V: Lanes> Holes<'a, V> {
    pub fn new(
        call: &'a Call<V>,
        n: usize,
        tile: &Tile,
        layout: Layout,
        planes: Range<usize>,
    ) -> Result<Self> {
        let output = &tile[1].output;
        let across = table(output.len(), |x| Tap::new(call.grid.output_in_cells[1], output.start + x))?;
        let cells = Room::new(padded::<V>(layout.run(&reach(&across)).len()))?;
        let len = planes.len() * padded::<V>(layout.run(output).len());
        Ok(Self { call, n, layout, planes, across, cells, pair: Pair::new(len)?, row: Room::new(len)? })
    }

    /// Row `y` of the output, which is 0 where no hole reaches.
    pub fn row(&mut self, y: usize) -> &[V] {
        let (down, columns, unit) =
            (Tap::new(self.call.grid.output_in_cells[0], y), reach(&self.across), self.layout.unit);
        let (coarse, run) = (self.layout.view(self.call.task.coarse), self.layout.run(&columns));
        let [above, below] = self.pair.of(down, &mut |y, row| {
            for (plane, row) in self.planes.clone().zip(row.chunks_mut(padded::<V>(self.across.len() * unit)))
            {
                let cells = &mut values_mut(&mut self.cells)[..run.len()];
                coarse.plane(self.n, plane).read_run::<V, _>(y, run.start, cells);
                for cell in cells.iter_mut().filter(|cell| cell.to_f64().abs() < EnlargeTask::HUGE) {
                    *cell = Real::of(0.0);
                }
                let cell = |x: usize| &values(&self.cells)[(x - columns.start) * unit..][..unit];
                for (tap, pixel) in self.across.iter().zip(values_mut(row).chunks_mut(unit)) {
                    let [rest, share] = shares(*tap).map(V::Real::of);
                    for (to, (&left, &right)) in
                        pixel.iter_mut().zip(cell(tap.first).iter().zip(cell(tap.second)))
                    {
                        *to = left * rest + right * share;
                    }
                }
            }
        });
        enter!(V, || {
            let [rest, share] = shares(down);
            for (to, (&above, &below)) in self.row.iter_mut().zip(above.iter().zip(below)) {
                *to = above * V::constant(rest) + below * V::constant(share);
            }
        });
        &self.row
    }
}

/// Those of a tap's two pixels. Neither is 0, which would make NaN of an infinity.
fn shares(tap: Tap) -> [f64; 2] {
    if tap.first == tap.second { [0.5; 2] } else { [1.0 - tap.share, tap.share] }
}

/// `value` where no hole reaches, and otherwise 0.
#[inline(always)]
pub fn unless_reached<V: Lanes>(value: V, holes: V) -> V {
    value.if_above(V::constant(1.0), holes * holes)
}
