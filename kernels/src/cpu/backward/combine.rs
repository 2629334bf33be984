//! After the second box filter: the gradients of the input, the guide and the weights.

use super::job::{Coefficients, Parts};
use super::state::{Backward, gradient_scale};
use crate::cpu::features::{of_channel, symmetric, take, width};
use crate::cpu::grid::Place;
use crate::cpu::lanes::{Block, LINE, Lanes, Number, at, entries, put};
use crate::cpu::observed::{affine, multiply, read};

impl<V: Lanes, const G: usize> Backward<'_, V, G> {
    /// It works on one `T` of pixels at a time.
    #[inline(always)]
    pub(super) fn combine<T: Number>(
        &mut self,
        parts: Parts,
        place: &Place,
        mut sums: &mut [Block<V>],
        mut work: &mut [Block<V>],
    ) {
        let (job, observed) = (self.job, &self.job.observed);
        let features = width::<G>(observed.guide.len());
        let means = Coefficients::take(&mut sums, parts, features);
        let (i, to_guide) = (take(&mut work, features), take(&mut work, features));
        let [w, g_scale, pixels, to_weights] = work.first_chunk_mut().expect("the layout has room");

        // `m` turns each sum into a mean, and multiplies it by the mass.
        let m = self.adjoint.by_rows(self.pass, place);
        let mw = match observed.weights.as_ref().filter(|_| parts.weighted) {
            Some((weights, _)) => {
                weights.read(place, false, w);
                multiply(w, m);
                w
            }
            None => m,
        };
        for j in 0..features {
            read(&observed.guide[j], self.screened, place, false, &mut i[j]);
        }
        if parts.slopes {
            let scale =
                gradient_scale(job, place, false, self.inverse_masses[2].by_rows(self.pass, place), pixels);
            for k in 0..LINE {
                g_scale[k] = scale[k] * m[k];
            }
        }
        if parts.products {
            start_from_shared::<V, T>(&means, i, mw, to_guide, parts.weights.then_some(to_weights));
        }
        for channel in 0..parts.channels {
            let uc = of_channel(means.uc, channel, features);
            if parts.products {
                read(&observed.inputs[channel], self.screened, place, false, pixels);
                add_products::<V, T>(to_guide, uc.0, pixels, mw);
            }
            if parts.weights {
                for k in 0..LINE {
                    to_weights[k] = to_weights[k].plus(affine(uc, i, k), pixels[k]);
                }
            }
            if parts.slopes {
                job.grads[channel].read(place, false, pixels);
                add_products::<V, T>(to_guide, &means.a[channel * features..][..features], pixels, g_scale);
            }
            if let Some(sink) = job.to_inputs.get(channel) {
                sink.put(
                    place,
                    #[inline(always)]
                    |k| affine(uc, i, k) * mw[k],
                );
            }
        }
        for (sink, block) in job.to_guide.iter().zip(&*to_guide) {
            sink.put_block(place, block);
        }
        if let Some(sink) = job.to_weights.filter(|_| parts.weights) {
            sink.adding().put(
                place,
                #[inline(always)]
                |k| to_weights[k] * m[k],
            );
        }
    }
}

/// Starts the guide's gradient at `−m w (T I + d)`, and that of the weights at `−e − dᵀI − ½ IᵀT I`.
#[inline(always)]
fn start_from_shared<V: Lanes, T: Number>(
    Coefficients { d, t, e, .. }: &Coefficients<Block<V>>,
    i: &[Block<V>],
    mw: &Block<V>,
    to_guide: &mut [Block<V>],
    mut to_weights: Option<&mut Block<V>>,
) {
    for k in 0..entries::<V, T>() {
        let mut quadratic = T::zeroed();
        for row in 0..i.len() {
            let mut linear: T = at(&d[row], k);
            for j in 0..i.len() {
                linear = linear.plus(at(&t[symmetric(row, j)], k), at(&i[j], k));
            }
            put(&mut to_guide[row], k, T::zeroed().minus(linear, at(mw, k)));
            quadratic = quadratic.plus(linear + at(&d[row], k), at(&i[row], k));
        }
        if let Some(to_weights) = &mut to_weights {
            put(to_weights, k, (T::zeroed() - at(&e[0], k)).minus(quadratic, T::constant(0.5)));
        }
    }
}

/// Adds `slopes · pixels · scale` to each feature of `sums`.
#[inline(always)]
fn add_products<V: Lanes, T: Number>(
    sums: &mut [Block<V>],
    slopes: &[Block<V>],
    pixels: &Block<V>,
    scale: &Block<V>,
) {
    for k in 0..entries::<V, T>() {
        let share = at::<V, T>(pixels, k) * at(scale, k);
        for j in 0..sums.len() {
            let sum = at::<V, T>(&sums[j], k).plus(at(&slopes[j], k), share);
            put(&mut sums[j], k, sum);
        }
    }
}
