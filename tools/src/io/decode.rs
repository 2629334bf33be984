//! Reading: picks the decoder, and adapts those of the `image` crate.

use super::faults::{CUT_SHORT, Fallible, Limit, damaged, unsupported};
use super::format::unreadable_kind;
use super::samples::unsigned;
use super::{Format, Metadata, Picture, Samples, exr, indexed, npy, pfm, tiff};
use crate::atomic::Cause;
use image::codecs::{bmp, gif, hdr, jpeg, png, pnm, webp};
use image::{DynamicImage, ImageDecoder, ImageError};
use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::path::Path;
use tch::{Kind, Tensor};

pub fn read(path: &Path, max_megapixels: f64, view: Option<[i64; 2]>) -> Fallible<Picture> {
    let limit = Limit(max_megapixels);
    let format = Format::of_content(path)?.ok_or_else(|| match unreadable_kind(path) {
        Some(kind) => unsupported(format!("the .{kind} format")),
        None => "it is not a PNG, JPEG, TIFF, WebP, BMP, GIF, PNM, EXR, HDR, PFM or .npy file".into(),
    })?;
    let open = || File::open(path).map(BufReader::new);
    let (mut metadata, mut is_animated) = (Metadata::default(), false);
    let mut picture = match format {
        Format::Npy => npy::read(open()?, limit, view)?,
        Format::Pfm => pfm::read(open()?, limit)?,
        Format::Tiff => tiff::read(path, limit)?,
        Format::Exr => exr::read(open()?, limit)?,
        Format::Pnm => read_pnm(open()?, limit)?,
        Format::Bmp => {
            let decoder = bmp::BmpDecoder::new(open()?).map_err(explain)?;
            let has_table = decoder.get_palette().is_some();
            let mut picture = decode(decoder, limit, metadata, None)?;
            picture.indexed = indexed::read_bmp(open()?)?;
            picture.metadata.numbering.repeated = has_table && !picture.has_palette();
            picture
        }
        Format::Jpeg => {
            let dpi = super::jpeg::inspect(&std::fs::read(path)?, &mut metadata)?;
            decode(jpeg::JpegDecoder::new(open()?).map_err(explain)?, limit, metadata, dpi)?
        }
        Format::Png => {
            let decoder = png::PngDecoder::new(open()?).map_err(explain)?;
            is_animated = decoder.is_apng().map_err(explain)?;
            limit.check(decoder.dimensions().0.into(), decoder.dimensions().1.into())?;
            let dpi = super::png::inspect(open()?, &mut metadata)?;
            let picture = decode(decoder, limit, metadata, dpi)?;
            Picture { indexed: indexed::read_png(open()?, picture.metadata.orientation())?, ..picture }
        }
        Format::WebP => {
            check_webp(open()?)?;
            let decoder = webp::WebPDecoder::new(open()?).map_err(explain)?;
            is_animated = decoder.has_animation();
            decode(decoder, limit, metadata, None)?
        }
        Format::Gif => {
            is_animated = check_gif(open()?, limit)?;
            let mut picture = decode(gif::GifDecoder::new(open()?).map_err(explain)?, limit, metadata, None)?;
            // The decoder gives every GIF an alpha channel.
            picture.alpha.take_if(|alpha| alpha.f_min().is_ok_and(|least| least.double_value(&[]) == 1.0));
            Picture { indexed: indexed::read_gif(open()?)?, ..picture }
        }
        Format::Hdr => {
            // The first line names the program, and the decoder knows only one.
            let mut file = open()?;
            file.skip_until(b'\n')?;
            decode(
                hdr::HdrDecoder::new(b"#?RADIANCE\n".chain(file)).map_err(explain)?,
                limit,
                metadata,
                None,
            )?
        }
    };
    picture.metadata.linear = format.is_linear();
    picture.metadata.left_out.extend(is_animated.then(|| "its frames after the first".to_owned()));
    Ok(picture)
}

/// The decoder would fill in what is missing without a word.
fn check_webp(mut file: BufReader<File>) -> Fallible<()> {
    let mut header = [0; 8];
    file.read_exact(&mut header)?;
    let [.., a, b, c, d] = header;
    let declared = u64::from(u32::from_le_bytes([a, b, c, d])) + 8;
    if declared <= file.get_ref().metadata()?.len() { Ok(()) } else { Err(damaged(CUT_SHORT)) }
}

/// Checks the size of the first frame, which may exceed the screen's, and tells whether there is a second.
fn check_gif(file: impl Read, limit: Limit) -> Fallible<bool> {
    let mut options = ::gif::DecodeOptions::new();
    options.skip_frame_decoding(true);
    options.set_memory_limit(::gif::MemoryLimit::Unlimited);
    let mut decoder = options.read_info(file).map_err(damaged)?;
    if let Some(frame) = decoder.next_frame_info().map_err(damaged)? {
        limit.check(frame.width.into(), frame.height.into())?;
    }
    Ok(!matches!(decoder.next_frame_info(), Ok(None)))
}

fn explain(error: ImageError) -> Cause {
    if let ImageError::Unsupported(cause) = error { unsupported(cause) } else { damaged(error) }
}

/// `metadata` and `dpi` hold what the decoder does not find.
fn decode(
    mut decoder: impl ImageDecoder,
    limit: Limit,
    mut metadata: Metadata,
    dpi: Option<[f64; 2]>,
) -> Fallible<Picture> {
    let (width, height) = decoder.dimensions();
    limit.check(width.into(), height.into())?;
    let profile = decoder.icc_profile().ok().flatten();
    metadata.exif = metadata.exif.or_else(|| decoder.exif_metadata().ok()?);
    metadata.xmp = metadata.xmp.or_else(|| decoder.xmp_metadata().ok()?);
    let orientation = metadata.orientation();
    metadata.set_dpi(dpi, [height.into(), width.into()], orientation);
    let image = DynamicImage::from_decoder(decoder).map_err(explain)?;

    let size = [1, image.height().into(), image.width().into(), image.color().channel_count().into()];
    let (stored, samples) = match image.color().bytes_per_pixel() / image.color().channel_count() {
        1 => (Tensor::f_from_data_size(image.as_bytes(), &size, Kind::Uint8)?, Samples::U8),
        2 => (unsigned(&Tensor::f_from_data_size(image.as_bytes(), &size, Kind::Int16)?)?, Samples::U16),
        _ => (Tensor::f_from_data_size(image.as_bytes(), &size, Kind::Float)?, Samples::Float),
    };
    drop(image);
    let stored = orientation.upright(stored.f_permute([0, 3, 1, 2])?)?;
    Ok(Picture { profile, metadata, ..Picture::from_stored(&stored, samples)? })
}

/// The decoder stretches the file's levels to 8 or 16 bits. Undoing that keeps the units of depth.
fn read_pnm(file: impl Read, limit: Limit) -> Fallible<Picture> {
    let decoder = pnm::PnmDecoder::new(file).map_err(explain)?;
    let full_scale = f64::from(decoder.header().maximal_sample());
    let mut metadata = Metadata::default();
    metadata.numbering.largest = (full_scale == 1.0).then_some(1.0);
    metadata.numbering.inverted = matches!(decoder.subtype(), pnm::PnmSubtype::Bitmap(_));
    let mut picture = decode(decoder, limit, metadata, None)?;
    if full_scale > 1.0 {
        picture.pixels = picture.pixels.f_mul_scalar_(full_scale)?.f_round_()?.f_div_scalar_(full_scale)?;
        picture.samples = Samples::Integer { full_scale };
    }
    Ok(picture)
}
