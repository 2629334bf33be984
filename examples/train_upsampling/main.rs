//! Trains a small network through a `FastGuidedFilter` to upsample depth by 8, then runs it on a
//! real scene that it has never seen. The network is in network.rs.
//!
//!     scripts/cargo run --release --example train_upsampling -- [FOLDER [DEVICE]] [--steps N]

mod comparison;
mod network;

use anyhow::{Context, Result};
use clap::Parser;
use comparison::Scene;
use indicatif::{ProgressBar, ProgressStyle};
use network::{SCALE, Upsampler, resize};
use std::path::{Path, PathBuf};
use tch::nn::{self, OptimizerConfig};
use tch_guided_filter::DeviceChoice;
use tch_guided_filter::imaging::fill_holes;
use tch_guided_filter_tools::train::Scenes;

const BATCH: u64 = 4;
const LEARNING_RATE: f64 = 3e-3;
const TEXTURES: [&str; 6] =
    ["astronaut.png", "coffee.png", "chelsea.png", "rocket.jpg", "brick.png", "grass.png"];

#[derive(Parser)]
struct Arguments {
    /// The folder for the picture and the weights
    #[arg(default_value = "target/train_upsampling")]
    folder: PathBuf,
    /// auto, cpu, cuda, cuda:N or mps
    #[arg(default_value = "auto")]
    device: DeviceChoice,
    /// How long to train
    #[arg(long, default_value_t = 3000)]
    steps: u64,
}

/// Trains on generated scenes, which are shapes at several depths, painted with the sample photographs.
fn train(network: &Upsampler, store: &nn::VarStore, samples: &Path, steps: u64) -> Result<()> {
    let scenes = Scenes::new(&TEXTURES.map(|name| samples.join(name)))?;
    let mut optimiser = nn::Adam::default().build(store, LEARNING_RATE)?;
    let style = ProgressStyle::with_template("{wide_bar} {pos}/{len} {msg}, {eta} left")?;
    let bar = ProgressBar::new(steps).with_style(style);
    for step in 0..steps {
        let (photos, depths) = scenes.batch(0, step * BATCH..(step + 1) * BATCH, 64)?;
        let (photos, depths) = (photos.to_device(store.device()), depths.to_device(store.device()));
        let output = network.forward(&resize(&depths, &photos, SCALE), &photos)?;
        let loss = output.mse_loss(&depths, tch::Reduction::Mean).sqrt();
        optimiser.set_lr(LEARNING_RATE * (1.0 - step as f64 / steps as f64));
        optimiser.backward_step(&loss);
        bar.set_message(format!("loss {:.4}", loss.double_value(&[])));
        bar.inc(1);
    }
    bar.finish_and_clear();
    Ok(())
}

fn main() -> Result<()> {
    let Arguments { folder, device, steps } = Arguments::parse();
    let device = device.resolve()?;
    let samples =
        PathBuf::from(std::env::var_os("GUIDED_FILTER_SAMPLES").context("run this through scripts/cargo")?);
    std::fs::create_dir_all(&folder).with_context(|| format!("cannot make {}", folder.display()))?;

    let scene = Scene::read(&samples, device)?;
    let low = resize(&fill_holes(&scene.truth, &scene.photo)?, &scene.photo, SCALE);

    tch::manual_seed(0);
    let store = nn::VarStore::new(device);
    let network = Upsampler::new(&store.root())?;
    // The generated depths are in [0, 1], so the real ones are scaled to match.
    let upsample =
        || tch::no_grad(|| anyhow::Ok(network.forward(&(&low / low.max()), &scene.photo)? * low.max()));
    let untrained = upsample()?;
    println!("Training for {steps} steps on {device:?}. On two CPU cores, 1000 steps take about a minute.");
    train(&network, &store, &samples, steps)?;

    let results = [
        ("bicubic", resize(&low, &scene.photo, 1)),
        ("untrained guided filter", untrained),
        ("trained network", upsample()?),
    ];
    println!("RMSE on the motorcycle at x{SCALE}, in pixels of disparity:");
    for (name, depth) in &results {
        println!("  {name:<24} {:.3}", scene.rmse(depth));
    }
    scene.draw(&low, &results)?.write(folder.join("comparison.png"))?;
    store.save(folder.join("weights.safetensors"))?;
    println!("Wrote comparison.png and weights.safetensors to {}", folder.display());
    Ok(())
}
