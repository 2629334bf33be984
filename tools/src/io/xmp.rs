//! XMP packets, which are XML.

use quick_xml::events::{BytesStart, Event};
use quick_xml::name::{LocalName, Namespace, QName, ResolveResult};
use quick_xml::{NsReader, Writer};

/// The usual prefixes of the namespaces that programs also bind to others.
const PREFIXES: [(&str, &str); 3] = [
    ("http://ns.adobe.com/tiff/1.0/", "tiff"),
    ("http://ns.adobe.com/exif/1.0/", "exif"),
    ("http://ns.adobe.com/xap/1.0/", "xmp"),
];
const ORIENTATION: &str = "tiff:Orientation";
/// The starts of the properties that describe the pixels as they were: their orientation and size, copies
/// of them, and the further images and videos of their file.
const OUTDATED: [&str; 14] = [
    ORIENTATION,
    "tiff:ImageWidth",
    "tiff:ImageLength",
    "exif:PixelXDimension",
    "exif:PixelYDimension",
    "xmp:Thumbnails",
    "xmpNote:HasExtendedXMP",
    "GImage:",
    "GDepth:",
    "hdrgm:",
    "Container:Directory",
    "GCamera:MotionPhoto",
    "GCamera:MicroVideo",
    "Camera:MotionPhoto",
];
/// Parts of the names of the properties that say where a picture was taken, in lower case.
const OF_THE_PLACE: [&str; 8] =
    [":gps", "latitude", "longitude", "longtitude", "location", ":city", ":state", ":country"];

/// The orientation that `packet` states, as EXIF numbers it.
pub fn orientation(packet: &[u8]) -> Option<u64> {
    let (_, values) = without(packet, |name| name == ORIENTATION)?;
    values.first()?.trim().parse().ok()
}

/// `packet` without what no longer holds for a picture that was turned upright and filtered. It is `None` if it is not XML.
pub fn updated(packet: &[u8]) -> Option<Vec<u8>> {
    Some(without(packet, |name| OUTDATED.iter().any(|start| name.starts_with(start)))?.0)
}

/// Likewise, without where the picture was taken.
pub fn unplaced(packet: &[u8]) -> Option<Vec<u8>> {
    Some(without(packet, |name| OF_THE_PLACE.iter().any(|part| name.to_lowercase().contains(part)))?.0)
}

/// `packet` in UTF-8 without the properties that are `unwanted`, and their values. A property is an attribute or an element.
fn without(packet: &[u8], unwanted: impl Fn(&str) -> bool) -> Option<(Vec<u8>, Vec<String>)> {
    let text = decoded(packet);
    let mut reader = NsReader::from_str(text.trim_end_matches('\0'));
    reader.config_mut().allow_dangling_amp = true;
    let (mut writer, mut values) = (Writer::new(Vec::new()), Vec::new());
    loop {
        let event = reader.read_event().ok()?;
        let (Event::Start(tag) | Event::Empty(tag)) = &event else {
            if event == Event::Eof {
                return Some((writer.into_inner(), values));
            }
            writer.write_event(event).ok()?;
            continue;
        };
        let has_content = matches!(event, Event::Start(_));
        if unwanted(&usual_name(tag.name(), reader.resolver().resolve_element(tag.name()))) {
            if has_content {
                values.push(reader.read_text(tag.name()).ok()?.into_inner().into_owned());
            }
            continue;
        }
        let mut kept = tag.name().0.to_owned();
        for attribute in tag.attributes().with_checks(false) {
            let attribute = attribute.ok()?;
            let (key, value) = (attribute.key, attribute.value);
            let is_property = key.as_namespace_binding().is_none();
            if is_property && unwanted(&usual_name(key, reader.resolver().resolve_attribute(key))) {
                values.push(value.into_owned());
            } else {
                kept += &format!(" {}=\"{}\"", key.0, value.replace('"', "&quot;"));
            }
        }
        let kept = BytesStart::from_content(kept, tag.name().0.len());
        writer.write_event(if has_content { Event::Start(kept) } else { Event::Empty(kept) }).ok()?;
    }
}

fn usual_name(written: QName, (namespace, local): (ResolveResult, LocalName)) -> String {
    let known = PREFIXES.iter().find(|(address, _)| namespace == ResolveResult::Bound(Namespace(address)));
    known.map_or_else(|| written.0.to_owned(), |(_, prefix)| format!("{prefix}:{}", local.into_inner()))
}

/// XMP may be UTF-8, UTF-16 or UTF-32. Some programs also put Latin-1 into the first.
fn decoded(packet: &[u8]) -> String {
    let units = |width: usize, is_big: bool| {
        packet.chunks_exact(width).map(move |bytes| {
            let shift = |unit: u32, &byte: &u8| unit << 8 | u32::from(byte);
            if is_big { bytes.iter().fold(0, shift) } else { bytes.iter().rev().fold(0, shift) }
        })
    };
    // It starts with a mark of its byte order, or with `<`.
    match *packet {
        [first @ 0, 0, ..] | [first, _, 0, 0, ..] => {
            units(4, first == 0).filter_map(char::from_u32).collect()
        }
        [first @ (0 | 0xfe | 0xff), ..] | [first, 0, ..] => {
            let units: Vec<_> = units(2, matches!(first, 0 | 0xfe)).map(|unit| unit as u16).collect();
            String::from_utf16_lossy(&units)
        }
        _ => {
            let latin = |bytes: &[u8]| bytes.iter().copied().map(char::from).collect::<String>();
            packet.utf8_chunks().map(|chunk| chunk.valid().to_owned() + &latin(chunk.invalid())).collect()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn outdated_properties_go_in_any_spelling_and_encoding_and_the_rest_stays() {
        let packet = "<d xmlns:t='http://ns.adobe.com/tiff/1.0/' t:Orientation = '6' dc:a='é \"&lt;' hdrgm:Version=\"1\">\
                      <tiff:Orientation>8</tiff:Orientation><xmp:Thumbnails><i>old</i></xmp:Thumbnails ><GImage:Data/>\
                      <dc:b>hdrgm: said</dc:b></d>";
        let expected =
            "<d xmlns:t=\"http://ns.adobe.com/tiff/1.0/\" dc:a=\"é &quot;&lt;\"><dc:b>hdrgm: said</dc:b></d>";
        let encodings: [Vec<u8>; 6] = [
            packet.into(),
            packet.chars().map(|letter| letter as u8).collect(),
            packet.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            format!("\u{feff}{packet}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
            packet.chars().map(u32::from).flat_map(u32::to_be_bytes).collect(),
            packet.chars().map(u32::from).flat_map(u32::to_le_bytes).collect(),
        ];
        for bytes in encodings {
            assert_eq!(String::from_utf8(updated(&bytes).unwrap()).unwrap(), expected);
            assert_eq!(orientation(&bytes), Some(6));
        }
        assert_eq!(orientation(b"<tiff:Orientation>8</tiff:Orientation>"), Some(8));
        assert_eq!(updated(b"<a><xmp:Thumbnails></a>"), None);
    }
}
