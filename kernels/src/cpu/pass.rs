//! What all tiles of a pass share: its axes, and the factors at each pixel.

use super::grid::{Axis, Factor, Place, Table};
use super::lanes::{Block, LINE, Lanes};
use crate::Result;
use crate::{Boxing, Window};

pub struct Pass<V: Lanes> {
    pub axes: [Axis; 3],
    tables: [Table<V::Real>; 3],
    /// How many box filters run.
    pub stages: usize,
}

impl<V: Lanes> Pass<V> {
    pub fn new(
        size: [usize; 3],
        window: Window,
        Boxing { mean, adjoint }: Boxing,
        stages: usize,
    ) -> Result<Self> {
        let axes = [0, 1, 2].map(|axis| Axis::new(size[axis], window, axis, adjoint));
        let [frames, rows, columns] = axes.map(|axis| Table::new(axis, mean));
        Ok(Self { axes, tables: [frames?, rows?, columns?], stages })
    }

    /// `factor` over a block by columns.
    #[inline(always)]
    pub fn by_columns(&self, factor: Factor, place: &Place, block: &mut Block<V>) {
        let [frames, rows, columns] = self.lines(factor, place);
        let rows = V::load(rows) * V::splat(frames[0]);
        for k in 0..LINE {
            block[k] = rows * V::splat(columns[k]);
        }
    }

    /// `factor` over a block by rows.
    #[inline(always)]
    pub fn by_rows(&self, factor: Factor, place: &Place, block: &mut Block<V>) {
        let [frames, rows, columns] = self.lines(factor, place);
        for part in 0..V::PARTS {
            let columns = V::load(&columns[part * V::N..]) * V::splat(frames[0]);
            for row in 0..V::N {
                block[part * V::N + row] = columns * V::splat(rows[row]);
            }
        }
    }

    /// The part of `factor` that depends on the position along one axis.
    #[inline(always)]
    pub fn along(&self, axis: usize, factor: Factor, position: isize) -> V::Real {
        self.tables[axis].line(factor, position)[0]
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
    pub fn by_columns(&mut self, pass: &Pass<V>, place: &Place) -> &Block<V> {
        if self.is_stale(place) {
            pass.by_columns(self.factor, place, &mut self.block);
        }
        &self.block
    }

    #[inline(always)]
    pub fn by_rows(&mut self, pass: &Pass<V>, place: &Place) -> &Block<V> {
        if self.is_stale(place) {
            pass.by_rows(self.factor, place, &mut self.block);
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
