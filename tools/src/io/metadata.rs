//! What a file says about its pixels.

use super::orientation::Orientation;
use super::palette::Palette;
use super::samples::Integers;
use super::tiff::{Details, IPTC, exif, geo};
use super::{png_colour, xmp};
use std::collections::BTreeSet;

/// What a file said about its pixels, besides the colour profile. It is written back where the
/// format has a place for it.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Metadata {
    /// The EXIF block. Writing resets its orientation, since the pixels are upright.
    pub exif: Option<Vec<u8>>,
    /// The XMP packet. Writing leaves out its orientation, and what else describes the old pixels.
    pub xmp: Option<Vec<u8>>,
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
    pub(super) numbering: Numbering,
    /// Set if an array is to be written in whole numbers.
    pub(super) array_type: Option<Integers>,
    /// Whether a PNG is to have one bit for each pixel.
    pub(super) is_bilevel: bool,
    pub(super) tiff: Option<Details>,
    /// The upright height and width in print, which an enlarged result keeps.
    pub(super) inches: Option<[f64; 2]>,
    pub(super) png_colour: png_colour::Colour,
    /// The primaries of an EXR file.
    pub(super) chromaticities: Option<exr::meta::attribute::Chromaticities>,
    /// The kinds of metadata that the file had, and that are never written.
    pub(super) forgotten: BTreeSet<&'static str>,
}

impl Metadata {
    /// Where the pixels are on the ground, and nothing of what they hold.
    pub(super) fn placement(&self) -> Self {
        let strip = |details: &Details| Details {
            samples: None,
            tags: details.tags.only(&geo::PLACEMENT),
            ..details.clone()
        };
        Self { tiff: self.tiff.as_ref().map(strip), inches: self.inches, ..Self::default() }
    }

    /// Takes out where a camera stood. A map's georeferencing stays, since that is what the pixels mean.
    pub(super) fn remove_position(&mut self) {
        self.exif = self.exif.as_deref().and_then(|block| exif::unplaced(block).ok().flatten());
        self.xmp = self.xmp.as_deref().and_then(xmp::unplaced);
        self.tiff.iter_mut().for_each(|details| details.tags.remove(IPTC));
    }

    pub(super) fn orientation(&self) -> Orientation {
        Orientation::of(self.exif.as_deref().and_then(exif::orientation), self.xmp.as_deref())
    }

    pub(super) fn forget(&mut self, kind: &'static str) {
        self.forgotten.insert(kind);
    }

    /// Records the size in print, from the stored height and width and the dots per inch along them.
    pub(super) fn set_dpi(&mut self, dpi: Option<[f64; 2]>, sides: [u64; 2], orientation: Orientation) {
        let dpi = dpi.filter(|dpi| dpi.iter().all(|dots| *dots > 0.0 && dots.is_finite()));
        self.inches = dpi.map(|dpi| orientation.sides([0, 1].map(|axis| sides[axis] as f64 / dpi[axis])));
    }

    /// The dots per inch, down and across, of a picture of `extent`.
    pub(super) fn dpi(&self, extent: [i64; 2]) -> Option<[f64; 2]> {
        self.inches.map(|inches| [0, 1].map(|axis| extent[axis] as f64 / inches[axis]))
    }
}

/// What reading did to the stored numbers, besides dividing them by the full scale.
#[derive(Debug, Clone, Copy, Default)]
pub struct Numbering {
    /// The largest that the file can store, if that was stretched to 8 bits.
    pub largest: Option<f64>,
    /// If they were divided by 255 whatever their range, the full scale that holds them.
    pub like_bytes: Option<f64>,
    /// Their type, in an array.
    pub integers: Option<Integers>,
    /// Whether 0 is white.
    pub inverted: bool,
    /// Whether one number was made three equal channels.
    pub repeated: bool,
    /// Why they cannot be had back exactly, if they cannot.
    pub lost: Option<&'static str>,
}

impl Numbering {
    pub const ROUNDED: &str = "too fine for 32-bit floats";
}
