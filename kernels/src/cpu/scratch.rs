//! Each thread's working memory, kept between calls so that it stays mapped and cached.

use crate::Result;
use crate::heap::table;
use crate::host::CacheLine as Line;
use bytemuck::{Pod, Zeroable};
use std::cell::RefCell;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};

/// What a thread keeps in all. The buffers that it has used least lately go back to the system.
const KEEP_BYTES: usize = 32 << 20;

thread_local! {
    static SPARE: RefCell<Vec<Vec<Line>>> = const { RefCell::new(Vec::new()) };
}

pub struct Scratch(Vec<Line>);

impl Scratch {
    /// Room for `bytes`, in up to 16 slices. The contents are whatever the last user left.
    pub fn new(bytes: usize) -> Result<Self> {
        let needed = bytes / size_of::<Line>() + 16;
        let smallest = SPARE.with_borrow_mut(|spare| {
            let fitting = (0..spare.len()).filter(|&index| spare[index].len() >= needed);
            fitting.min_by_key(|&index| spare[index].len()).map(|index| spare.remove(index))
        });
        smallest.map_or_else(|| table(needed, |_| Line::zeroed()), Ok).map(Self)
    }

    pub fn arena(&mut self) -> Arena<'_> {
        Arena(&mut self.0)
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        SPARE.with_borrow_mut(|spare| {
            spare.push(std::mem::take(&mut self.0));
            while spare.iter().map(|lines| size_of_val(&lines[..])).sum::<usize>() > KEEP_BYTES {
                spare.remove(0);
            }
        });
    }
}

/// A slice in scratch memory of its own.
pub struct Room<T> {
    scratch: Scratch,
    len: usize,
    values: PhantomData<T>,
}

impl<T: Pod> Room<T> {
    /// It starts as zeros.
    pub fn new(len: usize) -> Result<Self> {
        let mut room = Self::stale(len)?;
        bytemuck::fill_zeroes(&mut room);
        Ok(room)
    }

    /// It starts as whatever the last user left.
    pub fn stale(len: usize) -> Result<Self> {
        const { assert!(align_of::<T>() <= align_of::<Line>()) };
        Ok(Self { scratch: Scratch::new(len.saturating_mul(size_of::<T>()))?, len, values: PhantomData })
    }

    /// The same values, as a type of the same size.
    pub fn renamed<U: Pod>(self) -> Room<U> {
        assert!(size_of::<T>() == size_of::<U>() && align_of::<U>() <= align_of::<Line>());
        Room { scratch: self.scratch, len: self.len, values: PhantomData }
    }
}

impl<T: Pod> Deref for Room<T> {
    type Target = [T];

    #[inline(always)]
    fn deref(&self) -> &[T] {
        // SAFETY: the lines are initialised, aligned for `T`, and have room for this many. Any bits are a `T`.
        unsafe { std::slice::from_raw_parts(self.scratch.0.as_ptr().cast(), self.len) }
    }
}

impl<T: Pod> DerefMut for Room<T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: as above.
        unsafe { std::slice::from_raw_parts_mut(self.scratch.0.as_mut_ptr().cast(), self.len) }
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
