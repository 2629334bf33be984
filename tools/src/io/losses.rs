//! What a format has no place for.

use super::tiff::geo;
use super::{Format, Picture, Samples, jpeg, xmp};
use tch_guided_filter::Result;

impl Picture {
    /// What would be lost or would change its meaning if this were written as `format`, as sentences
    /// for the user.
    ///
    /// # Errors
    /// If libtorch fails.
    pub fn losses(&self, format: Format) -> Result<Vec<String>> {
        let (metadata, channels) = (&self.metadata, self.pixels.size()[1]);
        let is_tagged = matches!(format, Format::Png | Format::Jpeg | Format::Tiff | Format::WebP);
        let is_placed = metadata.tiff.as_ref().is_some_and(|details| geo::is_placed(&details.tags));
        // Programs write 72 or 96 when they have nothing to say.
        let has_dpi = metadata.dpi(self.extent()).is_some_and(|dpi| ![72.0, 96.0].contains(&dpi[0].round()));
        let mut forgotten = Vec::from_iter(metadata.forgotten.iter().copied());
        if let Some(details) = &metadata.tiff {
            forgotten.extend(details.outdated(self.extent(), self.samples, format == Format::Tiff));
        }
        let packet = metadata.xmp.as_deref().map(xmp::updated);
        forgotten.extend((packet == Some(None)).then_some("damaged XMP"));
        let dropped = [
            (self.varying_alpha()?.is_some() && !format.holds_alpha(), "alpha"),
            (metadata.exif.is_some() && !is_tagged, "EXIF"),
            (metadata.xmp.is_some() && !is_tagged, "XMP"),
            (
                format == Format::Jpeg && packet.flatten().is_some_and(|packet| !jpeg::holds_xmp(&packet)),
                "over 64 KB of XMP",
            ),
            (has_dpi && !matches!(format, Format::Png | Format::Jpeg | Format::Tiff), "dpi"),
            (metadata.png_colour.is_unusual() && format != Format::Png, "gamma"),
            (metadata.chromaticities.is_some() && format != Format::Exr, "chromaticities"),
            (self.profile.is_some() && !is_tagged, "a colour profile"),
            (metadata.palette.is_some() && !format.holds_palette(self.samples), "a palette"),
            (is_placed && format != Format::Tiff, "georeferencing"),
            (metadata.nodata.is_some() && format != Format::Tiff && !format.holds_nan(), "a nodata value"),
            (
                self.samples.full_scale() > 255.0
                    && matches!(format, Format::Jpeg | Format::WebP | Format::Bmp),
                "more than 8 bits",
            ),
        ];
        let dropped: Vec<_> = dropped.into_iter().filter(|item| item.0).map(|item| item.1).collect();
        let is_integer = self.samples != Samples::Float;
        let stores_integers = !format.holds_floats() || (format == Format::Tiff && is_integer);
        let notes = [
            (!dropped.is_empty(), format!("{format:?} has no place for {}", dropped.join(" or "))),
            (!forgotten.is_empty(), format!("left out of the result: the input's {}", forgotten.join(", "))),
            (
                metadata.linear && stores_integers,
                "linear colour is written unconverted to an integer file, so it will look dark and highlights clip; `tonemap` converts it".to_owned(),
            ),
            (
                format.is_linear() && is_integer && !metadata.linear && channels >= 3,
                format!("sRGB values are written unconverted to {format:?}, which viewers take for linear light"),
            ),
            (
                matches!(channels, 2 | 4) && self.alpha.is_none() && format != Format::Tiff && (format, channels) != (Format::Exr, 2),
                format!("{format:?} stores the last of {channels} channels as alpha; read it back with `Picture::alpha_as_data`"),
            ),
        ];
        Ok(notes.into_iter().filter(|note| note.0).map(|note| note.1).collect())
    }
}
