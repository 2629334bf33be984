//! Writing: fits a picture to what a format can hold.

use super::encoded::Encoded;
use super::faults::Fallible;
use super::interleave::{Layout, interleave, make_big_endian, refuse_nan};
use super::tiff::exif;
use super::{Format, Picture, exr, indexed, jpeg, npy, pfm, png, tiff, xmp};
use image::ExtendedColorType as Colour;
use image::codecs::jpeg::{JpegEncoder, PixelDensity, PixelDensityUnit};
use image::codecs::{bmp::BmpEncoder, hdr::HdrEncoder};
use std::io::{BufWriter, Seek, Write};
use tch::{Device, Kind, Tensor};
use tch_guided_filter::internal::on_host;

const JPEG_QUALITY: u8 = 95;

pub fn write(picture: &Picture, format: Format, file: &mut std::fs::File) -> Fallible<()> {
    if (!format.holds_floats() || format == Format::Tiff)
        && let Some(picture) = picture.on_full_scale()?
    {
        return write(&picture, format, file);
    }
    let (mut file, planes, shape) = (BufWriter::new(file), planes(picture, format)?, picture.pixels.size());
    // Where there is room for alpha, a second or fourth channel of data can take its place.
    let fits = matches!(shape[1], 1 | 3)
        || (matches!(shape[1], 2 | 4) && picture.alpha.is_none() && format.holds_alpha());
    match format {
        Format::Npy => {
            let stacked = Tensor::f_cat(&planes, 1)?;
            npy::write(&mut file, &floats(&stacked)?, &stacked.size(), picture.metadata.array_type)?;
        }
        _ if shape[0] != 1 => return Err(format!("only .npy can hold shape {shape:?}").into()),
        Format::Tiff => tiff::write(picture, &planes, &mut file)?,
        _ if !fits => {
            return Err(format!("only .npy and .tiff can hold shape {shape:?}").into());
        }
        Format::Pfm => {
            pfm::write(
                &mut file,
                &floats(&Tensor::f_stack(&planes, 4)?)?,
                shape[3].try_into()?,
                shape[2].try_into()?,
            )?;
        }
        Format::Exr => {
            exr::write(picture, &planes.iter().map(floats).collect::<Fallible<Vec<_>>>()?, &mut file)?
        }
        Format::Pnm => write_pnm(picture, &planes, &mut file)?,
        _ => write_image(picture, planes, format, &mut file)?,
    }
    Ok(file.flush()?)
}

/// The channels to store, and then the alpha, each `[N, 1, H, W]`.
fn planes(picture: &Picture, format: Format) -> Fallible<Vec<Tensor>> {
    let on_cpu = |tensor: &Tensor| on_host(tensor, Kind::Float);
    let alpha = picture.alpha.as_ref().filter(|_| format.holds_alpha()).map(on_cpu).transpose()?;
    let mut pixels = on_cpu(&picture.pixels)?;
    if let Some(mask) = picture.nodata_mask()?.filter(|_| format.holds_nan() && format != Format::Tiff) {
        pixels = pixels.f_masked_fill(&mask.f_to_device(Device::Cpu)?, f64::NAN)?;
    }
    if let (Format::Exr, Some(alpha)) = (format, &alpha) {
        let under_none = f64::from(picture.metadata.glows);
        pixels = pixels.f_mul(&alpha.f_masked_fill(&alpha.f_le(0)?, under_none)?)?;
    }
    Ok(pixels.f_split(1, 1)?.into_iter().chain(alpha).collect())
}

/// The formats of interleaved grey or RGB, with or without alpha.
fn write_image(
    picture: &Picture,
    mut planes: Vec<Tensor>,
    format: Format,
    file: &mut (impl Write + Seek),
) -> Fallible<()> {
    let needs_rgb = format == Format::Hdr || (format == Format::Bmp && planes.len() == 2);
    if needs_rgb && planes.len() < 3 {
        planes.splice(0..0, [planes[0].shallow_clone(), planes[0].shallow_clone()]);
    }
    let (layout, colours) = if format == Format::Hdr {
        planes.iter().try_for_each(refuse_nan)?;
        (Layout::Float(Kind::Float), Colour::Rgb32F)
    } else if format == Format::Png && picture.samples.full_scale() > 255.0 {
        (
            Layout::levels(65535.0),
            [Colour::L16, Colour::La16, Colour::Rgb16, Colour::Rgba16][planes.len() - 1],
        )
    } else {
        (Layout::levels(255.0), [Colour::L8, Colour::La8, Colour::Rgb8, Colour::Rgba8][planes.len() - 1])
    };
    let [height, width] = picture.extent();
    let metadata = &picture.metadata;
    let palette = metadata.palette.as_ref().filter(|_| colours == Colour::L8);
    let is_grey = planes.len() < 3 && !(palette.is_some() && format == Format::Png);
    let image = Encoded {
        bytes: interleave(&planes, layout, None)?,
        size: [width.try_into()?, height.try_into()?],
        colours,
        palette,
        profile: picture.profile_for(if is_grey { 1 } else { 3 }).map(<[u8]>::to_vec),
        exif: metadata.exif.as_ref().map(|block| exif::updated(block, picture.extent())),
        xmp: metadata.xmp.as_deref().and_then(xmp::updated),
        dpi: metadata.dpi(picture.extent()),
    };
    match (format, palette) {
        (Format::Png, _) => png::write(image, metadata, file),
        (Format::Jpeg, _) => write_jpeg(image, file),
        (Format::WebP, _) => write_webp(image, file),
        (Format::Bmp, Some(palette)) => indexed::write_bmp(&image.bytes, image.size, palette, file),
        (Format::Bmp, None) => image.write(BmpEncoder::new(file)),
        (Format::Hdr, _) => image.write(HdrEncoder::new(file)),
        _ => Err(format!("{format:?} can only be read").into()),
    }
}

fn write_jpeg(mut image: Encoded, mut file: impl Write) -> Fallible<()> {
    if image.exif.as_ref().is_some_and(|block| block.len() > usize::from(u16::MAX) - 8) {
        return Err(
            "its EXIF block is larger than the 64 KB that JPEG allows; write .png, .tiff or .webp".into()
        );
    }
    let (mut bytes, packet) = (Vec::new(), image.xmp.take().filter(|packet| jpeg::holds_xmp(packet)));
    let mut encoder = JpegEncoder::new_with_quality(&mut bytes, JPEG_QUALITY);
    if let Some([down, across]) = image.dpi.map(|dpi| dpi.map(|dots| (dots.round() as u16).max(1))) {
        encoder.set_pixel_density(PixelDensity { density: (across, down), unit: PixelDensityUnit::Inches });
    }
    image.write(encoder)?;
    packet.inspect(|packet| jpeg::insert_xmp(&mut bytes, packet));
    Ok(file.write_all(&bytes)?)
}

fn write_webp(image: Encoded, file: impl Write) -> Fallible<()> {
    use image_webp::ColorType::{L8, La8, Rgb8, Rgba8};
    let mut encoder = image_webp::WebPEncoder::new(file);
    encoder.set_icc_profile(image.profile.unwrap_or_default());
    encoder.set_exif_metadata(image.exif.unwrap_or_default());
    encoder.set_xmp_metadata(image.xmp.unwrap_or_default());
    let colours = [L8, La8, Rgb8, Rgba8][usize::from(image.colours.channel_count()) - 1];
    Ok(encoder.encode(&image.bytes, image.size[0], image.size[1], colours)?)
}

/// A binary PGM or PPM file, with the picture's own largest level.
fn write_pnm(picture: &Picture, planes: &[Tensor], mut file: impl Write) -> Fallible<()> {
    let (full_scale, [height, width]) = (picture.samples.full_scale(), picture.extent());
    let largest = if full_scale > 1.0 { full_scale.min(65535.0).round() } else { 255.0 };
    let mut bytes = interleave(planes, Layout::levels(largest), None)?;
    if largest > 255.0 {
        make_big_endian(&mut bytes);
    }
    write!(file, "P{}\n{width} {height}\n{largest}\n", if planes.len() == 1 { 5 } else { 6 })?;
    Ok(file.write_all(&bytes)?)
}

fn floats(tensor: &Tensor) -> Fallible<Vec<f32>> {
    Ok(tensor.f_flatten(0, -1)?.try_into()?)
}
