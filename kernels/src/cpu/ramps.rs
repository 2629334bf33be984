//! Coefficients between two source rows.
//!
//! They are interpolated horizontally once, for all the target rows of that interval. Down the
//! interval each is then a ramp from its value on the upper row to that on the lower.

use super::hints::unrolled;
use super::lanes::{LINE, Lanes};
use super::planes::Plane;
use super::resampling::{Geometry, Lines, ROWS};
use super::scratch::Arena;
use super::taps::Spread;
use crate::LEAST_SHARE;
use bytemuck::Zeroable;
use std::ops::Range;

/// The lines of [`Sums`]. Only the first [`rows_in_registers`] are used.
const MOST_IN_REGISTERS: usize = 4;

/// One line of each of a few rows, which stay in registers.
pub type Sums<V> = [<V as Lanes>::Line; MOST_IN_REGISTERS];

/// How many rows of [`Sums`] fill half of the registers.
pub const fn rows_in_registers<V: Lanes>() -> usize {
    let rows = V::REGISTERS / 2 / V::PARTS;
    if rows < MOST_IN_REGISTERS { rows } else { MOST_IN_REGISTERS }
}

/// The maps of some channels on two source rows, at the target's width. Each channel has its `a` and
/// its `b`. Under weights, the share of windows with weight comes last.
pub struct Between<'a, V: Lanes> {
    geometry: &'a Geometry<'a, V>,
    planes: Vec<Plane<'a>>,
    sources: &'a mut [V::Line],
    /// The upper and the lower row. Each has the first line of every map, then the second, and so on.
    rows: [&'a mut [V::Line]; 2],
    /// The source row that the lower one holds.
    lower: Option<usize>,
}

impl<'a, V: Lanes> Between<'a, V> {
    pub fn bytes(geometry: &Geometry<V>, channels: usize) -> usize {
        let lines = Spread::<V>::room(geometry.columns.source) + 2 * geometry.lines();
        (channels * (geometry.features + 1) + 1) * lines * size_of::<V::Line>()
    }

    pub fn new(
        geometry: &'a Geometry<'a, V>,
        n: usize,
        channels: Range<usize>,
        arena: &mut Arena<'a>,
    ) -> Self {
        let (source, room) = (geometry.source, Spread::<V>::room(geometry.columns.source));
        let mut planes = geometry.maps(channels).map(|map| source.plane(n, map)).collect::<Vec<_>>();
        planes.extend(geometry.weighted.then(|| source.plane(n, source.size[1] - 1)));
        let rows = [(); 2].map(|()| arena.take(planes.len() * geometry.lines()));
        Self { geometry, sources: arena.zeroed(planes.len() * room), planes, rows, lower: None }
    }

    /// Moves to source row `first` and the next.
    pub fn read(&mut self, first: usize) {
        if self.lower != Some(first) {
            self.push(first);
        }
        self.push(self.geometry.rows.second(first));
    }

    fn push(&mut self, y: usize) {
        self.rows.swap(0, 1);
        self.lower = Some(y);
        let room = Spread::<V>::room(self.geometry.columns.source);
        for (plane, row) in self.planes.iter().zip(self.sources.chunks_exact_mut(room)) {
            plane.read_row::<V>(y, row);
        }
        self.geometry.spread.rows(self.sources, self.rows[1]);
    }

    /// The maps of one channel with so many `features`, line by line. They count as channel 0.
    #[inline(always)]
    pub fn of_channel(&self, channel: usize, features: usize) -> impl Iterator<Item = Ramps<'_, V>> {
        let ([upper, lower], count, first) = (&self.rows, self.planes.len(), channel * (features + 1));
        upper.chunks_exact(count).zip(lower.chunks_exact(count)).map(move |(upper, lower)| Ramps {
            upper: &upper[first..][..features + 1],
            lower: &lower[first..][..features + 1],
            features,
        })
    }

    /// Every map on the target line from pixel `x`.
    #[inline(always)]
    pub fn at(&self, x: usize) -> Ramps<'_, V> {
        let (count, [upper, lower]) = (self.planes.len(), &self.rows);
        let first = x / LINE * count;
        Ramps {
            upper: &upper[first..][..count],
            lower: &lower[first..][..count],
            features: self.geometry.features,
        }
    }
}

pub struct Ramps<'a, V: Lanes> {
    upper: &'a [V::Line],
    lower: &'a [V::Line],
    features: usize,
}

impl<'a, V: Lanes> Ramps<'a, V> {
    /// `a` for feature `j` of a channel of the group.
    #[inline(always)]
    pub fn slope(&self, channel: usize, j: usize) -> Ramp<'a, V> {
        self.map(channel * (self.features + 1) + j)
    }

    /// Each `a` of a channel.
    #[inline(always)]
    pub fn slopes(&self, channel: usize) -> impl Iterator<Item = Ramp<'a, V>> + Clone {
        let first = channel * (self.features + 1);
        let rows = self.upper[first..][..self.features].iter().zip(&self.lower[first..][..self.features]);
        rows.map(|(upper, lower)| Ramp { upper, lower })
    }

    /// `b`
    #[inline(always)]
    pub fn offset(&self, channel: usize) -> Ramp<'a, V> {
        self.slope(channel, self.features)
    }

    /// Under weights, what undoes the dimming by empty windows.
    #[inline(always)]
    pub fn gain(&self, part: usize, height: V) -> V {
        let share = self.map(self.upper.len() - 1).at(part, height);
        share.recip().if_above(share, V::constant(LEAST_SHARE))
    }

    #[inline(always)]
    fn map(&self, index: usize) -> Ramp<'a, V> {
        Ramp { upper: &self.upper[index], lower: &self.lower[index] }
    }
}

/// One line of one map.
#[derive(Clone, Copy)]
pub struct Ramp<'a, V: Lanes> {
    upper: &'a V::Line,
    lower: &'a V::Line,
}

impl<V: Lanes> Ramp<'_, V> {
    /// The value at `height`, which is 0 on the upper row and 1 on the lower.
    #[inline(always)]
    pub fn at(self, part: usize, height: V) -> V {
        self.upper[part].plus(self.lower[part] - self.upper[part], height)
    }

    /// The values on the upper and the lower row.
    #[inline(always)]
    pub fn ends(self) -> [V::Line; 2] {
        [*self.upper, *self.lower]
    }
}

/// `Σ ramp·pixels` over `terms`, plus any `offset`, on the rows from `first`.
#[inline(always)]
pub fn products<'a, V: Lanes>(
    offset: Option<Ramp<V>>,
    terms: impl Iterator<Item = (Ramp<'a, V>, &'a Lines<V>)> + Clone,
    heights: &[V; ROWS],
    first: usize,
) -> Sums<V> {
    // Each end of the ramps has a sum of its own, so half of the parts fill the registers.
    let (rows, together, mut sums) = (rows_in_registers::<V>(), V::PARTS.div_ceil(2), Sums::<V>::zeroed());
    unrolled(
        V::PARTS / together,
        #[inline(always)]
        |half| {
            let (mut upper, mut lower) = (Sums::<V>::zeroed(), Sums::<V>::zeroed());
            let parts = half * together..(half + 1) * together;
            for part in parts.clone() {
                for row in 0..rows {
                    if let Some(offset) = offset {
                        (upper[row][part], lower[row][part]) = (offset.upper[part], offset.lower[part]);
                    }
                }
            }
            for (ramp, pixels) in terms.clone() {
                for part in parts.clone() {
                    for row in 0..rows {
                        upper[row][part] = upper[row][part].plus(ramp.upper[part], pixels[first + row][part]);
                        lower[row][part] = lower[row][part].plus(ramp.lower[part], pixels[first + row][part]);
                    }
                }
            }
            for part in parts {
                for row in 0..rows {
                    sums[row][part] =
                        upper[row][part].plus(lower[row][part] - upper[row][part], heights[first + row]);
                }
            }
        },
    );
    sums
}

/// In the backward pass, the gradient that the two source rows have been given so far, at the target's width.
pub struct Shares<'a, V: Lanes> {
    pub upper: &'a mut [V::Line],
    lower: &'a mut [V::Line],
    /// The lines of each map.
    pub stride: usize,
    /// Whether the upper and the lower row hold nothing yet. What is in them is then left over.
    pub fresh: [bool; 2],
}

impl<'a, V: Lanes> Shares<'a, V> {
    pub fn new(maps: usize, stride: usize, arena: &mut Arena<'a>) -> Self {
        Self {
            upper: arena.zeroed(maps * stride),
            lower: arena.zeroed(maps * stride),
            stride,
            fresh: [true; 2],
        }
    }

    /// Adds a line from pixel `x`: the sum over some target rows, and the same weighted by how far down each lies.
    #[inline(always)]
    pub fn add(&mut self, map: usize, x: usize, [all, below]: [V::Line; 2]) {
        let (at, mut rows) = (map * self.stride + x / LINE, [all, below]);
        for part in 0..V::PARTS {
            rows[0][part] = all[part] - below[part];
        }
        for (index, sums) in [&mut self.upper[at], &mut self.lower[at]].into_iter().enumerate() {
            if !self.fresh[index] {
                for part in 0..V::PARTS {
                    rows[index][part] = rows[index][part] + sums[part];
                }
            }
            *sums = rows[index];
        }
    }

    /// Makes the lower row the upper one.
    pub fn step_down(&mut self) {
        std::mem::swap(&mut self.upper, &mut self.lower);
        self.fresh = [self.fresh[1], true];
    }
}
