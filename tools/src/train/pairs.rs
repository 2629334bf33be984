//! Folders of inputs and targets.

use crate::io::{ByStem, Picture, Reader};
use std::path::{Path, PathBuf};
use tch::Tensor;
use tch_guided_filter::internal::any;
use tch_guided_filter::{Error, Result};

/// Photographs and their depth maps, or an operator's inputs and outputs, to train or to score on.
pub struct Pairs(pub(super) Vec<Pair>);

pub struct Pair {
    /// The lower-case stem that both files have.
    pub stem: String,
    pub input: PathBuf,
    pub target: PathBuf,
    pub reader: Reader,
}

impl Pairs {
    /// Matches the images of two folders by file stem, whatever the extension or case. `reader` will
    /// read them when they are needed.
    ///
    /// # Errors
    /// If a folder cannot be read, or a file has no partner or two.
    pub fn new(inputs: impl AsRef<Path>, targets: impl AsRef<Path>, reader: Reader) -> Result<Self> {
        let (by_input, by_target) = (ByStem::list(inputs.as_ref())?, ByStem::list(targets.as_ref())?);
        let partners = by_target.partners(by_input.paths())?;
        by_input.partners(by_target.paths())?;
        let pair = |(input, target): (&PathBuf, PathBuf)| Pair {
            stem: ByStem::stem(input),
            input: input.clone(),
            target,
            reader,
        };
        Ok(Self(by_input.paths().zip(partners).map(pair).collect()))
    }
}

/// A pair in memory.
pub struct Loaded {
    /// `[1, 3, H, W]`
    pub input: Tensor,
    /// `[1, 3, H, W]` in [0, 1], or `[1, 1, H, W]` of depth in its file's units with NaN in holes.
    pub target: Tensor,
    /// The stored value that means white in the target's file.
    pub full_scale: f64,
}

impl Loaded {
    pub fn to_device(&self, device: tch::Device) -> Result<Self> {
        Ok(Self { input: self.input.f_to_device(device)?, target: self.target.f_to_device(device)?, ..*self })
    }
}

impl Pair {
    /// Reads and checks both files. `least` is the shortest side that will do.
    pub fn load(&self, depth: bool, least: i64) -> Result<Loaded> {
        let (input, target) = (self.reader.read(&self.input)?, self.reader.read(&self.target)?);
        let ([height, width], [target_height, target_width]) = (input.extent(), target.extent());
        if input.extent() != target.extent() {
            return Err(Error::file(
                &self.target,
                format!(
                    "it is {target_width}x{target_height}, but {} is {width}x{height}",
                    self.input.display()
                ),
            ));
        }
        if height.min(width) < least {
            return Err(Error::file(
                &self.input,
                format!("it is {width}x{height}, but each side must be at least {least}"),
            ));
        }
        let rgb = |picture: &Picture, path: &Path| {
            let colours = picture.to_srgb()?;
            if colours.size()[0] != 1 || !colours.f_sum(tch::Kind::Double)?.f_double_value(&[])?.is_finite() {
                return Err(Error::file(path, "it must be one grey or RGB image, with finite pixels"));
            }
            Ok(colours.f_expand([1, 3, -1, -1], false)?)
        };
        let values = if depth {
            target.to_depth().map_err(|cause| Error::file(&self.target, cause))?
        } else {
            rgb(&target, &self.target)?
        };
        if values.size()[0] != 1 || !any(&values.f_isfinite()?)? {
            return Err(Error::file(
                &self.target,
                "it must be one depth map, with at least one pixel that is not a hole",
            ));
        }
        Ok(Loaded {
            input: rgb(&input, &self.input)?,
            target: values,
            full_scale: target.samples.full_scale(),
        })
    }
}
