//! The indices of PNG, GIF and BMP files, which the `image` crate only shows as colours.

use super::faults::{Fallible, damaged};
use super::orientation::Orientation;
use super::palette::{Indexed, Palette};
use image::codecs::bmp::{BmpDecoder, BmpEncoder};
use image::{DynamicImage, ExtendedColorType, GrayImage};
use std::io::{BufRead, Cursor, Read, Seek, Write};
use tch::Tensor;

fn indexed(
    indices: &[u8],
    [width, height]: [u32; 2],
    palette: Palette,
    orientation: Orientation,
) -> Fallible<Option<Indexed>> {
    let indices = Tensor::f_from_slice(indices)?.f_view([1, 1, height.into(), width.into()])?;
    Ok(Some(Indexed { indices: orientation.upright(indices)?.f_contiguous()?, palette, nodata: None }))
}

pub fn read_png(file: impl BufRead + Seek, orientation: Orientation) -> Fallible<Option<Indexed>> {
    let mut reader = png::Decoder::new(file).read_info().map_err(damaged)?;
    let info = reader.info();
    let (png::ColorType::Indexed, Some(rgb)) = (info.color_type, &info.palette) else { return Ok(None) };
    let palette = Palette::from_bytes(rgb, info.trns.as_deref().unwrap_or_default().to_vec());
    let mut rows = vec![0; reader.output_buffer_size().ok_or("it is too large")?];
    let frame = reader.next_frame(&mut rows).map_err(damaged)?;
    let bits = frame.bit_depth as usize;
    // Each row starts a new byte, and the first pixel has the highest bits.
    let image = GrayImage::from_fn(frame.width, frame.height, |x, y| {
        let bit = x as usize * bits;
        [rows[y as usize * frame.line_size + bit / 8] << (bit % 8) >> (8 - bits)].into()
    });
    indexed(&image, [frame.width, frame.height], palette, orientation)
}

/// `None` if the first frame does not fill the picture.
pub fn read_gif(file: impl Read) -> Fallible<Option<Indexed>> {
    let mut options = gif::DecodeOptions::new();
    options.set_memory_limit(gif::MemoryLimit::Unlimited);
    let mut decoder = options.read_info(file).map_err(damaged)?;
    let (size, shared) = ([decoder.width(), decoder.height()], decoder.global_palette().map(<[u8]>::to_vec));
    let frame = decoder.next_frame_info().map_err(damaged)?;
    let whole =
        frame.filter(|frame| [frame.left, frame.top] == [0; 2] && [frame.width, frame.height] == size);
    let Some(frame) = whole else { return Ok(None) };
    let alphas = frame.transparent.map(|index| [vec![255; index.into()], vec![0]].concat());
    let palette = Palette::from_bytes(
        &frame.palette.clone().or(shared).unwrap_or_default(),
        alphas.unwrap_or_default(),
    );
    let mut indices = vec![0; decoder.buffer_size()];
    decoder.read_into_buffer(&mut indices).map_err(damaged)?;
    indexed(&indices, size.map(u32::from), palette, Orientation::default())
}

/// `None` for a grey file too, whose palette only repeats its indices.
pub fn read_bmp(mut file: impl BufRead + Seek) -> Fallible<Option<Indexed>> {
    const FILE_HEADER: usize = 14;
    let decoder = BmpDecoder::new(&mut file).map_err(damaged)?;
    let is_grey =
        |colours: &[[u8; 3]]| colours.iter().zip(0..=255).all(|(colour, level)| *colour == [level; 3]);
    let Some(colours) = decoder.get_palette().filter(|colours| !is_grey(colours)) else { return Ok(None) };
    let (palette, mut bytes) = (Palette::from_bytes(colours.as_flattened(), Vec::new()), Vec::new());
    file.rewind().and_then(|()| file.read_to_end(&mut bytes))?;

    // The decoder's own indexed mode fails on packed and compressed rows, so it is given a grey palette.
    let word = |at: usize| Some(u32::from_le_bytes(*bytes.get(at..)?.first_chunk()?) as usize);
    let (Some(pixels), Some(header)) = (word(FILE_HEADER - 4), word(FILE_HEADER)) else { return Ok(None) };
    let Some(entries) = bytes.get_mut(FILE_HEADER + header..pixels) else { return Ok(None) };
    entries
        .chunks_mut(if header == 12 { 3 } else { 4 })
        .zip(0..=255)
        .for_each(|(entry, level)| entry.fill(level));
    let grey = BmpDecoder::new(Cursor::new(bytes)).and_then(DynamicImage::from_decoder).map_err(damaged)?;
    indexed(&grey.to_luma8(), [grey.width(), grey.height()], palette, Orientation::default())
}

pub fn write_bmp(
    indices: &[u8],
    [width, height]: [u32; 2],
    palette: &Palette,
    file: &mut impl Write,
) -> Fallible<()> {
    let colours = palette.to_bytes();
    Ok(BmpEncoder::new(file).encode_with_palette(
        indices,
        width,
        height,
        ExtendedColorType::L8,
        Some(&colours),
    )?)
}
