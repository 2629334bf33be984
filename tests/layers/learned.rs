//! The layers that have parameters.

use crate::common::*;
use crate::oracle::{Grid, Oracle};
use tch::{Kind, Tensor, nn};
use tch_guided_filter::*;

#[test]
fn learned_eps_matches_the_oracle_and_has_a_gradient() {
    let (guide, input, high) = (random([2, 3, 6, 7], 1), random([2, 3, 6, 7], 2), random([2, 3, 11, 15], 3));
    for (mode, channels) in [(Mode::PerChannel, 1), (Mode::PerChannel, 3), (Mode::Joint, 3)] {
        each_backend(|backend| {
            let oracle = Oracle::of([2; 2], Border::Shrink, mode);
            let (store, filter) = wide_store(|path| {
                GuidedFilter::new(2, 1e-2)?
                    .with_mode(mode)
                    .with_backend(backend)
                    .with_learned_eps(path, channels)
            });
            let eps = store.variables()["log_eps"].exp().view([1, -1, 1, 1]);
            assert_close(
                &filter.forward(&guide, &input).unwrap(),
                &oracle.weighted(&guide, &input, &eps, None),
                1e-10,
            );
            check_gradients(&store.trainable_variables(), || filter.forward(&guide, &input).unwrap());

            let (store, fast) = wide_store(|path| {
                FastGuidedFilter::new(2, 1e-2)?
                    .with_mode(mode)
                    .with_backend(backend)
                    .with_learned_eps(path, channels)
            });
            assert_close(
                &fast.forward(&guide, &input, &high).unwrap(),
                &oracle.upsample([&guide, &input, &high], &eps, None, false, true),
                1e-10,
            );
            check_gradients(&store.trainable_variables(), || fast.forward(&guide, &input, &high).unwrap());
        });
    }
}

#[test]
fn learned_eps_stays_positive_and_fused() {
    let store = nn::VarStore::new(tch::Device::Cpu);
    let (filter, x) = (
        GuidedFilter::new(1, 1e-2).unwrap().with_learned_eps(&store.root(), 3).unwrap(),
        noise([1, 3, 5, 5], 1),
    );
    let _ = store.variables()["log_eps"].detach().fill_(-1e9);
    let eps = filter.eps().unwrap();
    assert_eq!(filter.layer().route(&x, &x, Extras::new().with_eps(&eps)).unwrap(), fused_route());
    assert_close(&nn::Module::forward(&filter, &x), &x, 1e-9);
}

#[test]
fn conv_guided_filter_has_gradients_for_inputs_and_weights() {
    for (guides, features, statistics) in [(2, 0, Statistics::PerImage), (1, 4, Statistics::Running)] {
        each_backend(|backend| {
            let config = ConvGuidedFilterConfig::new(2)
                .with_radius(2)
                .with_hidden_channels(5)
                .with_feature_channels(features);
            let (store, layer) =
                wide_store(|path| config.with_statistics(statistics).with_backend(backend).build(path));
            let mut x: Vec<_> = [[2, guides, 5, 6], [2, 2, 5, 6], [2, guides, 9, 14]]
                .into_iter()
                .zip(1..)
                .map(|(shape, seed)| leaf(&random(shape, seed)))
                .collect();
            x.extend((features > 0).then(|| leaf(&random([2, 4, 5, 6], 4))));
            let forward = || layer.forward_t(&x[0], &x[1], &x[2], x.get(3), true).unwrap();
            check_gradients(&x, forward);
            check_gradients(&store.trainable_variables(), forward);
        });
    }
}

#[test]
fn conv_guided_filter_without_slopes_enlarges_the_window_mean() {
    let store = nn::VarStore::new(device());
    let layer = ConvGuidedFilterConfig::new(5).build(&store.root()).unwrap();
    let _ = store.variables()["conv_a.6.weight"].detach().zero_();
    let [low, high] = [[1, 5, 4, 6], [1, 5, 9, 13]].map(|shape| random(shape, 1).to_kind(Kind::Float));
    let mean = Oracle::of([1; 2], Border::Shrink, Mode::PerChannel).boxed(&Grid::new(&low), true, None);
    assert_close(
        &layer.forward_t(&low, &low, &high, None, false).unwrap(),
        &mean.resize(9, 13, true).tensor(),
        1e-6,
    );

    let mixed =
        layer.forward_t(&low.to_kind(Kind::Double), &low.to_kind(Kind::Half), &high, None, false).unwrap();
    assert_eq!(mixed.kind(), Kind::Half);
    assert_close(&mixed, &mean.resize(9, 13, true).tensor(), 5e-4);

    let message = |result: Result<Tensor>| result.unwrap_err().to_string();
    assert!(
        message(layer.forward_t(&low, &low.narrow(1, 0, 3), &high, None, false))
            .contains("channel count of 5")
    );
    assert!(message(layer.forward_t(&low, &low, &high, Some(&low), false)).contains("features"));
    assert!(ConvGuidedFilterConfig::new(0).build(&store.root()).is_err());
}

#[test]
fn conv_guided_filter_keeps_a_small_variance_when_it_convolves_in_half_precision() {
    // In f16 the mean square of this guide is only good to 8, and its variance is 0.08.
    let [guide, input, high] =
        [[1, 2, 8, 9], [1, 2, 8, 9], [1, 2, 16, 18]].map(|shape| (random(shape, 1) * 16).round() / 16);
    let (guide, high) = (guide + 100, high + 100);
    let (mut store, layer) = wide_store(|path| ConvGuidedFilterConfig::new(2).build(path));
    store.half();
    let half = layer.forward_t(&guide.to_kind(Kind::Half), &input, &high, None, false).unwrap();
    store.double();
    assert_close(&half, &layer.forward_t(&guide, &input, &high, None, false).unwrap(), 1e-3);
}
