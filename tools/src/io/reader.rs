//! The choices in reading a picture.

use super::{DEFAULT_MAX_MEGAPIXELS, Picture, decode};
use std::path::Path;
use tch_guided_filter::{Error, Result};

/// How to read many files alike, such as those of a data set.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Reader {
    /// The limit of [`Picture::read_within`]. Default: [`DEFAULT_MAX_MEGAPIXELS`].
    pub max_megapixels: f64,
    /// Whether to apply [`Picture::alpha_as_data`]. Default: `false`.
    pub alpha_is_data: bool,
    /// The height and width of the photograph that a map belongs to. They show at which end an array has its channels.
    /// Default: none.
    pub view: Option<[i64; 2]>,
}

impl Default for Reader {
    fn default() -> Self {
        Self { max_megapixels: DEFAULT_MAX_MEGAPIXELS, alpha_is_data: false, view: None }
    }
}

impl Reader {
    /// [`Picture::read`] with these choices.
    ///
    /// # Errors
    /// As [`Picture::read`].
    pub fn read(self, path: impl AsRef<Path>) -> Result<Picture> {
        let path = path.as_ref();
        let picture =
            decode::read(path, self.max_megapixels, self.view).map_err(|cause| Error::file(path, cause))?;
        if self.alpha_is_data { picture.alpha_as_data() } else { Ok(picture) }
    }
}
