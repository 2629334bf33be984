//! A picture made of labelled panels.

use crate::io::{Picture, Samples};
use noto_sans_mono_bitmap::{FontWeight, RasterHeight, get_raster, get_raster_width};
use tch::{Kind, Tensor};
use tch_guided_filter::internal::{bicubic, check, extent, nearest, on_host};
use tch_guided_filter::{Error, Result};

const FONT: (FontWeight, RasterHeight) = (FontWeight::Regular, RasterHeight::Size16);
/// The white space around each panel and label.
const MARGIN: i64 = 4;

/// Rows of labelled panels, for comparing results by eye.
///
/// ```
/// use tch::{Tensor, kind::FLOAT_CPU};
/// use tch_guided_filter_tools::train::{Palette, Sheet};
///
/// let (photo, depth) = (Tensor::rand([1, 3, 30, 40], FLOAT_CPU), Tensor::rand([1, 1, 3, 4], FLOAT_CPU));
/// let mut sheet = Sheet::new([120, 160]);
/// sheet.add_row(&[("Photograph", photo), ("Depth", Palette::Depth.paint(&depth, 0.0..=1.0)?)])?;
/// assert_eq!(sheet.to_picture()?.extent(), [148, 332]);
/// # Ok::<(), tch_guided_filter::Error>(())
/// ```
#[derive(Debug)]
pub struct Sheet {
    size: [i64; 2],
    rows: Vec<Tensor>,
}

impl Sheet {
    /// An empty sheet whose panels have this height and width.
    pub fn new(size: [u16; 2]) -> Self {
        Self { size: size.map(|len| i64::from(len.max(1))), rows: Vec::new() }
    }

    /// Adds a row. A smaller image is enlarged so that its pixels show. A label is cut at its panel's
    /// width, and characters outside Latin-1 are drawn as `?`.
    ///
    /// # Shapes
    /// Each image is `[1, 1 or 3, H, W]`, in [0, 1].
    ///
    /// # Errors
    /// If there are no panels, or a shape is not this.
    pub fn add_row(&mut self, panels: &[(impl AsRef<str>, Tensor)]) -> Result<()> {
        if panels.is_empty() {
            return Err(Error::argument("a row", "empty", "at least one panel"));
        }
        let panels = panels.iter().map(|(label, image)| self.panel(label.as_ref(), image));
        self.rows.push(Tensor::f_cat(&panels.collect::<Result<Vec<_>>>()?, 3)?);
        Ok(())
    }

    /// The whole sheet, with 8 bits a sample.
    ///
    /// # Errors
    /// If it has no rows.
    pub fn to_picture(&self) -> Result<Picture> {
        let widest = self.rows.iter().map(|row| extent(row)[1]).max();
        let widest = widest.ok_or_else(|| Error::argument("the sheet", "empty", "at least one row"))?;
        let rows = self.rows.iter().map(|row| pad(row, [0, widest + MARGIN - extent(row)[1], 0, 0]));
        let whole = Tensor::f_cat(&rows.collect::<Result<Vec<_>>>()?, 2)?;
        Ok(Picture::new(pad(&whole, [0, 0, 0, MARGIN])?, Samples::U8))
    }

    fn panel(&self, label: &str, image: &Tensor) -> Result<Tensor> {
        check::channels("a panel", image, &[1, 3])?;
        if image.size()[0] != 1 {
            return Err(Error::shape("a panel", image, "a batch of one image"));
        }
        let image =
            on_host(image, Kind::Float)?.f_nan_to_num(0.0, 1.0, 0.0)?.f_expand([1, 3, -1, -1], false)?;
        let image = if extent(&image)[0] < self.size[0] {
            nearest(&image, self.size)?
        } else {
            bicubic(&image, self.size)?
        };
        let parts = [pad(&text(label, self.size[1] as usize)?, [0, 0, MARGIN, MARGIN])?, image];
        pad(&Tensor::f_cat(&parts, 2)?, [MARGIN, 0, 0, 0])
    }
}

/// Adds white on the left, right, top and bottom.
fn pad(image: &Tensor, margins: [i64; 4]) -> Result<Tensor> {
    Ok(image.f_pad(margins, "constant", 1.0)?)
}

/// One line of black on white.
fn text(label: &str, width: usize) -> Result<Tensor> {
    let (raster, advance) = (|letter| get_raster(letter, FONT.0, FONT.1), get_raster_width(FONT.0, FONT.1));
    let mut light = vec![1f32; FONT.1.val() * width];
    let glyphs = label.chars().filter_map(|letter| raster(letter).or_else(|| raster('?')));
    for (place, glyph) in glyphs.take(width / advance).enumerate() {
        for (row, inks) in light.chunks_exact_mut(width).zip(glyph.rows()) {
            for (pixel, ink) in row[place * advance..].iter_mut().zip(inks) {
                *pixel -= f32::from(*ink) / 255.0;
            }
        }
    }
    Ok(Tensor::f_from_slice(&light)?.f_view([1, 1, -1, width as i64])?.f_expand([1, 3, -1, -1], false)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn panels_lie_under_their_labels_and_short_rows_are_filled_with_white() {
        let grey = |level: f64| Tensor::full([1, 1, 2, 2], level, tch::kind::FLOAT_CPU);
        let mut sheet = Sheet::new([10, 20]);
        sheet.add_row(&[("", grey(0.25)), ("Too long to fit 中", grey(0.5))]).unwrap();
        sheet.add_row(&[("", grey(0.75))]).unwrap();
        let pixels = sheet.to_picture().unwrap().pixels;
        let darkest = |top, left| pixels.narrow(2, top, 10).narrow(3, left, 20).min().double_value(&[]);
        assert_eq!(
            [darkest(24, 4), darkest(24, 28), darkest(58, 4), darkest(58, 28)],
            [0.25, 0.5, 0.75, 1.0]
        );
        assert!(darkest(8, 4) == 1.0 && darkest(8, 28) < 0.3);
        let batch = [("", grey(0.0).repeat([2, 1, 1, 1]))];
        assert!(sheet.add_row(&batch).unwrap_err().to_string().contains("one image"));
    }
}
