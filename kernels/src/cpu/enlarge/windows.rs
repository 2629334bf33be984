//! All that the fit in a 3×3 window takes from the guide. With it, the fit is linear in the coarse map.

use super::guide::{FEATURES, Guide};
use super::tiles::{MARGIN, Tile};
use super::vectors::{all, load, padded, store, transposed};
use crate::EnlargeTask;
use crate::cpu::lanes::{Lanes, enter};
use crate::cpu::scratch::Arena;
use bytemuck::{Pod, Zeroable};

/// The cells of a window beside its centre.
pub const OTHERS: usize = 8;
const VALUES: usize = size_of::<Window<f32>>() / 4;

#[derive(Clone, Copy)]
#[repr(C)]
pub struct Window<T> {
    /// What each other cell's difference from the centre adds to the slopes, and to the offset.
    pub weights: [[T; FEATURES + 1]; OTHERS],
    /// The centre's mean of the guide.
    pub low: [T; FEATURES],
    pub mean: [T; FEATURES],
    /// That of the covariance plus eps.
    pub inverse: [[T; FEATURES]; FEATURES],
}

// SAFETY: values of one plain type, with no padding between them.
unsafe impl<T: Pod> Zeroable for Window<T> {}
// SAFETY: as above.
unsafe impl<T: Pod> Pod for Window<T> {}

/// The places of the others, for a centre `at` a place.
#[inline(always)]
pub fn others(at: usize, stride: usize) -> [usize; OTHERS] {
    let (above, below) = (at - stride, at + stride);
    [above - 1, above, above + 1, at - 1, at + 1, below - 1, below, below + 1]
}

/// Each feature's eps, and whether it follows its parameter.
pub fn eps(guide: &Guide) -> [(f32, bool); FEATURES] {
    let [least, most] = EnlargeTask::LOG_EPS.map(|limit| limit as f32);
    guide.parameters.log_eps.map(|log| (log.clamp(least, most).exp(), (least..=most).contains(&log)))
}

pub fn bytes(tile: &Tile) -> usize {
    padded(tile.area()) * (size_of::<Window<f32>>() + 4 * (FEATURES + 1))
}

/// The table of a tile's windows. It is filled for a margin of 1.
pub fn windows<'a, V: Lanes>(
    guide: &Guide,
    n: usize,
    tile: &Tile,
    arena: &mut Arena<'a>,
) -> &'a [Window<f32>] {
    let (room, [rows, columns]) = (padded(tile.area()), tile.around(2, guide.cells()));
    // The last plane is 1 where there is a cell.
    let (planes, windows) = (arena.zeroed::<f32>((FEATURES + 1) * room), arena.take::<Window<f32>>(room));
    for y in rows {
        for (j, plane) in planes.chunks_mut(room).enumerate() {
            let row = &mut plane[tile.place(y, columns.start)..][..columns.len()];
            if j < FEATURES {
                row.copy_from_slice(&guide.means(n, y, j)[columns.clone()])
            } else {
                row.fill(1.0)
            }
        }
    }
    let (stride, eps) = (tile.stride(), eps(guide));
    let (values, edge) = (bytemuck::cast_slice_mut::<_, f32>(windows), (MARGIN - 1) * (stride + 1));
    enter!(V, || {
        for at in (edge..tile.area() - edge).step_by(V::N) {
            let window = solved::<V>(planes, at, stride, eps);
            let vectors: &[V] = bytemuck::cast_slice(std::slice::from_ref(&window));
            for first in (0..VALUES).step_by(V::N) {
                let block = transposed(
                    #[inline(always)]
                    |k| vectors[first + k],
                );
                for k in 0..V::N {
                    store(values, (at + k) * VALUES + first, block[k]);
                }
            }
        }
    });
    windows
}

/// The windows from the one `at` a place on.
#[inline(always)]
fn solved<V: Lanes>(planes: &[f32], at: usize, stride: usize, eps: [(f32, bool); FEATURES]) -> Window<V> {
    let (room, mut window) = (planes.len() / (FEATURES + 1), Window::<V>::zeroed());
    let (mut gaps, mut present, mut count) =
        ([[V::zeroed(); FEATURES]; OTHERS + 1], [V::zeroed(); OTHERS + 1], V::zeroed());
    for k in 0..=OTHERS {
        let at = if k < OTHERS { others(at, stride)[k] } else { at };
        present[k] = load(planes, FEATURES * room + at);
        count = count + present[k];
        for j in 0..FEATURES {
            gaps[k][j] = load(planes, j * room + at);
            window.mean[j] = window.mean[j] + gaps[k][j];
        }
    }
    let (share, matrix) = (count.max(all(1.0)).recip(), &mut window.inverse);
    window.low = gaps[OTHERS];
    for j in 0..FEATURES {
        window.mean[j] = window.mean[j] * share;
        for k in 0..=OTHERS {
            gaps[k][j] = gaps[k][j].minus(window.mean[j], present[k]);
        }
        for i in 0..=j {
            let mut sum = V::zeroed();
            for k in 0..=OTHERS {
                sum = sum.plus(gaps[k][i], gaps[k][j]);
            }
            (matrix[i][j], matrix[j][i]) = (sum * share, sum * share);
        }
        matrix[j][j] = matrix[j][j] + all(eps[j].0);
    }
    // Gauss and Jordan's elimination, in place. The matrix is positive definite, so it needs no pivoting.
    for k in 0..FEATURES {
        let pivot = std::mem::replace(&mut matrix[k][k], all(1.0)).recip();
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
    for k in 0..OTHERS {
        let mut offset = present[k] * share * V::constant(EnlargeTask::BLUR);
        for i in 0..FEATURES {
            let mut slope = V::zeroed();
            for j in 0..FEATURES {
                slope = slope.plus(matrix[i][j], gaps[k][j]);
            }
            window.weights[k][i] = slope * share;
            offset = offset.minus(slope * share, window.mean[i]);
        }
        window.weights[k][FEATURES] = offset;
    }
    window
}
