//! A picture on its way to an encoder.

use super::faults::Fallible;
use super::palette::Palette;
use image::{ExtendedColorType as Colour, ImageEncoder};

/// Interleaved samples, and the metadata as it is to be written.
pub struct Encoded<'a> {
    pub bytes: Vec<u8>,
    /// The width and the height.
    pub size: [u32; 2],
    pub colours: Colour,
    pub palette: Option<&'a Palette>,
    pub profile: Option<Vec<u8>>,
    pub exif: Option<Vec<u8>>,
    pub xmp: Option<Vec<u8>>,
    /// Down and across.
    pub dpi: Option<[f64; 2]>,
}

impl Encoded<'_> {
    pub fn write(self, mut encoder: impl ImageEncoder) -> Fallible<()> {
        // These fail only for formats that have no place for them, which `Picture::losses` tells.
        let _ = self.profile.map(|profile| encoder.set_icc_profile(profile));
        let _ = self.exif.map(|block| encoder.set_exif_metadata(block));
        Ok(encoder.write_image(&self.bytes, self.size[0], self.size[1], self.colours)?)
    }
}
