//! Trains the weights of `guided_upsample` on generated scenes, in under a minute of one core.
//!
//! ```sh
//! scripts/cargo run --release --example pretrain_upsampler -- PHOTOS -o models/upsampler.txt
//! ```

use anyhow::Result;
use clap::Parser;
use std::path::PathBuf;
use tch::nn::{self, OptimizerConfig};
use tch::{Device, Tensor, kind::FLOAT_CPU};
use tch_guided_filter::GuidedUpsamplerConfig;
use tch_guided_filter_tools::io;
use tch_guided_filter_tools::train::Scenes;

const SIDE: usize = 168;
const CELLS: i64 = 12;
/// The guide's network. The other numbers were chosen on real data, and stay as the file has them.
const NAMES: [&str; 4] = ["guide.0.weight", "guide.0.bias", "guide.2.weight", "guide.2.bias"];

/// Trains the pretrained upsampler's weights from scratch.
#[derive(Parser)]
struct Options {
    /// A folder of photographs, which become the scenes' textures
    photos: PathBuf,
    /// The file to write
    #[arg(short, long)]
    output: PathBuf,
    #[arg(long, default_value_t = 600)]
    steps: u64,
    #[arg(long, default_value_t = 13)]
    seed: u64,
    /// The noise that is added to the cells. More of it gives softer edges and less speckle
    #[arg(long, default_value_t = 0.33)]
    noise: f64,
}

/// Waves of the depth give each surface values of its own, as a network's classes do. They need no labels.
fn classes_of(depth: &Tensor) -> Tensor {
    let waves = [8, 16, 24].map(|frequency| (depth * frequency + Tensor::rand([1], FLOAT_CPU) * 6).sin());
    (Tensor::cat(&waves, 1) * 3).tanh()
}

/// The squared error, and that error's variation, which printed texture raises.
fn loss(error: &Tensor) -> Tensor {
    let variation = |dim| error.diff::<Tensor>(1, dim, None, None).abs().mean(None);
    error.square().mean(None) + variation(2) + variation(3)
}

fn main() -> Result<()> {
    let Options { photos, output, steps, seed, noise } = Options::parse();
    tch::set_num_threads(1);
    tch::manual_seed(seed as i64);
    let (scenes, store) = (Scenes::new(&io::list_images(photos)?)?, nn::VarStore::new(Device::Cpu));
    let layer = GuidedUpsamplerConfig::pretrained().build(&store.root())?;
    let variables = store.variables();
    for (name, inputs) in NAMES.into_iter().zip([3f64, 3.0, 16.0, 16.0]) {
        let _ = variables[name].detach().uniform_(-inputs.sqrt().recip(), inputs.sqrt().recip());
    }
    // These cells are noisier than a network's, so the fit is held gentler than the file's.
    for (name, value) in [("log_eps", -4.5), ("gain", 0.95), ("smoothing", 0.5)] {
        let _ = variables[name].set_requires_grad(false).get(0).fill_(value);
    }

    let mut optimiser = nn::Adam::default().build(&store, 0.0)?;
    for step in 0..steps {
        let (photos, depth) = scenes.batch(seed, 2 * step..2 * step + 2, SIDE)?;
        let sharp = classes_of(&depth);
        let cells = sharp.adaptive_avg_pool2d([CELLS; 2]);
        let photos = &photos + photos.randn_like() * 0.01;
        let cells = &cells + cells.randn_like() * noise;
        optimiser.set_lr(1e-2 * (1.0 - step as f64 / steps as f64));
        optimiser.backward_step(&loss(&(layer.forward(&photos, &cells)? - sharp)));
    }

    let mut text = String::new();
    for name in NAMES {
        let values = Vec::<f32>::try_from(variables[name].flatten(0, -1))?;
        let values: Vec<_> = values.iter().map(|value| format!("{value:.4}")).collect();
        text += &format!("{name} {}\n", values.join(" "));
    }
    for line in include_str!("../models/upsampler.txt").lines().skip(NAMES.len()) {
        text += &format!("{line}\n");
    }
    Ok(std::fs::write(output, text)?)
}
