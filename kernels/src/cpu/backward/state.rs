//! What the stages of the backward pass share.

use super::job::{BackwardJob, Parts};
use crate::cpu::grid::{Factor, Place, Tile};
use crate::cpu::lanes::{Block, Lanes};
use crate::cpu::observed::multiply;
use crate::cpu::pass::{Held, Pass};
use crate::cpu::planes::Plane;

pub struct Backward<'a, V: Lanes, const G: usize> {
    pub(super) pass: &'a Pass<V>,
    pub(super) tile: &'a Tile,
    pub(super) job: &'a BackwardJob<'a>,
    pub(super) screened: bool,
    pub(super) double: bool,
    pub(super) parts: Parts,
    /// [`Parts::USUAL`]
    pub(super) usual: bool,
    pub(super) scale: Held<V>,
    pub(super) adjoint: Held<V>,
    /// Where a block enters, leaves, and is output.
    pub(super) inverse_masses: [Held<V>; 3],
    /// The gradient of each feature's eps, over the tile.
    pub to_eps: Vec<f64>,
}

impl<'a, V: Lanes, const G: usize> Backward<'a, V, G> {
    pub fn new(pass: &'a Pass<V>, tile: &'a Tile, job: &'a BackwardJob<'a>, screened: bool) -> Self {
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
            to_eps: vec![0.0; job.observed.guide.len()],
        }
    }
}

/// What the incoming gradient is multiplied by, by rows: one over the mass, and over the mean weight.
#[inline(always)]
pub fn gradient_scale<'b, V: Lanes>(
    job: &BackwardJob,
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
