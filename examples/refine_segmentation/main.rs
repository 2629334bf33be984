//! Trains a segmentation head on frozen DINOv2 features twice: with bilinear upsampling, and end to end
//! with a `GuidedUpsampler`. It scores both on photographs that neither has seen, and the first also with
//! `guided_upsample` in place of its bilinear upsampling, which takes no training.
//!
//!     scripts/cargo run --release --example refine_segmentation [-- --photos FOLDER --labels FOLDER]

mod data;
mod dinov2;
mod download;
mod report;

use anyhow::{Context, Result, ensure};
use clap::Parser;
use data::{IGNORED, Pair};
use dinov2::Dinov2;
use indicatif::{ProgressBar, ProgressIterator, ProgressStyle};
use std::path::PathBuf;
use tch::nn::{self, OptimizerConfig};
use tch::{Device, Reduction, Tensor, kind::INT64_CPU};
use tch_guided_filter::{DeviceChoice, GuidedUpsampler, GuidedUpsamplerConfig, guided_argmax};

const BATCH: i64 = 2;
/// Of the head, and of the upsampler. Both fall linearly to 0.
const LEARNING_RATES: [f64; 2] = [3e-3, 1e-2];

/// Trains a segmentation head with and without a GuidedUpsampler, and compares the two
#[derive(Parser)]
struct Arguments {
    /// auto, cpu, cuda, cuda:N or mps
    #[arg(default_value = "auto")]
    device: DeviceChoice,
    /// A folder of photographs [default: collages of the sample photographs]
    #[arg(long, requires = "labels")]
    photos: Option<PathBuf>,
    /// A folder of label PNGs of the same names. Classes count from 0, and 255 is ignored
    #[arg(long, requires = "photos")]
    labels: Option<PathBuf>,
    /// Photographs to score on [default: the last quarter, which is then not trained on]
    #[arg(long, requires_all = ["photos", "test_labels"])]
    test_photos: Option<PathBuf>,
    /// Their labels
    #[arg(long, requires = "test_photos")]
    test_labels: Option<PathBuf>,
    /// A folder with model.safetensors of facebook/dinov2-small [default: downloaded on first use]
    #[arg(long)]
    weights: Option<PathBuf>,
    /// Training steps, of two photographs each
    #[arg(long, default_value_t = 1500)]
    steps: u64,
    /// The folder for the weights and the picture
    #[arg(short, long, default_value = "target/refine_segmentation")]
    output: PathBuf,
}

impl Arguments {
    /// The pairs to train on, and those to score on.
    fn pairs(&self) -> Result<[Vec<Pair>; 2]> {
        let mut train = match self.photos.as_ref().zip(self.labels.as_ref()) {
            Some((photos, labels)) => data::read(photos, labels)?,
            None => {
                println!(
                    "No --photos were given, so this uses collages of scikit-image's sample photographs."
                );
                data::collages(120)?
            }
        };
        let test = match self.test_photos.as_ref().zip(self.test_labels.as_ref()) {
            Some((photos, labels)) => data::read(photos, labels)?,
            None => train.split_off(train.len() * 3 / 4),
        };
        train.retain(|pair| pair.labels.min().int64_value(&[]) != IGNORED);
        ensure!(!train.is_empty(), "nothing is left to train on; give at least two labelled photographs");
        Ok([train, test])
    }
}

struct Segmenter {
    store: nn::VarStore,
    head: nn::Conv2D,
    upsampler: Option<GuidedUpsampler>,
}

impl Segmenter {
    fn new(classes: i64, guided: bool, device: Device) -> Result<Self> {
        let store = nn::VarStore::new(device);
        let zeros = nn::ConvConfig { ws_init: nn::Init::Const(0.0), ..Default::default() };
        let head = nn::conv2d(store.root() / "head", dinov2::WIDTH, classes, 1, zeros);
        let path = store.root().set_group(1) / "upsampler";
        let upsampler =
            guided.then(|| GuidedUpsamplerConfig::new(classes as usize).build(&path)).transpose()?;
        Ok(Self { store, head, upsampler })
    }

    fn forward(&self, photo: &Tensor, features: &Tensor) -> Result<Tensor> {
        let logits = features.apply(&self.head);
        Ok(match &self.upsampler {
            Some(upsampler) => upsampler.forward(&photo.to_device(logits.device()), &logits)?,
            None => logits.upsample_bilinear2d(&photo.size()[2..], false, None, None),
        })
    }

    /// `batches` holds the places in `pairs` of each step's photographs.
    fn train(
        &self,
        pairs: &[Pair],
        features: &[Tensor],
        batches: &[Vec<i64>],
        bar: ProgressBar,
    ) -> Result<()> {
        let mut optimiser = nn::Adam::default().build(&self.store, 0.0)?;
        for (step, batch) in batches.iter().enumerate().progress_with(bar) {
            let left = 1.0 - step as f64 / batches.len() as f64;
            optimiser.set_lr(LEARNING_RATES[0] * left);
            if self.upsampler.is_some() {
                optimiser.set_lr_group(1, LEARNING_RATES[1] * left);
            }
            // One at a time, since the photographs may differ in size.
            let losses = batch.iter().map(|&index| {
                let (pair, features) = (&pairs[index as usize], &features[index as usize]);
                let (logits, labels) =
                    (self.forward(&pair.photo, features)?, pair.labels.to_device(features.device()));
                Ok(logits.cross_entropy_loss::<Tensor>(&labels, None, Reduction::Mean, IGNORED, 0.0))
            });
            optimiser.backward_step(&(losses.sum::<Result<Tensor>>()? / BATCH));
        }
        Ok(())
    }

    /// With `pretrained`, the head's logits go to the pretrained upsampler instead.
    fn predict(&self, pairs: &[Pair], features: &[Tensor], pretrained: bool) -> Result<Vec<Tensor>> {
        let classes = |(pair, features): (&Pair, &Tensor)| {
            let classes = if pretrained {
                guided_argmax(&pair.photo.to_device(features.device()), &features.apply(&self.head))?
            } else {
                self.forward(&pair.photo, features)?.argmax(1, false)
            };
            Ok(classes.to_device(Device::Cpu))
        };
        tch::no_grad(|| pairs.iter().zip(features).map(classes).collect())
    }
}

/// A bar on a terminal, and one line elsewhere.
fn progress(what: &str, len: usize) -> Result<ProgressBar> {
    eprintln!("{what}");
    Ok(ProgressBar::new(len as u64)
        .with_style(ProgressStyle::with_template("{wide_bar} {pos}/{len}, {eta} left")?))
}

fn main() -> Result<()> {
    let arguments = Arguments::parse();
    let (device, folder) = (arguments.device.resolve()?, &arguments.output);
    std::fs::create_dir_all(folder).with_context(|| format!("cannot make {}", folder.display()))?;
    tch::manual_seed(0);
    let [train, test] = arguments.pairs()?;
    let largest = |pair: &Pair| pair.labels.masked_fill(&pair.labels.eq(IGNORED), 0).max().int64_value(&[]);
    let classes = 1 + train.iter().chain(&test).map(largest).max().unwrap_or(0);
    println!(
        "{} photographs to train on and {} to score on, with {classes} classes.",
        train.len(),
        test.len()
    );

    // The backbone is frozen, so it sees each photograph once.
    let backbone = Dinov2::load(&download::weights(arguments.weights.as_deref())?, device)?;
    let pairs =
        train.iter().chain(&test).progress_with(progress("Computing features", train.len() + test.len())?);
    let features: Vec<_> = pairs.map(|pair| backbone.features(&pair.photo.to_device(device))).collect();
    let (train_features, test_features) = features.split_at(train.len());

    // Both see the same photographs in the same order.
    let batches = Vec::<Vec<i64>>::try_from(Tensor::randint(
        train.len() as i64,
        [arguments.steps as i64, BATCH],
        INT64_CPU,
    ))?;
    let mut predictions = Vec::new();
    for (name, guided) in [("bilinear", false), ("GuidedUpsampler", true)] {
        let network = Segmenter::new(classes, guided, device)?;
        network.train(
            &train,
            train_features,
            &batches,
            progress(&format!("Training with {name}"), batches.len())?,
        )?;
        for (name, pretrained) in
            [(name, false)].into_iter().chain((!guided).then_some(("guided_upsample", true)))
        {
            let predicted = network.predict(&test, test_features, pretrained)?;
            println!(
                "{name:<16} mean intersection over union {:.2}",
                report::mean_iou(&predicted, &test, classes)
            );
            predictions.push((name, predicted));
        }
        if guided {
            network.store.save(folder.join("weights.safetensors"))?;
        }
    }
    report::draw(&test, &predictions)?.write(folder.join("comparison.png"))?;
    println!("Wrote comparison.png and weights.safetensors to {}", folder.display());
    Ok(())
}
