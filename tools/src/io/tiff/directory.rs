//! Directories of tags. The `tiff` crate reads them only from files that hold an image, which an
//! EXIF block does not, and it does not tell where a value lies.

use crate::io::faults::{Fallible, damaged};
use std::collections::BTreeMap;
use std::io::{Read, Seek, SeekFrom, Write};
use tiff::encoder::{DirectoryEncoder, TiffEncoder, TiffKind};
use tiff::tags::{Tag, Type};

/// The tags that point to the EXIF and the GPS directory.
pub const CHILDREN: [Tag; 2] = [Tag::ExifDirectory, Tag::GpsDirectory];

const BYTE: u16 = 1;
const ASCII: u16 = 2;
const SHORT: u16 = 3;
const LONG: u16 = 4;
const RATIONAL: u16 = 5;
const DOUBLE: u16 = 12;
const LONG8: u16 = 16;

/// The bytes in one value of a type, and in each number of that value.
fn widths(kind: u16) -> Option<(u64, usize)> {
    Some(match kind {
        1 | 2 | 6 | 7 => (1, 1),
        3 | 8 => (2, 2),
        4 | 9 | 11 | 13 => (4, 4),
        5 | 10 => (8, 4),
        12 | 16..=18 => (8, 8),
        _ => return None,
    })
}

/// The values of one tag.
#[derive(Debug, Clone)]
pub struct Field {
    kind: u16,
    /// In this machine's byte order.
    pub bytes: Vec<u8>,
    /// Where in its file the first value lies.
    position: u64,
}

impl Field {
    fn new<T: bytemuck::Pod>(kind: u16, values: &[T]) -> Self {
        Self { kind, bytes: bytemuck::cast_slice(values).to_vec(), position: 0 }
    }

    pub fn from_bytes(bytes: &[u8]) -> Self {
        Self::new(BYTE, bytes)
    }

    pub fn shorts(values: &[u16]) -> Self {
        Self::new(SHORT, values)
    }

    pub fn long(value: u32) -> Self {
        Self::new(LONG, &[value])
    }

    pub fn doubles(values: &[f64]) -> Self {
        Self::new(DOUBLE, values)
    }

    /// A fraction that is close to `value`.
    pub fn fraction(value: f64) -> Self {
        let denominator = (f64::from(u32::MAX) / value).clamp(1.0, 1e6).floor();
        Self::new(RATIONAL, &[(value * denominator).round() as u32, denominator as u32])
    }

    pub fn opaque(bytes: &[u8]) -> Self {
        Self::new(Type::UNDEFINED.to_u16(), bytes)
    }

    pub fn from_text(text: &str) -> Self {
        Self::new(ASCII, &[text.as_bytes(), &[0]].concat())
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.bytes).trim_end_matches('\0').to_owned()
    }

    /// The values, if they are floating-point or not negative.
    pub fn numbers(&self) -> Vec<f64> {
        fn all<const N: usize>(bytes: &[u8], convert: fn([u8; N]) -> f64) -> Vec<f64> {
            bytes.as_chunks().0.iter().copied().map(convert).collect()
        }
        let longs = || all(&self.bytes, |bytes| u32::from_ne_bytes(bytes).into());
        match self.kind {
            BYTE => all(&self.bytes, |[byte]| byte.into()),
            SHORT | 8 => all(&self.bytes, |bytes| u16::from_ne_bytes(bytes).into()),
            LONG | 9 | 13 => longs(),
            RATIONAL => longs().chunks(2).map(|pair| pair[0] / pair[1]).collect(),
            DOUBLE => all(&self.bytes, f64::from_ne_bytes),
            LONG8 | 18 => all(&self.bytes, |bytes| u64::from_ne_bytes(bytes) as f64),
            _ => Vec::new(),
        }
    }

    /// Replaces one value in the `file` that this was read from. One that its type cannot hold becomes the
    /// largest that it can.
    pub fn overwrite(&self, file: &mut [u8], index: usize, value: u64) {
        let (width, big_endian) = (widths(self.kind).map_or(1, |widths| widths.1), file.starts_with(b"MM"));
        let value = value.min(u64::MAX >> (64 - 8 * width));
        let place =
            file.get_mut(self.position as usize + index * width..).and_then(|rest| rest.get_mut(..width));
        if let Some(place) = place.filter(|_| !self.bytes.is_empty()) {
            place.copy_from_slice(&value.to_le_bytes()[..width]);
            if big_endian {
                place.reverse();
            }
        }
    }
}

#[derive(Debug, Clone, Default)]
pub struct Directory {
    fields: BTreeMap<u16, Field>,
    /// By the tags in [`CHILDREN`].
    pub children: BTreeMap<u16, Directory>,
    /// The position of the next directory, or 0.
    pub next: Option<Field>,
}

impl Directory {
    pub fn get(&self, tag: Tag) -> Option<&Field> {
        self.fields.get(&tag.to_u16())
    }

    pub fn has(&self, tag: Tag) -> bool {
        self.get(tag).is_some()
    }

    pub fn tags(&self) -> impl Iterator<Item = Tag> {
        self.fields.keys().copied().map(Tag::from_u16_exhaustive)
    }

    pub fn numbers(&self, tag: Tag) -> Vec<f64> {
        self.get(tag).map_or_else(Vec::new, Field::numbers)
    }

    pub fn number(&self, tag: Tag) -> Option<u64> {
        self.numbers(tag).first().map(|&value| value as u64)
    }

    pub fn set(&mut self, tag: Tag, field: Field) {
        self.fields.insert(tag.to_u16(), field);
    }

    /// Sets every tag of `other`, but not its children.
    pub fn include(&mut self, other: Self) {
        self.fields.extend(other.fields);
    }

    pub fn remove(&mut self, tag: Tag) {
        self.fields.remove(&tag.to_u16());
    }

    /// Replaces the first value of `tag`, if it is there, in the `file` that this was read from.
    pub fn overwrite(&self, tag: Tag, file: &mut [u8], value: u64) {
        self.get(tag).inspect(|field| field.overwrite(file, 0, value));
    }

    /// A copy of these tags and children alone.
    pub fn only(&self, tags: &[Tag]) -> Self {
        let (mut copy, is_kept) = (self.clone(), |key: &u16| tags.contains(&Tag::from_u16_exhaustive(*key)));
        copy.fields.retain(|key, _| is_kept(key));
        copy.children.retain(|key, _| is_kept(key));
        Self { next: None, ..copy }
    }

    /// Writes this as the first directory of a file. `add` may write more into it.
    pub fn write<W: Write + Seek, K: TiffKind>(
        &self,
        encoder: &mut TiffEncoder<W, K>,
        add: impl FnOnce(&mut DirectoryEncoder<W, K>) -> Fallible<()>,
    ) -> Fallible<()> {
        let mut offsets = Vec::new();
        for (&tag, child) in &self.children {
            let mut directory = encoder.extra_directory()?;
            child.write_fields(&mut directory)?;
            offsets.push((tag, directory.finish_with_offsets()?.offset));
        }
        let mut directory = encoder.image_directory()?;
        for (tag, offset) in offsets {
            directory.write_tag(Tag::from_u16_exhaustive(tag), offset)?;
        }
        self.write_fields(&mut directory)?;
        add(&mut directory)?;
        Ok(directory.finish()?)
    }

    fn write_fields<W: Write + Seek, K: TiffKind>(&self, into: &mut DirectoryEncoder<W, K>) -> Fallible<()> {
        let mut entries = tiff::Directory::empty();
        for (&tag, field) in &self.fields {
            let Some(kind) = Type::from_u16(field.kind) else { continue };
            entries.extend([(Tag::from_u16_exhaustive(tag), into.write_entry_bytes(kind, &field.bytes)?)]);
            align(into)?;
        }
        into.extend_from(&entries);
        Ok(())
    }
}

/// Values and directories must start at even positions.
pub fn align<W: Write + Seek, K: TiffKind>(encoder: &mut DirectoryEncoder<W, K>) -> Fallible<()> {
    if encoder.write_data(&[0u8; 0][..])? % 2 == 1 {
        encoder.write_data(0u8)?;
    }
    Ok(())
}

pub struct DirectoryReader<R> {
    file: R,
    len: u64,
    big_endian: bool,
    /// The type of a position: [`LONG`], or [`LONG8`] in a BigTIFF file.
    pointer: u16,
}

impl<R: Read + Seek> DirectoryReader<R> {
    /// Reads the header and the first directory.
    pub fn open(mut file: R) -> Fallible<(Self, Directory)> {
        let len = file.seek(SeekFrom::End(0))?;
        let mut reader = Self { file, len, big_endian: false, pointer: LONG };
        reader.big_endian = reader.field(BYTE, 2, 0)?.bytes == b"MM";
        let is_big = reader.number(SHORT, 2)? == 43;
        reader.pointer = if is_big { LONG8 } else { LONG };
        let start = reader.number(reader.pointer, if is_big { 8 } else { 4 })?;
        let mut first = reader.directory(start)?;
        for tag in CHILDREN {
            // The pixels are worth more than a broken note on them.
            first
                .children
                .extend(first.number(tag).and_then(|at| Some((tag.to_u16(), reader.directory(at).ok()?))));
            first.remove(tag);
        }
        Ok((reader, first))
    }

    pub fn after(&mut self, directory: &Directory) -> Option<Directory> {
        let position = *directory.next.as_ref()?.numbers().first()? as u64;
        (position > 0).then(|| self.directory(position).ok())?
    }

    fn directory(&mut self, position: u64) -> Fallible<Directory> {
        let (counter, counter_len, word) = if self.pointer == LONG { (SHORT, 2, 4) } else { (LONG8, 8, 8) };
        let mut directory = Directory::default();
        let count = self.number(counter, position)?;
        let mut entry = position + counter_len;
        for _ in 0..count {
            let (tag, kind) = (self.number(SHORT, entry)? as u16, self.number(SHORT, entry + 2)? as u16);
            let (count, mut place) = (self.number(self.pointer, entry + 4)?, entry + 4 + word);
            entry = place + word;
            let Some((width, _)) = widths(kind) else { continue };
            if count.saturating_mul(width) > word {
                place = self.number(self.pointer, place)?;
            }
            directory.fields.extend(self.field(kind, count, place).ok().map(|field| (tag, field)));
        }
        directory.next = self.field(self.pointer, 1, entry).ok();
        Ok(directory)
    }

    fn number(&mut self, kind: u16, position: u64) -> Fallible<u64> {
        Ok(self.field(kind, 1, position)?.numbers()[0] as u64)
    }

    fn field(&mut self, kind: u16, count: u64, position: u64) -> Fallible<Field> {
        let (width, number_width) = widths(kind).unwrap_or((1, 1));
        let len = count.saturating_mul(width);
        if position.saturating_add(len) > self.len {
            return Err(damaged("its tags lie past its end"));
        }
        let mut bytes = vec![0; len as usize];
        self.file.seek(SeekFrom::Start(position))?;
        self.file.read_exact(&mut bytes)?;
        if self.big_endian != cfg!(target_endian = "big") {
            bytes.chunks_mut(number_width).for_each(<[u8]>::reverse);
        }
        Ok(Field { kind, bytes, position })
    }
}
