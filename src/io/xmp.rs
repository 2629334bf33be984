//! XMP packets, which are XML. Their properties are found by their usual prefixes.

use std::ops::Range;

const ORIENTATION: &str = "tiff:Orientation";
/// The starts of the properties that describe the pixels as they were: their orientation and size, copies
/// of them, and the further images and videos of their file.
const OUTDATED: [&str; 15] = [
    ORIENTATION,
    "tiff:ImageWidth",
    "tiff:ImageLength",
    "exif:PixelXDimension",
    "exif:PixelYDimension",
    "xmp:Thumbnails",
    "xap:Thumbnails",
    "xmpNote:HasExtendedXMP",
    "GImage:",
    "GDepth:",
    "hdrgm:",
    "Container:Directory",
    "GCamera:MotionPhoto",
    "GCamera:MicroVideo",
    "Camera:MotionPhoto",
];

/// The orientation that `packet` states, as EXIF numbers it.
pub fn orientation(packet: &[u8]) -> Option<u64> {
    let text = String::from_utf8_lossy(packet);
    text[find(&text, ORIENTATION)?].chars().find_map(|letter| letter.to_digit(10)).map(u64::from)
}

/// `packet` without what no longer holds for a picture that was turned upright and filtered.
pub fn updated(packet: &[u8]) -> Vec<u8> {
    let Ok(mut text) = String::from_utf8(packet.to_vec()) else { return packet.to_vec() };
    for start in OUTDATED {
        while let Some(property) = find(&text, start) {
            text.replace_range(property, "");
        }
    }
    text.trim_end_matches('\0').into()
}

/// The first attribute or element whose name begins with `start`.
fn find(text: &str, start: &str) -> Option<Range<usize>> {
    text.match_indices(start).find_map(|(at, _)| {
        let after = |from: usize, end: &str| Some(from + text[from..].find(end)? + end.len());
        let name =
            text[at..].split(|letter: char| letter.is_whitespace() || "=/>".contains(letter)).next()?;
        if text[..at].ends_with('<') {
            let opened = after(at, ">")?;
            let end = if text[..opened].ends_with("/>") {
                opened
            } else {
                after(after(opened, &format!("</{name}"))?, ">")?
            };
            return Some(at - 1..end);
        }
        let value = text[at + name.len()..].trim_start().strip_prefix('=')?.trim_start();
        let quote = value
            .get(..1)
            .filter(|quote| "\"'".contains(quote) && text[..at].ends_with(char::is_whitespace))?;
        Some(at..after(text.len() - value.len() + 1, quote)?)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn outdated_properties_go_in_either_spelling_and_the_rest_stays() {
        let packet = "<d tiff:Orientation = '6' dc:a=\"é\" hdrgm:Version=\"1\"><tiff:Orientation>8</tiff:Orientation>\
                      <xmp:Thumbnails><i>old</i></xmp:Thumbnails ><GImage:Data/><dc:b>hdrgm: said</dc:b></d>";
        assert_eq!(updated(packet.as_bytes()), "<d  dc:a=\"é\" ><dc:b>hdrgm: said</dc:b></d>".as_bytes());
        assert_eq!(orientation(packet.as_bytes()), Some(6));
        assert_eq!(orientation(b"<tiff:Orientation>8</tiff:Orientation>"), Some(8));
    }
}
