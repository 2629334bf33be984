//! The forward pass as a program, for `G` guide features and any number of input channels.
//!
//! The coefficients are `a` and `b` for each channel. Under weights one more plane follows: `w` before a
//! second box filter, and otherwise whether the window holds any.

use super::columns::{Both, ColumnSums};
use super::features::{ANY, Vector, of_channel, of_channel_mut, symmetric, take, width};
use super::fit::Fit;
use super::grid::{Factor, Place};
use super::lanes::{Block, Four, Lanes, Number, Two, at, enter, entries, put};
use super::observed::{Moments, Observed, affine, read, room_of, weigh};
use super::pass::{Held, Pass};
use super::planes::Rows;
use super::sample::Wide;
use super::sink::Sink;
use super::stream::{Layout, Program};

/// Some channels of one sample.
#[derive(Clone)]
pub struct ForwardJob<'a> {
    pub observed: Observed<'a>,
    pub channels: usize,
    /// Whether the outputs are the filtered channels, or else the coefficients.
    pub filtered: bool,
    pub outputs: Vec<Sink<'a>>,
}

impl ForwardJob<'_> {
    pub fn layout(&self) -> Layout {
        let Self { observed, channels, .. } = self;
        let coefficients = channels * (observed.guide.len() + 1) + usize::from(observed.weights.is_some());
        Layout {
            room: observed.room_for_columns(),
            moments: observed.moments(),
            coefficients,
            spare: observed.room_for_fit(),
        }
    }
}

pub struct Forward<'a, V: Lanes, const G: usize> {
    pass: &'a Pass<V>,
    job: &'a ForwardJob<'a>,
    /// Whether the pixels may not be tame, or not finite.
    screened: bool,
    double: bool,
    /// At the coefficients, and at the outputs.
    scales: [Held<V>; 2],
}

impl<'a, V: Lanes, const G: usize> Forward<'a, V, G> {
    pub fn new(pass: &'a Pass<V>, job: &'a ForwardJob<'a>, screened: bool) -> Self {
        Self {
            pass,
            job,
            screened,
            double: job.observed.is_double(),
            scales: [Factor::Scale; 2].map(Held::new),
        }
    }

    /// [`Program::fit`], on one `T` of pixels at a time. `plain` promises one input channel, no weights
    /// and no map of eps.
    #[inline(always)]
    fn solve<T: Number>(
        &mut self,
        plain: bool,
        place: &Place,
        mut sums: &mut [Block<V>],
        mut work: &mut [Block<V>],
    ) {
        let (observed, features) = (&self.job.observed, width::<G>(self.job.observed.guide.len()));
        let (channels, inputs, weighted) = if plain {
            (1, 1, false)
        } else {
            (self.job.channels, observed.inputs.len(), observed.weights.is_some())
        };
        let (coefficients, extra) =
            (take(&mut work, channels * (features + 1)), take(&mut work, usize::from(weighted)));
        let moments = Moments::take(&mut sums, features, inputs, weighted);
        let scale = self.scales[0].by_columns(self.pass, place);
        let windows = observed.windows::<V, G>(plain, place, scale, moments, self.screened, &mut work);
        let (room, times_w) = (&mut room_of::<V, T, G>(work), weighted && self.pass.stages == 2);
        let (mut fit, mut a) = (Fit::<T, G>::new(features, room), Vector::<T, G>::new(features, room));

        for k in 0..entries::<V, T>() {
            windows.factor(&mut fit, k);
            let w: T = at(windows.w, k);
            for channel in 0..channels {
                let b = if inputs == 0 {
                    // The guide is its own input, and has these sums already.
                    fit.solve(
                        |j| at(&moments.ii[symmetric(j, channel)], k),
                        at(&moments.i[channel], k),
                        &mut a,
                    )
                } else {
                    let (ip, p) = moments.of_input(channel);
                    fit.solve(|j| at(&ip[j], k), at(p, k), &mut a)
                };
                let (to_a, to_b) = of_channel_mut(coefficients, channel, features);
                for j in 0..features {
                    put(&mut to_a[j], k, if times_w { a[j] * w } else { a[j] });
                }
                put(to_b, k, if times_w { b * w } else { b });
            }
            if let [extra] = extra {
                put(
                    extra,
                    k,
                    if times_w { w } else { T::constant(1.0).if_above(at(windows.scale, k), T::zeroed()) },
                );
            }
        }
    }

    /// Writes `q = (aᵀI + b)·scale` for each channel. The guide's rows may be copied to `room`.
    #[inline(always)]
    fn write_filtered<T: Wide>(
        job: &ForwardJob,
        screened: bool,
        place: &Place,
        coefficients: &[Block<V>],
        scale: &Block<V>,
        room: &mut [Block<V>],
    ) {
        let (planes, features) = (&job.observed.guide, width::<G>(job.observed.guide.len()));
        if G == ANY {
            for (plane, block) in planes.iter().zip(room.iter_mut()) {
                read(plane, screened, place, false, block);
            }
            for (channel, output) in job.outputs.iter().enumerate() {
                let ab = of_channel(coefficients, channel, features);
                output.put(
                    place,
                    #[inline(always)]
                    |k| affine(ab, room, k) * scale[k],
                );
            }
            return;
        }
        let mut guide = [Rows::<V, T>::zeros(); G];
        for (j, room) in room[..G].iter_mut().enumerate() {
            guide[j] = planes[j].rows(screened, place, false, room);
        }
        for (channel, output) in job.outputs.iter().enumerate() {
            let (a, b) = of_channel(coefficients, channel, G);
            output.put(
                place,
                #[inline(always)]
                |k| {
                    let mut q = b[k];
                    for j in 0..G {
                        q = q.plus(a[j][k], guide[j].at(k / V::N, k % V::N));
                    }
                    q * scale[k]
                },
            );
        }
    }
}

impl<V: Lanes, const G: usize> Program<V> for Forward<'_, V, G> {
    #[inline(always)]
    fn sum_columns(&mut self, places: Both<&Place>, room: &mut [Block<V>], mut column_sums: ColumnSums<V>) {
        let (observed, screened) = (&self.job.observed, self.screened);
        if !V::SINGLE && self.double {
            enter!(V, || observed.sum_columns::<V, f64, G>(screened, places, room, &mut column_sums));
        } else {
            observed.sum_columns::<V, f32, G>(screened, places, room, &mut column_sums);
        }
    }

    #[inline(always)]
    fn fit(&mut self, place: &Place, sums: &mut [Block<V>], work: &mut [Block<V>]) {
        if const { G == ANY } {
            self.solve::<Four<V>>(false, place, sums, work);
        } else if self.job.observed.inputs.len() == 1 && self.job.observed.is_plain() {
            self.solve::<Two<V>>(true, place, sums, work);
        } else {
            self.solve::<Two<V>>(false, place, sums, work);
        }
    }

    #[inline(always)]
    fn apply(&mut self, place: &Place, sums: &mut [Block<V>], work: &mut [Block<V>]) {
        let ForwardJob { observed, channels, filtered, outputs } = self.job;
        if self.pass.stages == 1 {
            for (block, output) in sums.iter().zip(outputs) {
                output.put_block(place, block);
            }
            return;
        }
        let ([weighted_scale], guide) = work.split_first_chunk_mut().expect("the layout has room");
        let (coefficients, total) = sums.split_at(channels * (width::<G>(observed.guide.len()) + 1));
        let mut scale = self.scales[1].by_rows(self.pass, place);
        if let Some((_, floor)) = observed.weights {
            weigh(scale, &total[0], floor, weighted_scale);
            scale = weighted_scale;
        }
        if *filtered {
            if !V::SINGLE && self.double {
                enter!(V, || {
                    Self::write_filtered::<f64>(self.job, self.screened, place, coefficients, scale, guide)
                });
            } else {
                Self::write_filtered::<f32>(self.job, self.screened, place, coefficients, scale, guide);
            }
            return;
        }
        for (block, output) in coefficients.iter().zip(outputs) {
            output.put(
                place,
                #[inline(always)]
                |k| block[k] * scale[k],
            );
        }
        if let Some(known) = outputs.get(coefficients.len()) {
            known.put(
                place,
                #[inline(always)]
                |k| V::constant(1.0).if_above(scale[k], V::zeroed()),
            );
        }
    }
}
