//! Compiled kernels on disk. A cache that cannot be read or written only costs time.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash};
use std::path::PathBuf;

pub fn hash(value: impl Hash) -> u64 {
    BuildHasherDefault::<DefaultHasher>::new().hash_one(value)
}

pub fn folder() -> Option<PathBuf> {
    let variable = |name| std::env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
    let shared = || variable("XDG_CACHE_HOME").or_else(|| Some(std::env::home_dir()?.join(".cache")));
    let folder = variable("GUIDED_FILTER_CACHE")
        .or_else(|| Some(shared()?.join("tch-guided-filter")))?
        .join("kernels");
    std::fs::create_dir_all(&folder).ok().map(|()| folder)
}

/// The folder, or why nothing can be kept there.
pub fn writable() -> Result<PathBuf, String> {
    let fix = "set GUIDED_FILTER_CACHE to a folder that can be written";
    let folder = folder().ok_or_else(|| format!("the folder for compiled kernels cannot be made; {fix}"))?;
    let trial = folder.join(format!("{}.trial", std::process::id()));
    let written = std::fs::write(&trial, [0]).and_then(|()| std::fs::remove_file(&trial));
    written.map_err(|error| format!("{}: {error}; {fix}", folder.display()))?;
    Ok(folder)
}

/// The two results of `make`, or those of an earlier run with the same `key`.
///
/// A file holds a checksum of the key and the rest, the length of the first result, and both results.
pub fn kept<E>(key: impl Hash, make: impl FnOnce() -> Result<[Vec<u8>; 2], E>) -> Result<[Vec<u8>; 2], E> {
    let path = folder().map(|folder| folder.join(format!("{:016x}.kernel", hash(&key))));
    let read = || {
        let bytes = std::fs::read(path.as_ref()?).ok()?;
        let (_, rest) = bytes
            .split_first_chunk()
            .filter(|(sum, rest)| u64::from_le_bytes(**sum) == hash((&key, rest)))?;
        let (len, both) = rest.split_first_chunk()?;
        Some(<[_; 2]>::from(both.split_at_checked(u64::from_le_bytes(*len) as usize)?).map(<[u8]>::to_vec))
    };
    if let Some(results) = read() {
        return Ok(results);
    }
    let [first, second] = make()?;
    let rest = [&(first.len() as u64).to_le_bytes()[..], &first, &second].concat();
    // A file that is half written fails its checksum.
    let _ = path.map(|path| std::fs::write(path, [&hash((&key, &rest)).to_le_bytes()[..], &rest].concat()));
    Ok([first, second])
}
