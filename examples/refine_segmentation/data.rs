//! Photographs with a class for each pixel: read from folders, or made from the sample photographs.

use anyhow::{Context, Result, ensure};
use std::f64::consts::PI;
use std::path::{Path, PathBuf};
use tch::{Kind, Tensor, kind::FLOAT_CPU};
use tch_guided_filter_tools::io::{ByStem, Picture, list_images};

/// The label of pixels that count in neither the loss nor the score.
pub const IGNORED: i64 = 255;
/// A larger photograph is shrunk to this, since attention grows with the square of the area.
const LONGEST_SIDE: i64 = 448;

pub struct Pair {
    /// `[1, 3, H, W]` in [0, 1].
    pub photo: Tensor,
    /// `[1, H, W]` class numbers.
    pub labels: Tensor,
}

/// Each photograph, with the label map of the same name.
pub fn read(photos: &Path, labels: &Path) -> Result<Vec<Pair>> {
    let photos = list_images(photos)?;
    let labels = ByStem::list(labels)?.partners(&photos)?;
    let pair = |(photo, labels): (&PathBuf, &PathBuf)| {
        read_pair(photo, labels).with_context(|| format!("{} with {}", photo.display(), labels.display()))
    };
    photos.iter().zip(&labels).map(pair).collect()
}

fn read_pair(photo: &Path, labels: &Path) -> Result<Pair> {
    let (photo, labels) = (read_photo(photo)?, Picture::read(labels)?.to_labels()?);
    let (size, first) = (photo.size()[2..].to_vec(), labels.narrow(1, 0, 1));
    ensure!(labels.size()[2..] == size, "their sizes differ; they must be the same");
    ensure!(
        labels.equal(&first.round().clamp(0, IGNORED).expand_as(&labels)),
        "the labels must be a palette's indices or grey levels from 0 to {IGNORED}, and not colours"
    );
    let longest = size[0].max(size[1]).max(LONGEST_SIDE);
    let size = [0, 1].map(|axis| (size[axis] * LONGEST_SIDE / longest).max(1));
    Ok(Pair {
        photo: photo.internal_upsample_bilinear2d_aa(size, false, None, None),
        labels: first.internal_upsample_nearest_exact2d(size, None, None).get(0).to_kind(Kind::Int64),
    })
}

fn read_photo(path: &Path) -> Result<Tensor> {
    Ok(Picture::read(path)?.to_srgb()?.expand([1, 3, -1, -1], false))
}

/// Collages of ellipses, some of them thin. A pixel's class is the photograph that it was cut from.
pub fn collages(count: usize) -> Result<Vec<Pair>> {
    const SIDE: i64 = 224;
    let samples = std::env::var_os("GUIDED_FILTER_SAMPLES");
    let samples =
        PathBuf::from(samples.context("give --photos and --labels, or run this through scripts/cargo")?);
    let sources = ["brick.png", "grass.png", "chelsea.png", "coffee.png", "rocket.jpg", "ihc.png"];
    let sources = sources.iter().map(|name| read_photo(&samples.join(name))).collect::<Result<Vec<_>>>()?;

    let random = |most: f64| Tensor::rand(1, FLOAT_CPU).double_value(&[0]) * most;
    let axis = Tensor::linspace(0, 1, SIDE, FLOAT_CPU);
    let ellipse = || {
        let (x, y, (sin, cos)) =
            (&axis - random(1.0), axis.view([-1, 1]) - random(1.0), random(PI).sin_cos());
        let (length, width) = (0.15 + random(0.3), 0.02 + random(0.15));
        ((&x * cos + &y * sin) / length).hypot(&((y * cos - x * sin) / width)).lt(1)
    };
    let piece = || {
        let class = random(sources.len() as f64) as usize;
        let crop = |image: &Tensor, dim: i64| {
            image.narrow(dim, random((image.size()[dim as usize] - SIDE) as f64) as i64, SIDE)
        };
        (crop(&crop(&sources[class], 2), 3), class as i64)
    };
    let collage = |_| {
        let (photo, class) = piece();
        (0..6).fold(Pair { photo, labels: Tensor::from(class).repeat([1, SIDE, SIDE]) }, |below, _| {
            let ((photo, class), shape) = (piece(), ellipse());
            Pair {
                photo: photo.where_self(&shape, &below.photo),
                labels: below.labels.masked_fill(&shape, class),
            }
        })
    };
    Ok((0..count).map(collage).collect())
}
