//! What can be shown about the GPU path without a GPU. A meta tensor holds no data, so reading a
//! value back, or mixing in a CPU tensor, fails.

use crate::common::*;
use crate::oracle::Oracle;
use crate::{BORDERS, CHANNELS};
use tch::{Kind, Tensor};
use tch_guided_filter::diagnostics::{census, is_meta, to_meta};
use tch_guided_filter::*;

fn meta(shape: [i64; 4]) -> Tensor {
    to_meta(&noise(shape, 1).to_kind(Kind::Half)).unwrap().set_requires_grad(true)
}

#[track_caller]
fn stays_on_meta(output: Result<Tensor>, inputs: &[&Tensor]) {
    let output = output.unwrap();
    assert!(is_meta(&output) && output.kind() == Kind::Half);
    for (gradient, input) in Tensor::run_backward(&[output], inputs, false, false).iter().zip(inputs) {
        assert!(is_meta(gradient) && gradient.size() == input.size());
    }
}

#[test]
fn the_meta_device_catches_a_host_read_and_a_stray_tensor() {
    assert!(meta([1, 1, 1, 1]).f_double_value(&[0, 0, 0, 0]).is_err());
    assert!(meta([1, 1, 2, 2]).f_add(&noise([1, 1, 2, 2], 1)).is_err());
}

#[test]
fn every_layer_runs_forward_and_backward_on_the_meta_device() {
    for (mode, guides, channels) in CHANNELS {
        for (border, radius, precision) in BORDERS
            .into_iter()
            .flat_map(|border| [(border, 2, Precision::Double), (border, 30, Precision::Single)])
        {
            let (guide, input, high) =
                (meta([1, guides, 8, 9]), meta([2, channels, 8, 9]), meta([2, guides, 20, 21]));
            let (weights, eps) = (meta([2, 1, 8, 9]), meta([2, 1, 8, 9]));
            let oracle = Oracle::of([radius; 2], border, mode);
            let filter = oracle.layer(1e-2, Backend::Auto).with_precision(precision);
            let fast =
                oracle.fast_layer(1e-2, Backend::Auto).with_precision(precision).with_averaging(radius > 2);
            stays_on_meta(BoxFilter::new(radius).with_border(border).mean(&input), &[&input]);
            stays_on_meta(filter.forward(&guide, &guide), &[&guide]);
            let none = Extras::new();
            for (extras, more) in
                [(none, &input), (none.with_weights(&weights), &weights), (none.with_eps(&eps), &eps)]
            {
                stays_on_meta(filter.forward_with(&guide, &input, extras), &[&guide, more]);
                stays_on_meta(
                    filter.clone().with_subsample(2).forward_with(&guide, &input, extras),
                    &[&guide, more],
                );
                stays_on_meta(fast.forward_with(&guide, &input, &high, extras), &[&guide, &high, more]);
            }
        }
    }
}

#[test]
fn the_census_counts_a_known_graph() {
    let x = leaf(&noise([1, 1, 10, 10], 1));
    // Three ops of 800 bytes in and 800 out. `sin` keeps its input; the view and `neg` keep nothing.
    let (_, count) = census(|| Ok(x.neg().view([100]).neg().sin())).unwrap();
    assert_eq!((count.launches, count.bytes_moved, count.bytes_alive), (3, 4800, 1600));
}

#[test]
fn only_the_needed_gradients_are_computed() {
    let x = [1, 2].map(|seed| leaf(&noise([1, 3, 16, 16], seed)));
    let layer = Oracle::new(2, Mode::Joint).layer(1e-2, Backend::Tensor);
    let moved = |wanted: &[Tensor]| {
        let output = layer.forward(&x[0], &x[1]).unwrap();
        census(|| Ok(Tensor::f_run_backward(&[&output], wanted, false, false)?)).unwrap().1.bytes_moved
    };
    assert!(moved(&x[..1]) < moved(&x) && moved(&x[1..]) < moved(&x[..1]));
}

#[test]
fn in_single_precision_the_tensor_backend_moves_less_than_guided_filter_pytorch() {
    // That moves 132, 554 and 10 times its output on these workloads.
    let (image, low, high) = ([4, 3, 512, 512], [1, 3, 256, 256], [1, 3, 2048, 2048]);
    let x = [image, image, low, low, high]
        .map(|shape| to_meta(&Tensor::empty(shape, tch::kind::FLOAT_CPU)).unwrap().set_requires_grad(true));
    let filter =
        Oracle::new(8, Mode::PerChannel).layer(1e-2, Backend::Tensor).with_precision(Precision::Single);
    let fast =
        Oracle::new(1, Mode::PerChannel).fast_layer(1e-2, Backend::Tensor).with_precision(Precision::Single);
    let moved = |work: &dyn Fn() -> Result<Tensor>| {
        let (output, count) = census(work).unwrap();
        let times = count.bytes_moved as f64 / (4 * output.numel()) as f64;
        println!("{times:.2}");
        times
    };
    assert!(moved(&|| filter.forward(&x[0], &x[1])) < 130.5);
    assert!(
        moved(&|| Ok(diagnostics::gradients(&filter.forward(&x[0], &x[1])?, &x[0], &x[..2])?.remove(0)))
            < 395.0
    );
    assert!(moved(&|| fast.forward(&x[2], &x[3], &x[4])) < 7.8);
}
