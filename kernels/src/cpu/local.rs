//! Window sums that never subtract, so that a rounding error or a NaN stays in the windows that hold it.
//!
//! This is van Herk's way (1992). An axis is cut into runs of one window's length, and every window is the tail of one run
//! and the head of the next. That takes three additions for each value, at any radius.

use super::lanes::{Block, Lanes, enter};

/// The windows along one axis.
#[derive(Clone, Copy)]
pub struct Runs {
    side: usize,
    /// How many tails of a run are kept. If the axis ends within the second run, the later ones are never needed.
    kept: usize,
}

impl Runs {
    /// For an axis along which so many `steps` are taken.
    pub fn new(side: usize, steps: usize) -> Self {
        Self { side, kept: side.min(steps.saturating_sub(side) + 1) }
    }

    /// The vectors that [`Self::slide`] keeps for each line: the head, and then the values of this run, which
    /// take the places of the last one's tails.
    pub fn state(self) -> usize {
        self.kept + 1
    }

    /// `blocks` holds the next `count` values of several lines, from step number `first` on. Each is replaced by the sum
    /// of the window that ends in it. The `state` need not be initialised.
    #[inline(always)]
    pub fn slide<V: Lanes>(self, state: &mut [V], first: usize, count: usize, blocks: &mut [Block<V>]) {
        let (Self { side, kept }, values) = (self, blocks.as_flattened_mut());
        let lines = values.len() / count;
        let (heads, ring) = state[..self.state() * lines].split_at_mut(lines);
        enter!(V, move || {
            let mut slot = first % side;
            for step in 0..count {
                let (own, later) = ring[slot.min(kept - 1) * lines..].split_at_mut(lines);
                let tails = later.get(..lines).filter(|_| first + step >= side);
                for line in 0..lines {
                    let value = &mut values[line * count + step];
                    heads[line] = if slot == 0 { *value } else { heads[line] + *value };
                    own[line] = if slot < kept { *value } else { own[line] + *value };
                    *value = if let Some(tails) = tails { heads[line] + tails[line] } else { heads[line] };
                }
                slot += 1;
                if slot == side {
                    slot = 0;
                    for place in (lines..(kept - 1) * lines).rev() {
                        ring[place] = ring[place] + ring[place + lines];
                    }
                }
            }
        })
    }
}
