//! The parts of a JPEG file that the `image` crate does not look at.

use super::Metadata;
use super::faults::{CUT_SHORT, Fallible, damaged, unsupported};

const XMP: &[u8] = b"http://ns.adobe.com/xap/1.0/\0";
/// The most that a segment holds, after its length.
const LARGEST_SEGMENT: usize = u16::MAX as usize - 2;

/// Reads the segments before the first scan, and returns the dots per inch, down and across.
///
/// This also refuses a file that is cut short, which the decoder would fill in without a word, and
/// names the rare kinds of JPEG, which it would call damaged.
pub fn inspect(bytes: &[u8], metadata: &mut Metadata) -> Fallible<Option<[f64; 2]>> {
    let (mut rest, mut dpi) = (bytes.get(2..).unwrap_or_default(), None);
    loop {
        let (marker, len) = match *rest {
            [0xff, 0xda, ..] => break,
            [] => return Err(damaged(CUT_SHORT)),
            [0xff, 0xc0..=0xc2, _, _, 12, ..] => return Err(unsupported("12-bit JPEG")),
            [0xff, 0xc3 | 0xc5..=0xc7 | 0xf7, ..] => {
                return Err(unsupported("lossless or hierarchical JPEG"));
            }
            [0xff, 0xc9..=0xcf, ..] => return Err(unsupported("JPEG with arithmetic coding")),
            [0xff, marker @ 0xc0..=0xfe, high, low, ..] => {
                (marker, 2 + usize::from(u16::from_be_bytes([high, low])))
            }
            _ => (0, 1),
        };
        match (marker, rest.get(4..len).unwrap_or_default()) {
            (0xe0, &[b'J', b'F', b'I', b'F', 0, _, _, unit @ (1 | 2), a, b, c, d, ..]) => {
                let dots = |bytes| f64::from(u16::from_be_bytes(bytes)) * if unit == 1 { 1.0 } else { 2.54 };
                dpi = Some([dots([c, d]), dots([a, b])]);
            }
            (0xe1, segment) if segment.starts_with(XMP) => metadata.xmp = Some(segment[XMP.len()..].to_vec()),
            (0xe1, segment) if segment.starts_with(b"http://ns.adobe.com/xmp/extension/") => {
                metadata.forget("extended XMP")
            }
            (0xed, _) => metadata.forget("IPTC"),
            (0xfe, _) => metadata.forget("comments"),
            _ => {}
        }
        rest = rest.get(len..).unwrap_or_default();
    }
    let end = rest.windows(2).position(|pair| pair == [0xff, 0xd9]).ok_or_else(|| damaged(CUT_SHORT))?;
    let follows = |start: &[u8]| rest[end..].windows(start.len()).any(|bytes| bytes == start);
    metadata
        .left_out
        .extend(follows(b"\xff\xd8\xff").then(|| "its second image, such as a gain map,".to_owned()));
    metadata.left_out.extend(follows(b"ftyp").then(|| "its video".to_owned()));
    Ok(dpi)
}

/// Whether one segment can hold `packet`.
pub fn holds_xmp(packet: &[u8]) -> bool {
    XMP.len() + packet.len() <= LARGEST_SEGMENT
}

/// Puts `packet` into `file`, after its JFIF and EXIF segments, which must come first.
pub fn insert_xmp(file: &mut Vec<u8>, packet: &[u8]) {
    let mut at = 2;
    while let Some(&[0xff, 0xe0 | 0xe1, high, low, ..]) = file.get(at..) {
        at += 2 + usize::from(u16::from_be_bytes([high, low]));
    }
    let len = (2 + XMP.len() + packet.len()) as u16;
    file.splice(at..at, [&[0xff, 0xe1][..], &len.to_be_bytes(), XMP, packet].concat());
}
