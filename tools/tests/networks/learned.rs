//! The layers that have parameters, and the networks.

use crate::common::*;
use crate::{architectures, inputs, run, scrambled};
use tch::Tensor;
use tch_guided_filter::diagnostics::{is_meta, to_meta};
use tch_guided_filter::*;
use tch_guided_filter_tools::networks::*;

#[test]
fn every_operator_network_has_gradients() {
    for variant in [Variant::Plain, Variant::LearnedGuide, Variant::LearnedFilter, Variant::Both] {
        let (store, network) = wide_store(|path| DeepGuidedFilter::new(path, variant, Statistics::PerImage));
        let image = [leaf(&random([1, 3, 9, 10], 1))];
        let forward = || network.apply(&image[0], 4, false).unwrap();
        check_gradients(&image, forward);
        let weights = store.variables().into_iter().filter(|(name, weight)| {
            weight.requires_grad() && (!name.starts_with("lr.") || name.starts_with("lr.1."))
        });
        check_gradients(&weights.map(|(_, weight)| weight).collect::<Vec<_>>(), forward);
    }
}

#[test]
fn an_image_does_not_depend_on_its_batch() {
    for model in architectures().into_iter().map(scrambled) {
        let x = inputs(&model, 3, 1);
        let alone: Vec<_> = x.iter().map(|x| x.narrow(0, 1, 1)).collect();
        assert_close(&run(&model, &alone), &run(&model, &x).narrow(0, 1, 1), 2e-5);
    }
}

#[test]
fn running_statistics_follow_batch_normalisation() {
    let model =
        scrambled(Architecture::operator(Variant::Plain)).with_statistics(Statistics::Running).unwrap();
    let (x, variables) = (inputs(&model, 3, 1).remove(0), model.store().variables());
    let [mean, variance] = ["mean", "var"].map(|name| variables[&format!("lr.1.bn.running_{name}")].copy());
    let first = x.conv2d::<Tensor>(&variables["lr.0.weight"], None, [1; 2], [1; 2], [1; 2], 1);
    let _ = first.batch_norm(None, None, Some(&mean), Some(&variance), true, 0.999, 1e-3, false);
    let _ = model.operator().unwrap().forward_low(&x, true).unwrap();
    assert_close(&variables["lr.1.bn.running_mean"], &mean, 1e-6);
    assert_close(&variables["lr.1.bn.running_var"], &variance, 1e-6);
}

#[test]
fn depth_upsampling_ignores_the_units() {
    let model = scrambled(Architecture::Depth { scale: 8 });
    let x = inputs(&model, 1, 1);
    let millimetres = run(&model, &[&x[0] * 1000 + 500, x[1].copy()]);
    assert_close(&((millimetres - 500) / 1000), &run(&model, &x), 1e-4);
}

#[test]
fn every_network_runs_forward_and_backward_on_the_meta_device() {
    for architecture in architectures() {
        let model = Model::new(architecture, tch::Device::Cpu).unwrap();
        let x: Vec<_> = inputs(&model, 2, 1).iter().map(|x| to_meta(x).unwrap()).collect();
        for tensor in model.store().variables().values() {
            diagnostics::move_to_meta(tensor).unwrap();
        }
        let output = model
            .operator()
            .map_or_else(|_| run(&model, &x), |network| network.apply(&x[0], 8, true).unwrap());
        assert!(is_meta(&output) && output.size()[2..] == [16, 24]);
        assert!(
            Tensor::run_backward(&[output], &model.store().trainable_variables(), false, false)
                .iter()
                .all(is_meta)
        );
    }
}
