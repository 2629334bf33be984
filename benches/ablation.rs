//! What each part of `GuidedUpsampler` is worth. docs/upsampler.md has the method and the table.

#[path = "../tests/common/mod.rs"]
mod common;
#[path = "../tests/common/segmentation.rs"]
mod segmentation;

use segmentation::{CLASSES, Split};
use tch::nn;
use tch_guided_filter::GuidedUpsamplerConfig;

/// The parameters that are held at a value, by the start of their names.
type Held = &'static [(&'static str, f64)];

/// A name, the width of the guide, and what is held.
const VARIANTS: [(&str, usize, Held); 8] = [
    ("The whole layer", 8, &[]),
    ("No network: the image is the guide", 8, &[("guide", 0.0)]),
    ("`smoothing` held at 0", 8, &[("smoothing", 0.0)]),
    ("`gain` held at ½", 8, &[("gain", 0.5)]),
    ("Both held at 1: the fast guided filter", 8, &[("gain", 1.0), ("smoothing", 1.0)]),
    ("eps held", 8, &[("log_eps", -4.5)]),
    ("A guide of 3 channels", 3, &[]),
    ("A guide of 16 channels", 16, &[]),
];

fn main() -> tch_guided_filter::Result<()> {
    if std::env::var_os("GUIDED_FILTER_TEST_DATA").is_none() {
        println!("The ablation needs GUIDED_FILTER_TEST_DATA, a folder that holds `segmentation`.");
        return Ok(());
    }
    let (train, test) = (Split::read("train"), Split::read("test"));
    println!(
        "| Upsampler | mIoU | The three seeds |\n|---|---|---|\n| Bilinear | {:.1} | |",
        test.score(None)
    );
    for (is_trained, (name, guides, held)) in
        [(false, ("Untrained", 8, &[][..]))].into_iter().chain(VARIANTS.map(|variant| (true, variant)))
    {
        let mut scores = Vec::new();
        for seed in 0..3 {
            tch::manual_seed(seed as i64);
            let store = nn::VarStore::new(tch::Device::Cpu);
            let layer = GuidedUpsamplerConfig::new(CLASSES as usize)
                .with_guide_channels(guides)
                .build(&store.root())?;
            for (own, parameter) in store.variables() {
                if let Some((_, value)) = held.iter().find(|(start, _)| own.starts_with(start)) {
                    let _ = parameter.set_requires_grad(false).fill_(*value);
                }
            }
            if is_trained {
                train.train(&layer, &store, seed);
            }
            scores.push(test.score(Some(&layer)));
        }
        println!(
            "| {name} | {:.1} | {:.1}, {:.1}, {:.1} |",
            scores.iter().sum::<f64>() / 3.0,
            scores[0],
            scores[1],
            scores[2]
        );
    }
    Ok(())
}
