//! Between the box filters: `(u, c) = fit(g)`, and what the other gradients need of `(a, b) = fit(p)`.

use super::job::{Coefficients, Parts};
use super::state::Backward;
use crate::cpu::features::{Vector, of_channel, of_channel_mut, take, width};
use crate::cpu::fit::{Fit, GuideGradient};
use crate::cpu::grid::{Factor, Place};
use crate::cpu::lanes::{Block, LINE, Lanes, Number, at, entries, put, transpose};
use crate::cpu::observed::{Moments, Windows, multiply, room_of};
use crate::cpu::planes::clip;
use crate::cpu::sample::Sample;

/// The window sums of a block by columns.
struct Sums<'a, V, const G: usize> {
    windows: Windows<'a, V, G>,
    moments: Moments<'a, V>,
    /// `I·g` and `g` for each channel.
    gradients: &'a [Block<V>],
    /// `g·q` over the channels, if the weights need it.
    gq: &'a [Block<V>],
}

/// What is found in each window.
struct Results<'a, V> {
    coefficients: Coefficients<'a, Block<V>>,
    /// `u ⊙ a`, for the gradient of eps.
    ua: &'a mut [Block<V>],
    /// The terms of the weights' gradient that pass through no second box filter.
    direct: &'a mut Block<V>,
}

impl<V: Lanes, const G: usize> Backward<'_, V, G> {
    /// It works on one `T` of pixels at a time.
    #[inline(always)]
    pub(super) fn solve<T: Number>(
        &mut self,
        parts: Parts,
        place: &Place,
        mut sums: &mut [Block<V>],
        mut work: &mut [Block<V>],
    ) {
        let (job, features) = (self.job, width::<G>(self.job.observed.guide.len()));
        let coefficients = Coefficients::take(&mut work, parts, features);
        let ([factor, direct], ua) =
            take(&mut work, 2 + features).split_first_chunk_mut().expect("the layout has room");
        let moments =
            Moments::take(&mut sums, features, usize::from(parts.inputs) * parts.channels, parts.weighted);
        let count = parts.channels * (features + 1);
        let gradients = if parts.averaged { take(&mut sums, count) } else { take(&mut work, count) };
        if !parts.averaged {
            self.read_gradients(place, gradients, factor);
        }
        let scale = self.scale.by_columns(self.pass, place);
        let windows =
            job.observed.windows::<V, G>(parts.plain, place, scale, moments, self.screened, &mut work);
        let sums = Sums { windows, moments, gradients, gq: sums };
        fit_each::<V, T, G>(
            parts,
            features,
            &sums,
            Results { coefficients, ua, direct },
            room_of::<V, T, G>(work),
        );

        if parts.eps {
            self.gradient_of_eps(place, moments.w.first(), ua, factor);
        }
        // A pixel is always fitted before it is output, which adds the rest.
        if let Some(sink) = job.to_weights.filter(|_| parts.weights) {
            self.pass.by_columns(Factor::Adjoint, place, factor);
            multiply(direct, factor);
            transpose(direct);
            sink.put_block(place, direct);
        }
    }

    /// Without averaging, the gradients of `a` and `b` take the place of the moments of `g`.
    #[inline(always)]
    fn read_gradients(&self, place: &Place, gradients: &mut [Block<V>], factor: &mut Block<V>) {
        self.pass.by_columns(Factor::InverseAdjoint, place, factor);
        for (plane, block) in self.job.grads.iter().zip(gradients) {
            plane.read(place, true, block);
            transpose(block);
            multiply(block, factor);
        }
    }

    /// Stores or sums `−m D · u ⊙ a`, the gradient of eps. `total` is the windows' weight, if they have any.
    #[inline(always)]
    fn gradient_of_eps(
        &mut self,
        place: &Place,
        total: Option<&Block<V>>,
        ua: &mut [Block<V>],
        factor: &mut Block<V>,
    ) {
        self.pass.by_columns(if total.is_some() { Factor::Adjoint } else { Factor::Mass }, place, factor);
        if let Some(total) = total {
            multiply(factor, total);
        }
        let (rows, columns) =
            (clip(place.rows, V::N, &self.tile[1]), clip(place.columns, LINE, &self.tile[2]));
        for (j, block) in ua.iter_mut().enumerate() {
            for k in 0..LINE {
                block[k] = V::zeroed().minus(block[k], factor[k]);
            }
            if let Some(sink) = self.job.to_eps.get(j) {
                transpose(block);
                sink.put_block(place, block);
            } else if self.tile[0].contains(&(place.time as usize)) {
                let mut sum = V::zeroed();
                for k in columns.clone() {
                    sum = sum + block[k];
                }
                for row in rows.clone() {
                    self.to_eps[j] += sum.lanes()[row].to_f64();
                }
            }
        }
    }
}

/// Fits every channel in every window of a block.
#[inline(always)]
fn fit_each<V: Lanes, T: Number, const G: usize>(
    parts: Parts,
    features: usize,
    sums: &Sums<V, G>,
    mut to: Results<V>,
    mut room: &mut [T],
) {
    let (Sums { windows, moments, gradients, .. }, room) = (sums, &mut room);
    let (mut fit, mut shared) =
        (Fit::<T, G>::new(features, room), GuideGradient::<T, G>::new(features, room));
    let (mut a, mut u) = (Vector::<T, G>::new(features, room), Vector::<T, G>::new(features, room));
    for k in 0..entries::<V, T>() {
        windows.factor(&mut fit, k);
        shared.clear();
        let (w, mut cb, mut direct): (T, _, _) = (at(windows.w, k), T::zeroed(), T::zeroed());
        for channel in 0..parts.channels {
            let ((ig, g), (to_u, to_c)) = (
                of_channel(gradients, channel, features),
                of_channel_mut(to.coefficients.uc, channel, features),
            );
            let mut c = fit.solve(|j| at(&ig[j], k), at(g, k), &mut u);
            if parts.weighted && parts.averaged {
                c = c * w;
                for j in 0..features {
                    u[j] = u[j] * w;
                }
            }
            put(to_c, k, c);
            for j in 0..features {
                put(&mut to_u[j], k, u[j]);
            }
            if !parts.inputs {
                continue;
            }
            let (ip, p) = moments.of_input(channel);
            let b = fit.solve(|j| at(&ip[j], k), at(p, k), &mut a);
            shared.add((&a, b), (&u, c));
            if parts.slopes {
                let to_a = &mut to.coefficients.a[channel * features..][..features];
                for j in 0..features {
                    put(&mut to_a[j], k, if parts.weighted { a[j] * w } else { a[j] });
                }
            }
            if parts.weights {
                (cb, direct) = (cb.plus(c, b), direct.plus(b, at(g, k)));
                for j in 0..features {
                    direct = direct.plus(a[j], at(&ig[j], k));
                }
            }
        }
        to.put_shared(parts, features, &shared, k);
        if parts.weights {
            let mut e = cb;
            for j in 0..features {
                e = e.plus(shared.ua(j), windows.eps(j, k));
            }
            put(&mut to.coefficients.e[0], k, e);
            put(to.direct, k, if parts.averaged { direct - at(&sums.gq[0], k) } else { T::zeroed() });
        }
    }
}

impl<V: Lanes> Results<'_, V> {
    /// Stores entry `k` of what has been summed over the channels.
    #[inline(always)]
    fn put_shared<T: Number, const G: usize>(
        &mut self,
        parts: Parts,
        features: usize,
        shared: &GuideGradient<T, G>,
        k: usize,
    ) {
        if parts.products {
            for j in 0..features {
                put(&mut self.coefficients.d[j], k, shared.d[j]);
            }
            shared.each_t(|index, value| put(&mut self.coefficients.t[index], k, value));
        }
        if parts.eps {
            for j in 0..features {
                put(&mut self.ua[j], k, shared.ua(j));
            }
        }
    }
}
