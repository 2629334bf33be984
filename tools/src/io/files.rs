//! Reading and writing a picture by its path.

use super::format::Format;
use super::picture::Picture;
use super::{decode, encode};
use crate::atomic;
use std::path::Path;
use tch_guided_filter::{Error, Result};

/// The most pixels that [`Picture::read`] accepts, in millions.
pub const DEFAULT_MAX_MEGAPIXELS: f64 = 300.0;

impl Picture {
    /// Reads a file, whose format is told from its content, and applies its EXIF rotation.
    ///
    /// # Errors
    /// If the file is unreadable, damaged, of an unknown format, or past [`DEFAULT_MAX_MEGAPIXELS`].
    pub fn read(path: impl AsRef<Path>) -> Result<Self> {
        Self::read_within(path, DEFAULT_MAX_MEGAPIXELS)
    }

    /// [`Self::read`] with another limit, which is checked on the header before allocating.
    ///
    /// # Errors
    /// As [`Self::read`].
    pub fn read_within(path: impl AsRef<Path>, max_megapixels: f64) -> Result<Self> {
        decode::read(path.as_ref(), max_megapixels, None).map_err(|cause| Error::file(path.as_ref(), cause))
    }

    /// Writes the file atomically, in the format of its extension. Integer samples are rounded and clamped.
    ///
    /// # Errors
    /// If the extension is unknown, the format cannot hold the picture, or writing fails.
    pub fn write(&self, path: impl AsRef<Path>) -> Result<()> {
        tch_guided_filter::internal::check::image("the picture", &self.pixels)?;
        let format = Format::of_name(path.as_ref())?;
        atomic::write(path.as_ref(), |file| encode::write(self, format, file.as_file_mut()))
    }
}

/// Checks that `path` can be written, so that this is known before the work and not after.
///
/// # Errors
/// If its folder is missing or unwritable, or it is itself a folder.
pub fn check_writable(path: impl AsRef<Path>) -> Result<()> {
    let path = path.as_ref();
    if path.is_dir() {
        return Err(Error::file(path, "cannot write: it is a folder"));
    }
    atomic::temporary_beside(path).map(drop).map_err(|cause| atomic::cannot_write(path, cause.into()))
}
