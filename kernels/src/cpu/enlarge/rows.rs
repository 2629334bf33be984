//! Tables of rows, and the two things that a vector's lanes can be.

use super::resampling::unfold;
use super::tiles::Tap;
use super::vectors::{rotated, total};
use crate::Result;
use crate::cpu::lanes::Lanes;
use crate::cpu::scratch::Room;
use bytemuck::Pod;

/// Rows of one length. If it holds fewer than there are, each takes the place of an earlier one.
pub struct Rows<T> {
    entries: Room<T>,
    len: usize,
    /// The bits of a row's number that say where it is.
    mask: usize,
}

impl<T: Pod> Rows<T> {
    /// They start as zeros.
    pub fn whole(rows: usize, len: usize) -> Result<Self> {
        let mut table = Self::stale(rows, len)?;
        table.clear();
        Ok(table)
    }

    /// For a table whose entries are written before they count.
    pub fn stale(rows: usize, len: usize) -> Result<Self> {
        Ok(Self { entries: Room::stale(rows.saturating_mul(len))?, len, mask: usize::MAX })
    }

    /// The last so many `rows`, which is a power of two. They start stale.
    pub fn last(rows: usize, len: usize) -> Result<Self> {
        Ok(Self { mask: rows - 1, ..Self::stale(rows, len)? })
    }

    #[inline(always)]
    pub fn row(&self, y: usize) -> &[T] {
        &self.entries[(y & self.mask) * self.len..][..self.len]
    }

    #[inline(always)]
    pub fn row_mut(&mut self, y: usize) -> &mut [T] {
        &mut self.entries[(y & self.mask) * self.len..][..self.len]
    }

    /// Row `y`, and those above and below it.
    #[inline(always)]
    pub fn around(&self, y: usize) -> [&[T]; 3] {
        [self.row(y - 1), self.row(y), self.row(y + 1)]
    }

    /// Row `y`, and the one below it.
    #[inline(always)]
    pub fn pair_mut(&mut self, y: usize) -> [&mut [T]; 2] {
        self.several_mut([y, y + 1])
    }

    #[inline(always)]
    pub fn around_mut(&mut self, y: usize) -> [&mut [T]; 3] {
        self.several_mut([y - 1, y, y + 1])
    }

    fn several_mut<const COUNT: usize>(&mut self, rows: [usize; COUNT]) -> [&mut [T]; COUNT] {
        let ranges = rows.map(|y| (y & self.mask) * self.len..((y & self.mask) + 1) * self.len);
        self.entries.get_disjoint_mut(ranges).expect("the table holds that many rows")
    }

    pub fn clear(&mut self) {
        bytemuck::fill_zeroes(&mut self.entries);
    }

    /// The same entries under another name for their type.
    pub fn renamed<U: Pod>(self) -> Rows<U> {
        Rows { entries: self.entries.renamed(), len: self.len, mask: self.mask }
    }

    /// Folded rows, in which each entry is some vectors, as rows of those entries' values.
    pub fn unfolded<V: Lanes, U: Pod>(&self) -> Result<Rows<U>> {
        let mut flat = Rows::<U>::stale(self.entries.len() / self.len, self.len * V::N)?;
        let (from, to): (&[V], &mut [V::Real]) =
            (bytemuck::cast_slice(&self.entries), bytemuck::cast_slice_mut(&mut flat.entries));
        let strip = self.len * size_of::<T>() / size_of::<V>();
        for (from, to) in from.chunks(strip).zip(to.chunks_mut(strip * V::N)) {
            unfold(from, to);
        }
        Ok(flat)
    }

    /// The reverse of that.
    pub fn folded<V: Lanes, U: Pod>(&self) -> Result<Rows<U>> {
        let mut folded = Rows::<U>::stale(self.entries.len() / self.len, self.len / V::N)?;
        let (from, to): (&[V::Real], &mut [V]) =
            (bytemuck::cast_slice(&self.entries), bytemuck::cast_slice_mut(&mut folded.entries));
        let strip = folded.len * size_of::<U>() / size_of::<V>();
        for (from, to) in from.chunks(strip * V::N).zip(to.chunks_mut(strip)) {
            for (lane, from) in from.chunks(strip).enumerate() {
                to.iter_mut().zip(from).for_each(|(to, &from)| to.lanes_mut()[lane % V::N] = from);
            }
        }
        Ok(folded)
    }
}

/// The last two rows that have been asked for.
pub struct Pair<V> {
    rows: Rows<V>,
    held: [Option<usize>; 2],
}

impl<V: Lanes> Pair<V> {
    pub fn new(len: usize) -> Result<Self> {
        Ok(Self { rows: Rows { mask: 1, ..Rows::whole(2, len)? }, held: [None; 2] })
    }

    pub fn forget(&mut self) {
        self.held = [None; 2];
    }

    /// The rows of `tap`. `make` fills those that are not held.
    pub fn of(&mut self, tap: Tap, make: &mut dyn FnMut(usize, &mut [V])) -> [&[V]; 2] {
        for y in [tap.first, tap.second] {
            if self.held[y % 2].replace(y) != Some(y) {
                make(y, self.rows.row_mut(y));
            }
        }
        [self.rows.row(tap.first), self.rows.row(tap.second)]
    }
}

/// A row whose neighbours are read has one more entry at each end. In a folded row those are the ends of the strips
/// beside each lane's own, and this fills them in.
#[inline(always)]
pub fn join_strips<V: Lanes, const MAPS: usize>(row: &mut [[V; MAPS]]) {
    let last = row.len() - 1;
    for map in 0..MAPS {
        row[0][map] = rotated(row[last - 1][map], V::N - 1);
        row[last][map] = rotated(row[1][map], 1);
    }
}

/// Its adjoint.
#[inline(always)]
pub fn add_ends<V: Lanes, const MAPS: usize>(row: &mut [[V; MAPS]]) {
    let last = row.len() - 1;
    for map in 0..MAPS {
        row[last - 1][map] = row[last - 1][map] + rotated(row[0][map], 1);
        row[1][map] = row[1][map] + rotated(row[last][map], V::N - 1);
    }
}

/// Visits each entry of the middle row but its ends, with the mean of the first `USED` maps over the 3×3 entries around
/// it. Its own row and its own column count `own` times. The first is visited as number 0.
#[inline(always)]
pub fn means<V: Lanes, const MAPS: usize, const USED: usize>(
    [above, row, below]: [&[[V; MAPS]]; 3],
    own: f64,
    mut visit: impl FnMut(usize, [V; USED]),
) {
    let (above, below) = (&above[..row.len()], &below[..row.len()]);
    let (share, own) = (V::constant((own + 2.0).powi(-2)), V::constant(own));
    let (mut before, mut middle) = ([V::zeroed(); USED], [V::zeroed(); USED]);
    for x in 0..row.len() {
        let mut mean = [V::zeroed(); USED];
        for map in 0..USED {
            let after = (above[x][map] + below[x][map]).plus(own, row[x][map]);
            mean[map] = (before[map] + after).plus(own, middle[map]) * share;
            (before[map], middle[map]) = (middle[map], after);
        }
        if x >= 2 {
            visit(x - 2, mean);
        }
    }
}

/// What the lanes are in the steps that take the coarse map.
pub trait Laning<V: Lanes>: Sized {
    /// A number that the guide gives to all channels.
    type Shared: Pod;
    const IS_FOLDED: bool;

    fn spread(shared: &Self::Shared) -> V;
    /// The adjoint of that.
    fn add(shared: &mut Self::Shared, grad: V);

    #[inline(always)]
    fn spread_all<const LEN: usize>(shared: &[Self::Shared; LEN]) -> [V; LEN] {
        let mut vectors = [V::zeroed(); LEN];
        for j in 0..LEN {
            vectors[j] = Self::spread(&shared[j]);
        }
        vectors
    }
}

/// Each lane is a strip of one channel.
pub struct Strips;
/// Each lane is a channel.
pub struct Channels;

impl<V: Lanes> Laning<V> for Strips {
    type Shared = V;
    const IS_FOLDED: bool = true;

    #[inline(always)]
    fn spread(shared: &V) -> V {
        *shared
    }

    #[inline(always)]
    fn add(shared: &mut V, grad: V) {
        *shared = *shared + grad;
    }
}

impl<V: Lanes> Laning<V> for Channels {
    type Shared = V::Real;
    const IS_FOLDED: bool = false;

    #[inline(always)]
    fn spread(shared: &V::Real) -> V {
        V::splat(*shared)
    }

    #[inline(always)]
    fn add(shared: &mut V::Real, grad: V) {
        *shared = *shared + total(grad);
    }
}
