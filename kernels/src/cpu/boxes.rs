//! The box filter as a program.

use super::columns::{Both, ColumnSums};
use super::grid::{Factor, Place};
use super::lanes::{Block, LINE, Lanes};
use super::observed::{both, multiply};
use super::pass::Pass;
use super::planes::Plane;
use super::sink::Sink;
use super::stream::{Layout, Program};

pub struct BoxFilter<'a, V: Lanes> {
    pub pass: &'a Pass<V>,
    pub input: Plane<'a>,
    pub output: Sink<'a>,
    pub adjoint: bool,
    /// If given, the output is one over the mean, or zero where that is not above this.
    pub floor: Option<f64>,
}

pub fn layout() -> Layout {
    Layout { room: 4, moments: 1, coefficients: 1, spare: 0 }
}

impl<V: Lanes> Program<V> for BoxFilter<'_, V> {
    #[inline(always)]
    fn sum_columns(&mut self, places: Both<&Place>, room: &mut [Block<V>], mut column_sums: ColumnSums<V>) {
        let ([new, old], room) = room.split_first_chunk_mut().expect("the layout has room");
        if self.adjoint {
            self.pass.by_rows(Factor::InverseMass, places[0], new);
            self.pass.by_rows(Factor::InverseMass, places[1], old);
        }
        let factor = self.adjoint.then_some([&*new, &*old]);
        if !V::SINGLE && self.input.is_double() {
            column_sums.signal::<f64, 0>(&[], &both(&self.input, false, places, room), factor);
        } else {
            column_sums.signal::<f32, 0>(&[], &both(&self.input, false, places, room), factor);
        }
    }

    #[inline(always)]
    fn fit(&mut self, place: &Place, sums: &mut [Block<V>], work: &mut [Block<V>]) {
        let means = &mut work[0];
        self.pass.by_columns(if self.adjoint { Factor::Adjoint } else { Factor::Scale }, place, means);
        multiply(means, &sums[0]);
        if let Some(floor) = self.floor {
            for k in 0..LINE {
                means[k] = means[k].recip().if_above(means[k], V::constant(floor));
            }
        }
    }

    #[inline(always)]
    fn apply(&mut self, place: &Place, means: &mut [Block<V>], _: &mut [Block<V>]) {
        self.output.put_block(place, &means[0])
    }
}
