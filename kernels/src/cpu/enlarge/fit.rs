//! The fit in one window of 3×3 cells, and its adjoint. docs/derivation.md in `tch-guided-filter` derives that.

use super::network::{FEATURES, Parameters};
use super::rows::Laning;
use super::vectors::{dot, plain};
use crate::EnlargeTask;
use crate::cpu::lanes::Lanes;
use bytemuck::Zeroable;

/// A window's cells are numbered row by row.
pub const CELLS: usize = 9;
const CENTRE: usize = 4;
/// Keeps a flat window from being divided by 0.
const TINY: f64 = 1.0 / EnlargeTask::HUGE;

/// A cell's slopes, and then these. A fit has the cell's value in place of the offset.
pub type Line<V> = [V; MAPS];
pub const OFFSET: usize = FEATURES;
pub const LEAST: usize = FEATURES + 1;
pub const LARGEST: usize = FEATURES + 2;
pub const MAPS: usize = FEATURES + 3;

/// All that the fit takes from the guide.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Window<T> {
    /// The guide's mean over each cell, less the mean of those.
    gaps: [[T; FEATURES]; CELLS],
    /// That of the sum of their products, plus eps for each cell.
    inverse: [[T; FEATURES]; FEATURES],
    /// 1 if there are cells on both sides of the centre, along the row and along the column. Otherwise 0.
    is_inside: [T; 2],
    /// The share of the smoothing that applies here, and how it grows with the sum of the squared gaps.
    softness: T,
    growth: T,
    /// The guide's mean over the centre.
    pub low: [T; FEATURES],
}
plain!(Window);

impl<V: Lanes> Window<V> {
    /// `most` is the softness where the guide is far from flat.
    #[inline(always)]
    pub fn new(
        low: [[V; FEATURES]; CELLS],
        is_inside: [V; 2],
        eps: &[V; FEATURES],
        flat: V,
        most: V,
    ) -> Self {
        let (mut gaps, mut matrix, mut contrast) = (low, [[V::zeroed(); FEATURES]; FEATURES], V::zeroed());
        for j in 0..FEATURES {
            let mut sum = V::zeroed();
            for k in 0..CELLS {
                gaps[k][j] = low[k][j] - low[CENTRE][j];
                sum = sum + gaps[k][j];
            }
            for k in 0..CELLS {
                gaps[k][j] = gaps[k][j].minus(sum, V::constant(1.0 / 9.0));
            }
            for i in 0..=j {
                let mut sum = V::zeroed();
                for k in 0..CELLS {
                    sum = sum.plus(gaps[k][i], gaps[k][j]);
                }
                (matrix[i][j], matrix[j][i]) = (sum, sum);
            }
            contrast = contrast + matrix[j][j];
            matrix[j][j] = matrix[j][j].plus(eps[j], V::constant(9.0));
        }
        // Gauss and Jordan's elimination, in place. The matrix is positive definite, so it needs no pivoting.
        for k in 0..FEATURES {
            let pivot = std::mem::replace(&mut matrix[k][k], V::constant(1.0)).recip();
            for j in 0..FEATURES {
                matrix[k][j] = matrix[k][j] * pivot;
            }
            for i in 0..FEATURES {
                if i != k {
                    let factor = std::mem::replace(&mut matrix[i][k], V::zeroed());
                    for j in 0..FEATURES {
                        matrix[i][j] = matrix[i][j].minus(factor, matrix[k][j]);
                    }
                }
            }
        }
        let share = contrast.plus(flat, V::constant(9.0)).recip();
        let softness = most * contrast * share;
        Self {
            gaps,
            inverse: matrix,
            is_inside,
            softness,
            growth: (most - softness) * share,
            low: low[CENTRE],
        }
    }
}

/// The parameters that a fit takes, in every lane.
pub struct Settings<V> {
    gain: V,
    smoothing: V,
    /// Below this a cell is masked.
    floor: V,
    gate: V,
}

impl<V: Lanes> Settings<V> {
    #[inline(always)]
    pub fn new(parameters: &Parameters<V::Real>) -> Self {
        Self {
            gain: V::splat(parameters.gain),
            smoothing: V::splat(parameters.smoothing),
            floor: V::zeroed() - V::splat(parameters.masked),
            gate: V::splat(parameters.gate),
        }
    }
}

/// One channel's fit, with the steps that its adjoint needs.
pub struct Fit<V> {
    cells: [V; CELLS],
    /// 0 where a cell is masked or too large. Such a window counts as flat. Otherwise 1.
    is_on: V,
    range: [V; 2],
    /// Each cell less the centre, and the mean of those.
    steps: [V; CELLS],
    mean: V,
    /// The first differences along the row and the column. Then the second differences, and the mixed one.
    rises: [V; 2],
    bends: [V; 3],
    slopes: [V; FEATURES],
    /// 0 for a plane, and near 1 for an edge. Then one over its denominator.
    gate: V,
    by_gate: V,
    /// The share of the cells' squares that the fit explains, and one over those squares.
    explained: V,
    by_squares: V,
    /// What the fit gives for the centre, less the centre.
    miss: V,
}

impl<V: Lanes> Fit<V> {
    #[inline(always)]
    pub fn new<L: Laning<V>>(cells: [V; CELLS], window: &Window<L::Shared>, settings: &Settings<V>) -> Self {
        let (mut range, tiny) = ([cells[0]; 2], V::constant(TINY));
        for k in 1..CELLS {
            range = [range[0].min(cells[k]), range[1].max(cells[k])];
        }
        let is_on = V::constant(1.0)
            .if_above(range[0], settings.floor)
            .if_above(V::constant(EnlargeTask::LARGE), range[1]);
        let (mut steps, mut squares, mut products) =
            ([V::zeroed(); CELLS], V::zeroed(), [V::zeroed(); FEATURES]);
        for k in 0..CELLS {
            if k != CENTRE {
                steps[k] = (cells[k] - cells[CENTRE]) * is_on;
                squares = squares.plus(steps[k], steps[k]);
                for j in 0..FEATURES {
                    products[j] = products[j].plus(L::spread(&window.gaps[k][j]), steps[k]);
                }
            }
        }
        let (across, down) = (steps[3] + steps[5], steps[1] + steps[7]);
        let (falling, rising) = (steps[0] + steps[8], steps[2] + steps[6]);
        let rises = [steps[5] - steps[3], steps[7] - steps[1]];
        let bends = [
            across * L::spread(&window.is_inside[0]),
            down * L::spread(&window.is_inside[1]),
            falling - rising,
        ];
        let (sum, tilt, bend) =
            ((across + down) + (falling + rising), dot(&rises, &rises), dot(&bends, &bends));
        let mean = sum * V::constant(1.0 / 9.0);
        let squares = squares.minus(sum, mean);
        let (by_gate, by_squares) =
            (bend.plus(settings.gate, tilt).max(tiny).recip(), squares.max(tiny).recip());

        let mut slopes = products;
        for j in 0..FEATURES {
            slopes[j] = dot(&L::spread_all(&window.inverse[j]), &products);
        }
        let (gate, explained) = (bend * by_gate, dot(&slopes, &products) * by_squares);
        let miss = mean + dot(&slopes, &L::spread_all(&window.gaps[CENTRE]));
        Self {
            cells,
            is_on,
            range,
            steps,
            mean,
            rises,
            bends,
            slopes,
            gate,
            by_gate,
            explained,
            by_squares,
            miss,
        }
    }

    /// Noisy cells, which the fit explains little of, are smoothed. Exact ones are left.
    #[inline(always)]
    fn noisiness(&self) -> V {
        V::constant(1.0).minus(self.explained, self.explained)
    }

    #[inline(always)]
    pub fn line<L: Laning<V>>(&self, window: &Window<L::Shared>, settings: &Settings<V>) -> Line<V> {
        let (mut line, centre, gain) = ([V::zeroed(); MAPS], self.cells[CENTRE], settings.gain * self.gate);
        for j in 0..FEATURES {
            line[j] = gain * self.slopes[j];
        }
        let smoothing = settings.smoothing * L::spread(&window.softness) * self.gate * self.noisiness();
        line[OFFSET] = centre.plus(smoothing, self.miss);
        let own = centre.minus(centre, self.is_on);
        (line[LEAST], line[LARGEST]) =
            (own.plus(self.range[0], self.is_on), own.plus(self.range[1], self.is_on));
        line
    }

    /// From the gradients of [`Self::line`] to those of the cells. With `to_guide`, it also adds to those of the
    /// parameters, and gives those of the guide's cell means. In place of each logarithm's gradient it adds that of eps.
    #[inline(always)]
    pub fn adjoint<L: Laning<V>>(
        &self,
        grads: &Line<V>,
        window: &Window<L::Shared>,
        settings: &Settings<V>,
        to_guide: Option<(&mut Parameters<V>, &mut [[V; FEATURES]; CELLS])>,
    ) -> [V; CELLS] {
        let (softness, noisiness, two) = (L::spread(&window.softness), self.noisiness(), V::constant(2.0));
        let (to_smoothed, to_gained) = (grads[OFFSET] * self.miss, dot(grads, &self.slopes));
        let smoothing = settings.smoothing * softness;
        let to_miss = grads[OFFSET] * smoothing * self.gate * noisiness;
        let to_gate = (to_gained * settings.gain).plus(to_smoothed * smoothing, noisiness);
        // Each of these four is the gradient of a sum of squares.
        let from_explained = (to_smoothed * self.by_squares) * (smoothing * self.gate * two * self.explained);
        let to_bend = to_gate.minus(to_gate, self.gate) * self.by_gate;
        let from_tilt = to_gate * self.by_gate * self.gate * settings.gate;
        let to_squares = from_explained * self.explained;

        let (mut to_slopes, mut u, mut to_products) = (self.slopes, self.slopes, self.slopes);
        for j in 0..FEATURES {
            to_slopes[j] =
                (grads[j] * settings.gain * self.gate).plus(to_miss, L::spread(&window.gaps[CENTRE][j]));
        }
        for j in 0..FEATURES {
            u[j] = dot(&L::spread_all(&window.inverse[j]), &to_slopes).minus(from_explained, self.slopes[j]);
            to_products[j] = u[j].minus(from_explained, self.slopes[j]);
        }

        let (to_bend, from_tilt, to_step) = (two * to_bend, two * from_tilt, two * to_squares);
        let [across, down, mixed] =
            [to_bend * self.bends[0], to_bend * self.bends[1], to_bend * self.bends[2]];
        let [left, above] = [across.plus(from_tilt, self.rises[0]), down.plus(from_tilt, self.rises[1])];
        let [right, below] = [across.minus(from_tilt, self.rises[0]), down.minus(from_tilt, self.rises[1])];
        let unmixed = V::zeroed() - mixed;
        let of_gate = [mixed, above, unmixed, left, V::zeroed(), right, unmixed, below, mixed];
        let common = (to_miss * V::constant(1.0 / 9.0)).minus(to_step, self.mean);
        let (mut to_cells, mut bounds) = ([V::zeroed(); CELLS], [grads[LEAST], grads[LARGEST]]);
        let mut to_centre = grads[OFFSET] + bounds[0] + bounds[1];
        for k in 0..CELLS {
            // As in `max_pool2d`, the first of equal cells takes a bound's gradient.
            let rest = [
                bounds[0].if_above(self.cells[k], self.range[0]),
                bounds[1].if_above(self.range[1], self.cells[k]),
            ];
            if k != CENTRE {
                let of_bounds = (bounds[0] - rest[0]) + (bounds[1] - rest[1]);
                let grad = (common + of_gate[k]).plus(to_step, self.steps[k]) + of_bounds;
                to_cells[k] = (grad + dot(&L::spread_all(&window.gaps[k]), &to_products)) * self.is_on;
                to_centre = to_centre - to_cells[k];
            }
            bounds = rest;
        }
        to_cells[CENTRE] = to_centre;

        let Some((to, to_low)) = to_guide else { return to_cells };
        let to_softened = to_smoothed * self.gate * noisiness;
        let to_contrast = two * to_softened * settings.smoothing * L::spread(&window.growth);
        (to.gain, to.smoothing) =
            (to.gain.plus(to_gained, self.gate), to.smoothing.plus(to_softened, softness));
        for j in 0..FEATURES {
            to.log_eps[j] = to.log_eps[j].minus(u[j] * V::constant(9.0), self.slopes[j]);
        }
        for k in 0..CELLS {
            let gaps = L::spread_all(&window.gaps[k]);
            let share = V::constant(if k == CENTRE { 8.0 / 9.0 } else { -1.0 / 9.0 });
            let (fitted, pulled) = (dot(&gaps, &self.slopes), dot(&gaps, &u).minus(to_miss, share));
            for j in 0..FEATURES {
                to_low[k][j] = (to_products[j] * (self.steps[k] - self.mean))
                    .minus(u[j], fitted)
                    .minus(self.slopes[j], pulled)
                    .plus(to_contrast, gaps[j]);
            }
        }
        to_cells
    }
}

/// The 3×3 entries from column `x` of three rows on.
#[inline(always)]
pub fn nine<T: Zeroable + Copy>(rows: [&[T]; 3], x: usize) -> [T; CELLS] {
    let mut entries = [T::zeroed(); CELLS];
    for y in 0..3 {
        entries[3 * y..][..3].copy_from_slice(&rows[y][x..][..3]);
    }
    entries
}
