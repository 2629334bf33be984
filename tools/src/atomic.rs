//! Writing a file so that a reader sees the old one or the whole new one, never a part.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};
use tch_guided_filter::{Error, Result};
use tempfile::NamedTempFile;

/// Why a file could not be read or written.
pub type Cause = Box<dyn std::error::Error + Send + Sync>;

const PREFIX: &str = ".partial-";

/// The temporary files that exist.
fn partial_files() -> MutexGuard<'static, Vec<PathBuf>> {
    static FILES: Mutex<Vec<PathBuf>> = Mutex::new(Vec::new());
    FILES.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Keeps a temporary file among [`partial_files`].
pub struct Listed(PathBuf);

impl Drop for Listed {
    fn drop(&mut self) {
        partial_files().retain(|path| *path != self.0);
    }
}

/// Removes the files that this crate has half written, for a program that is about to end on a signal. Every
/// write then waits for that end.
pub fn abandon_writes() {
    let files = partial_files();
    files.iter().for_each(|path| _ = std::fs::remove_file(path));
    std::mem::forget(files);
}

/// Fills a temporary file beside `path`, then renames it into place. A file that is replaced keeps
/// its permissions, and a link to it stays a link.
pub fn write(path: &Path, fill: impl FnOnce(&mut NamedTempFile) -> Result<(), Cause>) -> Result<()> {
    let attempt = || -> Result<(), Cause> {
        let path = path.canonicalize().unwrap_or_else(|_| path.to_owned());
        let (_listed, mut file) = temporary_beside(&path)?;
        let old = std::fs::metadata(&path).ok();
        if let Some(old) = &old {
            if !old.is_file() {
                return Err("it is not an ordinary file".into());
            }
            keep_private(old, file.as_file());
        }
        fill(&mut file)?;
        // Some file systems have no permissions to set.
        let _ = old.map(|old| file.as_file().set_permissions(old.permissions()));
        file.as_file().sync_all()?;
        file.persist(path).map_err(|failure| failure.error)?;
        Ok(())
    };
    attempt().map_err(|cause| cannot_write(path, cause))
}

/// The error for `path`, whose source keeps the kind of the system's error.
pub fn cannot_write(path: &Path, cause: Cause) -> Error {
    let kind = cause.downcast_ref().map_or(io::ErrorKind::Other, io::Error::kind);
    Error::file(path, io::Error::new(kind, format!("cannot write: {cause}")))
}

/// Gives `new` the owner of the file that it will replace, as far as that is allowed, and hides it
/// from others while it is written.
fn keep_private(old: &std::fs::Metadata, new: &std::fs::File) {
    #[cfg(unix)]
    {
        use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
        let _ = new.set_permissions(PermissionsExt::from_mode(0o600));
        let _ = fchown(new, Some(old.uid()), Some(old.gid())).or_else(|_| fchown(new, None, Some(old.gid())));
    }
    #[cfg(not(unix))]
    let _ = (old, new);
}

pub fn write_bytes(path: &Path, bytes: &[u8]) -> Result<()> {
    write(path, |file| Ok(io::Write::write_all(file, bytes)?))
}

pub fn temporary_beside(path: &Path) -> io::Result<(Listed, NamedTempFile)> {
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    // tempfile's own way to open it makes the file private, and puts its meaningless name in errors.
    let create = |name: &Path| std::fs::File::options().read(true).write(true).create_new(true).open(name);
    let mut files = partial_files();
    let file =
        tempfile::Builder::new().prefix(PREFIX).suffix(".tmp").make_in(folder, create).map_err(|error| {
            match error.kind() {
                io::ErrorKind::NotFound => io::Error::new(
                    error.kind(),
                    format!("no file can be made in {}; does the folder exist? {error}", folder.display()),
                ),
                _ => error,
            }
        })?;
    files.push(file.path().to_owned());
    Ok((Listed(file.path().to_owned()), file))
}

/// Removes what a killed process left half-written. The caller must have `folder` to itself.
pub fn remove_leftovers(folder: &Path) {
    for entry in std::fs::read_dir(folder).into_iter().flatten().flatten() {
        if entry.file_name().to_string_lossy().starts_with(PREFIX) {
            // One that stays does no harm.
            let _ = std::fs::remove_file(entry.path());
        }
    }
}
