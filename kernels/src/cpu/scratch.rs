//! Each thread's working memory, kept between calls so that it stays mapped and cached.

use crate::Result;
use crate::heap::table;
use crate::host::CacheLine as Line;
use bytemuck::{Pod, Zeroable};
use std::cell::Cell;

/// Larger buffers, which only very large radii need, go back to the system.
const KEEP_BYTES: usize = 32 << 20;

thread_local! {
    static SPARE: Cell<Vec<Line>> = const { Cell::new(Vec::new()) };
}

pub struct Scratch(Vec<Line>);

impl Scratch {
    /// Room for `bytes`, in up to 16 slices. The contents are whatever the last user left.
    pub fn new(bytes: usize) -> Result<Self> {
        let (mut lines, needed) = (SPARE.take(), bytes / size_of::<Line>() + 16);
        if lines.len() < needed {
            drop(lines);
            lines = table(needed, |_| Line::zeroed())?;
        }
        Ok(Self(lines))
    }

    pub fn arena(&mut self) -> Arena<'_> {
        Arena(&mut self.0)
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        if size_of_val(&self.0[..]) <= KEEP_BYTES {
            SPARE.set(std::mem::take(&mut self.0));
        }
    }
}

/// Hands out slices that start on cache lines.
pub struct Arena<'a>(&'a mut [Line]);

impl<'a> Arena<'a> {
    #[inline(always)]
    pub fn take<T: Pod>(&mut self, len: usize) -> &'a mut [T] {
        let bytes = len * size_of::<T>();
        let (head, rest) = std::mem::take(&mut self.0).split_at_mut(bytes.div_ceil(size_of::<Line>()));
        self.0 = rest;
        bytemuck::cast_slice_mut(&mut bytemuck::cast_slice_mut::<Line, u8>(head)[..bytes])
    }

    #[inline(always)]
    pub fn zeroed<T: Pod>(&mut self, len: usize) -> &'a mut [T] {
        let slice = self.take(len);
        bytemuck::fill_zeroes(slice);
        slice
    }
}
