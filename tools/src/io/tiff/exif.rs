//! EXIF blocks, which are TIFF files without an image.

use super::directory::{CHILDREN, Directory, DirectoryReader};
use crate::io::faults::Fallible;
use std::io::Cursor;
use tiff::encoder::TiffEncoder;
use tiff::tags::Tag;

/// The height and width, in the first directory and in the EXIF one.
const SIDES: [[Tag; 2]; 2] =
    [[Tag::ImageLength, Tag::ImageWidth], [Tag::Unknown(40963), Tag::Unknown(40962)]];
const OF_THE_PHOTOGRAPH: [Tag; 8] = [
    Tag::Make,
    Tag::Model,
    Tag::Software,
    Tag::DateTime,
    Tag::Artist,
    Tag::Copyright,
    CHILDREN[0],
    CHILDREN[1],
];
/// The positions and the lengths of a thumbnail's bytes, as JPEG and as strips.
const THUMBNAIL: [[Tag; 2]; 2] =
    [[Tag::Unknown(513), Tag::Unknown(514)], [Tag::StripOffsets, Tag::StripByteCounts]];
/// Points to a directory that is not carried along.
const INTEROPERABILITY: Tag = Tag::Unknown(40965);
const MAKERS_NOTE: Tag = Tag::Unknown(37500);

fn without_prefix(block: &[u8]) -> &[u8] {
    block.strip_prefix(b"Exif\0\0").unwrap_or(block)
}

pub fn orientation(block: &[u8]) -> Option<u64> {
    DirectoryReader::open(Cursor::new(without_prefix(block))).ok()?.1.number(Tag::Orientation)
}

/// `block` for an upright picture of `extent`. It is edited in place, since makers' notes hold
/// positions. Thumbnails are wiped, since they show the old pixels.
pub fn updated(block: &[u8], extent: [i64; 2]) -> Vec<u8> {
    let block = without_prefix(block);
    let mut edited = block.to_vec();
    wipe_jpegs(&mut edited);
    let Ok((mut reader, first)) = DirectoryReader::open(Cursor::new(block)) else { return edited };
    let thumbnail = reader.after(&first).unwrap_or_default();
    for [starts, lengths] in THUMBNAIL.map(|tags| tags.map(|tag| thumbnail.numbers(tag))) {
        for (start, len) in starts.into_iter().zip(lengths) {
            edited.iter_mut().skip(start as usize).take(len as usize).for_each(|byte| *byte = 0);
        }
    }
    first.overwrite(Tag::Orientation, &mut edited, 1);
    first.next.iter().for_each(|link| link.overwrite(&mut edited, 0, 0));
    for (directory, tags) in [&first].into_iter().chain(first.children.get(&CHILDREN[0].to_u16())).zip(SIDES)
    {
        for (tag, len) in tags.iter().zip(extent) {
            directory.overwrite(*tag, &mut edited, len as u64);
        }
    }
    edited
}

/// Makers' notes hold previews too, and editors leave behind thumbnails that nothing points to.
fn wipe_jpegs(mut bytes: &mut [u8]) {
    let is_start =
        |bytes: &[u8]| matches!(bytes, [0xff, 0xd8, 0xff, 0xc0 | 0xc4 | 0xdb | 0xe0..=0xef | 0xfe]);
    while let Some(start) = bytes.windows(4).position(is_start) {
        let end = bytes[start..]
            .windows(2)
            .position(|pair| pair == [0xff, 0xd9])
            .map_or(bytes.len(), |at| start + at + 2);
        bytes[start..end].fill(0);
        bytes = &mut bytes[end..];
    }
}

/// The tags of `block`, for a TIFF file.
pub fn to_tags(block: &[u8]) -> Directory {
    DirectoryReader::open(Cursor::new(block)).map(|(_, first)| portable(&first)).unwrap_or_default()
}

/// The block that holds a TIFF file's EXIF tags, if it has a camera's or an author's.
pub fn from_tags(directory: &Directory) -> Fallible<Option<Vec<u8>>> {
    let tags = portable(directory);
    if tags.children.is_empty() && tags.tags().all(|tag| matches!(tag, Tag::Software | Tag::DateTime)) {
        return Ok(None);
    }
    let mut block = Cursor::new(Vec::new());
    tags.write(&mut TiffEncoder::new(&mut block)?, |_| Ok(()))?;
    Ok(Some(block.into_inner()))
}

/// `block` without where the photograph was taken. Makers' notes may hold that too, so they go as well.
pub fn unplaced(block: &[u8]) -> Fallible<Option<Vec<u8>>> {
    let mut tags = to_tags(without_prefix(block));
    tags.children.remove(&Tag::GpsDirectory.to_u16());
    tags.remove(Tag::GpsDirectory);
    tags.children.values_mut().for_each(|child| child.remove(MAKERS_NOTE));
    from_tags(&tags)
}

fn portable(directory: &Directory) -> Directory {
    let mut tags = directory.only(&OF_THE_PHOTOGRAPH);
    tags.children.values_mut().for_each(|child| child.remove(INTEROPERABILITY));
    tags
}
