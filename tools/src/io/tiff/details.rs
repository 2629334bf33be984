//! What is remembered of a TIFF file, to write another like it.

use super::directory::{Directory, Field};
use super::geo;
use crate::io::Samples;
use tiff::tags::Tag;

pub const XMP: Tag = Tag::Unknown(700);
pub const IPTC: Tag = Tag::Unknown(33723);

/// The kind of number that a TIFF file stores.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Number {
    Unsigned,
    Signed,
    Float,
}

/// What a TIFF file had that only another TIFF file can hold.
#[derive(Debug, Clone)]
pub struct Details {
    pub number: Number,
    pub bits: u16,
    /// How those numbers were read. A picture that has been given other samples is stored as they say.
    pub samples: Option<Samples>,
    /// The tags that are written back.
    pub tags: Directory,
    /// The height and width that the tags describe.
    pub extent: [i64; 2],
    /// Whether the first three channels are red, green and blue.
    pub is_rgb: bool,
}

impl Details {
    /// The tags as they hold for a picture of `extent` and `samples`, and the names of what had to go.
    pub fn updated(&self, extent: [i64; 2], samples: Samples) -> (Directory, Vec<&'static str>) {
        let (mut tags, mut gone, [height, width]) = (self.tags.clone(), Vec::new(), extent);
        let (is_resized, is_retyped) = (self.extent != extent, self.samples != Some(samples));
        if is_resized {
            geo::rescale(
                &mut tags,
                [width as f64 / self.extent[1] as f64, height as f64 / self.extent[0] as f64],
            );
        }
        geo::drop_items(&mut tags, &geo::STATISTICS);
        gone.extend(
            (is_retyped && geo::drop_items(&mut tags, &geo::SCALING)).then_some("scale, offset and unit"),
        );
        // Some programs keep the array's shape and type in the description, and would believe it.
        let text = tags.get(Tag::ImageDescription).map(Field::text).unwrap_or_default();
        let stale = [
            (text.contains("<OME") || text.contains(":OME"), "OME description"),
            (
                text.starts_with("ImageJ=") && (is_resized || is_retyped || is_stack(&text)),
                "ImageJ description",
            ),
        ];
        gone.extend(stale.iter().filter(|kind| kind.0).map(|kind| kind.1));
        if stale.iter().any(|kind| kind.0) || text.starts_with("{\"shape\"") {
            tags.remove(Tag::ImageDescription);
        }
        (tags, gone)
    }

    /// The names of what is left out when such a picture is written, as TIFF or not.
    pub fn outdated(&self, extent: [i64; 2], samples: Samples, as_tiff: bool) -> Vec<&'static str> {
        let (mut tags, mut gone) = self.updated(extent, samples);
        if !as_tiff {
            let kinds = [(Tag::ImageDescription, "description"), (IPTC, "IPTC")];
            gone.extend(kinds.iter().filter(|kind| tags.has(kind.0)).map(|kind| kind.1));
            gone.extend(geo::drop_items(&mut tags, &geo::SCALING).then_some("scale, offset and unit"));
        }
        gone
    }
}

/// Whether an ImageJ `description` counts several images.
pub fn is_stack(description: &str) -> bool {
    description.lines().find_map(|line| line.strip_prefix("images=")?.trim().parse::<u64>().ok()) > Some(1)
}
