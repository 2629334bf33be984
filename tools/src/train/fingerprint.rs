//! Hashes by which a resumed run knows that its data is the same.

use std::path::Path;
use tch_guided_filter::{Error, Result};

/// FNV-1a, since the standard hasher may change between Rust releases.
pub fn of_bytes(bytes: impl IntoIterator<Item = u8>) -> u64 {
    bytes
        .into_iter()
        .fold(0xcbf2_9ce4_8422_2325, |hash, byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3))
}

/// The hash of the files' contents, in this order.
pub fn of_files<'a>(paths: impl IntoIterator<Item = &'a Path>) -> Result<u64> {
    let hash =
        |path| Ok(of_bytes(std::fs::read(path).map_err(|cause| Error::file(path, cause))?).to_le_bytes());
    Ok(of_bytes(paths.into_iter().map(hash).collect::<Result<Vec<_>>>()?.concat()))
}
