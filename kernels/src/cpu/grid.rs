//! The geometry of a pass: borders, window counts, the cut into tiles, and the place of a block.

use super::lanes::{LINE, Real};
use crate::heap::{room, table};
use crate::{Border, Result, Window};
use std::ops::Range;

/// One direction of the image, extended beyond its ends by the border rule.
#[derive(Clone, Copy)]
pub struct Axis {
    pub len: usize,
    pub radius: usize,
    pub border: Border,
    /// Whether the window lacks its first pixel, and whether it is the transpose of such, which lacks its last.
    even: bool,
    transposed: bool,
}

/// A factor at each pixel. It is the product of one for each axis.
#[derive(Clone, Copy)]
pub enum Factor {
    /// What a window sum is multiplied by. Zero where there is no pixel.
    Scale,
    /// The `m` of docs/derivation.md, for which the adjoint of the box filter is `m · box(x / m)`.
    Mass,
    InverseMass,
    /// Scale times mass.
    Adjoint,
    InverseAdjoint,
}

impl Axis {
    pub fn new(len: usize, window: Window, axis: usize, transposed: bool) -> Self {
        let (radius, border) = (window.radii[axis], window.border);
        let even = window.even[axis] && (1..len).contains(&radius);
        Self {
            len,
            radius: if border == Border::Shrink { radius.min(len - 1) } else { radius },
            border,
            even,
            transposed,
        }
    }

    pub fn side(self) -> usize {
        2 * self.radius + usize::from(!self.even)
    }

    /// How far behind the pixel that enters lies the result of so many box filters. A second one that follows an even
    /// one is its transpose.
    pub fn lag(self, stages: usize) -> usize {
        stages * self.radius - usize::from(self.even && stages + usize::from(self.transposed) == 2)
    }

    /// The pixel seen at `position`, if any.
    #[inline]
    pub fn pixel(self, position: isize) -> Option<usize> {
        if (position as usize) < self.len {
            return Some(position as usize);
        }
        if self.border == Border::Shrink {
            return None;
        }
        let period = self.border.period(self.len);
        // Nearly always within one period, which spares a division.
        let near = (position + period as isize * isize::from(position < 0)) as usize;
        let phase = if near < period { near } else { position.rem_euclid(period as isize) as usize };
        Some(if phase < self.len {
            phase
        } else {
            period - phase - usize::from(self.border == Border::Symmetric)
        })
    }

    /// Each [`Factor`] at `position`, for window means or sums.
    fn factors(self, position: isize, mean: bool) -> [f64; 5] {
        let Some(pixel) = self.pixel(position) else { return [0.0; 5] };
        let count = match self.border {
            _ if !mean => 1.0,
            Border::Shrink => {
                (pixel.min(self.radius - usize::from(self.even))
                    + (self.len - 1 - pixel).min(self.radius)
                    + 1) as f64
            }
            _ => self.side() as f64,
        };
        let scale = 1.0 / count;
        match self.border {
            Border::Shrink => [scale, count, scale, 1.0, 1.0],
            Border::Reflect if pixel == 0 || pixel == self.len - 1 => {
                [scale, 0.5, 2.0, 0.5 * scale, 2.0 * count]
            }
            _ => [scale, 1.0, 1.0, scale, count],
        }
    }

    /// Where `range` starts with a margin of `radii`, less the positions that hold nothing.
    pub fn start(self, range: &Range<usize>, radii: usize) -> isize {
        let start = range.start as isize - (radii * self.radius) as isize;
        if self.border == Border::Shrink { start.max(0) } else { start }
    }

    /// Where it ends.
    pub fn end(self, range: &Range<usize>, radii: usize) -> isize {
        let end = range.end + radii * self.radius;
        (if self.border == Border::Shrink { end.min(self.len) } else { end }) as isize
    }
}

/// An axis's factors, at every position that a block can reach.
pub struct Table<T> {
    margin: isize,
    len: usize,
    /// `len` values of each, one after another.
    factors: Vec<T>,
}

impl<T: Real> Table<T> {
    pub fn new(axis: Axis, mean: bool) -> Result<Self> {
        let margin = (4 * axis.radius + 1 + 2 * LINE) as isize;
        let len = axis.len + 2 * margin as usize;
        let mut factors = table(5 * len, |_| T::zeroed())?;
        for (index, position) in (-margin..axis.len as isize + margin).enumerate() {
            for (factor, value) in axis.factors(position, mean).into_iter().enumerate() {
                factors[factor * len + index] = T::of(value);
            }
        }
        Ok(Self { margin, len, factors })
    }

    /// `factor` at the [`LINE`] positions from `position`.
    #[inline(always)]
    pub fn line(&self, factor: Factor, position: isize) -> &[T] {
        &self.factors[factor as usize * self.len + (position + self.margin) as usize..][..LINE]
    }
}

/// [`LINE`] positions along an axis, or fewer.
#[derive(Clone, Copy)]
pub struct Span {
    pub start: isize,
    /// Neighbouring positions see neighbouring pixels, so all lie in the line that starts at this one.
    first_pixel: usize,
    /// Where in that line each position's pixel is, or -1.
    places: [i32; LINE],
    len: usize,
    /// Whether every position is a pixel of its own, and whether none sees any.
    inside: bool,
    empty: bool,
    /// Whether no window at them meets the border, so that all have the same factors.
    uniform: bool,
}

impl Span {
    /// `count` positions from `start`. Those before `first` see nothing.
    pub fn new(axis: Axis, start: isize, count: usize, first: isize) -> Self {
        let inside = start >= first.max(0) && start as usize + count <= axis.len;
        let uniform = start > axis.radius as isize && start as usize + count + axis.radius < axis.len;
        if inside && start as usize + LINE <= axis.len {
            let places = std::array::from_fn(|k| if k < count { k as i32 } else { -1 });
            return Self {
                uniform,
                start,
                first_pixel: start as usize,
                places,
                len: axis.len,
                inside,
                empty: false,
            };
        }
        let pixels: [_; LINE] = std::array::from_fn(|k| {
            let position = start + k as isize;
            axis.pixel(position).filter(|_| k < count && position >= first)
        });
        let least = pixels.iter().flatten().min();
        let first_pixel = least.map_or(0, |&least| least.min(axis.len.saturating_sub(LINE)));
        let places = pixels.map(|pixel| pixel.map_or(-1, |pixel| (pixel - first_pixel) as i32));
        Self { uniform, start, first_pixel, places, len: axis.len, inside, empty: least.is_none() }
    }

    /// The pixel at position `k`, which is less than [`Self::len`].
    #[inline(always)]
    pub fn pixel(&self, k: usize) -> Option<usize> {
        usize::try_from(self.places[k]).ok().map(|place| self.first_pixel + place)
    }

    /// The first pixel of a line that holds them all, and their places in it. The line ends on the
    /// axis, unless the axis is shorter than a line.
    #[inline(always)]
    pub fn line(&self) -> (usize, &[i32; LINE]) {
        (self.first_pixel, &self.places)
    }

    /// The length of the axis.
    #[inline(always)]
    pub fn len(&self) -> usize {
        self.len
    }

    #[inline(always)]
    pub fn is_inside(&self) -> bool {
        self.inside
    }

    #[inline(always)]
    pub fn is_uniform(&self) -> bool {
        self.uniform
    }

    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.empty
    }
}

/// Where a block lies.
#[derive(Clone, Copy)]
pub struct Place<'a> {
    /// The position along the frames, and the frame that is seen there.
    pub time: isize,
    pub frame: usize,
    pub rows: &'a Span,
    pub columns: &'a Span,
}

/// The frames, rows and columns that one thread computes in one go.
pub type Tile = [Range<usize>; 3];

/// What a tile's kept rows may take of the second-level cache.
const KEPT_BYTES: usize = 400 << 10;
const WIDTHS: [usize; 2] = [192, 1024];
/// With many channels the rows miss that cache at any width, so a smaller share of margin matters more.
const UNCACHED_WIDTH: usize = 256;
const HEIGHT: usize = 512;
/// In f32 a running sum drifts, so it restarts after this many rows.
const SINGLE_HEIGHT: usize = 64;
const FRAMES: usize = 12;
/// A tile recomputes a margin of two radii, so it is at least this many radii across.
const RADII: usize = 16;
/// Planes with fewer pixels are not worth a second thread.
const SPLIT_PIXELS: usize = 1 << 14;

/// Cuts a volume into tiles, for a program that keeps `kept` bytes of each pixel. Sums restart in
/// each tile, so the cut must depend on neither the thread count nor the batch for results to be
/// reproducible bit for bit.
pub fn tiles(axes @ [t, y, _]: [Axis; 3], kept: usize, single: bool) -> Result<Vec<Tile>> {
    let fitting = KEPT_BYTES / (kept * y.side() * t.len.div_ceil(parts_along(t))).max(1);
    let uncached = t.radius == 0 && fitting < WIDTHS[0] / 2;
    let width = if uncached { UNCACHED_WIDTH } else { fitting.clamp(WIDTHS[0], WIDTHS[1]) };
    cut(axes, [HEIGHT, width], single)
}

/// Into how many parts of about `size`, and at least so many `radii`, an axis is cut.
fn parts(axis: Axis, size: usize, radii: usize) -> usize {
    (axis.len as f64 / size.max(radii * axis.radius) as f64).round().max(1.0) as usize
}

fn parts_along(t: Axis) -> usize {
    if t.radius == 0 { t.len } else { parts(t, FRAMES, RADII) }
}

/// Tiles of about this height and width. For sums in `single` precision they are lower.
pub fn cut([t, y, x]: [Axis; 3], [height, width]: [usize; 2], single: bool) -> Result<Vec<Tile>> {
    let (height, radii) = if single { (SINGLE_HEIGHT, 2 * RADII) } else { (height, RADII) };
    let (along, mut down, mut across) = (parts_along(t), parts(y, height, radii), parts(x, width, RADII));
    if (along * across * down) % 2 == 1 && t.len * x.len * y.len >= SPLIT_PIXELS {
        // A second thread is not worth a margin that is as large as its share.
        let [high, wide] = [y.len / down, x.len / across];
        let (splits_rows, splits_columns) = (high > 8 * y.radius, wide > 8 * x.radius);
        if splits_rows && (2 * y.len / down >= x.len / across || !splits_columns) {
            down += 1
        } else if splits_columns {
            across += 1
        }
    }
    // Cuts fall between blocks.
    let split = |len: usize, parts: usize, step: usize| {
        let at = move |part: usize| (len * part / parts).next_multiple_of(step).min(len);
        (0..parts).map(move |part| at(part)..at(part + 1)).filter(|range| !range.is_empty())
    };
    let planes = |frames: Range<usize>| {
        split(y.len, down, LINE).flat_map(move |rows| {
            let frames = frames.clone();
            split(x.len, across, LINE).map(move |columns| [frames.clone(), rows.clone(), columns])
        })
    };
    let mut tiles = room(along * down * across)?;
    tiles.extend(split(t.len, along, 1).flat_map(planes));
    Ok(tiles)
}

/// How many threads are worth waking for this many pixels.
pub fn workers(pixels: usize) -> usize {
    pixels.div_ceil(4096)
}

/// Part number `index` of `0..len`, cut into `count` parts of about one length.
pub fn part(len: usize, count: usize, index: usize) -> Range<usize> {
    len * index / count..len * (index + 1) / count
}
