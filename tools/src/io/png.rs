//! The chunks of a PNG file that the `image` crate neither reads nor writes.

use super::Metadata;
use super::encoded::Encoded;
use super::faults::{Fallible, damaged};
use super::png_colour::Colour;
use png::text_metadata::ITXtChunk;
use png::{BitDepth, ColorType, Info, PixelDimensions, Unit};
use std::io::{BufRead, Seek, Write};

const XMP: &str = "XML:com.adobe.xmp";
const METRES_IN_AN_INCH: f64 = 0.0254;

/// Reads the chunks, those after the pixels too, and returns the dots per inch, down and across.
pub fn inspect(file: impl BufRead + Seek, metadata: &mut Metadata) -> Fallible<Option<[f64; 2]>> {
    let mut reader = png::Decoder::new(file).read_info().map_err(damaged)?;
    // Decoding the pixels tells whether a fault matters.
    let _ = reader.finish();
    let info = reader.info();
    metadata.exif = info.exif_metadata.as_deref().map(<[u8]>::to_vec);
    let packet = info.utf8_text.iter().find(|chunk| chunk.keyword == XMP);
    metadata.xmp = packet.and_then(|chunk| chunk.get_text().ok()).map(String::into_bytes);
    if info.utf8_text.len() + info.compressed_latin1_text.len() + info.uncompressed_latin1_text.len()
        > packet.iter().len()
    {
        metadata.forget("comments");
    }
    metadata.png_colour = Colour {
        gamma: info.gama_chunk,
        chromaticities: info.chrm_chunk,
        srgb: info.srgb,
        code_points: (info.coding_independent_code_points).map(|codes| {
            [codes.color_primaries, codes.transfer_function, 0, codes.is_video_full_range_image.into()]
        }),
    };
    let bits = info.bit_depth as u8;
    metadata.numbering.largest =
        (info.color_type == ColorType::Grayscale && bits < 8).then(|| f64::from((1 << bits) - 1));
    let dots = info.pixel_dims.filter(|dots| dots.unit == Unit::Meter);
    Ok(dots.map(|dots| [dots.yppu, dots.xppu].map(|dots| f64::from(dots) * METRES_IN_AN_INCH)))
}

/// `image.bytes` hold 8 or 16 bits a sample, in this machine's order. One channel of 8 bits gets the palette.
pub fn write(mut image: Encoded, metadata: &Metadata, file: impl Write) -> Fallible<()> {
    let ([width, height], channels) = (image.size, image.colours.channel_count());
    let mut info = Info::with_size(width, height);
    info.color_type = [ColorType::Grayscale, ColorType::GrayscaleAlpha, ColorType::Rgb, ColorType::Rgba]
        [usize::from(channels) - 1];
    if image.colours.bits_per_pixel() == 16 * u16::from(channels) {
        info.bit_depth = BitDepth::Sixteen;
        super::interleave::make_big_endian(&mut image.bytes);
    }
    if metadata.is_bilevel && image.colours == image::ExtendedColorType::L8 {
        info.bit_depth = BitDepth::One;
        let byte =
            |pixels: &[u8]| pixels.iter().zip(0..).fold(0, |byte, (pixel, at)| byte | (pixel & 0x80) >> at);
        image.bytes = image.bytes.chunks(width as usize).flat_map(|row| row.chunks(8).map(byte)).collect();
    }
    if let Some(palette) = image.palette {
        (info.color_type, info.palette) = (ColorType::Indexed, Some(palette.to_bytes().concat().into()));
        info.trns = (!palette.alphas.is_empty()).then(|| palette.alphas.as_slice().into());
    }
    let colour = metadata.png_colour;
    (info.source_gamma, info.source_chromaticities) = (colour.gamma, colour.chromaticities);
    info.srgb = colour.srgb.filter(|_| image.profile.is_none());
    (info.icc_profile, info.exif_metadata) = (image.profile.map(Into::into), image.exif.map(Into::into));
    info.utf8_text.extend(image.xmp.map(|packet| ITXtChunk::new(XMP, String::from_utf8_lossy(&packet))));
    info.pixel_dims = image.dpi.map(|dpi| {
        let [yppu, xppu] = dpi.map(|dots| (dots / METRES_IN_AN_INCH).round() as u32);
        PixelDimensions { xppu, yppu, unit: Unit::Meter }
    });
    let mut encoder = png::Encoder::with_info(file, info)?;
    encoder.set_compression(png::Compression::Fast);
    encoder.set_filter(png::Filter::Adaptive);
    let mut writer = encoder.write_header()?;
    if let Some(codes) = colour.code_points.filter(|_| image.palette.is_none()) {
        writer.write_chunk(png::chunk::cICP, &codes)?;
    }
    writer.write_image_data(&image.bytes)?;
    Ok(writer.finish()?)
}
