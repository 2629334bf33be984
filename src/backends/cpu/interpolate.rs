//! `up(a)·I + up(b)`, without forming the full-size maps. With no guide it is plain resizing, which
//! is how images are shrunk.
//!
//! The target rows between two source rows go by together, a line at a time, so the coefficients
//! are interpolated horizontally once for all of them.

use super::grid::workers;
use super::jobs::with_features;
use super::lanes::{Kernel, LINE, Lanes};
use super::planes::{Image, Plane, typed, volume};
use super::sample::Sample;
use super::scratch::{Arena, Scratch};
use super::taps::{Spread, Taps};
use crate::backends::primitives::UpsampleTask;
use crate::helpers::storage::Storage;
use crate::{Alignment, Result, bridge};
use bytemuck::Zeroable;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};
use tch::{Kind, Tensor};

/// The target rows in one thread's share of work.
pub const BAND: usize = 64;
/// The same when shrinking, where a row reads far more than it writes.
const SHRUNK_BAND: usize = 16;
/// The most rows that go by together. More would be more streams than the processor follows.
pub const ROWS: usize = 4;

/// An interpolation of `source`, which is coefficients if there is a guide.
#[derive(Clone, Copy)]
pub struct Resampling<'a> {
    pub source: &'a Tensor,
    pub guide: Option<&'a Tensor>,
    pub features: usize,
    pub weighted: bool,
    pub target: [usize; 2],
    pub alignment: Alignment,
}

impl<'a> Resampling<'a> {
    pub fn upsampling(task: &UpsampleTask<'a>) -> Self {
        let (UpsampleTask { coefficients, guide, weighted, alignment, .. }, [_, height, width]) =
            (*task, volume(task.guide));
        Self {
            source: coefficients,
            guide: Some(guide),
            features: task.features() as usize,
            weighted,
            target: [height, width],
            alignment,
        }
    }

    pub fn shrinking(source: &'a Tensor, target: [i64; 2]) -> Self {
        Self {
            source,
            guide: None,
            features: 0,
            weighted: false,
            target: target.map(|len| len as usize),
            alignment: Alignment::HalfPixel,
        }
    }
}

/// What all threads of an interpolation share.
pub struct Geometry<'a, V> {
    pub source: Image<'a>,
    guide: Option<Image<'a>>,
    pub features: usize,
    pub weighted: bool,
    pub channels: usize,
    pub rows: Taps,
    pub columns: Taps,
    spread: Spread<V>,
}

impl<'a, V: Lanes> Geometry<'a, V> {
    pub fn new(resampling: Resampling<'a>) -> Result<Self> {
        let Resampling { features, weighted, target, alignment, .. } = resampling;
        let (source, [_, height, width]) = (Image::new(resampling.source)?, volume(resampling.source));
        let (rows, columns) =
            (Taps::new(height, target[0], alignment), Taps::new(width, target[1], alignment));
        let channels = (source.size[1] - usize::from(weighted)) / (features + 1);
        let guide = resampling.guide.map(Image::new).transpose()?;
        Ok(Self { source, guide, features, weighted, channels, spread: Spread::new(&columns), rows, columns })
    }

    /// The channel of the guide that is feature `j` for channel `c`.
    pub fn feature(&self, c: usize, j: usize) -> usize {
        if self.features == 1 { c } else { j }
    }

    /// Without a guide there are no features, and so no planes.
    pub fn guide<const G: usize>(&self, n: usize, c: usize) -> [Plane<'a>; G] {
        std::array::from_fn(|j| self.guide.unwrap_or(self.source).plane(n, self.feature(c, j)))
    }
}

/// One channel's coefficients on two source rows, at the target's width. The maps are `a`, `b`, and
/// the share of windows with weight.
pub struct Between<'a, V: Lanes> {
    geometry: &'a Geometry<'a, V>,
    planes: Vec<Plane<'a>>,
    source: &'a mut [V::Line],
    /// The lines of the upper and the lower row, map by map.
    rows: [&'a mut [V::Line]; 2],
    lines: usize,
    /// The source row that the lower one holds.
    lower: Option<usize>,
}

impl<'a, V: Lanes> Between<'a, V> {
    /// The lines of a source row, and of all maps of a target row.
    fn sizes(geometry: &Geometry<V>) -> [usize; 2] {
        let Geometry { columns, features, .. } = geometry;
        [Spread::<V>::room(columns.source), (features + 2) * columns.taps.len().div_ceil(LINE)]
    }

    pub fn bytes(geometry: &Geometry<V>) -> usize {
        let [source, row] = Self::sizes(geometry);
        (source + 2 * row) * size_of::<V::Line>()
    }

    pub fn new(geometry: &'a Geometry<'a, V>, n: usize, c: usize, arena: &mut Arena<'a>) -> Self {
        let (&Geometry { source, features, channels, .. }, [room, row]) = (geometry, Self::sizes(geometry));
        let maps =
            (0..=features).map(|map| map * channels + c).chain(geometry.weighted.then(|| source.size[1] - 1));
        let planes = maps.map(|map| source.plane(n, map)).collect();
        let rows = [arena.take(row), arena.take(row)];
        Self { geometry, planes, source: arena.zeroed(room), rows, lines: row / (features + 2), lower: None }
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
        for (plane, row) in self.planes.iter().zip(self.rows[1].chunks_exact_mut(self.lines)) {
            plane.read_row::<V>(y, self.source);
            self.geometry.spread.row(self.source, row);
        }
    }

    /// `map` on the target line from pixel `x`.
    #[inline(always)]
    pub fn ramp(&self, map: usize, x: usize) -> Ramp<V> {
        let index = map * self.lines + x / LINE;
        let (upper, mut rise) = (self.rows[0][index], self.rows[1][index]);
        for part in 0..V::PARTS {
            rise[part] = rise[part] - upper[part];
        }
        Ramp([upper, rise])
    }
}

/// A line of one map, and its rise.
#[derive(Clone, Copy)]
pub struct Ramp<V: Lanes>([V::Line; 2]);

impl<V: Lanes> Ramp<V> {
    #[inline(always)]
    pub fn flat() -> Self {
        Self([V::Line::zeroed(); 2])
    }

    #[inline(always)]
    pub fn at(&self, part: usize, weight: V) -> V {
        self.0[0][part].plus(self.0[1][part], weight)
    }

    /// For the share of windows with weight: what undoes the dimming by the others.
    #[inline(always)]
    pub fn gain(&self, part: usize, weight: V) -> V {
        let share = self.at(part, weight);
        share.recip().if_above(share, V::constant(UpsampleTask::LEAST_SHARE))
    }
}

/// Returns the result in `storage`, and with a guide whether all of it is finite.
pub struct Interpolated<'a>(pub Resampling<'a>, pub Storage);

impl Kernel for Interpolated<'_> {
    type Output = Result<(Tensor, bool)>;

    fn run<V: Lanes>(self) -> Self::Output {
        let (Self(resampling, storage), geometry) = (&self, &Geometry::<V>::new(self.0)?);
        let (batch, channels, [height, width]) =
            (geometry.source.size[0], geometry.channels, resampling.target);
        let result = bridge::empty(
            &[batch, channels, height, width].map(|len| len as i64),
            storage.kind,
            storage.channels_last,
        )?;
        let (output, spoiled) = (Image::new(&result)?, AtomicBool::new(false));
        let bands = height.div_ceil(if geometry.features == 0 { SHRUNK_BAND } else { BAND });
        // One thread takes a band's channels while they share cache lines, of the guide or the output.
        let together = if storage.channels_last
            || geometry.guide.is_some_and(|guide| guide.size[1] == geometry.features)
        {
            channels
        } else {
            1
        };
        let pixels = batch * channels * height * width.max(geometry.columns.source);
        bridge::parallel_for(batch * channels / together * bands, workers(pixels / 4), &|index| {
            let (first, band) = (index / bands * together, index % bands);
            for plane in first..first + together {
                let (n, c, rows) =
                    (plane / channels, plane % channels, height * band / bands..height * (band + 1) / bands);
                // SAFETY: the result is new, and each plane's bands are taken once.
                let finite = unsafe {
                    match geometry.features {
                        0 => {
                            let source = geometry.source.plane(n, c);
                            typed!(source.kind, |T| resize::<V, T>(
                                geometry,
                                source,
                                output.plane(n, c),
                                rows
                            ));
                            true
                        }
                        features => with_features!(features, |G| apply::<V, G>(
                            geometry,
                            [n, c],
                            output.plane(n, c),
                            rows
                        )),
                    }
                };
                spoiled.fetch_or(!finite, Ordering::Relaxed);
            }
        })?;
        Ok((result, !spoiled.into_inner()))
    }
}

/// # Safety
/// Nothing else may be using these `rows` of `output`.
unsafe fn resize<V: Lanes, T: Sample>(
    geometry: &Geometry<V>,
    source: Plane,
    output: Plane,
    rows: Range<usize>,
) {
    let (spread, count) = (&geometry.spread, output.size[2].div_ceil(LINE));
    // The right pixels of the last line are read as if one more pair followed.
    let pairs = count * LINE + 1;
    let mut scratch = Scratch::new(2 * pairs * size_of::<[T; 2]>() + count * size_of::<V::Line>());
    let mut arena = scratch.arena();
    let (upper, lower, lines) =
        (arena.zeroed::<[T; 2]>(pairs), arena.zeroed(pairs), arena.take::<V::Line>(count));
    for y in rows {
        let (first, weight) = geometry.rows.taps[y];
        let ahead = geometry.rows.taps.get(y + 1).map_or(0, |next| next.0 - first);
        V::enter(
            #[inline(always)]
            || {
                let rows = [first, geometry.rows.second(first)];
                source.read_pairs(rows, ahead, spread.firsts(), geometry.columns.reach(), [upper, lower]);
                for (index, line) in lines.iter_mut().enumerate() {
                    let mut sides = [V::Line::zeroed(); 2];
                    for (side, mixed) in sides.iter_mut().enumerate() {
                        let at = 2 * LINE * index + side;
                        let upper = T::widen::<V>(T::every::<V, 2>(&upper.as_flattened()[at..][..2 * LINE]));
                        let lower = T::widen::<V>(T::every::<V, 2>(&lower.as_flattened()[at..][..2 * LINE]));
                        for part in 0..V::PARTS {
                            mixed[part] = upper[part].plus(lower[part] - upper[part], V::constant(weight));
                        }
                    }
                    let [left, right] = sides;
                    for part in 0..V::PARTS {
                        line[part] = left[part]
                            .plus(spread.weights(index * V::PARTS + part), right[part] - left[part]);
                    }
                }
            },
        );
        // SAFETY: the caller's promise.
        unsafe { output.write_row::<V>(y, lines) };
    }
}

/// Returns whether all results are finite.
///
/// # Safety
/// As [`resize`].
unsafe fn apply<V: Lanes, const G: usize>(
    geometry: &Geometry<V>,
    [n, c]: [usize; 2],
    output: Plane,
    rows: Range<usize>,
) -> bool {
    let mut scratch = Scratch::new(Between::bytes(geometry));
    let (mut between, guide) =
        (Between::new(geometry, n, c, &mut scratch.arena()), geometry.guide::<G>(n, c));
    let plain = !geometry.weighted && output.is_plain() && guide.iter().all(Plane::is_plain);
    let (width, mut finite, mut top) = (output.size[2], true, rows.start);
    let whole = if plain { width / LINE * LINE } else { 0 };
    // Each plane of the guide is a stream too.
    let together = if G == 1 { ROWS } else { ROWS / 2 };
    while top < rows.end {
        let first = geometry.rows.taps[top].0;
        let interval = top..geometry.rows.interval(first).end.min(rows.end);
        between.read(first);
        for top in interval.clone().step_by(together) {
            let rows = top..interval.end.min(top + together);
            // SAFETY: the caller's promise. The lines before `whole` are whole and plain.
            finite &= unsafe {
                apply_to::<V, G, true>(&between, guide, output, rows.clone(), 0..whole)
                    & apply_to::<V, G, false>(&between, guide, output, rows, whole..width)
            };
        }
        top = interval.end;
    }
    finite
}

/// # Safety
/// As [`resize`]. With `PLAIN`, the planes must be plain, the lines whole, and there is no share.
unsafe fn apply_to<V: Lanes, const G: usize, const PLAIN: bool>(
    between: &Between<V>,
    guide: [Plane; G],
    output: Plane,
    rows: Range<usize>,
    columns: Range<usize>,
) -> bool {
    V::enter(
        #[inline(always)]
        move || {
            let (geometry, mut probe, ahead) = (between.geometry, V::zeroed(), rows.len());
            let (weighted, taps) = (!PLAIN && geometry.weighted, &geometry.rows.taps[rows.clone()]);
            for x in columns.step_by(LINE) {
                let (offset, mut slopes) = (between.ramp(G, x), [Ramp::flat(); G]);
                let share = if weighted { between.ramp(G + 1, x) } else { Ramp::flat() };
                for j in 0..G {
                    slopes[j] = between.ramp(j, x);
                }
                for (y, &(_, weight)) in (rows.start..).zip(taps) {
                    let (weight, mut q) = (V::constant(weight), V::Line::zeroed());
                    for part in 0..V::PARTS {
                        q[part] = offset.at(part, weight);
                    }
                    for j in 0..G {
                        // SAFETY: the caller's promise.
                        let pixels = unsafe { guide[j].line::<V, PLAIN>(y, x, ahead) };
                        for part in 0..V::PARTS {
                            q[part] = q[part].plus(slopes[j].at(part, weight), pixels[part]);
                        }
                    }
                    let mut sum = V::zeroed();
                    for part in 0..V::PARTS {
                        if weighted {
                            q[part] = q[part] * share.gain(part, weight);
                        }
                        sum = if part == 0 { q[0] } else { sum + q[part] };
                    }
                    probe = probe + sum;
                    // SAFETY: the caller's promise.
                    unsafe {
                        if PLAIN {
                            output.write_plain::<V>(y, x, ahead, &q)
                        } else {
                            output.write_line::<V>(y, x, ahead, false, &q)
                        }
                    };
                }
            }
            probe.all_finite()
        },
    )
}
