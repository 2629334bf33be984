//! The strips or tiles of a TIFF file, where the `tiff` crate needs help with them.

use super::directory::Directory;
use crate::io::faults::{CUT_SHORT, Fallible, damaged, unsupported};
use std::ops::Range;
use tch::Tensor;
use tiff::tags::Tag;
use zune_jpeg::zune_core::{bytestream::ZCursor, colorspace::ColorSpace, options::DecoderOptions};

const LZW: u64 = 5;
pub const JPEG: u64 = 7;

/// The tags of the blocks' positions and of their lengths.
fn layout(tags: &Directory) -> [Tag; 2] {
    if tags.has(Tag::TileOffsets) {
        [Tag::TileOffsets, Tag::TileByteCounts]
    } else {
        [Tag::StripOffsets, Tag::StripByteCounts]
    }
}

fn ranges(tags: &Directory) -> Vec<Range<usize>> {
    let [starts, lengths] = layout(tags).map(|tag| tags.numbers(tag));
    starts.into_iter().zip(lengths).map(|(start, len)| start as usize..(start + len) as usize).collect()
}

/// Refuses the valid files that the crate would call damaged, or would misread.
pub fn check(tags: &Directory) -> Fallible<()> {
    const DEPTH: Tag = Tag::Unknown(32997);
    let (bits, compression) = (tags.numbers(Tag::BitsPerSample), tags.number(Tag::Compression));
    let kinds = tags.numbers(Tag::SampleFormat);
    let (width, kind) =
        (bits.first().map_or(1, |&bits| bits as u64), kinds.first().map_or(1, |&kind| kind as u64));
    let faults = [
        (ranges(tags).iter().any(Range::is_empty), "a sparse TIFF, which leaves out empty blocks".to_owned()),
        (
            [&bits, &kinds].iter().any(|list| list.iter().any(|own| *own != list[0])),
            "bands of different types".into(),
        ),
        (kind > 4, "complex samples".into()),
        (
            width > 0 && (!width.is_power_of_two() || width > 64 || (kind == 3 && width < 16)),
            format!("{width} bits a sample"),
        ),
        (width < 8 && kind == 2, format!("signed samples of {width} bits")),
        (compression == Some(6), "old-style JPEG compression".into()),
        (compression == Some(JPEG) && width != 8, format!("JPEG compression of {width} bits")),
        (tags.number(DEPTH).is_some_and(|depth| depth > 1), "a volume".into()),
    ];
    faults.into_iter().find(|fault| fault.0).map_or(Ok(()), |fault| Err(unsupported(fault.1)))
}

/// Edits `file` so that the crate can read its blocks.
pub fn mend(file: &mut Vec<u8>, tags: &Directory) -> Fallible<()> {
    let (blocks, compression) = (ranges(tags), tags.number(Tag::Compression));
    if blocks.iter().any(|block| block.start >= file.len()) {
        return Err(damaged(CUT_SHORT));
    }
    if tags.number(Tag::FillOrder) == Some(2) && compression != Some(JPEG) {
        // Blocks may share their bytes, so each is read from a copy.
        let stored = file.clone();
        for at in blocks.iter().flat_map(|block| block.start..block.end.min(stored.len())) {
            file[at] = stored[at].reverse_bits();
        }
        tags.overwrite(Tag::FillOrder, file, 1);
    }
    if compression == Some(LZW) && blocks.iter().all(|block| block.end <= file.len()) {
        if blocks
            .first()
            .is_some_and(|block| matches!(file[block.clone()], [0, second, ..] if second % 2 == 1))
        {
            return Err(unsupported("LZW compression from before 1992"));
        }
        // The crate gives up on a block once its input is used up, though codes may be left in its buffer.
        const SLACK: usize = 32;
        file.extend([0; SLACK]);
        for (index, block) in blocks.iter().enumerate() {
            tags.get(layout(tags)[1])
                .inspect(|lengths| lengths.overwrite(file, index, (block.len() + SLACK) as u64));
        }
    }
    Ok(())
}

/// JPEG blocks of two interleaved bands, which the crate takes for three, as `[1, 2, H, W]`.
pub fn two_band_jpeg(file: &[u8], tags: &Directory, [height, width]: [i64; 2]) -> Fallible<Tensor> {
    // Shared tables end, and each block starts, with a marker that a whole JPEG file has once.
    let tables = tags.get(Tag::JPEGTables).map(|tables| &tables.bytes[..]);
    let start = tables.and_then(|tables| tables.strip_suffix(b"\xff\xd9")).unwrap_or(b"\xff\xd8");
    let bands = ColorSpace::MultiBand(2.try_into()?);
    let decode = |block: &Range<usize>| -> Fallible<Tensor> {
        let data = file.get(block.start + 2..block.end).ok_or_else(|| damaged(CUT_SHORT))?;
        let options = DecoderOptions::default().jpeg_set_out_colorspace(bands);
        let mut decoder =
            zune_jpeg::JpegDecoder::new_with_options(ZCursor::new([start, data].concat()), options);
        let samples = decoder.decode().map_err(damaged)?;
        let columns = decoder.dimensions().map_or(0, |sides| sides.0 as i64);
        Ok(Tensor::f_from_slice(&samples)?.f_view([-1, columns, 2])?)
    };
    let across = (width as u64).div_ceil(tags.number(Tag::TileWidth).unwrap_or(width as u64).max(1));
    let row = |blocks: &[Range<usize>]| -> Fallible<Tensor> {
        Tensor::f_cat(&blocks.iter().map(decode).collect::<Fallible<Vec<_>>>()?, 1)
            .map_err(|_| damaged("its tiles differ in size"))
    };
    let rows = ranges(tags).chunks(across as usize).map(row).collect::<Fallible<Vec<_>>>()?;
    let shown = Tensor::f_cat(&rows, 0).and_then(|all| all.f_narrow(0, 0, height)?.f_narrow(1, 0, width));
    Ok(shown.map_err(|_| damaged(CUT_SHORT))?.f_permute([2, 0, 1])?.f_unsqueeze(0)?)
}
