//! Layers that were stored with the first pretrained formula.

use crate::common::*;
use crate::promises::pretrained;
use tch::nn::{self, OptimizerConfig};
use tch::{Kind, Tensor};
use tch_guided_filter::*;

fn saved(name: &str) -> Tensor {
    let all = Tensor::read_safetensors(fixture("e7e55ab/results.safetensors")).unwrap();
    all.iter().find(|entry| entry.0 == name).unwrap().1.to_device(device())
}

fn named(backend: Backend) -> (nn::VarStore, GuidedUpsampler) {
    let (store, config) =
        (nn::VarStore::new(device()), GuidedUpsamplerConfig::pretrained().with_backend(backend));
    let layer = config.build(&(store.root() / "upsampler")).unwrap();
    (store, layer)
}

#[test]
fn a_fine_tuned_layer_of_a_release_gives_what_it_gave() {
    each_backend(|backend| {
        let (mut store, layer) = named(backend);
        store.load(fixture("e7e55ab/upsampler.safetensors")).unwrap();
        let placed = UpsampleOptions::new()
            .with_size([30, 40])
            .with_extent([-1.5, 2.0, 46.0, 60.5])
            .with_statistics(&[0.45], &[0.2, 0.225, 0.25]);
        for (coarse, options, output) in [
            ("coarse", UpsampleOptions::new(), "output"),
            ("holes", UpsampleOptions::new(), "output_of_holes"),
            ("coarse", placed, "placed_output"),
        ] {
            let found = layer.forward_with(&saved("image"), &saved(coarse), options).unwrap();
            assert!(found.allclose(&saved(output), 0.0, 2e-5, true), "{output} on {backend:?}");
        }
    });
}

#[test]
fn the_formula_goes_with_the_weights_through_training_saving_and_loading() {
    let (folder, [image, coarse]) = (tempfile::tempdir().unwrap(), ["image", "coarse"].map(saved));
    let [old, new] = ["old", "new"].map(|name| folder.path().join(name).with_extension("safetensors"));
    let ((mut store, layer), (mut other_store, other)) = (named(Backend::Auto), named(Backend::Auto));
    let output = |layer: &GuidedUpsampler| layer.forward(&image, &coarse).unwrap();
    store.save(&new).unwrap();
    store.load(fixture("e7e55ab/upsampler.safetensors")).unwrap();
    let mut adam = nn::Adam { wd: 0.01, ..Default::default() }.build(&store, 1e-2).unwrap();
    (0..20).for_each(|_| adam.backward_step(&output(&layer).square().mean(Kind::Float)));
    store.save(&old).unwrap();

    other_store.load(&old).unwrap();
    assert_close(&output(&other), &output(&layer), 0.0);
    let refusal = other.forward_with(&image, &coarse, UpsampleOptions::new().with_detail(3)).unwrap_err();
    assert!(refusal.to_string().contains("the first pretrained formula"));
    other_store.load(&new).unwrap();
    assert_close(&output(&other), &output(&pretrained(device(), Backend::Auto).1), 0.0);
}
