//! Decides where each result goes, and finds what is wrong with that before any work is done.

use crate::console::note;
use crate::flags::Files;
use anyhow::{Context, Result, bail};
use std::collections::HashSet;
use std::path::{Path, PathBuf};
use tch_guided_filter_tools::io::{Format, check_writable, list_images, list_unreadable_images};

pub struct Job {
    pub input: PathBuf,
    /// The main output, then the extra one if it was asked for.
    pub outputs: Vec<PathBuf>,
}

/// What a command reads and writes.
#[derive(Clone, Copy)]
pub struct Request<'a> {
    pub files: &'a Files,
    /// Files and folders.
    pub inputs: &'a [PathBuf],
    /// Guides, hints or confidence maps. Each is one file for all inputs, or a folder paired by stem.
    pub companions: &'a [&'a Path],
    /// The model's file, which must not be overwritten.
    pub model: Option<&'a Path>,
    /// A second output: a file or a folder, like the first.
    pub extra: Option<&'a Path>,
    /// The extension in an output folder, if not each input's own.
    pub extension: Option<&'a str>,
}

impl<'a> Request<'a> {
    pub fn new(files: &'a Files, inputs: &'a [PathBuf]) -> Self {
        Self { files, inputs, companions: &[], model: None, extra: None, extension: None }
    }

    pub fn plan(self) -> Result<Vec<Job>> {
        let inputs = expand(self.inputs)?;
        let output = &self.files.output;
        let many = self.inputs.len() > 1 || self.inputs[0].is_dir();
        let looks_like_folder =
            |place: &Path| place.is_dir() || place.to_string_lossy().ends_with(std::path::is_separator);
        let into_folder = many || looks_like_folder(output);
        let mut places = Vec::new();
        for place in [output.as_path()].into_iter().chain(self.extra) {
            let is_file = !looks_like_folder(place) && (!into_folder || Format::of_name(place).is_ok());
            if many && is_file {
                bail!("{}: several inputs need an output folder, not a file", place.display());
            }
            places.push((place, is_file));
        }
        if !into_folder && self.files.format.is_some() {
            bail!("{}: --format is for an output folder; a file's format is its extension", output.display());
        }

        let companions = expand(self.companions)?;
        let read: HashSet<_> = inputs
            .iter()
            .chain(&companions)
            .map(PathBuf::as_path)
            .chain(self.model)
            .filter_map(|path| path.canonicalize().ok())
            .collect();
        let (mut taken, mut jobs) = (HashSet::new(), Vec::new());
        for input in inputs {
            let mut outputs = Vec::new();
            for (index, &(place, is_file)) in places.iter().enumerate() {
                let path =
                    if is_file { place.to_owned() } else { self.name_in(place, &input, index > 0, &taken)? };
                Format::of_name(&path)?;
                check_writable(&path)?;
                if !taken.insert(identity(&path)) {
                    bail!("{}: two outputs have this name", path.display());
                }
                if !self.files.overwrite && path.canonicalize().is_ok_and(|path| read.contains(&path)) {
                    bail!(
                        "{}: this would overwrite an input; choose another output, or pass --overwrite",
                        path.display()
                    );
                }
                outputs.push(path);
            }
            jobs.push(Job { input, outputs });
        }
        // Replacing an input with its own result is safe. Replacing another, perhaps unread, is not.
        for (job, path) in jobs
            .iter()
            .flat_map(|job| job.outputs.iter().map(move |path| (job, path)))
            .filter(|_| jobs.len() > 1)
        {
            if path.canonicalize().is_ok_and(|path| {
                read.contains(&path) && job.input.canonicalize().is_ok_and(|own| own != path)
            }) {
                bail!(
                    "{}: this input would be overwritten by the result for {}; choose another folder",
                    path.display(),
                    job.input.display()
                );
            }
        }
        for job in
            jobs.iter().filter(|job| into_folder && job.input.file_stem() != job.outputs[0].file_stem())
        {
            note(format!(
                "{} goes to {}, since its name is taken",
                job.input.display(),
                job.outputs[0].display()
            ));
        }
        Ok(jobs)
    }

    /// The input's name in `folder`, numbered if an earlier input has taken it.
    fn name_in(&self, folder: &Path, input: &Path, extra: bool, taken: &HashSet<String>) -> Result<PathBuf> {
        std::fs::create_dir_all(folder)
            .with_context(|| format!("{}: cannot make the folder", folder.display()))?;
        let own = input
            .extension()
            .and_then(|extension| extension.to_str())
            .filter(|_| Format::of_name(input).is_ok() && !extra);
        let extension =
            self.files.format.as_deref().or(self.extension).or(own).unwrap_or("png").trim_start_matches('.');
        let mut number = 1;
        loop {
            let mut name = input.file_stem().unwrap_or_default().to_owned();
            name.push(if number == 1 { format!(".{extension}") } else { format!("-{number}.{extension}") });
            let path = folder.join(name);
            if !taken.contains(&identity(&path)) {
                return Ok(path);
            }
            number += 1;
        }
    }
}

/// The files, and the images in the folders.
pub fn expand(paths: &[impl AsRef<Path>]) -> Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for path in paths.iter().map(AsRef::as_ref) {
        files.extend(if path.is_dir() { list_images(path)? } else { vec![path.to_owned()] });
    }
    Ok(files)
}

/// The images in the folders among `paths` that [`expand`] passes over.
pub fn unreadable(paths: &[impl AsRef<Path>]) -> Result<Vec<PathBuf>> {
    let folders = paths.iter().map(AsRef::as_ref).filter(|path| path.is_dir());
    Ok(folders.map(list_unreadable_images).collect::<Result<Vec<_>, _>>()?.concat())
}

/// Tells the user of the [`unreadable`] images, for a command that can do without them.
pub fn mention_unreadable(paths: &[impl AsRef<Path>]) -> Result<()> {
    for path in unreadable(paths)? {
        note(format!("{} is left out, since its format is not supported", path.display()));
    }
    Ok(())
}

/// Equal for two paths that are one file on a case-insensitive file system.
fn identity(path: &Path) -> String {
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let folder = folder.canonicalize().unwrap_or_else(|_| folder.to_owned());
    tch_guided_filter_tools::io::without_case(folder.join(path.file_name().unwrap_or_default()).as_os_str())
}
