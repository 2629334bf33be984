//! Trains a small segmentation network twice, with its coarse logits enlarged bilinearly and by a
//! guided filter with a learned eps, and compares the two on scenes that neither has seen.
//!
//!     scripts/cargo run --release --example refine_segmentation [-- DEVICE]

use anyhow::Result;
use indicatif::ProgressIterator;
use tch::nn::{self, Module, OptimizerConfig};
use tch::{Device, Kind, Reduction, Tensor};
use tch_guided_filter::{Alignment, DeviceChoice, FastGuidedFilter, LearnedEps, Mode};

const SIDE: i64 = 64;
const STEPS: usize = 1000;

/// Star-shaped objects, told from the background by their finer grain. Both have random colours.
fn scenes(count: i64, device: Device) -> (Tensor, Tensor) {
    let options = (Kind::Float, device);
    let random = |channels| Tensor::rand([count, channels, 1, 1], options);
    let axis = Tensor::linspace(0, 1, SIDE, options);
    let (x, y) = (
        axis.view([1, 1, 1, SIDE]) - random(1) * 0.4 - 0.3,
        axis.view([1, 1, SIDE, 1]) - random(1) * 0.4 - 0.3,
    );
    let outline =
        (y.atan2(&x) * (random(1) * 7 + 3).floor() + random(1) * 7).sin() * 0.09 + random(1) * 0.15 + 0.15;
    let mask = x.hypot(&y).lt_tensor(&outline).to_kind(Kind::Float);
    let grain = |side| {
        Tensor::randn([count, 1, side, side], options).upsample_bilinear2d([SIDE; 2], false, None, None)
            * 0.04
    };
    ((random(3) + grain(SIDE / 8)).lerp_tensor(&(random(3) + grain(SIDE)), &mask), mask)
}

struct Segmenter {
    /// Gives logits at 1/8 size.
    backbone: nn::Sequential,
    refine: Option<LearnedEps<FastGuidedFilter>>,
}

impl Segmenter {
    fn new(path: &nn::Path, refined: bool) -> Result<Self> {
        // A 4×4 kernel keeps a halved grid centred on the image, as `Alignment::HalfPixel` expects.
        let halve = nn::ConvConfig { stride: 2, padding: 1, ..Default::default() };
        let layers = [(3, 16), (16, 24), (24, 24)].into_iter().enumerate();
        let features = layers.fold(nn::seq(), |net, (index, (inputs, outputs))| {
            net.add(nn::conv2d(path / index, inputs, outputs, 4, halve)).add_fn(Tensor::silu)
        });
        let zeros = nn::ConvConfig { padding: 1, ws_init: nn::Init::Const(0.0), ..Default::default() };
        let backbone = features.add(nn::conv2d(path / "logits", 24, 1, 3, zeros));
        let filter =
            FastGuidedFilter::new(1, 1e-2)?.with_mode(Mode::Joint).with_alignment(Alignment::HalfPixel);
        let refine = refined.then(|| filter.with_learned_eps(&(path / "refine"), 1)).transpose()?;
        Ok(Self { backbone, refine })
    }

    fn forward(&self, images: &Tensor) -> Result<Tensor> {
        let logits = self.backbone.forward(&((images - tch_guided_filter::box_mean(images, 2)?) * 10));
        Ok(match &self.refine {
            Some(filter) => filter.forward(&images.adaptive_avg_pool2d([SIDE / 8; 2]), &logits, images)?,
            None => logits.upsample_bilinear2d([SIDE; 2], false, None, None),
        })
    }
}

fn main() -> Result<()> {
    let device = std::env::args().nth(1).as_deref().unwrap_or("auto").parse::<DeviceChoice>()?.resolve()?;
    tch::manual_seed(1);
    let (test_images, test_masks) = scenes(256, device);
    for (name, refined) in [("bilinear", false), ("guided filter", true)] {
        // The same first weights and the same scenes for both.
        tch::manual_seed(2);
        let store = nn::VarStore::new(device);
        let network = Segmenter::new(&store.root(), refined)?;
        let mut optimiser = nn::Adam::default().build(&store, 0.0)?;
        for step in (0..STEPS).progress() {
            let (images, masks) = scenes(16, device);
            optimiser.set_lr(5e-3 * (1.0 - step as f64 / STEPS as f64));
            optimiser.backward_step(&network.forward(&images)?.binary_cross_entropy_with_logits::<Tensor>(
                &masks,
                None,
                None,
                Reduction::Mean,
            ));
        }
        let found = tch::no_grad(|| network.forward(&test_images))?.gt(0).to_kind(Kind::Float);
        let overlap =
            found.minimum(&test_masks).sum(Kind::Double) / found.maximum(&test_masks).sum(Kind::Double);
        println!("{name:<14} intersection over union {:.3}", overlap.double_value(&[]));
    }
    Ok(())
}
