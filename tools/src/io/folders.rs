//! The images of a folder, and pairing them with those of another.

use super::format::{Format, unreadable_kind};
use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use tch_guided_filter::{Error, Result};

/// The images directly in `folder`, sorted: the files that look like one by name or by content,
/// less the hidden ones.
///
/// # Errors
/// If the folder cannot be read, or holds no image.
pub fn list_images(folder: impl AsRef<Path>) -> Result<Vec<PathBuf>> {
    let [readable, unreadable] = list(folder.as_ref())?;
    match (&readable[..], unreadable.first()) {
        ([], Some(first)) => Err(Error::file(
            first,
            "the folder holds no images but of this kind, which is not supported; convert them to PNG or TIFF",
        )),
        ([], None) => Err(Error::file(folder.as_ref(), "the folder holds no images")),
        _ => Ok(readable),
    }
}

/// The files that [`list_images`] passes over though their names say that they are images, such as
/// HEIC files and cameras' raw data.
///
/// # Errors
/// If the folder cannot be read.
pub fn list_unreadable_images(folder: impl AsRef<Path>) -> Result<Vec<PathBuf>> {
    list(folder.as_ref()).map(|[_, unreadable]| unreadable)
}

fn list(folder: &Path) -> Result<[Vec<PathBuf>; 2]> {
    let entries = std::fs::read_dir(folder)
        .and_then(|entries| entries.collect::<Result<Vec<_>, _>>())
        .map_err(|cause| Error::file(folder, cause))?;
    let visible = entries.iter().filter(|entry| !entry.file_name().as_encoded_bytes().starts_with(b"."));
    let mut paths: Vec<_> = visible.map(|entry| entry.path()).filter(|path| !path.is_dir()).collect();
    paths.sort();
    let is_readable = |path: &PathBuf| {
        let content = path.is_file().then(|| Format::of_content(path).ok().flatten()).flatten();
        // Most raw files are TIFF inside.
        let is_raw = content == Some(Format::Tiff) && unreadable_kind(path).is_some();
        let is_gif = path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("gif"));
        Format::of_name(path).is_ok() || is_gif || (content.is_some() && !is_raw)
    };
    let (readable, mut others): (Vec<_>, Vec<_>) = paths.into_iter().partition(is_readable);
    others.retain(|path| unreadable_kind(path).is_some());
    Ok([readable, others])
}

/// The images of a folder by their stems, whatever the extension or case: `A.png` goes with `a.jpg`.
#[derive(Debug)]
pub struct ByStem {
    folder: PathBuf,
    paths: BTreeMap<String, PathBuf>,
}

impl ByStem {
    /// Lists `folder`.
    ///
    /// # Errors
    /// As [`list_images`], and if two images have one stem.
    pub fn list(folder: impl AsRef<Path>) -> Result<Self> {
        let mut paths = BTreeMap::new();
        for path in list_images(&folder)? {
            if let Some(other) = paths.insert(Self::stem(&path), path.clone()) {
                return Err(Error::file(
                    path,
                    format!("it has the same name as {}; keep one of them", other.display()),
                ));
            }
        }
        Ok(Self { folder: folder.as_ref().to_owned(), paths })
    }

    /// The images, in the order of their stems.
    pub fn paths(&self) -> impl Iterator<Item = &PathBuf> {
        self.paths.values()
    }

    /// For each of `others`, the image here that has its stem.
    ///
    /// # Errors
    /// If one has none. The error names the first, and counts the rest.
    pub fn partners<'a>(&self, others: impl IntoIterator<Item = &'a PathBuf>) -> Result<Vec<PathBuf>> {
        let (mut found, mut alone) = (Vec::new(), Vec::new());
        for other in others {
            match self.paths.get(&Self::stem(other)) {
                Some(partner) => found.push(partner.clone()),
                None => alone.push(other),
            }
        }
        let Some((first, rest)) = alone.split_first() else { return Ok(found) };
        let more = if rest.is_empty() { String::new() } else { format!(" (nor have {} more)", rest.len()) };
        Err(Error::file(
            first,
            format!("it has no partner of the same name in {}{more}", self.folder.display()),
        ))
    }

    pub(crate) fn stem(path: &Path) -> String {
        without_case(path.file_stem().unwrap_or_default())
    }
}

/// Equal for two names that differ only in case. Bytes that are not UTF-8 stay apart.
pub fn without_case(name: &OsStr) -> String {
    let chunks = name.as_encoded_bytes().utf8_chunks();
    // No name holds a NUL.
    let escaped = |bytes: &[u8]| bytes.iter().map(|byte| format!("\0{byte:02x}")).collect::<String>();
    chunks.map(|chunk| chunk.valid().to_lowercase() + &escaped(chunk.invalid())).collect()
}
