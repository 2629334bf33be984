//! Looks at the pixels that enter a tile's running sums, and tells whether they are still [`Tame`].

use super::grid::{Axis, Place};
use super::lanes::{Block, LINE, Lanes, enter};
use super::observed::{Observed, Regulariser, read};
use super::sample::Sample;
use crate::Tame;

/// The extremes of a tile so far.
pub struct Extremes {
    tame: Tame,
    area: f64,
    guide: f64,
    eps: f64,
    input: f64,
    /// The least that the largest input of some rows has been, besides 0.
    level: f64,
    /// The smallest weight besides 0, and the largest.
    weights: [f64; 2],
}

impl Extremes {
    pub fn new<V: Lanes>(axes: [Axis; 3], eps: &Regulariser) -> Self {
        let eps = match eps {
            Regulariser::Values(values) => values.iter().copied().fold(f64::INFINITY, f64::min),
            Regulariser::Maps(_) => f64::INFINITY,
        };
        let area = axes.iter().map(|axis| axis.side() as f64).product();
        let (level, weights) = (f64::INFINITY, [f64::INFINITY, 0.0]);
        Self { tame: Tame::of(V::SINGLE), area, guide: 0.0, eps, input: 0.0, level, weights }
    }

    /// Takes the largest magnitudes of the guide and of the inputs in some rows, and returns whether all is still tame.
    pub fn admit(&mut self, guide: f64, input: f64) -> bool {
        (self.guide, self.input) = (self.guide.max(guide), self.input.max(input));
        if input > 0.0 {
            self.level = self.level.min(input);
        }
        // A window with one light pixel divides the rounding of a full and heavy one by that pixel's weight.
        let [lightest, heaviest] = self.weights;
        let leverage = if heaviest > 0.0 { self.area * heaviest / lightest } else { 1.0 };
        (guide + input).is_finite()
            && self.guide * self.guide * leverage <= self.tame.square(self.eps, self.area)
            && self.input <= self.tame.magnitude(self.level)
    }
}

/// Gathers [`Extremes`] block by block.
pub struct Survey<'a, V> {
    observed: &'a Observed<'a>,
    /// Whether the guide's and the inputs' pixels that are not finite count as 0.
    screened: bool,
    extremes: Extremes,
    /// The magnitudes in this band of the guide, the inputs, the weights and the maps of eps.
    bands: [Magnitudes<V>; 4],
}

#[derive(Clone, Copy)]
struct Magnitudes<V> {
    /// Besides 0.
    least: V,
    largest: V,
    /// 0, or NaN after a pixel that is not finite.
    probe: V,
}

impl<V: Lanes> Magnitudes<V> {
    #[inline(always)]
    fn new() -> Self {
        Self { least: V::constant(f64::INFINITY), largest: V::zeroed(), probe: V::zeroed() }
    }

    /// Only values that are never negative have a `LEAST`.
    #[inline(always)]
    fn take<const LEAST: bool>(&mut self, block: &Block<V>) {
        let (zero, infinity) = (V::zeroed(), V::constant(f64::INFINITY));
        let (mut lowest, mut highest, mut probe) = (zero, zero, zero);
        for k in 0..LINE {
            (lowest, highest) = (lowest.min(block[k]), highest.max(block[k]));
            probe = probe.plus(block[k], zero);
            if LEAST {
                let is_zero = infinity.if_above(V::constant(f32::MIN_POSITIVE.into()), block[k]);
                self.least = self.least.min(block[k] + is_zero);
            }
        }
        (self.largest, self.probe) = (self.largest.max(highest).max(zero - lowest), self.probe + probe);
    }

    /// The least and the largest. The second is NaN if a pixel was not finite.
    #[inline(always)]
    fn range(self) -> [f64; 2] {
        let least = self.least.lanes().iter().fold(f64::INFINITY, |least, lane| least.min(lane.to_f64()));
        let largest = self.largest.lanes().iter().fold(0f64, |most, lane| most.max(lane.to_f64()));
        [least, if self.probe.all_finite() { largest } else { f64::NAN }]
    }
}

impl<'a, V: Lanes> Survey<'a, V> {
    pub fn new(axes: [Axis; 3], observed: &'a Observed<'a>, screened: bool) -> Self {
        let bands = enter!(V, || [Magnitudes::new(); 4]);
        Self { observed, screened, extremes: Extremes::new::<V>(axes, &observed.eps), bands }
    }

    /// Takes the block at `place`. It is read into `room`.
    #[inline(always)]
    pub fn take(&mut self, place: &Place, room: &mut Block<V>) {
        let &mut Self {
            observed,
            screened,
            bands: [ref mut guide, ref mut input, ref mut weights, ref mut eps],
            ..
        } = self;
        enter!(V, move || {
            for (planes, band) in [(&observed.guide, guide), (&observed.inputs, input)] {
                for plane in planes {
                    read(plane, screened, place, true, room);
                    band.take::<false>(room);
                }
            }
            let of_weights = observed.weights.as_ref().map(|(plane, _)| std::slice::from_ref(plane));
            for (planes, band) in [(of_weights.unwrap_or_default(), weights), (observed.eps.maps(), eps)] {
                for plane in planes {
                    plane.read(place, true, room);
                    band.take::<true>(room);
                }
            }
        })
    }

    /// Ends a band, and returns whether all is still tame.
    #[inline(always)]
    pub fn admits_band(&mut self) -> bool {
        let [guide, input, weights, eps] = std::mem::replace(&mut self.bands, [Magnitudes::new(); 4]);
        let ([lightest, heaviest], extremes) = (weights.range(), &mut self.extremes);
        extremes.weights = [extremes.weights[0].min(lightest), extremes.weights[1].max(heaviest)];
        extremes.eps = extremes.eps.min(eps.range()[0]);
        extremes.admit(guide.range()[1], input.range()[1])
    }
}
