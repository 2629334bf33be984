//! Scores and draws the results on a real scene: Middlebury's motorcycle.

use anyhow::Result;
use std::path::Path;
use tch::{Device, Kind, Tensor};
use tch_guided_filter_tools::io::Picture;
use tch_guided_filter_tools::train::{Palette, Sheet};

/// The usual benchmark leaves a border this wide out of the score.
const BORDER: i64 = 6;
/// The error that is drawn brightest, in pixels of disparity.
const LARGEST_ERROR: f64 = 8.0;

pub struct Scene {
    pub photo: Tensor,
    /// In pixels of disparity, and not finite where it is unknown.
    pub truth: Tensor,
}

impl Scene {
    pub fn read(samples: &Path, device: Device) -> Result<Self> {
        let crop = |image: &Tensor| image.narrow(2, 0, 496).narrow(3, 0, 736).to_device(device);
        Ok(Self {
            photo: crop(&Picture::read(samples.join("motorcycle_left.png"))?.pixels),
            truth: crop(&Tensor::read_npz(samples.join("motorcycle_disp.npz"))?[0].1.view([1, 1, 500, 741])),
        })
    }

    pub fn rmse(&self, depth: &Tensor) -> f64 {
        let errors = (depth - &self.truth).slice(2, BORDER, -BORDER, 1).slice(3, BORDER, -BORDER, 1);
        errors.masked_select(&errors.isfinite()).square().mean(Kind::Double).sqrt().double_value(&[])
    }

    /// A column for each result: the whole of it, an enlarged detail, and its error.
    pub fn draw(&self, low: &Tensor, results: &[(&str, Tensor)]) -> Result<Picture> {
        let range = low.min().double_value(&[])..=low.max().double_value(&[]);
        let paint = |depth: &Tensor| Palette::Depth.paint(depth, range.clone());
        let detail = |image: &Tensor| image.narrow(2, 80, 124).narrow(3, 380, 184);
        let mut wholes = vec![("Photograph".to_owned(), self.photo.copy())];
        let mut details = vec![("Detail".to_owned(), detail(&self.photo))];
        let mut errors = vec![("Input: depth at 1/8 size".to_owned(), paint(low)?)];
        for (name, depth) in results {
            wholes.push((format!("{name}: RMSE {:.2}", self.rmse(depth)), paint(depth)?));
            details.push(("Detail".to_owned(), paint(&detail(depth))?));
            let error = Palette::Error.paint(&(depth - &self.truth).abs(), 0.0..=LARGEST_ERROR)?;
            errors.push((format!("Error, from 0 (black) to {LARGEST_ERROR} pixels"), error));
        }
        wholes.push(("Truth (grey is unknown)".to_owned(), paint(&self.truth)?));
        details.push(("Detail".to_owned(), paint(&detail(&self.truth))?));
        let mut sheet = Sheet::new([248, 368]);
        [wholes, details, errors].iter().try_for_each(|row| sheet.add_row(row))?;
        Ok(sheet.to_picture()?)
    }
}
