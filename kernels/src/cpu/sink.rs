//! Where a program's results go.

use super::grid::{Place, Tile};
use super::lanes::{Block, Lanes};
use super::planes::PlaneMut;
use std::marker::PhantomData;

/// One tile of a plane, which one thread writes.
#[derive(Clone, Copy)]
pub struct Sink<'a> {
    plane: PlaneMut<'a>,
    tile: &'a Tile,
    add: bool,
    not_send: PhantomData<*mut ()>,
}

impl<'a> Sink<'a> {
    /// With `add`, results are added to what is there.
    ///
    /// # Safety
    /// While the sink lives, no other thread may use that tile of `plane`.
    pub unsafe fn new(plane: PlaneMut<'a>, tile: &'a Tile, add: bool) -> Self {
        Self { plane, tile, add, not_send: PhantomData }
    }

    pub fn adding(self) -> Self {
        Self { add: true, ..self }
    }

    /// As [`PlaneMut::address`].
    #[inline(always)]
    pub fn address(&self, y: usize, x: usize) -> (*const u8, usize) {
        self.plane.address(y, x)
    }

    /// Stores the tile's columns of row `y` of an image, from the start of `values`.
    #[inline(always)]
    pub fn put_singles<V: Lanes>(&self, y: usize, values: &[f32]) {
        let [frames, rows, columns] = self.tile;
        assert!(frames.contains(&0) && rows.contains(&y));
        // SAFETY: the run is in the tile, which is this thread's.
        unsafe { self.plane.write_singles::<V>(y, columns.start, self.add, &values[..columns.len()]) }
    }

    /// Stores the part of a block by rows, given vector by vector, that lies in the tile.
    #[inline(always)]
    pub fn put<V: Lanes>(&self, place: &Place, block: impl Fn(usize) -> V) {
        // SAFETY: the tile is this thread's.
        unsafe { self.plane.write(place, self.tile, self.add, block) }
    }

    /// [`Self::put`] of a block that is in memory.
    #[inline(always)]
    pub fn put_block<V: Lanes>(&self, place: &Place, block: &Block<V>) {
        self.put(
            place,
            #[inline(always)]
            |k| block[k],
        )
    }
}
