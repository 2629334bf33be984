//! Trains a small network through a `FastGuidedFilter` to upsample depth by 8, then runs it on a
//! real scene that it has never seen.
//!
//!     scripts/cargo run --release --example train_upsampling [-- OUTPUT_FOLDER [DEVICE]]

use anyhow::{Context, Result};
use indicatif::{ProgressBar, ProgressStyle};
use std::path::PathBuf;
use tch::nn::{self, Module, OptimizerConfig};
use tch::{Kind, Tensor};
use tch_guided_filter::io::{Picture, Samples};
use tch_guided_filter::train::Scenes;
use tch_guided_filter::{Alignment, DeviceChoice, FastGuidedFilter, Mode};

const SCALE: i64 = 8;
const STEPS: u64 = 2500;
const BATCH: u64 = 8;

/// A learned guide and a learned low-resolution input, joined by the guided filter.
struct Upsampler {
    guide: nn::Sequential,
    sharpen: nn::Sequential,
    filter: FastGuidedFilter,
}

impl Upsampler {
    fn new(path: &nn::Path) -> Result<Self> {
        let padded =
            nn::ConvConfig { padding: 1, padding_mode: nn::PaddingMode::Replicate, ..Default::default() };
        // Each part ends in zeros, so that training starts from the plain filter.
        let zeros = nn::ConvConfig {
            ws_init: nn::Init::Const(0.0),
            bs_init: nn::Init::Const(0.0),
            ..Default::default()
        };
        let part = |path: nn::Path, inputs, outputs| {
            let hidden = nn::seq().add(nn::conv2d(&path / 0, inputs, 16, 3, padded)).add_fn(Tensor::relu);
            hidden.add(nn::conv2d(&path / 1, 16, outputs, 1, zeros))
        };
        let filter =
            FastGuidedFilter::new(1, 1e-3)?.with_mode(Mode::Joint).with_alignment(Alignment::HalfPixel);
        Ok(Self { guide: part(path / "guide", 4, 3), sharpen: part(path / "sharpen", 1, 1), filter })
    }

    fn forward(&self, low: &Tensor, photo: &Tensor) -> Result<Tensor> {
        // The guide sees the photograph, and where the depth is above or below its surroundings.
        let relief = (low - tch_guided_filter::box_mean(low, 1)?) * 10;
        let guide = photo + self.guide.forward(&Tensor::cat(&[photo - 0.5, resize(&relief, photo, 1)], 1));
        let input = low + self.sharpen.forward(&relief) / 10;
        // Gradients flow through the filter to all three of its arguments.
        Ok(self.filter.forward(&resize(&guide, photo, SCALE), &input, &guide)?)
    }
}

/// `image` at the size of `like` over `divisor`, by antialiased bicubic.
fn resize(image: &Tensor, like: &Tensor, divisor: i64) -> Tensor {
    image.internal_upsample_bicubic2d_aa(
        [like.size()[2] / divisor, like.size()[3] / divisor],
        false,
        None,
        None,
    )
}

fn main() -> Result<()> {
    let mut arguments = std::env::args().skip(1);
    let folder = PathBuf::from(arguments.next().unwrap_or("target/train_upsampling".into()));
    let device = arguments.next().as_deref().unwrap_or("auto").parse::<DeviceChoice>()?.resolve()?;
    let samples =
        PathBuf::from(std::env::var_os("GUIDED_FILTER_SAMPLES").context("run this through scripts/cargo")?);
    std::fs::create_dir_all(&folder).with_context(|| format!("cannot make {}", folder.display()))?;

    // The real scene: Middlebury's motorcycle, with its true disparity in pixels.
    let crop = |image: &Tensor| image.narrow(2, 0, 496).narrow(3, 0, 736).to_device(device);
    let photo = crop(&Picture::read(samples.join("motorcycle_left.png"))?.pixels);
    let truth = crop(&Tensor::read_npz(samples.join("motorcycle_disp.npz"))?[0].1.view([1, 1, 500, 741]));
    let filled = tch_guided_filter::imaging::fill_holes(&truth, &photo)?;
    let (low, unit) = (resize(&filled, &photo, SCALE), filled.max());

    tch::manual_seed(0);
    let store = nn::VarStore::new(device);
    let network = Upsampler::new(&store.root())?;
    let upsample = || tch::no_grad(|| anyhow::Ok(network.forward(&(&low / &unit), &photo)? * &unit));
    let untrained = upsample()?;

    let scenes = Scenes::new(
        &["astronaut.png", "coffee.png", "chelsea.png", "rocket.jpg", "brick.png", "grass.png"]
            .map(|name| samples.join(name)),
    )?;
    let mut optimiser = nn::Adam::default().build(&store, 0.0)?;
    let bar = ProgressBar::new(STEPS)
        .with_style(ProgressStyle::with_template("{wide_bar} {pos}/{len} {msg}, {eta} left")?);
    for step in 0..STEPS {
        let (photos, depths) = scenes.batch(0, step * BATCH..(step + 1) * BATCH, 64)?;
        let (photos, depths) = (photos.to_device(device), depths.to_device(device));
        let output = network.forward(&resize(&depths, &photos, SCALE), &photos)?;
        let loss = output.mse_loss(&depths, tch::Reduction::Mean).sqrt();
        optimiser.set_lr(1e-2 * (1.0 - step as f64 / STEPS as f64));
        optimiser.backward_step(&loss);
        bar.set_message(format!("loss {:.4}", loss.double_value(&[])));
        bar.inc(1);
    }
    bar.finish_and_clear();

    println!("RMSE on the motorcycle at x{SCALE}, in pixels of disparity:");
    let mut panels = vec![photo.shallow_clone()];
    for (name, depth) in [
        ("bicubic", resize(&low, &photo, 1)),
        ("untrained guided filter", untrained),
        ("trained network", upsample()?),
    ] {
        let errors = (&depth - &truth).masked_select(&truth.isfinite());
        println!("  {name:<24} {:.3}", errors.square().mean(Kind::Double).sqrt().double_value(&[]));
        panels.push((depth / &unit).repeat([1, 3, 1, 1]));
    }
    panels.push((filled / &unit).repeat([1, 3, 1, 1]));
    Picture::new(Tensor::cat(&panels, 3), Samples::U8).write(folder.join("comparison.png"))?;
    store.save(folder.join("weights.safetensors"))?;
    println!(
        "Wrote weights.safetensors and comparison.png (photograph, those three, truth) to {}",
        folder.display()
    );
    Ok(())
}
