//! The stages of the backward pass, and the first of them: the moments of the gradient.

use super::job::{GRADIENT_ROOM, Parts};
use super::state::{Backward, gradient_scale};
use crate::cpu::columns::{Both, ColumnSums};
use crate::cpu::features::ANY;
use crate::cpu::grid::Place;
use crate::cpu::lanes::{Block, Four, LINE, Lanes, Two, enter};
use crate::cpu::observed::read;
use crate::cpu::sample::Wide;
use crate::cpu::stream::Program;

impl<V: Lanes, const G: usize> Program<V> for Backward<'_, V, G> {
    #[inline(always)]
    fn sum_columns(&mut self, places: Both<&Place>, room: &mut [Block<V>], column_sums: ColumnSums<V>) {
        if !V::SINGLE && self.double {
            enter!(V, || self.sum_columns_as::<f64>(places, room, column_sums))
        } else {
            self.sum_columns_as::<f32>(places, room, column_sums)
        }
    }

    #[inline(always)]
    fn fit(&mut self, place: &Place, sums: &mut [Block<V>], work: &mut [Block<V>]) {
        if const { G == ANY } {
            self.solve::<Four<V>>(self.parts, place, sums, work)
        } else if self.usual {
            self.solve::<Two<V>>(Parts::USUAL, place, sums, work)
        } else {
            enter!(V, || self.solve::<Two<V>>(self.parts, place, sums, work))
        }
    }

    #[inline(always)]
    fn apply(&mut self, place: &Place, sums: &mut [Block<V>], work: &mut [Block<V>]) {
        if const { G == ANY } {
            self.combine::<Four<V>>(self.parts, place, sums, work)
        } else if self.usual {
            self.combine::<V>(Parts::USUAL, place, sums, work)
        } else {
            enter!(V, || self.combine::<V>(self.parts, place, sums, work))
        }
    }
}

impl<V: Lanes, const G: usize> Backward<'_, V, G> {
    #[inline(always)]
    fn sum_columns_as<T: Wide>(
        &mut self,
        places: Both<&Place>,
        room: &mut [Block<V>],
        mut column_sums: ColumnSums<V>,
    ) {
        let (job, pass) = (self.job, self.pass);
        let ([g, q, new, old, new_dot, old_dot], room) =
            room.split_first_chunk_mut::<GRADIENT_ROOM>().expect("the layout has room");
        let guide = job.observed.sum_columns::<V, T, G>(self.screened, places, room, &mut column_sums);
        if !job.averaged() {
            return;
        }
        let [entering, leaving, _] = &mut self.inverse_masses;
        let scales = [
            gradient_scale(job, places[0], true, entering.by_rows(pass, places[0]), new),
            gradient_scale(job, places[1], false, leaving.by_rows(pass, places[1]), old),
        ];
        for plane in &job.grads {
            let rows =
                &[plane.rows::<V, T>(false, places[0], true, g), plane.rows(false, places[1], false, q)];
            if job.filtered() {
                guide.sum_with(rows, Some(scales), &mut column_sums);
            } else {
                column_sums.signal(&[], rows, Some(scales));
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
        column_sums.blocks([new_dot, old_dot]);
    }
}
