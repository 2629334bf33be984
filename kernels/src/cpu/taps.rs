//! Bilinear sampling along one axis, and its adjoint.

use super::lanes::{LINE, Lanes, Real, enter};
use crate::heap::table;
use crate::{Alignment, Result};
use bytemuck::Zeroable;
use std::ops::Range;

/// For each target pixel, the source pixel at or before it and the weight of the one after.
pub struct Taps {
    pub taps: Vec<(usize, f64)>,
    pub source: usize,
}

impl Taps {
    pub fn new(source: usize, target: usize, alignment: Alignment) -> Result<Self> {
        let (from, to) = (source as f64, target as f64);
        let position = |pixel: f64| match alignment {
            Alignment::Corners => pixel * (from - 1.0) / (to - 1.0).max(1.0),
            Alignment::HalfPixel => (pixel + 0.5) * from / to - 0.5,
        };
        let tap = |position: f64| (position as usize, position - (position as usize) as f64);
        Ok(Self { taps: table(target, |pixel| tap(position(pixel as f64).clamp(0.0, from - 1.0)))?, source })
    }

    /// How far the second tap is from the first. At one size each pixel is its own, whatever lies beside it.
    pub fn reach(&self) -> usize {
        usize::from(self.source != self.taps.len())
    }

    pub fn second(&self, first: usize) -> usize {
        (first + self.reach()).min(self.source - 1)
    }

    /// The target pixels whose first tap is `source`.
    pub fn interval(&self, source: usize) -> Range<usize> {
        self.taps.partition_point(|tap| tap.0 < source)..self.taps.partition_point(|tap| tap.0 <= source)
    }
}

/// Horizontal interpolation. When enlarging, the pixels of one target vector all lie in one source
/// vector, and are picked from it.
pub struct Spread<V> {
    /// The first taps, and for each vector their weights and the words to pick.
    firsts: Vec<usize>,
    vectors: Vec<[V; 2]>,
    picks: bool,
    reach: usize,
    source: usize,
}

impl<V: Lanes> Spread<V> {
    pub fn new(taps: &Taps) -> Result<Self> {
        let last = taps.taps[taps.taps.len() - 1];
        let padded = table(taps.taps.len().next_multiple_of(LINE), |x| *taps.taps.get(x).unwrap_or(&last))?;
        let picks = V::PICKS && padded.chunks(V::N).all(|taps| taps[V::N - 1].0 - taps[0].0 < V::N);
        let words = size_of::<V::Real>() / 4;
        let vector = |taps: &[(usize, f64)]| {
            let [mut weights, mut picked] = [V::zeroed(); 2];
            weights.lanes_mut().iter_mut().zip(taps).for_each(|(weight, tap)| *weight = Real::of(tap.1));
            for (index, word) in bytemuck::cast_slice_mut::<_, u32>(picked.lanes_mut()).iter_mut().enumerate()
            {
                *word = ((taps[index / words].0 - taps[0].0) * words + index % words) as u32;
            }
            [weights, picked]
        };
        Ok(Self {
            firsts: table(padded.len(), |x| padded[x].0)?,
            vectors: table(padded.len() / V::N, |index| vector(&padded[index * V::N..][..V::N]))?,
            picks,
            reach: taps.reach(),
            source: taps.source,
        })
    }

    /// The first tap of every pixel of the target's lines.
    pub fn firsts(&self) -> &[usize] {
        &self.firsts
    }

    /// The weights of the second taps of one target vector.
    #[inline(always)]
    pub fn weights(&self, vector: usize) -> V {
        self.vectors[vector][0]
    }

    /// The lines that a source row of `len` needs: its last pixel repeats, and a vector may start there.
    pub fn room(len: usize) -> usize {
        len.div_ceil(LINE) + 1
    }

    /// Interpolates several source rows, each with [`Self::room`]. `target` gets the first line of
    /// every row, then the second, and so on.
    pub fn rows(&self, sources: &mut [V::Line], target: &mut [V::Line]) {
        let (sources, room): (&mut [V::Real], _) =
            (bytemuck::cast_slice_mut(sources), Self::room(self.source) * LINE);
        sources.chunks_exact_mut(room).for_each(|row| row[self.source] = row[self.source - 1]);
        let (sources, count, reach) = (&*sources, sources.len() / room, self.reach.min(1));
        enter!(V, move || {
            let taps = self.vectors.chunks_exact(V::PARTS).zip(self.firsts.as_chunks::<LINE>().0);
            for (lines, (vectors, firsts)) in target.chunks_exact_mut(count).zip(taps) {
                assert!(firsts[LINE - 1] + V::N < room && sources.len() == count * room);
                let is_flat = (0..V::PARTS).all(|part| firsts[part * V::N] == firsts[(part + 1) * V::N - 1]);
                // `$side` gives one vector's left or right neighbours, from the row and the first taps.
                macro_rules! each_vector {
                    (|$row:ident, $firsts:ident, $words:pat_param| $side:expr) => {
                        for (index, line) in lines.iter_mut().enumerate() {
                            for part in 0..V::PARTS {
                                let ([weights, $words], $firsts) =
                                    (vectors[part], &firsts[part * V::N..][..V::N]);
                                let mut sides = [V::zeroed(); 2];
                                for side in 0..2 {
                                    let $row = sources.as_ptr().wrapping_add(index * room + side * reach);
                                    // SAFETY: the taps rise, and a vector after the last is still in the row.
                                    sides[side] = unsafe { $side };
                                }
                                line[part] = sides[0].plus(weights, sides[1] - sides[0]);
                            }
                        }
                    };
                }
                if is_flat {
                    each_vector!(|row, firsts, _| V::splat(*row.add(firsts[0])))
                } else if self.picks {
                    each_vector!(|row, firsts, words| row
                        .add(firsts[0])
                        .cast::<V>()
                        .read_unaligned()
                        .pick(words))
                } else {
                    each_vector!(|row, firsts, _| {
                        let mut values = V::zeroed();
                        for lane in 0..V::N {
                            values.lanes_mut()[lane] = *row.add(firsts[lane]);
                        }
                        values
                    })
                }
            }
        })
    }
}

/// The adjoint of [`Spread`]. Each source pixel is a weighted sum of a run of target pixels.
pub struct Collect<V> {
    starts: Vec<usize>,
    /// `span` vectors for each source pixel.
    weights: Vec<V>,
    span: usize,
}

impl<V: Lanes> Collect<V> {
    pub fn new(taps: &Taps) -> Result<Self> {
        let runs = table(taps.source.next_multiple_of(LINE), |x| {
            taps.interval(x.saturating_sub(1)).start..taps.interval(x).end
        })?;
        let span = runs.iter().map(|run| run.len().div_ceil(V::N)).max().unwrap_or(0);
        let mut weights = table(runs.len() * span, |_| V::zeroed())?;
        for (x, (run, weights)) in runs.iter().zip(weights.chunks_mut(span)).enumerate() {
            for (&(first, weight), slot) in
                taps.taps[run.clone()].iter().zip(bytemuck::cast_slice_mut::<V, V::Real>(weights))
            {
                *slot = Real::of(if first == x { 1.0 - weight } else { weight });
            }
        }
        Ok(Self { starts: table(runs.len(), |x| runs[x].start)?, weights, span })
    }

    /// The room that a target row of `len` needs. What lies beyond the row must be zero.
    pub fn room(&self, len: usize) -> usize {
        (len + self.span * V::N).next_multiple_of(LINE)
    }

    /// The source line from pixel `x`.
    #[inline(always)]
    pub fn line(&self, row: &[V::Real], x: usize) -> V::Line {
        let mut line = V::Line::zeroed();
        for part in 0..V::PARTS {
            let (first, mut sums) = (x + part * V::N, [V::zeroed(); LINE]);
            let (starts, weights) =
                (&self.starts[first..][..V::N], &self.weights[first * self.span..][..V::N * self.span]);
            assert!(starts[V::N - 1] + self.span * V::N <= row.len());
            for step in 0..self.span {
                for lane in 0..V::N {
                    // SAFETY: the starts rise, and the last run has been checked. There are `span` weights for each.
                    let (pixels, weight) = unsafe {
                        (
                            row.as_ptr().add(starts[lane] + step * V::N).cast::<V>().read_unaligned(),
                            *weights.get_unchecked(lane * self.span + step),
                        )
                    };
                    sums[lane] = sums[lane].plus(pixels, weight);
                }
            }
            // Each vector's lanes are still to be added up, which a transposition lines up.
            V::transpose(&mut sums);
            for lane in 0..V::N {
                line[part] = line[part] + sums[lane];
            }
        }
        line
    }
}
