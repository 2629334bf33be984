//! A `GuidedUpsampler`'s weights go to Python and come back. Run it through scripts/check-python.

use std::collections::HashMap;
use std::process::Command;
use tch::nn::{self, OptimizerConfig};
use tch::{Device, Tensor, kind::FLOAT_CPU};
use tch_guided_filter::{Alignment, GuidedUpsampler, GuidedUpsamplerConfig, UpsampleOptions};

#[test]
fn weights_trained_on_either_side_give_the_same_output_on_the_other() {
    exchange(GuidedUpsamplerConfig::new(5), "new");
    exchange(GuidedUpsamplerConfig::pretrained(), "pretrained");
}

fn exchange(config: GuidedUpsamplerConfig, kind: &str) {
    let new_layer = || {
        let store = nn::VarStore::new(Device::Cpu);
        let layer = config.clone().build(&store.root()).unwrap();
        (store, layer)
    };
    tch::manual_seed(0);
    let folder = tempfile::tempdir().unwrap();
    let file = |name: &str| folder.path().join(name).with_extension("safetensors");
    let (image, coarse) = (Tensor::rand([2, 3, 45, 61], FLOAT_CPU), Tensor::rand([2, 5, 6, 9], FLOAT_CPU));

    let (store, layer) = new_layer();
    store.save(file("new")).unwrap();
    let mut adam = nn::Adam::default().build(&store, 1e-2).unwrap();
    for _ in 0..10 {
        let error = layer.forward(&image, &coarse).unwrap() - image.narrow(1, 0, 1);
        adam.backward_step(&error.square().mean(None));
    }
    store.save(file("rust")).unwrap();
    Tensor::write_safetensors(&[("image", &image), ("coarse", &coarse)], file("inputs")).unwrap();

    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/python/tests/exchange.py");
    assert!(Command::new("python").args([script, kind]).current_dir(&folder).status().unwrap().success());

    let (mut returned_store, returned) = new_layer();
    returned_store.load(file("python")).unwrap();
    let theirs: HashMap<_, _> = Tensor::read_safetensors(file("outputs")).unwrap().into_iter().collect();
    let difference = |layer: &GuidedUpsampler, name: &str| {
        let placed = UpsampleOptions::new()
            .with_size([50, 33])
            .with_extent([-2.5, 3.0, 49.0, 52.25])
            .with_alignment(Alignment::Corners);
        let outputs = [UpsampleOptions::new(), placed]
            .map(|options| layer.forward_with(&image, &coarse, options).unwrap().flatten(0, -1));
        (Tensor::cat(&outputs, 0) - &theirs[name]).abs().max().double_value(&[])
    };
    assert!(difference(&layer, "rust") < 1e-6 && difference(&returned, "python") < 1e-6);
    assert!(difference(&layer, "python") > 1e-2, "training in Python changed nothing");
}
