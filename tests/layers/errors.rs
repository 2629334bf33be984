//! Bad input, and the choice of backend.

use crate::common::*;
use tch::{Kind, Tensor};
use tch_guided_filter::*;

#[track_caller]
fn rejects(result: Result<Tensor>, parts: &[&str]) {
    let message = result.unwrap_err().to_string();
    assert!(parts.iter().all(|part| message.contains(part)) && !message.contains('\n'), "{message}");
}

#[test]
fn bad_options_are_named() {
    for eps in [0.0, -1.0, f64::NAN, f64::INFINITY] {
        assert!(matches!(GuidedFilter::new(1, eps), Err(Error::Eps(_))));
        assert!(matches!(FastGuidedFilter::new(1, eps), Err(Error::Eps(_))));
    }
    let x = noise([1, 1, 4, 4], 1);
    rejects(
        GuidedFilter::new(1, 1e-2).unwrap().with_subsample(0).forward(&x, &x),
        &["subsample is 0", "at least 1"],
    );
}

#[test]
fn bad_tensors_are_named() {
    let (x, filter, fast) = (
        noise([2, 3, 4, 5], 1),
        GuidedFilter::new(1, 1e-2).unwrap(),
        FastGuidedFilter::new(1, 1e-2).unwrap(),
    );
    rejects(filter.forward(&x.get(0), &x), &["guide", "[3, 4, 5]", "[N, C, H, W]"]);
    rejects(box_sum(&x.get(0), 1), &["input", "[3, 4, 5]"]);
    rejects(filter.forward(&noise([2, 3, 5, 4], 1), &x), &["[2, 3, 5, 4]", "[2, 3, 4, 5]"]);
    rejects(filter.forward(&noise([3, 3, 4, 5], 1), &x), &["[3, 3, 4, 5]", "batch size"]);
    rejects(filter.forward(&x, &x.narrow(1, 0, 1)), &["3 channels", "Mode::Joint"]);
    rejects(filter.forward(&x, &x.to_kind(Kind::Uint8)), &["input is Uint8", "to_kind"]);
    rejects(filter.forward(&diagnostics::to_meta(&x).unwrap(), &x), &["guide is on", "Cpu"]);
    rejects(filter.forward(&x, &x.narrow(3, 0, 0)), &["[2, 3, 4, 0]", "at least one"]);
    rejects(filter.forward(&Tensor::new(), &x), &["guide is undefined"]);
    rejects(
        fast.forward(&x, &x, &noise([2, 1, 8, 8], 1)),
        &["[2, 1, 8, 8]", "as many channels as low_guide"],
    );
    rejects(fast.forward(&noise([2, 3, 8, 8], 1), &x, &x), &["low_guide", "height and width"]);
}

#[test]
fn bad_extras_are_named() {
    let (x, filter) = (noise([2, 3, 4, 5], 1), GuidedFilter::new(1, 1e-2).unwrap());
    let weights = |weights: Tensor| filter.forward_with(&x, &x, Extras::new().with_weights(&weights));
    let eps = |eps: Tensor| filter.forward_with(&x, &x, Extras::new().with_eps(&eps));
    rejects(weights(x.copy()), &["weights", "[2 or 1, 1, 4, 5]"]);
    rejects(weights(noise([1, 1, 4, 5], 1) - 0.5), &["a weight is -0.", "not negative"]);
    rejects(weights(noise([1, 1, 4, 5], 1) * f64::NAN), &["a weight is NaN"]);
    rejects(eps(Tensor::from_slice(&[1.0, 1.0, 1.0])), &["eps has shape [3]", "[2, 3, 4, 5]"]);
    rejects(eps(Tensor::from(0.0)), &["eps is 0"]);
}

#[test]
fn a_caller_can_ask_for_the_route() {
    let (rgb, five, plane) = (noise([1, 3, 9, 9], 1), noise([1, 5, 9, 9], 2), noise([1, 1, 9, 9], 3));
    let (filter, none) = (GuidedFilter::new(2, 1e-2).unwrap().with_mode(Mode::Joint), Extras::new());
    assert_eq!(filter.route(&rgb, &five, none).unwrap(), fused_route());
    assert_eq!(filter.route(&rgb, &five, none.with_eps(&noise([1, 3, 1, 1], 4))).unwrap(), fused_route());
    assert_eq!(filter.route(&five, &rgb, none).unwrap(), fused_route());
    for (guide, extras) in [(&noise([1, 9, 9, 9], 5), none), (&five, none.with_weights(&plane))] {
        let route = filter.route(guide, &rgb, extras).unwrap();
        assert_eq!(route, if emulated() { Route::Hybrid } else { Route::Fused });
    }
    assert_eq!(filter.route(&rgb, &five, none.with_weights(&plane)).unwrap(), fused_route());
    assert_eq!(filter.with_backend(Backend::Tensor).route(&rgb, &five, none).unwrap(), Route::Tensor);
    assert_eq!(FastGuidedFilter::new(1, 1e-2).unwrap().route(&rgb, &rgb, &rgb, none).unwrap(), fused_route());
    assert_eq!(
        BoxFilter::new(50).with_border(Border::Reflect).route(&rgb).unwrap(),
        if emulated() { Route::Cuda } else { Route::Tensor }
    );
}

#[test]
fn layers_without_parameters_can_be_shared_between_threads() {
    fn shareable<T: Clone + Send + Sync + 'static>(layer: T) -> T {
        std::thread::spawn(move || layer.clone()).join().unwrap()
    }
    let filter = shareable(GuidedFilter::new(8, 1e-2).unwrap());
    assert_eq!(filter.to_string(), "GuidedFilter(radius=8, eps=1e-2, PerChannel, Shrink, subsample=1)");
    assert_eq!(shareable(filter.self_guided()), filter.self_guided());
    assert!(shareable(FastGuidedFilter::new(1, 1e-4).unwrap()).to_string().contains("eps=1e-4"));
}

#[test]
fn every_layer_prints_its_options() {
    let (store, filter) =
        (tch::nn::VarStore::new(device()), GuidedFilter::new(1, 0.5).unwrap().with_radii(0, 3));
    let inner = "GuidedFilter(radii=[0, 3], eps=5e-1, PerChannel, Shrink, subsample=1)";
    assert_eq!(filter.self_guided().to_string(), format!("SelfGuided({inner})"));
    assert_eq!(
        filter.with_learned_eps(&store.root(), 3).unwrap().to_string(),
        format!("LearnedEps({inner}, channels=3)")
    );
    assert_eq!(BoxFilter::new(2).with_border(Border::Reflect).to_string(), "BoxFilter(radius=2, Reflect)");
    assert_eq!(
        GuidedFilter3d::new([1, 2, 3], 0.5).unwrap().to_string(),
        "GuidedFilter3d(radii=[1, 2, 3], eps=5e-1, PerChannel, Shrink)"
    );
    assert_eq!(
        ConvGuidedFilterConfig::new(3).build(&store.root()).unwrap().to_string(),
        "ConvGuidedFilter(channels=3, radius=1, hidden_channels=32, feature_channels=0, PerImage, Corners)"
    );
}
