//! Draws the README's gallery with the functions in `imaging`: inputs above, results below.
//!
//!     scripts/gallery

use anyhow::{Context, Result};
use std::path::PathBuf;
use tch::{Device, Kind, Tensor};
use tch_guided_filter::imaging::{self, Tuning};
use tch_guided_filter::io::{Picture, Samples};
use tch_guided_filter::networks::Pretrained;

fn main() -> Result<()> {
    let output = std::env::args_os().nth(1).context("usage: gallery OUTPUT")?;
    let samples =
        PathBuf::from(std::env::var_os("GUIDED_FILTER_SAMPLES").context("run this through scripts/cargo")?);
    let square = |image: &Tensor, top, left, side| image.narrow(2, top, side).narrow(3, left, side);
    let read = |name, top, left, side| {
        anyhow::Ok(square(&Picture::read(samples.join(name))?.pixels, top, left, side))
    };
    let (astronaut, cat, coffee) = (
        read("astronaut.png", 0, 60, 320)?,
        read("chelsea.png", 0, 80, 300)?,
        read("coffee.png", 0, 90, 400)?,
    );
    let (_guard, defaults) = (tch::no_grad_guard(), Tuning::new());

    let hazy = (coffee.ones_like() * 0.85)
        .lerp_tensor(&coffee, &Tensor::linspace(0.1, 0.7, 400, (Kind::Float, Device::Cpu)).view([400, 1]));
    let (grey, swatches) = (astronaut.mean_dim(1, true, None), astronaut.adaptive_avg_pool2d([20, 20]));

    let photo = read("motorcycle_left.png", 60, 290, 384)?;
    let truth = square(
        &Tensor::read_npz(samples.join("motorcycle_disp.npz"))?[0].1.view([1, 1, 500, 741]),
        60,
        290,
        384,
    );
    let depth = (imaging::fill_holes(&truth, &photo)? / 60).internal_upsample_bicubic2d_aa(
        [48, 48],
        false,
        None,
        None,
    );

    let columns = [
        [astronaut.copy(), imaging::smooth(&astronaut, None, defaults)?],
        [cat.copy(), imaging::enhance(&cat, 2.5, defaults)?],
        [hazy.copy(), imaging::dehaze(&hazy, defaults)?.image],
        [
            swatches.upsample_nearest2d([320, 320], None, None),
            imaging::colorize(&grey, &swatches, None, defaults)?,
        ],
        [
            depth.upsample_nearest2d([384, 384], None, None),
            Pretrained::DepthX8.load(Device::Cpu)?.depth()?.forward(&depth, &photo)?,
        ],
    ];
    let tile = |image: Tensor| {
        image.expand([1, 3, -1, -1], false).internal_upsample_bicubic2d_aa([240, 240], false, None, None)
    };
    let sheet = Tensor::cat(&columns.map(|column| Tensor::cat(&column.map(tile), 2)), 3);
    Ok(Picture::new(sheet, Samples::U8).write(output)?)
}
