//! Generated pairs of a photograph and its depth.

mod canvas;
mod paint;
mod shape;

use super::fingerprint;
use super::random::{Random, Stream};
use crate::io::Reader;
use canvas::Canvas;
pub use canvas::Style;
use paint::Texture;
use std::path::Path;
use tch::Tensor;
use tch_guided_filter::{Error, Result};

/// All textures together are shrunk to this many pixels, so that any folder fits in memory.
const TEXTURE_BUDGET: f64 = 2e8;

/// An endless supply of scenes for training depth upsampling: layered shapes with sloped, rounded
/// and folded surfaces, textured with photographs. They have thin structures, prints with no depth,
/// weak colour edges, shadows, noise, and depth edges that are ragged and misaligned.
pub struct Scenes {
    textures: Vec<Texture>,
    /// The hash of the photographs.
    pub(super) content: u64,
    pub(super) reader: Reader,
}

impl Scenes {
    /// Reads the photographs that will be the textures.
    ///
    /// # Errors
    /// If there are none, or one cannot be read.
    pub fn new(photographs: &[impl AsRef<Path>]) -> Result<Self> {
        Self::read(photographs, Reader::default())
    }

    /// [`Self::new`] with a choice of how the photographs are read.
    ///
    /// # Errors
    /// As [`Self::new`].
    pub fn read(photographs: &[impl AsRef<Path>], reader: Reader) -> Result<Self> {
        if photographs.is_empty() {
            return Err(Error::argument("the list of textures", "empty", "at least one photograph"));
        }
        let max_pixels = (TEXTURE_BUDGET / photographs.len() as f64).min(1e6);
        Ok(Self {
            content: fingerprint::of_files(photographs.iter().map(AsRef::as_ref))?,
            reader,
            textures: photographs
                .iter()
                .map(|path| Texture::read(path.as_ref(), reader, max_pixels))
                .collect::<Result<_>>()?,
        })
    }

    pub(super) fn texture_count(&self) -> usize {
        self.textures.len()
    }

    /// The scenes numbered `indices` for this `seed`: photographs `[N, 3, side, side]` in [0, 1], and
    /// disparities `[N, 1, side, side]` of about that range.
    ///
    /// # Errors
    /// If `side` is not from 1 to 4096.
    pub fn batch(&self, seed: u64, indices: std::ops::Range<u64>, side: usize) -> Result<(Tensor, Tensor)> {
        self.styled(seed, indices, side, Style::default())
    }

    /// [`Self::batch`] in another style.
    pub(super) fn styled(
        &self,
        seed: u64,
        indices: std::ops::Range<u64>,
        side: usize,
        style: Style,
    ) -> Result<(Tensor, Tensor)> {
        if !(1..=4096).contains(&side) {
            return Err(Error::argument("a scene's side", side, "from 1 to 4096"));
        }
        let (mut colour, mut depth) = (Vec::new(), Vec::new());
        for index in indices {
            let canvas = Canvas::render(Random::new(seed, Stream::Scene, index), &self.textures, side, style);
            colour.extend(canvas.colour.as_flattened());
            depth.extend(canvas.depth);
        }
        let (count, side) = ((depth.len() / (side * side)) as i64, side as i64);
        let photos = Tensor::f_from_slice::<f32>(&colour)?
            .f_view([count, side, side, 3])?
            .f_permute([0, 3, 1, 2])?
            .f_contiguous()?;
        Ok((photos, Tensor::f_from_slice(&depth)?.f_view([count, 1, side, side])?))
    }
}
