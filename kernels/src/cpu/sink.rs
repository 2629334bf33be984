//! Where a program's results go.

use super::grid::{Place, Tile};
use super::lanes::{Block, Lanes};
use super::planes::Plane;

/// A plane that one task at a time writes each tile of.
#[derive(Clone, Copy)]
pub struct Sink<'a> {
    plane: Plane<'a>,
    add: bool,
}

impl<'a> Sink<'a> {
    /// With `add`, results are added to what is there.
    ///
    /// # Safety
    /// While a tile is being put, nothing else may use that tile of `plane`.
    pub unsafe fn new(plane: Plane<'a>, add: bool) -> Self {
        Self { plane, add }
    }

    pub fn adding(self) -> Self {
        Self { add: true, ..self }
    }

    /// As [`Plane::address`].
    #[inline(always)]
    pub fn address(&self, y: usize, x: usize) -> (*const u8, usize) {
        self.plane.address(y, x)
    }

    /// Stores a run of row `y` from pixel `x`. It must lie in the caller's tile.
    #[inline(always)]
    pub fn put_singles<V: Lanes>(&self, y: usize, x: usize, values: &[f32]) {
        // SAFETY: the promise that `new` was given.
        unsafe { self.plane.write_singles::<V>(y, x, self.add, values) }
    }

    /// Stores the part of a block by rows, given vector by vector, that lies in `tile`.
    #[inline(always)]
    pub fn put<V: Lanes>(&self, place: &Place, tile: &Tile, block: impl Fn(usize) -> V) {
        // SAFETY: the promise that `new` was given.
        unsafe { self.plane.write(place, tile, self.add, block) }
    }

    /// [`Self::put`] of a block that is in memory.
    #[inline(always)]
    pub fn put_block<V: Lanes>(&self, place: &Place, tile: &Tile, block: &Block<V>) {
        self.put(
            place,
            tile,
            #[inline(always)]
            |k| block[k],
        )
    }
}
