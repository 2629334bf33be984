//! The tiles' shares of a gradient. They overlap, and are added in a fixed order.

use super::vectors::{padded, values_mut};
use crate::cpu::grid::{part, workers};
use crate::cpu::lanes::{Lanes, Real};
use crate::cpu::scratch::Room;
use crate::heap::table;
use crate::{Host, Result, ViewMut};
use std::ops::Range;

pub struct Patch<R> {
    n: usize,
    planes: Range<usize>,
    rows: Range<usize>,
    columns: Range<usize>,
    values: Vec<R>,
}

impl<R: Real> Patch<R> {
    pub fn new(n: usize, [planes, rows, columns]: [Range<usize>; 3]) -> Result<Self> {
        let values = table(planes.len() * rows.len() * columns.len(), |_| R::of(0.0))?;
        Ok(Self { n, planes, rows, columns, values })
    }

    fn place(&self, plane: usize, y: usize) -> Range<usize> {
        let row = (plane - self.planes.start) * self.rows.len() + y - self.rows.start;
        row * self.columns.len()..(row + 1) * self.columns.len()
    }

    pub fn row_mut(&mut self, plane: usize, y: usize) -> &mut [R] {
        let place = self.place(plane, y);
        &mut self.values[place]
    }
}

#[inline(always)]
pub fn add<R: Real>(sums: &mut [R], terms: &[R]) {
    sums.iter_mut().zip(terms).for_each(|(sum, &term)| *sum = *sum + term);
}

/// What [`assemble`] does to a row before it writes it, given its sample, its plane and its number. It adds to two sums.
pub type Finish<'a, V> = &'a (dyn Fn([usize; 3], &mut [V], &mut [f64; 2]) -> Result<()> + Sync);

/// Writes each plane of `to` as the sum of some planes of the `patches`, which are in the order of their samples. It
/// returns each plane's sums from `finish`.
pub fn assemble<V: Lanes>(
    host: &dyn Host,
    patches: &[&Patch<V::Real>],
    sources: &(dyn Fn(usize) -> Range<usize> + Sync),
    finish: Finish<V>,
    to: &ViewMut,
) -> Result<Vec<[f64; 2]>> {
    let [batch, planes, _, height, width] = to.0.size;
    let bands = (height * width).div_ceil(1 << 14).min(height);
    let sums = host.map(batch * planes * bands, workers(batch * planes * height * width / 8), &|job| {
        let (n, plane, rows) = (job / bands / planes, job / bands % planes, part(height, bands, job % bands));
        let own = &patches
            [patches.partition_point(|patch| patch.n < n)..patches.partition_point(|patch| patch.n <= n)];
        let overlaps = |a: &Range<usize>, b: &Range<usize>| a.start < b.end && b.start < a.end;
        let own: Vec<_> = own
            .iter()
            .filter(|patch| overlaps(&patch.planes, &sources(plane)) && overlaps(&patch.rows, &rows))
            .collect();
        let (mut row, mut sums) = (Room::<V>::new(padded::<V>(width))?, [0.0; 2]);
        for y in rows {
            bytemuck::fill_zeroes(&mut row);
            for patch in own.iter().filter(|patch| patch.rows.contains(&y)) {
                for source in sources(plane) {
                    add(
                        &mut values_mut(&mut row)[patch.columns.clone()],
                        &patch.values[patch.place(source, y)],
                    );
                }
            }
            finish([n, plane, y], &mut row, &mut sums)?;
            // SAFETY: each job has its own rows.
            unsafe { to.plane(n, plane).write_mix::<V>(y, 0..width, [&row; 2], 0.0) };
        }
        Ok(sums)
    })?;
    table(batch * planes, |plane| {
        [0, 1].map(|k| sums[plane * bands..][..bands].iter().map(|sums| sums[k]).sum())
    })
}
