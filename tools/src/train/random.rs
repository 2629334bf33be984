//! Random numbers that depend only on a seed and a position, so that a resumed run needs no saved
//! generator.

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

/// What the numbers are for. Each use has its own sequences.
#[derive(Clone, Copy)]
pub enum Stream {
    Scene,
    Sample,
    Order,
    Split,
}

pub struct Random(ChaCha8Rng);

impl Random {
    pub fn new(seed: u64, stream: Stream, index: u64) -> Self {
        let mut key = [0; 32];
        key.copy_from_slice([seed, stream as u64, index, 0].map(u64::to_le_bytes).as_flattened());
        Self(ChaCha8Rng::from_seed(key))
    }

    pub fn uniform(&mut self, low: f32, high: f32) -> f32 {
        low + (high - low) * self.0.random::<f32>()
    }

    /// Uniform in the logarithm, for sizes that range over decades.
    pub fn scale(&mut self, low: f32, high: f32) -> f32 {
        self.uniform(low.ln(), high.ln()).exp()
    }

    /// Close to a standard normal: the sum of four uniform numbers.
    pub fn normal(&mut self) -> f32 {
        /// The mean and the standard deviation of a sum of four bytes.
        const MOMENTS: (f32, f32) = (510.0, 147.8);
        let sum: u32 = self.0.random::<u32>().to_le_bytes().into_iter().map(u32::from).sum();
        (sum as f32 - MOMENTS.0) / MOMENTS.1
    }

    /// A true standard normal, by the Box-Muller transform.
    pub fn gaussian(&mut self) -> f32 {
        (-2.0 * (1.0 - self.uniform(0.0, 1.0)).ln()).sqrt() * self.uniform(0.0, std::f32::consts::TAU).cos()
    }

    pub fn chance(&mut self, probability: f32) -> bool {
        self.uniform(0.0, 1.0) < probability
    }

    pub fn below(&mut self, count: usize) -> usize {
        (self.0.random::<u64>() % count as u64) as usize
    }

    /// `0..count` in a random order.
    pub fn permutation(&mut self, count: usize) -> Vec<usize> {
        let mut order: Vec<_> = (0..count).collect();
        for last in (1..count).rev() {
            order.swap(last, self.below(last + 1));
        }
        order
    }
}
