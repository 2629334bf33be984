//! From flat rows to folded ones and back, with the resampling along a row that goes with each.

use super::tiles::Tap;
use super::vectors::{by_lane, mix, store, transposed};
use crate::cpu::lanes::{Lanes, Real, enter};
use crate::cpu::scratch::Room;
use crate::heap::{room, table};
use crate::{Result, Samples};
use std::ops::Range;

/// The pixels under a sample, which is as wide as its step but at least one pixel. Beyond the edge, that repeats.
#[derive(Clone)]
pub struct Footprint {
    pub pixels: Range<usize>,
    edges: [f64; 2],
}

impl Footprint {
    pub fn new(samples: Samples, index: usize) -> Self {
        let (centre, half) =
            (samples.start + (index as f64 + 0.5) * samples.step, samples.step.max(1.0) / 2.0);
        let edges = [centre - half, centre + half];
        let end = (edges[1].ceil() as usize).clamp(1, samples.among);
        Self { pixels: (edges[0] as usize).min(end - 1)..end, edges }
    }

    pub fn weight(&self, pixel: usize) -> f64 {
        let from = if pixel == self.pixels.start { self.edges[0] } else { pixel as f64 };
        let to = if pixel + 1 == self.pixels.end { self.edges[1] } else { pixel as f64 + 1.0 };
        (to - from) / (self.edges[1] - self.edges[0])
    }
}

/// Makes a folded row from a flat one. Each of its values is a weighted sum of a run of the flat one's.
pub enum Fold<V: Lanes> {
    /// Each run is one value. For each square of vectors and each lane: the values, and whether they lie side by side.
    Copies(Vec<usize>, Vec<bool>),
    /// For each vector, how many rounds it takes. For each round and each lane: a place, and the weights from there on.
    Sums(Vec<usize>, Vec<usize>, Room<V>),
}

impl<V: Lanes> Fold<V> {
    /// For strips of this length, whose values have these `places` in the flat row.
    pub fn copies(strip: usize, place: impl Fn(usize) -> usize) -> Result<Self> {
        let places = table(strip.next_multiple_of(V::N) * V::N, |index| {
            let (square, lane, k) = (index / V::N / V::N, index / V::N % V::N, index % V::N);
            place(lane * strip + square * V::N + k)
        })?;
        let are_runs = table(places.len() / V::N, |run| {
            places[run * V::N..][..V::N].is_sorted_by(|before, after| before + 1 == *after)
        })?;
        Ok(Self::Copies(places, are_runs))
    }

    /// For strips of this length, whose values take these `runs`. `weight` gets a value's number, and a place in its run.
    pub fn sums(strip: usize, runs: &[Range<usize>], weight: impl Fn(usize, usize) -> f64) -> Result<Self> {
        let rounds = table(strip, |x| {
            (0..V::N).map(|lane| runs[lane * strip + x].len().div_ceil(V::N)).max().unwrap_or(0)
        })?;
        let len = V::N * rounds.iter().sum::<usize>();
        let (mut places, mut weights) = (room(len)?, Room::<V>::new(len)?);
        for (x, round) in (0..strip).flat_map(|x| (0..rounds[x]).map(move |round| (x, round))) {
            for value in (0..V::N).map(|lane| lane * strip + x) {
                let start = (runs[value].start + round * V::N).min(runs[value].end);
                for (to, place) in weights[places.len()].lanes_mut().iter_mut().zip(start..runs[value].end) {
                    *to = Real::of(weight(value, place));
                }
                places.push(start);
            }
        }
        Ok(Self::Sums(rounds, places, weights))
    }

    /// For sums, a vector must fit in `flat` after the end of every run.
    pub fn apply(&self, flat: &[V::Real], folded: &mut [V]) {
        match self {
            Self::Copies(places, are_runs) => enter!(V, || {
                let squares = places.chunks_exact(V::N * V::N).zip(are_runs.chunks_exact(V::N));
                for (folded, (places, are_runs)) in folded.chunks_mut(V::N).zip(squares) {
                    let square = transposed(
                        #[inline(always)]
                        |lane| match are_runs[lane] {
                            true => V::load(&flat[places[lane * V::N]..]),
                            false => gathered(flat, &places[lane * V::N..][..V::N]),
                        },
                    );
                    for k in 0..V::N {
                        if let Some(to) = folded.get_mut(k) {
                            *to = square[k];
                        }
                    }
                }
            }),
            Self::Sums(rounds, places, weights) => enter!(V, || {
                let mut all_rounds = places.chunks_exact(V::N).zip(weights.chunks_exact(V::N));
                for (to, &rounds) in folded.iter_mut().zip(rounds) {
                    *to = V::zeroed();
                    for (places, weights) in all_rounds.by_ref().take(rounds) {
                        // A value beyond the run may be NaN, so a weight of 0 is not enough to leave it out.
                        let mut terms = transposed(
                            #[inline(always)]
                            |lane| {
                                (V::load(&flat[places[lane]..]) * weights[lane])
                                    .if_above(weights[lane], V::zeroed())
                            },
                        );
                        for half in (0..V::N.ilog2()).rev().map(|round| 1 << round) {
                            for k in 0..half {
                                terms[k] = terms[k] + terms[k + half];
                            }
                        }
                        *to = *to + terms[0];
                    }
                }
            }),
        }
    }
}

#[inline(always)]
fn gathered<V: Lanes>(flat: &[V::Real], places: &[usize]) -> V {
    by_lane(
        #[inline(always)]
        |lane| flat[places[lane]],
    )
}

/// Lays the strips of `folded` end to end.
pub fn unfold<V: Lanes>(folded: &[V], flat: &mut [V::Real]) {
    let len = folded.len();
    enter!(V, move || {
        if len < V::N {
            for (lane, strip) in flat.chunks_mut(len).take(V::N).enumerate() {
                strip.iter_mut().zip(folded).for_each(|(to, from)| *to = from.lanes()[lane]);
            }
            return;
        }
        // The last square may overlap the one before it.
        for x in (0..len).step_by(V::N).map(|x| x.min(len - V::N)) {
            let vectors = &folded[x..][..V::N];
            let square = transposed(
                #[inline(always)]
                |k| vectors[k],
            );
            for lane in 0..V::N {
                store(flat, lane * len + x, square[lane]);
            }
        }
    })
}

/// Bilinear interpolation along a flat row.
pub struct Widening<V> {
    /// For each vector: the shares of the second taps, and the words that pick the first taps from a vector.
    vectors: Room<[V; 2]>,
    firsts: Vec<usize>,
    /// Whether each vector's first taps lie within one vector.
    picks: bool,
}

impl<V: Lanes> Widening<V> {
    /// `place` says where in the row a tap's pixel is.
    pub fn new(taps: &[Tap], place: impl Fn(usize) -> usize) -> Result<Self> {
        let (len, tap) = (taps.len().div_ceil(V::N), |x: usize| taps[x.min(taps.len() - 1)]);
        let (firsts, mut vectors) = (table(len * V::N, |x| place(tap(x).first))?, Room::<[V; 2]>::new(len)?);
        let words = size_of::<V::Real>() / 4;
        for (index, ([shares, picked], firsts)) in vectors.iter_mut().zip(firsts.chunks(V::N)).enumerate() {
            *shares = by_lane(|lane| Real::of(tap(index * V::N + lane).share));
            for (k, word) in bytemuck::cast_slice_mut::<_, u32>(picked.lanes_mut()).iter_mut().enumerate() {
                *word = ((firsts[k / words] - firsts[0]) * words + k % words) as u32;
            }
        }
        let picks = V::PICKS && firsts.chunks(V::N).all(|firsts| firsts[V::N - 1] - firsts[0] < V::N);
        Ok(Self { vectors, firsts, picks })
    }

    /// `flat` is finite, and a vector fits in it after the last tap.
    pub fn apply(&self, flat: &[V::Real], row: &mut [V]) {
        enter!(V, || {
            let vectors = row.iter_mut().zip(self.vectors.iter()).zip(self.firsts.chunks_exact(V::N));
            if self.picks {
                for ((to, &[shares, words]), firsts) in vectors {
                    let run = &flat[firsts[0]..][..V::N + 1];
                    *to = mix(V::load(run).pick(words), V::load(&run[1..]).pick(words), shares);
                }
            } else {
                for ((to, &[shares, _]), firsts) in vectors {
                    *to = mix(gathered(flat, firsts), gathered(&flat[1..], firsts), shares);
                }
            }
        })
    }
}
