//! Draws the manual's pictures from the sample photographs.
//!
//!     scripts/gallery

#[path = "refine_segmentation/dinov2.rs"]
mod dinov2;
#[path = "refine_segmentation/download.rs"]
mod download;

use anyhow::{Context, Result};
use std::path::{Path, PathBuf};
use tch::{Device, Tensor, kind::FLOAT_CPU};
use tch_guided_filter::imaging::{self, DepthOptions, Tuning};
use tch_guided_filter::{GuidedFilter, guided_upsample};
use tch_guided_filter_tools::io::Picture;
use tch_guided_filter_tools::networks::Pretrained;
use tch_guided_filter_tools::train::{Palette, Sheet};

const PANEL: [u16; 2] = [240; 2];
/// The motorcycle's disparities, in pixels.
const DISPARITIES: std::ops::RangeInclusive<f64> = 10.0..=62.0;

fn square(image: &Tensor, [top, left, side]: [i64; 3]) -> Tensor {
    image.narrow(2, top, side).narrow(3, left, side)
}

fn read(samples: &Path, name: &str, place: [i64; 3]) -> Result<Tensor> {
    Ok(square(&Picture::read(samples.join(name))?.pixels, place))
}

/// The photograph, and its depth at an eighth of the size.
fn motorcycle(samples: &Path) -> Result<[Tensor; 2]> {
    let place = [60, 290, 384];
    let photo = read(samples, "motorcycle_left.png", place)?;
    let truth = Tensor::read_npz(samples.join("motorcycle_disp.npz"))?[0].1.view([1, 1, 500, 741]);
    let filled = imaging::fill_holes(&square(&truth, place), &photo)?;
    Ok([photo, filled.internal_upsample_bicubic2d_aa([48, 48], false, None, None)])
}

/// A network's coarse output, enlarged bilinearly and by `guided_upsample`. The classes are
/// those of a few clicks: each patch gets the similarity of its DINOv2 features to the clicked patches'.
fn overview(samples: &Path) -> Result<Sheet> {
    const SIDE: i64 = 392;
    /// Each class's colour, and its clicks as rows and columns of patches.
    const CLASSES: [([f32; 3], &[[i64; 2]]); 5] = [
        (
            [0.1, 0.12, 0.25],
            &[[3, 4], [10, 19], [2, 20], [12, 5], [8, 25], [0, 12], [5, 6], [5, 18], [13, 17]],
        ),
        ([0.95, 0.75, 0.2], &[[3, 12], [2, 10], [6, 8], [7, 15], [4, 15], [6, 7]]),
        ([0.95, 0.35, 0.45], &[[8, 11], [10, 12], [6, 11], [12, 11], [9, 13], [7, 10], [7, 13]]),
        ([0.2, 0.6, 0.9], &[[16, 11], [18, 8], [18, 15], [14, 7], [15, 16], [19, 12]]),
        ([0.3, 0.8, 0.5], &[[19, 3], [23, 10], [26, 5], [21, 19], [17, 4]]),
    ];
    /// The part that is enlarged.
    const DETAIL: [i64; 3] = [14, 77, 168];
    let photo = read(samples, "astronaut.png", [0, 60, SIDE])?;
    let features = dinov2::Dinov2::load(&download::weights(None)?, Device::Cpu)?.features(&photo);
    let features = &features / features.norm_scalaropt_dim(2, [1], true);
    let similarities = CLASSES.map(|(_, clicks)| {
        let each = clicks.iter().map(|&[row, column]| {
            (&features * square(&features, [row, column, 1])).sum_dim_intlist(1, true, None)
        });
        Tensor::cat(&each.collect::<Vec<_>>(), 1).amax([1], true)
    });
    let logits = Tensor::cat(&similarities, 1) * 40;

    let ours = guided_upsample(&photo, &logits)?;
    let colours = Tensor::from_slice(CLASSES.map(|class| class.0).as_flattened()).view([-1, 3]);
    let paint = |logits: &Tensor| {
        let classes = logits.softmax(1, None).permute([0, 2, 3, 1]).matmul(&colours).permute([0, 3, 1, 2]);
        square(&classes.lerp(&photo.mean_dim(1, true, None), 0.35), DETAIL)
    };
    let mut sheet = Sheet::new([252; 2]);
    sheet.add_row(&[
        ("The photograph, a detail", square(&photo, DETAIL)),
        ("A network's coarse output", paint(&logits.upsample_nearest2d([SIDE; 2], None, None))),
        ("Bilinear", paint(&logits.upsample_bilinear2d([SIDE; 2], false, None, None))),
        ("guided_upsample", paint(&ours)),
    ])?;
    Ok(sheet)
}

fn radius_and_eps(samples: &Path) -> Result<Sheet> {
    let (cat, mut sheet) = (read(samples, "chelsea.png", [50, 130, 240])?, Sheet::new(PANEL));
    for radius in [2, 8] {
        let mut row = vec![("Input, and its own guide".to_owned(), cat.copy())];
        for eps in [1e-3, 1e-2, 1e-1] {
            row.push((
                format!("r = {radius}, eps = {eps}"),
                GuidedFilter::new(radius, eps)?.forward(&cat, &cat)?,
            ));
        }
        sheet.add_row(&row)?;
    }
    Ok(sheet)
}

/// The applications, with inputs above and results below.
fn applications(samples: &Path) -> Result<Sheet> {
    let astronaut = read(samples, "astronaut.png", [0, 60, 320])?;
    let cat = read(samples, "chelsea.png", [0, 80, 300])?;
    let coffee = read(samples, "coffee.png", [0, 90, 400])?;
    let transmission = Tensor::linspace(0.1, 0.7, 400, FLOAT_CPU).view([400, 1]);
    let hazy = coffee.full_like(0.85).lerp_tensor(&coffee, &transmission);
    let (grey, swatches) = (astronaut.mean_dim(1, true, None), astronaut.adaptive_avg_pool2d([20, 20]));
    let ([photo, depth], defaults) = (motorcycle(samples)?, Tuning::new());
    let high =
        Pretrained::DepthSensor.load(Device::Cpu)?.upsample_depth(&depth, &photo, DepthOptions::new())?;

    let results = [
        ("smooth", imaging::smooth(&astronaut, None, defaults)?),
        ("enhance", imaging::enhance(&cat, 2.5, defaults)?),
        ("dehaze", imaging::dehaze(&hazy, defaults)?.image),
        ("colorize, from a grey copy", imaging::colorize(&grey, &swatches, None, defaults)?),
        ("upsample", Palette::Depth.paint(&high, DISPARITIES)?),
    ];
    let mut sheet = Sheet::new(PANEL);
    sheet.add_row(&[
        ("Input", astronaut),
        ("Input", cat),
        ("Input, with added haze", hazy),
        ("Colour at 1/16 size", swatches),
        ("Depth at 1/8 size", Palette::Depth.paint(&depth, DISPARITIES)?),
    ])?;
    sheet.add_row(&results)?;
    Ok(sheet)
}

fn main() -> Result<()> {
    let output = PathBuf::from(std::env::args_os().nth(1).context("usage: gallery OUTPUT.jpg")?);
    let samples =
        PathBuf::from(std::env::var_os("GUIDED_FILTER_SAMPLES").context("run this through scripts/cargo")?);
    let _guard = tch::no_grad_guard();
    applications(&samples)?.to_picture()?.write(&output)?;
    overview(&samples)?.to_picture()?.write(output.with_file_name("overview.jpg"))?;
    Ok(radius_and_eps(&samples)?.to_picture()?.write(output.with_file_name("radius-and-eps.jpg"))?)
}
