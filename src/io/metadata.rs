//! What a file says about its pixels.

use super::palette::Palette;
use super::tiff::{Details, geo};

/// What a file said about its pixels, besides the colour profile. It is written back where the
/// format has a place for it.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Metadata {
    /// The EXIF block. Writing resets its orientation, since the pixels are upright.
    pub exif: Option<Vec<u8>>,
    /// Whether the values are linear light, as in EXR and Radiance files, and not sRGB.
    pub linear: bool,
    /// The value that marks a missing sample in a GeoTIFF, on the scale of the pixels.
    pub nodata: Option<f64>,
    /// The parts of the file that were not read, such as an animation's later frames.
    pub left_out: Vec<String>,
    /// Whether the file stored colour multiplied by alpha.
    pub(super) premultiplied: bool,
    /// Whether such a file had colour where its alpha is 0, which adds light to what lies behind.
    pub(super) glows: bool,
    /// Set if the pixels are indices into this.
    pub(super) palette: Option<Palette>,
    pub(super) tiff: Option<Details>,
}

impl Metadata {
    /// Where the pixels are on the ground, and nothing of what they hold.
    pub(super) fn placement(&self) -> Self {
        let strip = |details: &Details| Details {
            samples: None,
            tags: details.tags.only(&geo::PLACEMENT),
            ..details.clone()
        };
        Self { tiff: self.tiff.as_ref().map(strip), ..Self::default() }
    }
}
