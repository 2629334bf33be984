//! The parameters, and the network that makes a pixel of the guide from its colours.

use super::vectors::{by_lane, dot, plain};
use crate::EnlargeTask;
use crate::cpu::lanes::{Lanes, Number, Real, Two};

pub const FEATURES: usize = 4;
const UNITS: usize = 16;

/// [`EnlargeTask::PARAMETERS`], or their gradients. The manual says what each of the fixed ones does.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Parameters<T> {
    to_units: [[T; 3]; UNITS],
    unit_biases: [T; UNITS],
    to_features: [[T; UNITS]; FEATURES],
    feature_biases: [T; FEATURES],
    pub log_eps: [T; FEATURES],
    pub gain: T,
    pub smoothing: T,
    pub fence: T,
    pub deviations: T,
    contrast: T,
    soft_limit: T,
    pub guide_eps: T,
    pub masked: T,
    pub gate: T,
    pub flat: T,
    pub own_weight: T,
}
plain!(Parameters);

/// The features of a pixel before the guide filters itself, and the sum of their squares.
pub type Raw<V> = [V; FEATURES + 1];

#[inline(always)]
fn both<V: Lanes>(value: V::Real) -> Two<V> {
    Two(V::splat(value), V::splat(value))
}

impl<R: Real> Parameters<R> {
    /// Each feature's eps, and whether it follows its parameter.
    pub fn eps(&self) -> [(f64, bool); FEATURES] {
        let [least, most] = EnlargeTask::LOG_EPS;
        self.log_eps.map(R::to_f64).map(|log| (log.clamp(least, most).exp(), (least..=most).contains(&log)))
    }

    #[inline(always)]
    fn unit<V: Lanes<Real = R>>(&self, unit: usize, colours: &[Two<V>; 3]) -> Two<V> {
        let mut sum = both(self.unit_biases[unit]);
        for colour in 0..3 {
            sum = sum.plus(both(self.to_units[unit][colour]), colours[colour]);
        }
        both(R::of(0.0)).max(sum)
    }

    /// The guide at two vectors of standardised `colours`, and what has scaled it to limit its length.
    #[inline(always)]
    pub fn features<V: Lanes<Real = R>>(&self, colours: &[Two<V>; 3]) -> (Raw<Two<V>>, Two<V>) {
        let mut sums = [both(R::of(0.0)); FEATURES + 1];
        for j in 0..FEATURES {
            sums[j] = both(self.feature_biases[j]);
            if j < 3 {
                sums[j] = sums[j].plus(both(self.contrast), colours[j]);
            }
        }
        for unit in 0..UNITS {
            let value = self.unit(unit, colours);
            for j in 0..FEATURES {
                sums[j] = sums[j].plus(both(self.to_features[j][unit]), value);
            }
        }
        for j in 0..FEATURES {
            sums[FEATURES] = sums[FEATURES].plus(sums[j], sums[j]);
        }
        let Two(first, second) = sums[FEATURES] + both(self.soft_limit);
        let scale = Two(root(first), root(second)).recip();
        for sum in &mut sums {
            *sum = *sum * scale;
        }
        sums[FEATURES] = sums[FEATURES] * scale;
        (sums, scale)
    }

    /// The adjoint of that. It adds to `to`, and returns the gradient of the colours.
    #[inline(always)]
    pub fn adjoint<V: Lanes<Real = R>>(
        &self,
        colours: &[Two<V>; 3],
        mut grads: [Two<V>; FEATURES],
        to: &mut Parameters<V>,
    ) -> [Two<V>; 3] {
        let ((features, scale), zero) = (self.features(colours), both::<V>(R::of(0.0)));
        let (along, mut to_colours) = (dot(&features, &grads), [zero; 3]);
        for j in 0..FEATURES {
            grads[j] = grads[j].minus(along, features[j]) * scale;
            to.feature_biases[j] = to.feature_biases[j] + grads[j].0 + grads[j].1;
        }
        for colour in 0..3 {
            to_colours[colour] = grads[colour] * both(self.contrast);
        }
        for unit in 0..UNITS {
            let (value, mut grad) = (self.unit(unit, colours), zero);
            for j in 0..FEATURES {
                add_product(&mut to.to_features[j][unit], grads[j], value);
                grad = grad.plus(grads[j], both(self.to_features[j][unit]));
            }
            let grad = grad.if_above(value, zero);
            to.unit_biases[unit] = to.unit_biases[unit] + grad.0 + grad.1;
            for colour in 0..3 {
                add_product(&mut to.to_units[unit][colour], grad, colours[colour]);
                to_colours[colour] = to_colours[colour].plus(grad, both(self.to_units[unit][colour]));
            }
        }
        to_colours
    }
}

#[inline(always)]
fn root<V: Lanes>(square: V) -> V {
    by_lane(
        #[inline(always)]
        |lane| square.lanes()[lane].sqrt(),
    )
}

#[inline(always)]
fn add_product<V: Lanes>(sum: &mut V, a: Two<V>, b: Two<V>) {
    *sum = sum.plus(a.0, b.0).plus(a.1, b.1);
}
