//! Trains the weights of `guided_upsample` on generated scenes, in under a minute of one core.
//!
//! ```sh
//! scripts/cargo run --release --example pretrain_upsampler -- PHOTOS -o models/upsampler.txt
//! ```

use anyhow::Result;
use clap::Parser;
use std::path::PathBuf;
use tch::nn::{self, OptimizerConfig};
use tch::{Device, Reduction, Tensor, kind::FLOAT_CPU};
use tch_guided_filter::GuidedUpsamplerConfig;
use tch_guided_filter_tools::io;
use tch_guided_filter_tools::train::Scenes;

const SIDE: usize = 168;
const CELLS: i64 = 12;
const NAMES: [&str; 7] =
    ["guide.0.weight", "guide.0.bias", "guide.2.weight", "guide.2.bias", "log_eps", "gain", "smoothing"];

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
    #[arg(long, default_value_t = 1)]
    seed: u64,
}

fn main() -> Result<()> {
    let Options { photos, output, steps, seed } = Options::parse();
    tch::set_num_threads(1);
    tch::manual_seed(seed as i64);
    let (scenes, store) = (Scenes::new(&io::list_images(photos)?)?, nn::VarStore::new(Device::Cpu));
    let layer = GuidedUpsamplerConfig::pretrained().build(&store.root())?;
    let mut weights = NAMES.map(|name| store.variables()[name].detach());
    for (weight, inputs) in weights.iter_mut().zip([3f64, 3.0, 16.0, 16.0]) {
        let _ = weight.uniform_(-inputs.sqrt().recip(), inputs.sqrt().recip());
    }
    let [.., log_eps, gain, smoothing] = &mut weights;
    let _ = (log_eps.fill_(-4.5), gain.fill_(0.5), smoothing.fill_(0.0));

    let mut optimiser = nn::Adam::default().build(&store, 0.0)?;
    for step in 0..steps {
        // Waves of the depth give each surface values of its own, as a network's classes do. They need no labels.
        let (photos, depth) = scenes.batch(seed, 2 * step..2 * step + 2, SIDE)?;
        let waves =
            [8, 16, 24].map(|frequency| (&depth * frequency + Tensor::rand([1], FLOAT_CPU) * 6).sin());
        let sharp = Tensor::cat(&waves, 1);
        let loss =
            layer.forward(&photos, &sharp.adaptive_avg_pool2d([CELLS; 2]))?.mse_loss(&sharp, Reduction::Mean);
        optimiser.set_lr(1e-2 * (1.0 - step as f64 / steps as f64));
        optimiser.backward_step(&loss);
    }

    // These scenes' cells are exact, and a network's are not. So real data wants a gentler fit than they teach.
    let [.., log_eps, gain, smoothing] = &mut weights;
    let _ = (log_eps.g_add_scalar_(1.4f64.ln()), gain.fill_(0.75), smoothing.fill_(0.45));
    let mut text = String::new();
    for (name, weight) in NAMES.iter().zip(&weights) {
        let values: Vec<_> =
            Vec::<f32>::try_from(weight.flatten(0, -1))?.iter().map(|value| format!("{value:.4}")).collect();
        text += &format!("{name} {}\n", values.join(" "));
    }
    Ok(std::fs::write(output, text)?)
}
