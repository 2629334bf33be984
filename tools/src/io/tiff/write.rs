//! Writing TIFF, with any number of bands of any kind of number.

use super::details::XMP;
use super::directory::{Directory, Field, align};
use super::photometric::{Photometric, colour_map};
use super::{Number, exif, geo};
use crate::io::faults::Fallible;
use crate::io::interleave::{Layout, interleave};
use crate::io::{Picture, Samples, xmp};
use std::io::{Seek, Write};
use tch::{Kind, Tensor};
use tiff::encoder::{TiffEncoder, TiffKind};
use tiff::tags::Tag;

/// A strip has about this many bytes.
const STRIP: usize = 1 << 20;
/// Past this many bytes of pixels the file is a BigTIFF, which leaves room for the tags under 4 GB.
const LARGEST_CLASSIC: usize = 4_000_000_000;

/// `planes` are the picture's channels, and then its alpha.
pub fn write(picture: &Picture, planes: &[Tensor], file: impl Write + Seek) -> Fallible<()> {
    let (number, bits, layout) = storage(picture);
    let nodata = picture.metadata.nodata.and_then(|value| layout.nodata(value));
    let bytes = interleave(planes, layout, picture.metadata.nodata.zip(nodata))?;

    let mut tags = carried(picture);
    let ([height, width], bands) = (picture.extent(), planes.len());
    let (channels, row) = (picture.pixels.size()[1], bytes.len() / height as usize);
    let was_grey = picture.metadata.tiff.as_ref().is_some_and(|details| !details.is_rgb && channels != 3);
    let colours = if channels < 3 || was_grey { 1 } else { 3 };
    let (unspecified, straight_alpha) = (0, 2);
    let extras = (colours..channels).map(|_| unspecified).chain(picture.alpha.iter().map(|_| straight_alpha));
    let rows = (STRIP / row).clamp(1, height as usize);
    let fields = [
        (Tag::ImageWidth, Field::long(width.try_into()?)),
        (Tag::ImageLength, Field::long(height.try_into()?)),
        (Tag::BitsPerSample, Field::shorts(&vec![bits; bands])),
        (Tag::Compression, Field::shorts(&[1])),
        (Tag::PhotometricInterpretation, Field::shorts(&[if colours == 3 { 2 } else { 1 }])),
        (Tag::SamplesPerPixel, Field::shorts(&[bands.try_into()?])),
        (Tag::RowsPerStrip, Field::long(rows as u32)),
        (Tag::PlanarConfiguration, Field::shorts(&[1])),
        (Tag::SampleFormat, Field::shorts(&vec![number as u16 + 1; bands])),
        (Tag::ExtraSamples, Field::shorts(&extras.collect::<Vec<_>>())),
        (Tag::IccProfile, Field::opaque(picture.profile_for(colours).unwrap_or_default())),
    ];
    let present = fields.into_iter().filter(|(_, field)| !field.bytes.is_empty());
    present.for_each(|(tag, field)| tags.set(tag, field));
    if let Some(palette) =
        picture.metadata.palette.as_ref().filter(|_| bands == 1 && number == Number::Unsigned && bits <= 16)
    {
        tags.set(Tag::PhotometricInterpretation, Field::shorts(&[Photometric::Palette as u16]));
        tags.set(Tag::ColorMap, colour_map(palette, bits));
    }
    if let Some(value) = nodata {
        let text = if value.abs() < 1e15 { value.to_string() } else { format!("{value:e}") };
        tags.set(Tag::GdalNodata, Field::from_text(&text.to_lowercase()));
    }

    if bytes.len() > LARGEST_CLASSIC {
        write_strips(TiffEncoder::new_big(file)?, &tags, &bytes, rows * row)
    } else {
        write_strips(TiffEncoder::new(file)?, &tags, &bytes, rows * row)
    }
}

/// The least and the largest number that the file for `picture` can store.
pub fn range(picture: &Picture) -> [f64; 2] {
    if let Layout::Integer { range, .. } = storage(picture).2 { range } else { [f64::MIN, f64::MAX] }
}

/// The numbers of the file that the picture came from, unless it has been given other samples.
fn storage(picture: &Picture) -> (Number, u16, Layout) {
    let own = picture.metadata.tiff.as_ref().filter(|details| details.samples == Some(picture.samples));
    let (number, bits, samples) = match (own, picture.samples) {
        (Some(details), samples) => (details.number, details.bits, samples),
        (None, Samples::Integer { full_scale }) if full_scale > 255.0 => (Number::Unsigned, 16, Samples::U16),
        (None, Samples::Integer { .. }) => (Number::Unsigned, 8, Samples::U8),
        (None, Samples::Float) => (Number::Float, 32, Samples::Float),
    };
    let (full_scale, count) = (samples.full_scale(), 2f64.powi(bits.into()));
    let layout = match (number, bits) {
        (Number::Float, 16) => Layout::Float(Kind::Half),
        (Number::Float, 32) => Layout::Float(Kind::Float),
        (Number::Float, _) => Layout::Float(Kind::Double),
        (Number::Unsigned, _) => Layout::Integer { bits, full_scale, range: [0.0, count - 1.0] },
        (Number::Signed, _) => Layout::Integer { bits, full_scale, range: [-count / 2.0, count / 2.0 - 1.0] },
    };
    (number, bits, layout)
}

/// The tags that came with the picture, brought up to date.
fn carried(picture: &Picture) -> Directory {
    let metadata = &picture.metadata;
    let block = metadata.exif.as_ref().map(|block| exif::updated(block, picture.extent()));
    let mut tags = block.map(|block| exif::to_tags(&block)).unwrap_or_default();
    if let Some(packet) = metadata.xmp.as_deref().and_then(xmp::updated) {
        tags.set(XMP, Field::from_bytes(&packet));
    }
    match (&metadata.tiff, metadata.dpi(picture.extent())) {
        (Some(details), _) => tags.include(details.updated(picture.extent(), picture.samples).0),
        (None, Some(dpi)) => geo::set_dpi(&mut tags, dpi),
        (None, None) => {}
    }
    tags
}

fn write_strips<W: Write + Seek, K: TiffKind>(
    mut encoder: TiffEncoder<W, K>,
    tags: &Directory,
    bytes: &[u8],
    strip: usize,
) -> Fallible<()> {
    tags.write(&mut encoder, |directory| {
        let (mut offsets, mut lengths) = (Vec::new(), Vec::new());
        for strip in bytes.chunks(strip) {
            offsets.push(K::convert_offset(directory.write_data(strip)?)?);
            lengths.push(K::convert_offset(strip.len() as u64)?);
        }
        align(directory)?;
        directory.write_tag(Tag::StripOffsets, K::convert_slice(&offsets))?;
        Ok(directory.write_tag(Tag::StripByteCounts, K::convert_slice(&lengths))?)
    })
}
