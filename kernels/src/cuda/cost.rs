//! What emulated launches would cost a GPU.

use super::variant::{Variant, WARP};
use std::cell::RefCell;
use std::collections::BTreeMap;

/// Counted by executing the kernels. It mirrors `Cost` in host/count.h.
#[repr(C)]
#[derive(Debug, Clone, Copy, Default)]
pub struct Cost {
    /// Kernels launched.
    pub launches: u64,
    /// Blocks in their grids.
    pub blocks: u64,
    /// The distinct bytes of global memory that each block reads, and those that it writes.
    pub bytes: u64,
    /// The same for the sectors of 32 bytes that hold those.
    pub sectors: u64,
}

/// How often warps went through each loop, by its `file:line`.
pub type Turns = BTreeMap<String, u64>;

/// One counted launch.
pub struct Launch {
    /// The kernel.
    pub variant: Variant,
    /// The warps in its grid.
    pub warps: u64,
    /// What they did.
    pub cost: Cost,
    /// How often they went through each loop.
    pub turns: Turns,
}

thread_local! {
    static TALLY: RefCell<Option<(Cost, Vec<Launch>)>> = const { RefCell::new(None) };
}

/// Runs `work`, and counts what the kernels that it launches from this thread do.
pub fn cost(work: impl FnOnce()) -> Cost {
    launches(work).0
}

/// The same, with each launch.
pub fn launches(work: impl FnOnce()) -> (Cost, Vec<Launch>) {
    TALLY.set(Some(Default::default()));
    work();
    TALLY.take().unwrap_or_default()
}

pub(super) fn is_counting() -> bool {
    TALLY.with_borrow(Option::is_some)
}

/// Adds one launch, which ran in `parts`.
pub(super) fn add_launch(variant: Variant, parts: Vec<(Cost, Turns)>) {
    TALLY.with_borrow_mut(|tally| {
        let Some((sum, launches)) = tally else { return };
        let mut launch = Launch { variant, warps: 0, cost: Cost::default(), turns: Turns::new() };
        for (part, turns) in parts {
            for total in [&mut *sum, &mut launch.cost] {
                total.blocks += part.blocks;
                total.bytes += part.bytes;
                total.sectors += part.sectors;
            }
            launch.warps += part.blocks * u64::from(variant.threads() / WARP);
            turns.into_iter().for_each(|(place, count)| *launch.turns.entry(place).or_default() += count);
        }
        sum.launches += 1;
        launches.push(launch);
    });
}
