//! How much rounding the running sums of the guide's squares have gathered. See [`RESOLUTION`].

use super::features::symmetric;
use super::lanes::{Block, LINE, Lanes, Real};
use super::scratch::Arena;
use crate::RESOLUTION;

/// For each feature, the largest window sum of its squares on the way to the present block.
pub struct Rounding<'a> {
    /// What turns such a sum into its rounding error.
    share: f64,
    /// In each column of blocks so far, and in this band so far.
    down: &'a mut [f64],
    across: &'a mut [f64],
    errors: &'a mut [f64],
}

impl<'a> Rounding<'a> {
    pub fn bytes(features: usize, blocks: usize) -> usize {
        features * (blocks + 2) * size_of::<f64>()
    }

    /// For bands of so many `blocks`, and windows of so many `frames`.
    pub fn new<V: Lanes>(features: usize, blocks: usize, frames: usize, arena: &mut Arena<'a>) -> Self {
        let (down, rest) = arena.zeroed(features * (blocks + 2)).split_at_mut(features * blocks);
        let (across, errors) = rest.split_at_mut(features);
        Self { share: RESOLUTION[usize::from(!V::SINGLE)] * frames as f64, down, across, errors }
    }

    #[inline(always)]
    pub fn start_band(&mut self) {
        self.across.fill(0.0);
    }

    /// Takes the window `sums` of one frame of a `block`, which start with those of `I` and `I Iᵀ`.
    #[inline(always)]
    pub fn pass<V: Lanes>(&mut self, block: usize, sums: &[Block<V>]) {
        let features = self.errors.len();
        for j in 0..features {
            let most = largest(&sums[features + symmetric(j, j)]);
            let (down, across) = (&mut self.down[block * features + j], &mut self.across[j]);
            let mut peak = 0.0;
            for lane in most.lanes() {
                peak = larger(lane.to_f64(), peak);
            }
            (*down, *across) = (larger(peak, *down), larger(peak, *across));
            self.errors[j] = self.share * larger(*down, *across);
        }
    }

    /// The error of each feature's sum of squares, in the block that has just passed.
    #[inline(always)]
    pub fn errors(&self) -> &[f64] {
        self.errors
    }
}

/// The largest value in each lane of a block.
#[inline(always)]
pub fn largest<V: Lanes>(block: &Block<V>) -> V {
    let (mut even, mut odd) = (block[0], block[1]);
    for k in 1..LINE / 2 {
        (even, odd) = (even.max(block[2 * k]), odd.max(block[2 * k + 1]));
    }
    even.max(odd)
}

/// `f64::max` in one instruction. It is `b` if `a` is NaN.
#[inline(always)]
fn larger(a: f64, b: f64) -> f64 {
    if a > b { a } else { b }
}
