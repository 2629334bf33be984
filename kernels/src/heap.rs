//! Vectors that grow with the input. A failed `vec!` or `collect` would end the process.

use crate::{Error, Result};

/// An empty vector with room for `len` values.
pub fn room<T>(len: usize) -> Result<Vec<T>> {
    let mut values = Vec::new();
    values.try_reserve_exact(len).map_err(|_| Error::OutOfMemory(len.saturating_mul(size_of::<T>())))?;
    Ok(values)
}

/// `value` of each index in `0..len`.
pub fn table<T>(len: usize, value: impl FnMut(usize) -> T) -> Result<Vec<T>> {
    let mut values = room(len)?;
    values.extend((0..len).map(value));
    Ok(values)
}
