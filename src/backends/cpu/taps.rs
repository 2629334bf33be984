//! Bilinear sampling along one axis, and its adjoint.

use super::lanes::{LINE, Lanes, Real};
use crate::Alignment;
use bytemuck::Zeroable;
use std::ops::Range;

/// For each target pixel, the source pixel at or before it and the weight of the one after.
pub struct Taps {
    pub taps: Vec<(usize, f64)>,
    pub source: usize,
}

impl Taps {
    pub fn new(source: usize, target: usize, alignment: Alignment) -> Self {
        let (from, to) = (source as f64, target as f64);
        let position = |pixel: f64| match alignment {
            Alignment::Corners => pixel * (from - 1.0) / (to - 1.0).max(1.0),
            Alignment::HalfPixel => (pixel + 0.5) * from / to - 0.5,
        };
        let tap = |position: f64| (position as usize, position - (position as usize) as f64);
        Self {
            taps: (0..target).map(|pixel| tap(position(pixel as f64).clamp(0.0, from - 1.0))).collect(),
            source,
        }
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
    pub fn new(taps: &Taps) -> Self {
        let last = taps.taps[taps.taps.len() - 1];
        let padded: Vec<_> =
            (0..taps.taps.len().next_multiple_of(LINE)).map(|x| *taps.taps.get(x).unwrap_or(&last)).collect();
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
        Self {
            firsts: padded.iter().map(|tap| tap.0).collect(),
            vectors: padded.chunks(V::N).map(vector).collect(),
            picks,
            reach: taps.reach(),
            source: taps.source,
        }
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

    /// Interpolates `source`, which has [`Self::room`], into `target`.
    pub fn row(&self, source: &mut [V::Line], target: &mut [V::Line]) {
        let source: &mut [V::Real] = bytemuck::cast_slice_mut(source);
        source[self.source] = source[self.source - 1];
        let (source, target): (&[_], &mut [V]) = (source, bytemuck::cast_slice_mut(target));
        V::enter(
            #[inline(always)]
            move || {
                let reach = self.reach.min(1);
                let vectors = target.iter_mut().zip(&self.vectors).zip(self.firsts.chunks_exact(V::N));
                if self.picks {
                    for ((target, &[weights, words]), firsts) in vectors {
                        let near = &source[firsts[0]..][..V::N + 1];
                        let (left, right) = (V::load(near).pick(words), V::load(&near[reach..]).pick(words));
                        *target = left.plus(weights, right - left);
                    }
                    return;
                }
                for ((target, &[weights, _]), firsts) in vectors {
                    let (mut left, mut right) = (V::zeroed(), V::zeroed());
                    for lane in 0..V::N {
                        let near = &source[firsts[lane]..][..2];
                        (left.lanes_mut()[lane], right.lanes_mut()[lane]) = (near[0], near[reach]);
                    }
                    *target = left.plus(weights, right - left);
                }
            },
        )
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
    pub fn new(taps: &Taps) -> Self {
        let runs: Vec<_> = (0..taps.source.next_multiple_of(LINE))
            .map(|x| taps.interval(x.saturating_sub(1)).start..taps.interval(x).end)
            .collect();
        let span = runs.iter().map(|run| run.len().div_ceil(V::N)).max().unwrap_or(0);
        let mut weights = vec![V::zeroed(); runs.len() * span];
        for (x, (run, weights)) in runs.iter().zip(weights.chunks_mut(span)).enumerate() {
            for (&(first, weight), slot) in
                taps.taps[run.clone()].iter().zip(bytemuck::cast_slice_mut::<V, V::Real>(weights))
            {
                *slot = Real::of(if first == x { 1.0 - weight } else { weight });
            }
        }
        Self { starts: runs.iter().map(|run| run.start).collect(), weights, span }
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
            for step in 0..self.span {
                for lane in 0..V::N {
                    sums[lane] = sums[lane]
                        .plus(V::load(&row[starts[lane] + step * V::N..]), weights[lane * self.span + step]);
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
