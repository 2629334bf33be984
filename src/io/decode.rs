//! Reading: picks the decoder, and adapts those of the `image` crate.

use super::faults::{Fallible, Limit, damaged, unsupported};
use super::format::unreadable_kind;
use super::samples::unsigned;
use super::{Format, Picture, Samples, exr, indexed, integrity, npy, pfm, tiff};
use image::codecs::{bmp, gif, hdr, jpeg, png, pnm, webp};
use image::{AnimationDecoder, DynamicImage, ImageDecoder, ImageError};
use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::path::Path;
use tch::{Kind, Tensor};

pub fn read(path: &Path, max_megapixels: f64) -> Fallible<Picture> {
    let limit = Limit(max_megapixels);
    let format = Format::of_content(path)?.ok_or_else(|| match unreadable_kind(path) {
        Some(kind) => unsupported(format!("the .{kind} format")),
        None => "it is not a PNG, JPEG, TIFF, WebP, BMP, GIF, PNM, EXR, HDR, PFM or .npy file".into(),
    })?;
    let open = || File::open(path).map(BufReader::new);
    let mut is_animated = false;
    let mut picture = match format {
        Format::Npy => npy::read(open()?, limit)?,
        Format::Pfm => pfm::read(open()?, limit)?,
        Format::Tiff => tiff::read(path, limit)?,
        Format::Exr => exr::read(path, limit)?,
        Format::Pnm => read_pnm(open()?, limit)?,
        Format::Bmp => {
            let picture = decode(bmp::BmpDecoder::new(open()?).map_err(explain)?, limit)?;
            Picture { indexed: indexed::read_bmp(open()?)?, ..picture }
        }
        Format::Jpeg => {
            integrity::check_jpeg(&std::fs::read(path)?)?;
            decode(jpeg::JpegDecoder::new(open()?).map_err(explain)?, limit)?
        }
        Format::Png => {
            let mut decoder = png::PngDecoder::new(open()?).map_err(explain)?;
            is_animated = decoder.is_apng().map_err(explain)?;
            let orientation = decoder.orientation().map_err(explain)?;
            let picture = decode(decoder, limit)?;
            Picture { indexed: indexed::read_png(open()?, orientation)?, ..picture }
        }
        Format::WebP => {
            integrity::check_webp(&std::fs::read(path)?)?;
            let decoder = webp::WebPDecoder::new(open()?).map_err(explain)?;
            is_animated = decoder.has_animation();
            decode(decoder, limit)?
        }
        Format::Gif => {
            let mut picture = decode(gif::GifDecoder::new(open()?).map_err(explain)?, limit)?;
            is_animated = gif::GifDecoder::new(open()?).map_err(explain)?.into_frames().nth(1).is_some();
            // The decoder gives every GIF an alpha channel.
            picture.alpha.take_if(|alpha| alpha.f_min().is_ok_and(|least| least.double_value(&[]) == 1.0));
            Picture { indexed: indexed::read_gif(open()?)?, ..picture }
        }
        Format::Hdr => {
            // The first line names the program, and the decoder knows only one.
            let mut file = open()?;
            file.skip_until(b'\n')?;
            decode(hdr::HdrDecoder::new(b"#?RADIANCE\n".chain(file)).map_err(explain)?, limit)?
        }
    };
    picture.metadata.linear = format.is_linear();
    picture.metadata.left_out.extend(is_animated.then(|| "its frames after the first".to_owned()));
    Ok(picture)
}

fn explain(error: ImageError) -> Box<dyn std::error::Error> {
    if let ImageError::Unsupported(cause) = error { unsupported(cause) } else { damaged(error) }
}

fn decode(mut decoder: impl ImageDecoder, limit: Limit) -> Fallible<Picture> {
    let (width, height) = decoder.dimensions();
    limit.check(width.into(), height.into())?;
    let (profile, exif) = (decoder.icc_profile().ok().flatten(), decoder.exif_metadata().ok().flatten());
    let orientation = decoder.orientation().map_err(explain)?;
    let mut image = DynamicImage::from_decoder(decoder).map_err(explain)?;
    image.apply_orientation(orientation);

    let size = [1, image.height().into(), image.width().into(), image.color().channel_count().into()];
    let (stored, samples) = match image.color().bytes_per_pixel() / image.color().channel_count() {
        1 => (Tensor::f_from_data_size(image.as_bytes(), &size, Kind::Uint8)?, Samples::U8),
        2 => (unsigned(&Tensor::f_from_data_size(image.as_bytes(), &size, Kind::Int16)?)?, Samples::U16),
        _ => (Tensor::f_from_data_size(image.as_bytes(), &size, Kind::Float)?, Samples::Float),
    };
    drop(image);
    let mut picture = Picture::from_stored(&stored.f_permute([0, 3, 1, 2])?, samples)?;
    (picture.profile, picture.metadata.exif) = (profile, exif);
    Ok(picture)
}

/// The decoder stretches the file's levels to 8 or 16 bits. Undoing that keeps the units of depth.
fn read_pnm(file: impl Read, limit: Limit) -> Fallible<Picture> {
    let decoder = pnm::PnmDecoder::new(file).map_err(explain)?;
    let full_scale = f64::from(decoder.header().maximal_sample());
    let mut picture = decode(decoder, limit)?;
    if full_scale > 1.0 {
        picture.pixels = picture.pixels.f_mul_scalar_(full_scale)?.f_round_()?.f_div_scalar_(full_scale)?;
        picture.samples = Samples::Integer { full_scale };
    }
    Ok(picture)
}
