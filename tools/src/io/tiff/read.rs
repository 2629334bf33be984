//! Reading TIFF.
//!
//! The `tiff` crate refuses palettes and drops extra bands of a colour image, but it unpacks any
//! number of grey bands. So it is told that every file is grey, and the meaning is applied here.

use super::details::{IPTC, XMP, is_stack};
use super::directory::{Directory, DirectoryReader, Field};
use super::photometric::{self, Photometric};
use super::{Details, Number, blocks, exif, geo};
use crate::io::faults::{Fallible, Limit, damaged, unsupported};
use crate::io::metadata::Numbering;
use crate::io::orientation::Orientation;
use crate::io::palette::Indexed;
use crate::io::samples::unsigned;
use crate::io::{Picture, Samples};
use std::fs::File;
use std::io::{BufReader, Cursor};
use std::path::Path;
use tch::{Kind, Tensor};
use tiff::TiffError;
use tiff::decoder::{Decoder, DecodingResult, Limits};
use tiff::tags::Tag;

/// The first is the document's name.
const DESCRIPTIVE: [Tag; 6] =
    [Tag::Unknown(269), Tag::ImageDescription, Tag::Software, Tag::DateTime, IPTC, geo::BANDS];
/// The bits of `NewSubfileType` that mark a preview and a mask.
const PREVIEW: u64 = 1;
const MASK: u64 = 4;

fn sides(tags: &Directory) -> [u64; 2] {
    [Tag::ImageLength, Tag::ImageWidth].map(|tag| tags.number(tag).unwrap_or(0))
}

pub fn read(path: &Path, limit: Limit) -> Fallible<Picture> {
    let (mut reader, tags) = DirectoryReader::open(BufReader::new(File::open(path)?))?;
    let left_out = other_images(&mut reader, &tags)?;
    let (photometric, [height, width]) = (Photometric::of(&tags)?, sides(&tags));
    let bands = tags.number(Tag::SamplesPerPixel).unwrap_or(1);
    limit.check_bands(width, height, bands)?;
    if (bands as i64) < photometric.count() {
        return Err(damaged("it has too few samples for its kind of colour"));
    }

    let (stored, kind, bits) = unpack(path, &tags, [height, width, bands].map(|len| len as i64))?;
    let nodata = tags.get(Tag::GdalNodata).and_then(|field| field.text().trim().parse::<f64>().ok());
    let samples = match (kind, bits) {
        (Number::Float, _) => Samples::Float,
        (Number::Unsigned, ..=16) => Samples::Integer { full_scale: f64::from((1u32 << bits) - 1) },
        _ => {
            let known = nodata
                .map_or(Ok(stored.shallow_clone()), |value| stored.f_masked_fill(&stored.f_eq(value)?, 0))?;
            Samples::holding(known.f_to_kind(Kind::Double)?.f_abs()?.f_max()?.f_double_value(&[])?)
        }
    };
    let xmp = tags.get(XMP).map(|field| field.bytes.clone());
    // Map coordinates refer to the raster as it is stored.
    let orientation = if geo::is_placed(&tags) {
        Orientation::default()
    } else {
        Orientation::of(tags.number(Tag::Orientation), xmp.as_deref())
    };
    let stored = orientation.upright(stored)?;
    let mut picture = interpret(&stored, samples, photometric, &tags)?;
    if photometric == Photometric::Palette {
        // Another index may have the same colour, so only an alpha can mark these pixels.
        if let Some(index) = nodata {
            let known = stored.f_narrow(1, 0, 1)?.f_ne(index)?.f_to_kind(Kind::Float)?;
            picture.alpha =
                Some(picture.alpha.map_or(Ok(known.shallow_clone()), |alpha| alpha.f_mul(&known))?);
        }
        if bands == 1 {
            picture.indexed = Some(Indexed {
                indices: stored.shallow_clone(),
                palette: photometric::palette(&tags)?,
                nodata,
            });
        }
    }

    let is_plain = matches!(photometric, Photometric::Grey | Photometric::Rgb) && bits >= 8;
    let numbering = &mut picture.metadata.numbering;
    numbering.inverted = photometric == Photometric::WhiteIsZero;
    if matches!(photometric, Photometric::Cmyk | Photometric::YCbCr) || (numbering.inverted && bits > 16) {
        numbering.lost = Some("a colour that is converted as it is read");
    } else if bits >= 32 && (kind, bits) != (Number::Float, 32) && !fits_single(&stored, nodata)? {
        numbering.lost = Some(Numbering::ROUNDED);
    }
    let is_rounded = numbering.lost == Some(Numbering::ROUNDED);
    if picture.samples.full_scale() < 255.0 && bits < 8 {
        numbering.largest = Some(samples.full_scale());
        picture.samples = Samples::U8;
    }
    if is_rounded {
        picture.metadata.forget("digits beyond the 7 of a 32-bit float");
    }
    picture.profile = tags.get(Tag::IccProfile).map(|field| field.bytes.clone());
    picture.metadata.exif = exif::from_tags(&tags)?;
    picture.metadata.nodata =
        nodata.map(|value| value / samples.full_scale()).and_then(|value| match photometric {
            Photometric::Grey | Photometric::Rgb => Some(value),
            Photometric::WhiteIsZero => Some(f64::from(1.0 - value as f32)),
            _ => None,
        });
    picture.metadata.xmp = xmp;
    picture.metadata.set_dpi(geo::dpi(&tags), [height, width], orientation);
    picture.metadata.left_out = left_out;
    picture.metadata.tiff = Some(Details {
        number: kind,
        bits,
        samples: is_plain.then_some(samples),
        tags: tags.only(&[&DESCRIPTIVE[..], &geo::PLACEMENT].concat()),
        extent: picture.extent(),
        is_rgb: !matches!(photometric, Photometric::Grey | Photometric::WhiteIsZero),
    });
    Ok(picture)
}

/// Whether f32 holds every value but `nodata`, which is written back as it was.
fn fits_single(values: &Tensor, nodata: Option<f64>) -> Fallible<bool> {
    let values = values.f_masked_fill(&values.f_eq(nodata.unwrap_or(0.0))?, 0)?.f_to_kind(Kind::Double)?;
    Ok(values.f_to_kind(Kind::Float)?.f_to_kind(Kind::Double)?.f_allclose(&values, 0.0, 0.0, true)?)
}

/// What the file holds besides its first image and previews of that.
fn other_images(reader: &mut DirectoryReader<BufReader<File>>, first: &Directory) -> Fallible<Vec<String>> {
    /// Directories may be linked in a circle.
    const MOST: usize = 64;
    let role = |tags: &Directory| tags.number(Tag::NewSubfileType).unwrap_or(0);
    if role(first) & PREVIEW != 0 && first.has(Tag::SubIfd) {
        return Err(unsupported("a camera's raw data behind a preview"));
    }
    let mut left_out = Vec::new();
    let second = reader.after(first);
    for other in std::iter::successors(second, |tags| reader.after(tags)).take(MOST) {
        match (role(&other) & (PREVIEW | MASK), sides(&other) == sides(first)) {
            (0, true) => return Err("it has several pages; save each as a file of its own".into()),
            (0, false) => left_out.push("its pages after the first".to_owned()),
            (MASK, _) => left_out.push("its transparency mask".to_owned()),
            _ => {}
        }
    }
    // These programs keep a large stack's later images behind the first, with no directories for them.
    let description = first.get(Tag::ImageDescription).map(Field::text).unwrap_or_default();
    if (description.starts_with("ImageJ=") && is_stack(&description))
        || description.contains("\"truncated\": true")
    {
        left_out.push("its stack after the first image".to_owned());
    }
    left_out.dedup();
    Ok(left_out)
}

/// The stored numbers as `[1, C, H, W]`, with their kind and width.
fn unpack(
    path: &Path,
    tags: &Directory,
    [height, width, bands]: [i64; 3],
) -> Fallible<(Tensor, Number, u16)> {
    let explain = |error: TiffError| match error {
        TiffError::UnsupportedError(cause) => unsupported(cause),
        other => damaged(other),
    };
    blocks::check(tags)?;
    let (mut bytes, by_planes) = (std::fs::read(path)?, tags.number(Tag::PlanarConfiguration) == Some(2));
    if tags.number(Tag::Compression) == Some(blocks::JPEG) && bands == 2 && !by_planes {
        return Ok((blocks::two_band_jpeg(&bytes, tags, [height, width])?, Number::Unsigned, 8));
    }
    blocks::mend(&mut bytes, tags)?;
    tags.overwrite(Tag::PhotometricInterpretation, &mut bytes, Photometric::Grey as u64);
    // The crate overruns every plane but the first if the last row of tiles is only partly used. So
    // it is asked for those tiles whole.
    let tile = tags.number(Tag::TileLength).filter(|&len| by_planes && (1..=1 << 16).contains(&len));
    let (shown, height) = (height, (height as u64).next_multiple_of(tile.unwrap_or(1)) as i64);
    tags.overwrite(Tag::ImageLength, &mut bytes, height as u64);
    let mut values = DecodingResult::U8(Vec::new());
    let decoder = Decoder::new(Cursor::new(bytes)).map_err(explain)?;
    decoder.with_limits(Limits::unlimited()).read_image_to_buffer(&mut values).map_err(explain)?;

    let raw = |bytes: &[u8], kind: Kind| {
        Tensor::f_from_data_size(bytes, &[(bytes.len() / kind.elt_size_in_bytes()) as i64], kind)
    };
    let wide = |values: Vec<f64>| Tensor::f_from_slice(&values);
    let (mut flat, kind) = match values {
        DecodingResult::U8(values) => (raw(&values, Kind::Uint8)?, Number::Unsigned),
        DecodingResult::U16(values) => {
            (unsigned(&raw(bytemuck::cast_slice(&values), Kind::Int16)?)?, Number::Unsigned)
        }
        DecodingResult::U32(values) => (wide(values.into_iter().map(f64::from).collect())?, Number::Unsigned),
        DecodingResult::U64(values) => (wide(values.iter().map(|&v| v as f64).collect())?, Number::Unsigned),
        DecodingResult::I8(values) => (Tensor::f_from_slice(&values)?, Number::Signed),
        DecodingResult::I16(values) => (Tensor::f_from_slice(&values)?, Number::Signed),
        DecodingResult::I32(values) => (wide(values.into_iter().map(f64::from).collect())?, Number::Signed),
        DecodingResult::I64(values) => (wide(values.iter().map(|&v| v as f64).collect())?, Number::Signed),
        DecodingResult::F16(values) => (raw(bytemuck::cast_slice(&values), Kind::Half)?, Number::Float),
        DecodingResult::F32(values) => (Tensor::f_from_slice(&values)?, Number::Float),
        DecodingResult::F64(values) => (wide(values)?, Number::Float),
    };

    let bits = tags.number(Tag::BitsPerSample).unwrap_or(1) as i64;
    if (1..8).contains(&bits) {
        // Each row starts a new byte, and the first sample has the highest bits.
        let (rows, len) = if by_planes { (bands * height, width) } else { (height, width * bands) };
        let shifts: Vec<_> = (0..8 / bits).rev().map(|place| (place * bits) as u8).collect();
        let shifted = flat.f_view([rows, -1, 1])?.f_bitwise_right_shift(&Tensor::f_from_slice(&shifts)?)?;
        flat = shifted.f_bitwise_and((1 << bits) - 1)?.f_flatten(1, 2)?.f_narrow(1, 0, len)?;
    }
    let stored = if by_planes {
        flat.f_reshape([1, bands, height, width])?
    } else {
        flat.f_reshape([1, height, width, bands])?.f_permute([0, 3, 1, 2])?
    };
    Ok((stored.f_narrow(2, 0, shown)?, kind, bits as u16))
}

/// Splits the bands into colour, alpha and further data.
fn interpret(
    stored: &Tensor,
    samples: Samples,
    photometric: Photometric,
    tags: &Directory,
) -> Fallible<Picture> {
    const PREMULTIPLIED: f64 = 1.0;
    const STRAIGHT: f64 = 2.0;
    let (count, bands) = (photometric.count(), stored.size()[1]);
    let mut roles = tags.numbers(Tag::ExtraSamples);
    if roles.is_empty() && bands == count + 1 {
        roles.push(STRAIGHT);
    }
    let alpha = (count..bands).zip(roles).find(|(_, role)| [PREMULTIPLIED, STRAIGHT].contains(role));
    let read = |first, count| samples.scale(&stored.f_narrow(1, first, count)?);
    let (colours, read_as) = photometric.convert(read(0, count)?, samples, tags)?;
    let data = (count..bands).filter(|&band| alpha.is_none_or(|(alpha, _)| band != alpha));
    let parts = [Ok(colours)].into_iter().chain(data.map(|band| read(band, 1)));
    let mut picture =
        Picture::new(tch_guided_filter::internal::join(parts.collect::<Result<_, _>>()?)?, read_as);
    picture.alpha = alpha.map(|(band, _)| read(band, 1)).transpose()?;
    if alpha.is_some_and(|(_, role)| role == PREMULTIPLIED) {
        picture.unmultiply()?;
    }
    Ok(picture)
}
