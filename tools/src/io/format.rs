//! The file formats, by name and by content.

use super::Samples;
use image::ImageFormat;
use std::io::Read;
use std::path::Path;
use tch_guided_filter::{Error, Result};

/// A format that can be read. All but GIF can be written too.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Format {
    /// PNG, with 8 or 16 bits.
    Png,
    /// JPEG, written at quality 95 and without alpha.
    Jpeg,
    /// TIFF and GeoTIFF, with any number of bands of integers or floats.
    Tiff,
    /// WebP, written losslessly with 8 bits.
    WebP,
    /// OpenEXR.
    Exr,
    /// Radiance HDR.
    Hdr,
    /// Portable float map.
    Pfm,
    /// A NumPy array.
    Npy,
    /// Windows bitmap, written with 8 bits.
    Bmp,
    /// PBM, PGM, PPM or PAM, written as binary PGM or PPM.
    Pnm,
    /// GIF, of which the first frame is read.
    Gif,
}

/// The first extension of each format is its usual one.
const EXTENSIONS: [(&str, Format); 14] = [
    ("png", Format::Png),
    ("jpg", Format::Jpeg),
    ("jpeg", Format::Jpeg),
    ("tiff", Format::Tiff),
    ("tif", Format::Tiff),
    ("webp", Format::WebP),
    ("exr", Format::Exr),
    ("hdr", Format::Hdr),
    ("pfm", Format::Pfm),
    ("npy", Format::Npy),
    ("bmp", Format::Bmp),
    ("ppm", Format::Pnm),
    ("pgm", Format::Pnm),
    ("pnm", Format::Pnm),
];

/// The extensions of images that cannot be read: other codecs, editors' files, and cameras' raw data.
const UNREADABLE: &str = "heic heif hif avif jxl jp2 j2k jxr qoi tga dds ico pcx sgi dpx fits dcm psd xcf svg \
                          dng cr2 cr3 nef arw orf raf rw2 pef srw";

/// The extension of `path`, if it is that of an image that cannot be read.
pub(super) fn unreadable_kind(path: &Path) -> Option<&'static str> {
    UNREADABLE
        .split_whitespace()
        .find(|name| path.extension().is_some_and(|own| own.eq_ignore_ascii_case(name)))
}

const IMAGE_FORMATS: [(Format, ImageFormat); 6] = [
    (Format::Png, ImageFormat::Png),
    (Format::Jpeg, ImageFormat::Jpeg),
    (Format::Tiff, ImageFormat::Tiff),
    (Format::WebP, ImageFormat::WebP),
    (Format::Exr, ImageFormat::OpenExr),
    (Format::Gif, ImageFormat::Gif),
];

impl Format {
    /// The format that the extension of `path` asks for, in any case.
    ///
    /// # Errors
    /// If there is none. The error lists the extensions.
    pub fn of_name(path: &Path) -> Result<Self> {
        let extension = path.extension().unwrap_or_default();
        let known = EXTENSIONS.iter().find(|(name, _)| extension.eq_ignore_ascii_case(name));
        known.map(|(_, format)| *format).ok_or_else(|| {
            Error::file(
                path,
                format!(
                    "unknown output format; end the name in one of .{}",
                    EXTENSIONS.map(|(name, _)| name).join(" .")
                ),
            )
        })
    }

    /// Whether the format can hold floating-point samples.
    pub fn holds_floats(self) -> bool {
        self.holds_nan() || self == Self::Hdr
    }

    /// Whether the format can hold an alpha channel.
    pub fn holds_alpha(self) -> bool {
        !matches!(self, Self::Jpeg | Self::Hdr | Self::Pfm | Self::Pnm)
    }

    /// Whether the format's colours are linear light, and not sRGB.
    pub fn is_linear(self) -> bool {
        matches!(self, Self::Exr | Self::Hdr)
    }

    pub(super) fn holds_palette(self, indices: Samples) -> bool {
        self == Self::Tiff || (matches!(self, Self::Png | Self::Bmp) && indices == Samples::U8)
    }

    pub(super) fn holds_nan(self) -> bool {
        matches!(self, Self::Tiff | Self::Exr | Self::Pfm | Self::Npy)
    }

    pub(super) fn of_content(path: &Path) -> std::io::Result<Option<Self>> {
        let mut start = Vec::new();
        std::fs::File::open(path)?.take(32).read_to_end(&mut start)?;
        Ok(match start[..] {
            [0x93, b'N', b'U', b'M', b'P', b'Y', ..] => Some(Self::Npy),
            [b'P', b'F' | b'f', space, ..] if space.is_ascii_whitespace() => Some(Self::Pfm),
            [b'I', b'I', 43, 0, ..] | [b'M', b'M', 0, 43, ..] => Some(Self::Tiff),
            [b'#', b'?', b'A'..=b'Z', ..] => Some(Self::Hdr),
            // Text can start with the next two as well, so more is looked at: the length of the
            // header, and the first word of one.
            [b'B', b'M', _, _, _, _, _, _, _, _, _, _, _, _, 12..=124, 0, 0, 0, ..] => Some(Self::Bmp),
            [b'P', b'7', b'\n', ..] => Some(Self::Pnm),
            [b'P', b'1'..=b'6', space, ..] if space.is_ascii_whitespace() => {
                matches!(start[3..].trim_ascii_start(), [b'0'..=b'9' | b'#', ..]).then_some(Self::Pnm)
            }
            _ => image::guess_format(&start)
                .ok()
                .and_then(|guess| IMAGE_FORMATS.iter().find(|(_, format)| *format == guess))
                .map(|pair| pair.0),
        })
    }
}
