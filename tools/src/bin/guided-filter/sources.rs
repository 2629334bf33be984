//! Reads a job's input together with its guide, hints or confidence.

use crate::console::note;
use crate::content::Content;
use crate::outputs::{Job, Request};
use anyhow::Result;
use std::path::{Path, PathBuf};
use tch::Tensor;
use tch_guided_filter::imaging::fill_holes;
use tch_guided_filter_tools::io::{ByStem, Picture};

/// A file in memory.
pub struct Source {
    pub path: PathBuf,
    pub picture: Picture,
    /// The mask of its nodata samples, if it declares such a value.
    pub missing: Option<Tensor>,
    /// What the command has taken it for.
    pub content: Content,
}

impl Source {
    /// The pixels, with NaN for nodata.
    pub fn holed(&self) -> Result<Tensor> {
        self.hollow(&self.picture.pixels)
    }

    /// The pixels, with a nearby value for nodata and under alpha 0. This is for the steps that take no weights.
    pub fn filled(&self) -> Result<Tensor> {
        self.fill(&self.picture.without_hidden()?.pixels)
    }

    /// [`Self::filled`] as grey or RGB in sRGB, for a model.
    pub fn photograph(&self) -> Result<Tensor> {
        let colours = self.picture.without_hidden()?.to_srgb()?;
        let (used, all) = (colours.size()[1], self.picture.pixels.size()[1]);
        if used < all {
            note(format!("this takes grey or RGB, so only the first {used} of {all} channels are used"));
        }
        self.fill(&colours)
    }

    /// `pixels`, which are like this picture's, with NaN for nodata.
    pub fn hollow(&self, pixels: &Tensor) -> Result<Tensor> {
        let Some(missing) = &self.missing else { return Ok(pixels.shallow_clone()) };
        Ok(pixels.f_masked_fill(&missing.f_narrow(1, 0, pixels.size()[1])?, f64::NAN)?)
    }

    fn fill(&self, pixels: &Tensor) -> Result<Tensor> {
        if self.missing.is_none() {
            return Ok(pixels.shallow_clone());
        }
        let holed = self.hollow(pixels)?;
        let featureless = Tensor::f_zeros([1; 4], tch::kind::FLOAT_CPU)?;
        Ok(holed.f_where_self(&holed.f_isfinite()?, &fill_holes(&holed, &featureless)?)?)
    }
}

enum Companion {
    /// One file serves every input.
    Shared(Box<Source>),
    Paired(ByStem),
}

pub struct SourceReader<'a> {
    request: Request<'a>,
    companions: Vec<Companion>,
}

impl<'a> SourceReader<'a> {
    /// Reads the files that all jobs share, so that a bad one is reported once.
    pub fn new(request: Request<'a>, jobs: &[Job]) -> Result<Self> {
        let open = |path: &&Path| -> Result<Companion> {
            if !path.is_dir() {
                return Ok(Companion::Shared(read(request, path, None)?.into()));
            }
            let folder = ByStem::list(path)?;
            let used: std::collections::HashSet<_> =
                jobs.iter().flat_map(|job| folder.partners([&job.input])).flatten().collect();
            let unused: Vec<_> = folder.paths().filter(|path| !used.contains(*path)).collect();
            if let Some((first, rest)) = unused.split_first().filter(|_| request.inputs[0].is_dir()) {
                let more =
                    if rest.is_empty() { String::new() } else { format!(" (nor have {} more)", rest.len()) };
                note(format!("{} has no input of the same name{more}", first.display()));
            }
            Ok(Companion::Paired(folder))
        };
        Ok(Self { request, companions: request.companions.iter().map(open).collect::<Result<_>>()? })
    }

    /// The input, then its companions in the order of the request.
    pub fn read(&self, job: &Job) -> Result<Vec<Source>> {
        let mut sources = Vec::new();
        for companion in &self.companions {
            sources.push(match companion {
                Companion::Shared(source) => Source {
                    path: source.path.clone(),
                    picture: source.picture.shallow_clone(),
                    missing: source.missing.as_ref().map(Tensor::shallow_clone),
                    content: source.content,
                },
                Companion::Paired(folder) => read(self.request, &folder.partners([&job.input])?[0], None)?,
            });
        }
        let view = sources.first().map(|guide| guide.picture.extent());
        sources.insert(0, read(self.request, &job.input, view)?);
        Ok(sources)
    }
}

fn read(request: Request, path: &Path, view: Option<[i64; 2]>) -> Result<Source> {
    let picture = request.files.read(path, view)?;
    Ok(Source { path: path.to_owned(), missing: picture.nodata_mask()?, picture, content: Content::Image })
}
