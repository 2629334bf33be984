//! Training an upsampler behind a frozen network's logits, as docs/upsampler.md describes it.
#![allow(dead_code, reason = "each binary uses its own part")]

use crate::common::{noise, test_data, values};
use tch::nn::{self, OptimizerConfig};
use tch::{Kind, Reduction, Tensor};
use tch_guided_filter::GuidedUpsampler;
use tch_guided_filter_tools::io::{Picture, list_images};

pub const CLASSES: i64 = 11;
const IGNORED: i64 = 255;
const STEPS: i64 = 300;

pub struct Split {
    pub photos: Tensor,
    pub labels: Tensor,
    pub logits: Tensor,
}

impl Split {
    /// `name` is "train" or "test".
    pub fn read(name: &str) -> Self {
        Self::of("segmentation", name)
    }

    pub fn of(data: &str, name: &str) -> Self {
        Self::with_pictures_in(data, name, name)
    }

    /// For data that has one part, and so no folder for each.
    pub fn in_folder(data: &str, name: &str) -> Self {
        Self::with_pictures_in(data, name, "")
    }

    fn with_pictures_in(data: &str, name: &str, pictures: &str) -> Self {
        let folder = test_data(data);
        let all = |part: &str| {
            let files = list_images(folder.join(pictures).join(part)).unwrap();
            Tensor::cat(&files.iter().map(|file| Picture::read(file).unwrap().pixels).collect::<Vec<_>>(), 0)
        };
        let logits = Tensor::read_safetensors(folder.join("logits.safetensors")).unwrap();
        Self {
            photos: all("photos"),
            labels: (all("labels") * 255).round().squeeze_dim(1).to_kind(Kind::Int64),
            logits: logits.iter().find(|entry| entry.0 == name).unwrap().1.to_kind(Kind::Float),
        }
    }

    pub fn train(&self, layer: &GuidedUpsampler, store: &nn::VarStore, seed: u64) {
        let mut optimiser = nn::Adam::default().build(store, 0.0).unwrap();
        let batches =
            (noise([1, 1, STEPS, 2], seed + 1) * self.photos.size()[0]).to_kind(Kind::Int64).squeeze();
        for step in 0..STEPS {
            let [photos, labels, logits] =
                [&self.photos, &self.labels, &self.logits].map(|all| all.index_select(0, &batches.get(step)));
            let output = layer.forward(&photos, &logits).unwrap();
            optimiser.set_lr(1e-2 * (1.0 - step as f64 / STEPS as f64));
            optimiser.backward_step(&output.cross_entropy_loss::<Tensor>(
                &labels,
                None,
                Reduction::Mean,
                IGNORED,
                0.0,
            ));
        }
    }

    /// The mean intersection over union in percent, with `layer` or else with bilinear upsampling.
    pub fn score(&self, layer: Option<&GuidedUpsampler>) -> f64 {
        let classes = self.logits.size()[1] as usize;
        let (mut both, mut either) = (vec![0.0; classes], vec![0.0; classes]);
        for index in 0..self.photos.size()[0] {
            let [photo, labels, logits] =
                [&self.photos, &self.labels, &self.logits].map(|all| all.narrow(0, index, 1));
            let output = match layer {
                Some(layer) => tch::no_grad(|| layer.forward(&photo, &logits)).unwrap(),
                None => logits.upsample_bilinear2d(&photo.size()[2..], false, None, None),
            };
            let pairs = values(&output.max_dim(1, false).1).into_iter().zip(values(&labels));
            for (found, truth) in pairs.filter(|pair| pair.1 != IGNORED as f64) {
                either[truth as usize] += 1.0;
                *if found == truth { &mut both[truth as usize] } else { &mut either[found as usize] } += 1.0;
            }
        }
        both.iter().zip(either).map(|(both, either)| 100.0 * both / either).sum::<f64>() / classes as f64
    }
}
