//! What the two passes of an interpolation share: its geometry, and the channels that go through together.

use super::grid;
use super::lanes::{LINE, Lanes};
use super::planes::{Image, Plane, volume};
use super::taps::{Spread, Taps};
use crate::backends::primitives::UpsampleTask;
use crate::bridge::heap::{room, table};
use crate::{Alignment, Result};
use std::ops::Range;
use tch::Tensor;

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
    pub spread: Spread<V>,
}

impl<'a, V: Lanes> Geometry<'a, V> {
    pub fn new(resampling: Resampling<'a>) -> Result<Self> {
        let Resampling { features, weighted, target, alignment, .. } = resampling;
        let (source, [_, height, width]) = (Image::new(resampling.source)?, volume(resampling.source));
        let (rows, columns) =
            (Taps::new(height, target[0], alignment)?, Taps::new(width, target[1], alignment)?);
        // Every band needs more than this. So a guide that is too wide is refused before its planes are listed.
        room::<Lines<V>>(features.saturating_mul(GROUP))?;
        let channels = (source.size[1] - usize::from(weighted)) / (features + 1);
        let guide = resampling.guide.map(Image::new).transpose()?;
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

    /// Whether all channels have one guide.
    pub fn shares_guide(&self) -> bool {
        self.guide.is_some_and(|guide| guide.size[1] == self.features)
    }

    /// The channels that go through together.
    pub fn groups(&self) -> Result<Vec<Range<usize>>> {
        let count = if self.shares_guide() { self.channels.div_ceil(GROUP) } else { self.channels };
        table(count, |group| grid::part(self.channels, count, group))
    }

    /// The features of channel `c`, in the guide or in an `image` of its shape.
    pub fn features_in<'b>(&self, image: Image<'b>, n: usize, c: usize) -> Vec<Plane<'b>> {
        (0..self.features).map(|j| image.plane(n, if self.features == 1 { c } else { j })).collect()
    }

    pub fn guide(&self, n: usize, c: usize) -> Vec<Plane<'a>> {
        self.guide.map_or(Vec::new(), |guide| self.features_in(guide, n, c))
    }

    /// Each `a` and then `b`, channel by channel, in the source or in an `image` of its shape.
    pub fn maps_in<'b>(&self, image: Image<'b>, n: usize, channels: Range<usize>) -> Vec<Plane<'b>> {
        channels
            .flat_map(|c| (0..=self.features).map(move |map| image.plane(n, map * self.channels + c)))
            .collect()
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
