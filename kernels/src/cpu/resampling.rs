//! What the two passes of an interpolation share: its geometry, and the channels that go through together.

use super::grid;
use super::lanes::{LINE, Lanes};
use super::planes::Plane;
use super::taps::{Spread, Taps};
use crate::heap::{room, table};
use crate::{Alignment, Result, ShrinkTask, UpsampleTask, View};
use std::ops::Range;

/// The target rows in one thread's share of work.
pub const BAND: usize = 64;
/// The most rows that are read together.
pub const ROWS: usize = 8;
/// Channels that share a guide read it together, up to this many at a time.
const GROUP: usize = 8;

/// One line of each of the rows that are read together.
pub type Lines<V> = [<V as Lanes>::Line; ROWS];

/// An interpolation of `source`, which is coefficients if there is a guide.
#[derive(Clone, Copy)]
pub struct Resampling<'a> {
    pub source: View<'a>,
    pub guide: Option<View<'a>>,
    pub features: usize,
    pub weighted: bool,
    pub target: [usize; 2],
    pub alignment: Alignment,
}

impl<'a> Resampling<'a> {
    pub fn upsampling(task: &UpsampleTask<'a>) -> Self {
        let (UpsampleTask { coefficients, guide, weighted, alignment, .. }, [.., height, width]) =
            (*task, task.guide.size);
        Self {
            source: coefficients,
            guide: Some(guide),
            features: task.features(),
            weighted,
            target: [height, width],
            alignment,
        }
    }

    pub fn shrinking(&ShrinkTask { input: source, size: target, .. }: &ShrinkTask<'a>) -> Self {
        Self { source, guide: None, features: 0, weighted: false, target, alignment: Alignment::HalfPixel }
    }

    pub fn channels(&self) -> usize {
        (self.source.size[1] - usize::from(self.weighted)) / (self.features + 1)
    }

    /// Whether all channels have one guide.
    pub fn shares_guide(&self) -> bool {
        self.guide.is_some_and(|guide| guide.size[1] == self.features)
    }

    /// The channels that go through together.
    pub fn groups(&self) -> Result<Vec<Range<usize>>> {
        let count = if self.shares_guide() { self.turns() } else { self.channels() };
        table(count, |group| grid::part(self.channels(), count, group))
    }

    /// How many groups use each channel of the guide.
    pub fn turns(&self) -> usize {
        if self.shares_guide() { self.channels().div_ceil(GROUP) } else { 1 }
    }
}

/// What all threads of an interpolation share.
pub struct Geometry<'a, V> {
    pub source: View<'a>,
    guide: Option<View<'a>>,
    pub features: usize,
    pub weighted: bool,
    pub channels: usize,
    pub rows: Taps,
    pub columns: Taps,
    pub spread: Spread<V>,
}

impl<'a, V: Lanes> Geometry<'a, V> {
    pub fn new(resampling: Resampling<'a>) -> Result<Self> {
        let Resampling { source, guide, features, weighted, target, alignment } = resampling;
        let ([.., height, width], channels) = (source.size, resampling.channels());
        let (rows, columns) =
            (Taps::new(height, target[0], alignment)?, Taps::new(width, target[1], alignment)?);
        // Every band needs more than this. So a guide that is too wide is refused before its planes are listed.
        room::<Lines<V>>(features.saturating_mul(GROUP))?;

        Ok(Self {
            source,
            guide,
            features,
            weighted,
            channels,
            spread: Spread::new(&columns)?,
            rows,
            columns,
        })
    }

    /// The channels of the guide that are the features of channel `c`.
    pub fn features_of(&self, c: usize) -> Range<usize> {
        if self.features == 1 { c..c + 1 } else { 0..self.features }
    }

    pub fn guide(&self, n: usize, c: usize) -> Vec<Plane<'a>> {
        self.guide.iter().flat_map(|guide| self.features_of(c).map(|j| guide.plane(n, j))).collect()
    }

    /// The source's channels with each `a` and then `b`, channel by channel.
    pub fn maps(&self, channels: Range<usize>) -> impl Iterator<Item = usize> {
        channels.flat_map(move |c| (0..=self.features).map(move |map| map * self.channels + c))
    }

    /// The lines in a target row.
    pub fn lines(&self) -> usize {
        self.columns.taps.len().div_ceil(LINE)
    }

    /// How far down its interval each of `rows` lies, and then zeros.
    #[inline(always)]
    pub fn heights(&self, rows: &Range<usize>) -> [V; ROWS] {
        let mut heights = [V::zeroed(); ROWS];
        for (height, tap) in heights.iter_mut().zip(&self.rows.taps[rows.clone()]) {
            *height = V::constant(tap.1);
        }
        heights
    }
}

/// `rows` in runs of at `most` so many.
pub fn runs(rows: Range<usize>, most: usize) -> impl Iterator<Item = Range<usize>> {
    rows.clone().step_by(most).map(move |top| top..rows.end.min(top + most))
}
