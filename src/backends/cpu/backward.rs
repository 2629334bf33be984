//! The backward pass as a program, for `G` guide features and any number of input channels.
//! docs/derivation.md has the formulas and the names.
//!
//! After the operands' terms come those of the gradient. The middles are `u`, `c` and
//! perhaps `w·a` for each channel, then perhaps `d`, `T` and `e`, each summed over the channels.

use super::descent::{Both, Descent};
use super::fit::{Observed, affine, multiply, read};
use super::grid::{Factor, Place, Tile};
use super::lanes::{Block, LINE, Lanes, Number, PAIRS, Real, Two, pairs, pairs_mut, turn};
use super::planes::{Plane, clip};
use super::sample::Wide;
use super::sink::Sink;
use super::stream::{Held, Layout, Pass, Program};
use super::terms::{MOST_FEATURES, guide_terms, symmetric};
use crate::backends::primitives::Product;

/// The blocks for a gradient's rows, for their scale, and for their sum of products with the results.
const GRADIENT_ROOM: usize = 6;

/// Some channels of one sample.
#[derive(Clone)]
pub struct Job<'a> {
    /// The inputs are left out if only their own gradient is needed.
    pub observed: Observed<'a>,
    pub channels: usize,
    pub product: Product,
    /// The gradient of each channel's `q`, or of its `a` and `b`.
    pub grads: Vec<Plane<'a>>,
    /// What those are gradients of, if the weights' gradient needs them.
    pub results: Vec<Plane<'a>>,
    /// One over each window's mean weight.
    pub inverse: Option<Plane<'a>>,
    pub to_guide: Vec<Sink<'a>>,
    pub to_inputs: Vec<Sink<'a>>,
    /// Whether eps needs a gradient. Without maps for it, it is summed over the tile.
    pub eps_needed: bool,
    pub to_eps: Vec<Sink<'a>>,
    pub to_weights: Option<Sink<'a>>,
}

/// What a job needs computed.
#[derive(Clone, Copy, PartialEq)]
struct Parts {
    channels: usize,
    /// No weights, and no map of eps.
    plain: bool,
    weighted: bool,
    averaged: bool,
    inputs: bool,
    slopes: bool,
    products: bool,
    eps: bool,
    weights: bool,
}

impl Parts {
    /// Those of a filter's two gradients, which are worth code of their own.
    const USUAL: Self = Self {
        channels: 1,
        plain: true,
        weighted: false,
        averaged: true,
        inputs: true,
        slopes: true,
        products: true,
        eps: false,
        weights: false,
    };

    /// The middles of each channel, and those that the channels share, for `side` features.
    #[inline(always)]
    fn middles(self, side: usize) -> [usize; 2] {
        let shared = if self.products { guide_terms(side) } else { 0 };
        [side + 1 + if self.slopes { side } else { 0 }, shared + usize::from(self.weights)]
    }
}

impl Job<'_> {
    fn filtered(&self) -> bool {
        self.product == Product::Filtered
    }

    fn averaged(&self) -> bool {
        self.product.stages() == 2
    }

    fn parts(&self) -> Parts {
        Parts {
            channels: self.channels,
            plain: self.observed.is_plain(),
            weighted: self.observed.weights.is_some(),
            averaged: self.averaged(),
            inputs: !self.observed.inputs.is_empty(),
            slopes: self.filtered() && !self.to_guide.is_empty(),
            products: !self.to_guide.is_empty() || self.to_weights.is_some(),
            eps: self.eps_needed,
            weights: self.to_weights.is_some(),
        }
    }

    pub fn layout(&self) -> Layout {
        let side = self.observed.guide.len();
        let of_gradients = if self.averaged() { self.channels * (side + 1) } else { 0 };
        let [own, shared] = self.parts().middles(side);
        let unaveraged = if self.averaged() { 0 } else { self.grads.len() };
        Layout {
            room: self.observed.room() + GRADIENT_ROOM,
            terms: self.observed.terms() + of_gradients + usize::from(!self.results.is_empty()),
            middles: self.channels * own + shared,
            spare: self.observed.prepared() + 2 * side + 6 + unaveraged,
        }
    }
}

pub struct Backward<'a, V: Lanes, const G: usize> {
    pass: &'a Pass<V>,
    tile: &'a Tile,
    job: &'a Job<'a>,
    screened: bool,
    double: bool,
    parts: Parts,
    /// [`Parts::USUAL`]
    usual: bool,
    scale: Held<V>,
    adjoint: Held<V>,
    /// Where a block enters, leaves, and is finished.
    inverse_masses: [Held<V>; 3],
    /// The gradient of each feature's eps, over the tile.
    pub to_eps: [f64; MOST_FEATURES],
}

impl<'a, V: Lanes, const G: usize> Backward<'a, V, G> {
    pub fn new(pass: &'a Pass<V>, tile: &'a Tile, job: &'a Job<'a>, screened: bool) -> Self {
        Self {
            pass,
            tile,
            job,
            screened,
            double: job.observed.is_double() || job.grads.iter().any(Plane::is_double),
            parts: job.parts(),
            usual: job.parts() == Parts::USUAL,
            scale: Held::new(Factor::Scale),
            adjoint: Held::new(Factor::Adjoint),
            inverse_masses: [Factor::InverseMass; 3].map(Held::new),
            to_eps: [0.0; MOST_FEATURES],
        }
    }

    #[inline(always)]
    fn descend_as<T: Wide>(&mut self, places: Both<&Place>, room: &mut [Block<V>], mut descent: Descent<V>) {
        let (job, pass) = (self.job, self.pass);
        let ([g, q, new, old, new_dot, old_dot], room) =
            room.split_first_chunk_mut::<GRADIENT_ROOM>().expect("the layout has room");
        let guide = job.observed.descend::<V, T, G>(self.screened, places, room, &mut descent);
        if !job.averaged() {
            return;
        }
        let [entering, leaving, _] = &mut self.inverse_masses;
        let scales = [
            gradient_scale(job, places[0], true, entering.upright(pass, places[0]), new),
            gradient_scale(job, places[1], false, leaving.upright(pass, places[1]), old),
        ];
        for plane in &job.grads {
            let rows =
                &[plane.rows::<V, T>(false, places[0], true, g), plane.rows(false, places[1], false, q)];
            if job.filtered() {
                descent.signal(&guide, rows, Some(scales));
            } else {
                descent.signal(&[], rows, Some(scales));
            }
        }
        if job.results.is_empty() {
            return;
        }
        for (side, dot) in [&mut *new_dot, &mut *old_dot].into_iter().enumerate() {
            dot.fill(V::zeroed());
            for (grad, result) in job.grads.iter().zip(&job.results) {
                grad.read(places[side], false, g);
                read(result, true, places[side], side == 0, q);
                for k in 0..LINE {
                    dot[k] = dot[k].plus(g[k] * scales[side][k], q[k]);
                }
            }
        }
        descent.blocks([new_dot, old_dot]);
    }

    /// Stores or sums the turned `slopes` of each feature, which are `u ⊙ a`, as the gradient of eps.
    #[inline(always)]
    fn gradient_of_eps(
        &mut self,
        place: &Place,
        total: Option<&Block<V>>,
        slopes: &mut [Block<V>],
        factor: &mut Block<V>,
    ) {
        self.pass.turned(if total.is_some() { Factor::Adjoint } else { Factor::Mass }, place, factor);
        if let Some(total) = total {
            multiply(factor, total);
        }
        let (rows, columns) =
            (clip(place.rows, V::N, &self.tile[1]), clip(place.columns, LINE, &self.tile[2]));
        for j in 0..G {
            let block = &mut slopes[j];
            for k in 0..LINE {
                block[k] = V::zeroed().minus(block[k], factor[k]);
            }
            if let Some(sink) = self.job.to_eps.get(j) {
                turn(block);
                sink.put(
                    place,
                    self.tile,
                    #[inline(always)]
                    |k| block[k],
                );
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

    #[inline(always)]
    fn solve(&mut self, parts: Parts, place: &Place, sums: &mut [Block<V>], work: &mut [Block<V>]) {
        let (job @ Job { observed, .. }, channels) = (self.job, parts.channels);
        let ([each, shared], weighted) = (parts.middles(G), parts.weighted);
        let (middles, spare) = work.split_at_mut(channels * each + shared);
        let (room, spare) = spare.split_at_mut(observed.prepared());
        let ([factor, own], spare) = spare.split_first_chunk_mut().expect("the layout has room");
        let (slopes, unaveraged) = spare.split_at_mut(G);
        let prepared =
            observed.prepare::<V, G>(parts.plain, place, self.scale.turned(self.pass, place), sums, room);
        let total = Observed::first_term::<G>(if parts.inputs { channels } else { 0 });

        // Without averaging, the gradients of `a` and `b` take the place of the gradient's moments.
        let moments = if parts.averaged {
            pairs(&sums[total + usize::from(weighted)..])
        } else {
            self.pass.turned(Factor::InverseAdjoint, place, factor);
            for (plane, block) in job.grads.iter().zip(unaveraged.iter_mut()) {
                plane.read(place, true, block);
                turn(block);
                multiply(block, factor);
            }
            pairs(unaveraged)
        };
        let (of_channels, of_all) = pairs_mut(middles).split_at_mut(channels * each);
        let (times_w, has_slopes, has_products) = (weighted && parts.averaged, parts.slopes, parts.products);
        let (zero, window_sums) = (Two::<V>::constant(0.0), pairs(sums));
        for k in 0..PAIRS {
            let fit = prepared.fit(window_sums, k);
            let (mut d, mut t, mut e, mut direct) = ([zero; G], [[zero; G]; G], zero, zero);
            for channel in 0..channels {
                let (moments, middles) =
                    (&moments[channel * (G + 1)..][..G + 1], &mut of_channels[channel * each..]);
                let (mut u, mut c) = fit.solve_at(moments, k);
                if times_w {
                    c = c * prepared.weights[k];
                    for j in 0..G {
                        u[j] = u[j] * prepared.weights[k];
                    }
                }
                middles[G][k] = c;
                for j in 0..G {
                    middles[j][k] = u[j];
                }
                if !parts.inputs {
                    continue;
                }
                let (a, b) = fit.solve_at(&window_sums[Observed::first_term::<G>(channel)..], k);
                for i in 0..G {
                    d[i] = d[i].plus(a[i], c).plus(u[i], b);
                    // The diagonal is doubled at the end.
                    t[i][i] = t[i][i].plus(u[i], a[i]);
                    for j in 0..G {
                        if j < i {
                            t[i][j] = t[i][j].plus(u[i], a[j]).plus(a[i], u[j]);
                        }
                    }
                }
                if has_slopes {
                    for j in 0..G {
                        middles[G + 1 + j][k] = if weighted { a[j] * prepared.weights[k] } else { a[j] };
                    }
                }
                if parts.weights {
                    (e, direct) = (e.plus(c, b), direct.plus(b, moments[G][k]));
                    for j in 0..G {
                        direct = direct.plus(a[j], moments[j][k]);
                    }
                }
            }
            if has_products {
                let of_all = &mut of_all[..guide_terms(G)];
                for i in 0..G {
                    of_all[i][k] = d[i];
                    for j in 0..G {
                        if j <= i {
                            of_all[G + symmetric(i, j)][k] = if j == i { t[i][i] + t[i][i] } else { t[i][j] };
                        }
                    }
                }
            }
            if parts.eps {
                for j in 0..G {
                    pairs_mut(slopes)[j][k] = t[j][j];
                }
            }
            if parts.weights {
                for j in 0..G {
                    e = e.plus(t[j][j], prepared.eps(j, k));
                }
                of_all[guide_terms(G)][k] = e;
                let direct = if parts.averaged { direct - moments[channels * (G + 1)][k] } else { zero };
                (own[2 * k], own[2 * k + 1]) = (direct.0, direct.1);
            }
        }

        if parts.eps {
            self.gradient_of_eps(place, weighted.then(|| &sums[total]), slopes, factor);
        }
        // A pixel's middle always comes before its finish, which adds the rest.
        if let Some(sink) = job.to_weights.filter(|_| parts.weights) {
            self.pass.turned(Factor::Adjoint, place, factor);
            multiply(own, factor);
            turn(own);
            sink.put(
                place,
                self.tile,
                #[inline(always)]
                |k| own[k],
            );
        }
    }

    #[inline(always)]
    fn combine(&mut self, parts: Parts, place: &Place, sums: &mut [Block<V>], work: &mut [Block<V>]) {
        let (job @ Job { observed, .. }, tile, channels) = (self.job, self.tile, parts.channels);
        let [each, _] = parts.middles(G);
        let ([weighted, g_scale, p, g, to_weights], rest) =
            work.split_first_chunk_mut().expect("the layout has room");
        let (guide, to_guide) = rest[..2 * G].split_at_mut(G);
        let (of_channels, of_all) = sums.split_at(channels * each);

        let factor = self.adjoint.upright(self.pass, place);
        let weighted = match observed.weights.as_ref().filter(|_| parts.weighted) {
            Some((weights, _)) => {
                weights.read(place, false, weighted);
                multiply(weighted, factor);
                weighted
            }
            None => factor,
        };
        for j in 0..G {
            read(&observed.guide[j], self.screened, place, false, &mut guide[j]);
        }
        if parts.slopes {
            let scale =
                gradient_scale(job, place, false, self.inverse_masses[2].upright(self.pass, place), g);
            for k in 0..LINE {
                g_scale[k] = scale[k] * factor[k];
            }
        }
        if parts.products {
            let (d, t) = of_all[..guide_terms(G)].split_at(G);
            for k in 0..LINE {
                let mut quadratic = V::zeroed();
                for i in 0..G {
                    let mut linear = d[i][k];
                    for j in 0..G {
                        linear = linear.plus(t[symmetric(i, j)][k], guide[j][k]);
                    }
                    to_guide[i][k] = V::zeroed().minus(linear, weighted[k]);
                    quadratic = quadratic.plus(linear + d[i][k], guide[i][k]);
                }
                if parts.weights {
                    to_weights[k] =
                        (V::zeroed() - of_all[guide_terms(G)][k]).minus(quadratic, V::constant(0.5));
                }
            }
        }

        for channel in 0..channels {
            let sums = &of_channels[channel * each..][..each];
            let fitted = &sums[..G + 1];
            if parts.products {
                read(&observed.inputs[channel], self.screened, place, false, p);
                for k in 0..LINE {
                    let share = p[k] * weighted[k];
                    for j in 0..G {
                        to_guide[j][k] = to_guide[j][k].plus(fitted[j][k], share);
                    }
                    if parts.weights {
                        to_weights[k] = to_weights[k].plus(affine::<V, G>(fitted, guide, k), p[k]);
                    }
                }
            }
            if parts.slopes {
                let slopes = &sums[G + 1..][..G];
                job.grads[channel].read(place, false, g);
                for k in 0..LINE {
                    let share = g[k] * g_scale[k];
                    for j in 0..G {
                        to_guide[j][k] = to_guide[j][k].plus(slopes[j][k], share);
                    }
                }
            }
            if let Some(sink) = job.to_inputs.get(channel) {
                sink.put(
                    place,
                    tile,
                    #[inline(always)]
                    |k| affine::<V, G>(fitted, guide, k) * weighted[k],
                );
            }
        }
        for (sink, block) in job.to_guide.iter().zip(&*to_guide) {
            sink.put(
                place,
                tile,
                #[inline(always)]
                |k| block[k],
            );
        }
        if let Some(sink) = job.to_weights.filter(|_| parts.weights) {
            multiply(to_weights, factor);
            sink.adding().put(
                place,
                tile,
                #[inline(always)]
                |k| to_weights[k],
            );
        }
    }
}

impl<V: Lanes, const G: usize> Program<V> for Backward<'_, V, G> {
    #[inline(always)]
    fn descend(&mut self, places: Both<&Place>, room: &mut [Block<V>], descent: Descent<V>) {
        if !V::SINGLE && self.double {
            V::enter(
                #[inline(always)]
                || self.descend_as::<f64>(places, room, descent),
            )
        } else {
            self.descend_as::<f32>(places, room, descent)
        }
    }

    #[inline(always)]
    fn middle(&mut self, place: &Place, sums: &mut [Block<V>], work: &mut [Block<V>]) {
        if self.usual {
            self.solve(Parts::USUAL, place, sums, work)
        } else {
            V::enter(
                #[inline(always)]
                || self.solve(self.parts, place, sums, work),
            )
        }
    }

    #[inline(always)]
    fn finish(&mut self, place: &Place, sums: &mut [Block<V>], work: &mut [Block<V>]) {
        if self.usual {
            self.combine(Parts::USUAL, place, sums, work)
        } else {
            V::enter(
                #[inline(always)]
                || self.combine(self.parts, place, sums, work),
            )
        }
    }
}

/// What the incoming gradient is multiplied by, upright: one over the mass, and over the mean weight.
#[inline(always)]
fn gradient_scale<'b, V: Lanes>(
    job: &Job,
    place: &Place,
    ahead: bool,
    inverse_mass: &'b Block<V>,
    room: &'b mut Block<V>,
) -> &'b Block<V> {
    let Some(inverse) = &job.inverse else { return inverse_mass };
    inverse.read(place, ahead, room);
    multiply(room, inverse_mass);
    room
}
