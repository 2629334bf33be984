//! The forward pass as a program, for `G` guide features and any number of input channels.
//!
//! The middles are `a` and `b` for each channel. Under weights one more follows: `w` before a second
//! filter, and otherwise whether the window holds any.

use super::descent::{Both, Descent};
use super::fit::{Observed, weigh};
use super::grid::{Factor, Place, Tile};
use super::lanes::{Block, Lanes, Number, PAIRS, Two, pairs, pairs_mut};
use super::planes::Rows;
use super::sample::Wide;
use super::sink::Sink;
use super::stream::{Held, Layout, Pass, Program};
use super::terms::symmetric;

/// Some channels of one sample.
#[derive(Clone)]
pub struct Job<'a> {
    pub observed: Observed<'a>,
    pub channels: usize,
    /// Whether the outputs are the filtered channels, or else the middles.
    pub filtered: bool,
    pub outputs: Vec<Sink<'a>>,
}

impl Job<'_> {
    pub fn layout(&self) -> Layout {
        let Self { observed, channels, .. } = self;
        let middles = channels * (observed.guide.len() + 1) + usize::from(observed.weights.is_some());
        Layout { room: observed.room(), terms: observed.terms(), middles, spare: observed.prepared() }
    }
}

pub struct Forward<'a, V: Lanes, const G: usize> {
    pass: &'a Pass<V>,
    tile: &'a Tile,
    job: &'a Job<'a>,
    screened: bool,
    double: bool,
    /// At the middles, and at the outputs.
    scales: [Held<V>; 2],
}

impl<'a, V: Lanes, const G: usize> Forward<'a, V, G> {
    pub fn new(pass: &'a Pass<V>, tile: &'a Tile, job: &'a Job<'a>, screened: bool) -> Self {
        Self {
            pass,
            tile,
            job,
            screened,
            double: job.observed.is_double(),
            scales: [Factor::Scale; 2].map(Held::new),
        }
    }

    /// [`Program::middle`]. `plain` promises one input channel, no weights and no map of eps.
    #[inline(always)]
    fn solve(&mut self, plain: bool, place: &Place, sums: &[Block<V>], work: &mut [Block<V>]) {
        let observed = &self.job.observed;
        let (channels, weighted) =
            if plain { (1, false) } else { (self.job.channels, observed.weights.is_some()) };
        let (middles, spare) = work.split_at_mut(channels * (G + 1) + usize::from(weighted));
        let prepared =
            observed.prepare::<V, G>(plain, place, self.scales[0].turned(self.pass, place), sums, spare);
        let (sums, middles, times_w) = (pairs(sums), pairs_mut(middles), weighted && self.pass.stages == 2);
        let self_guided = !plain && observed.inputs.is_empty();
        for k in 0..PAIRS {
            let fit = prepared.fit(sums, k);
            for channel in 0..channels {
                let (mut a, mut b) = if self_guided {
                    // The guide is its own input, and has these sums already.
                    let mut own = [sums[channel][k]; G];
                    for j in 0..G {
                        own[j] = sums[G + symmetric(j, channel)][k];
                    }
                    fit.solve(own, sums[channel][k])
                } else {
                    fit.solve_at(&sums[Observed::first_term::<G>(channel)..], k)
                };
                if times_w {
                    b = b * prepared.weights[k];
                    for j in 0..G {
                        a[j] = a[j] * prepared.weights[k];
                    }
                }
                let middles = &mut middles[channel * (G + 1)..][..G + 1];
                for j in 0..G {
                    middles[j][k] = a[j];
                }
                middles[G][k] = b;
            }
            if weighted {
                let known = Two::constant(1.0).if_above(prepared.scale[k], Two::constant(0.0));
                middles[channels * (G + 1)][k] = if times_w { prepared.weights[k] } else { known };
            }
        }
    }
}

impl<V: Lanes, const G: usize> Program<V> for Forward<'_, V, G> {
    #[inline(always)]
    fn descend(&mut self, places: Both<&Place>, room: &mut [Block<V>], mut descent: Descent<V>) {
        let (observed, screened) = (&self.job.observed, self.screened);
        if !V::SINGLE && self.double {
            V::enter(
                #[inline(always)]
                || observed.descend::<V, f64, G>(screened, places, room, &mut descent),
            );
        } else {
            observed.descend::<V, f32, G>(screened, places, room, &mut descent);
        }
    }

    #[inline(always)]
    fn middle(&mut self, place: &Place, sums: &mut [Block<V>], work: &mut [Block<V>]) {
        if self.job.observed.inputs.len() == 1 && self.job.observed.is_plain() {
            self.solve(true, place, sums, work);
        } else {
            self.solve(false, place, sums, work);
        }
    }

    #[inline(always)]
    fn finish(&mut self, place: &Place, sums: &mut [Block<V>], work: &mut [Block<V>]) {
        let (Job { observed, channels, filtered, outputs }, tile) = (self.job, self.tile);
        if self.pass.stages == 1 {
            for (block, output) in sums.iter().zip(outputs) {
                output.put(
                    place,
                    tile,
                    #[inline(always)]
                    |k| block[k],
                );
            }
            return;
        }
        let ([weighted_scale], guide) = work[..1 + G].split_first_chunk_mut().expect("the layout has room");
        let (coefficients, total) = sums.split_at(channels * (G + 1));
        let mut scale = self.scales[1].upright(self.pass, place);
        if let Some((_, floor)) = observed.weights {
            weigh(scale, &total[0], floor, weighted_scale);
            scale = weighted_scale;
        }
        if *filtered {
            if !V::SINGLE && self.double {
                V::enter(
                    #[inline(always)]
                    || apply::<V, f64, G>(self.job, self.screened, place, tile, coefficients, scale, guide),
                );
            } else {
                apply::<V, f32, G>(self.job, self.screened, place, tile, coefficients, scale, guide);
            }
            return;
        }
        for (block, output) in coefficients.iter().zip(outputs) {
            output.put(
                place,
                tile,
                #[inline(always)]
                |k| block[k] * scale[k],
            );
        }
        if let Some(known) = outputs.get(coefficients.len()) {
            known.put(
                place,
                tile,
                #[inline(always)]
                |k| V::constant(1.0).if_above(scale[k], V::zeroed()),
            );
        }
    }
}

/// Writes `(aᵀI + b)·scale` for each channel. The guide's rows may be copied to `room`.
#[inline(always)]
fn apply<V: Lanes, T: Wide, const G: usize>(
    job: &Job,
    screened: bool,
    place: &Place,
    tile: &Tile,
    coefficients: &[Block<V>],
    scale: &Block<V>,
    room: &mut [Block<V>],
) {
    let mut guide = [Rows::<V, T>::zeros(); G];
    for (j, room) in room[..G].iter_mut().enumerate() {
        guide[j] = job.observed.guide[j].rows(screened, place, false, room);
    }
    for (channel, output) in job.outputs.iter().enumerate() {
        let coefficients = &coefficients[channel * (G + 1)..][..G + 1];
        output.put(
            place,
            tile,
            #[inline(always)]
            |k| {
                let mut q = coefficients[G][k];
                for j in 0..G {
                    q = q.plus(coefficients[j][k], guide[j].at(k / V::N, k % V::N));
                }
                q * scale[k]
            },
        );
    }
}
