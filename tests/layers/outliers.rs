//! Fill values, highlights and large guides, whose rounding must stay in the windows that hold them.

use crate::BORDERS;
use crate::common::*;
use crate::oracle::{Oracle, scalar};
use crate::rounding::{astronaut, each_arithmetic};
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;
use tch::{Kind, Tensor};
use tch_guided_filter::diagnostics::gradients;
use tch_guided_filter::*;

const FILLS: [f64; 9] = [30.0, 1e3, -9999.0, 1e6, 1e8, 1e10, 1e20, 9.97e36, -3.4e38];

/// Ones on a rectangle of an image of `size`, which is cut at the edges.
fn rectangle(size: [i64; 2], [top, left]: [i64; 2], [bottom, right]: [i64; 2]) -> Tensor {
    let along = |len, first, last| {
        let places = Tensor::arange(len, (Kind::Int64, device()));
        places.ge(first).logical_and(&places.le(last))
    };
    along(size[0], top, bottom).unsqueeze(1).logical_and(&along(size[1], left, right))
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 32, rng_seed: RngSeed::Fixed(5), failure_persistence: None, max_shrink_iters: 0, ..ProptestConfig::default() })]

    #[test]
    fn a_fill_value_moves_nothing_beyond_its_reach(
        (guides, width) in select(&[(1, 288), (1, 289), (3, 288)][..]),
        radii in select(&[[4, 4], [4, 4], [1, 4], [3, 20], [2, 100]][..]),
        (fill, extra) in (select(&FILLS[..]), select(&[0, 0, 5][..])),
        (top, left) in (0..30i64, 0..60i64),
        (in_guide, in_input) in select(&[(true, false), (false, true), (true, true)][..]),
        (is_mask, scale) in (any::<bool>(), select(&[1.0, 1.0, 1e-9][..])),
    ) {
        let crop = (astronaut().narrow(2, 60, 70).narrow(3, 100, width) / 255).to_device(device());
        let (guide, input) = (crop.narrow(1, 0, guides).contiguous(), crop.narrow(1, 2, 1));
        let input = if is_mask { input.gt(0.8).to_kind(Kind::Float) } else { input * scale };
        let place = |reach: [i64; 2]| {
            rectangle([70, width], [top - reach[0], left - reach[1]], [top + extra + reach[0], left + extra + reach[1]])
        };
        let filled = |image: &Tensor, is_filled| if is_filled { image.masked_fill(&place([0; 2]), fill) } else { image.copy() };
        let near = place(radii.map(|radius| 2 * radius as i64));
        let oracle = Oracle::of(radii, Border::Shrink, Mode::Joint);
        let expected = oracle.weighted(&guide, &input, &scalar(1e-3), None).masked_fill(&near, 0);
        each_arithmetic(|backend, precision| {
            let layer = oracle.layer(1e-3, backend).with_precision(precision);
            let output = layer.forward(&filled(&guide, in_guide), &filled(&input, in_input)).unwrap();
            assert_close(&output.masked_fill(&near, 0), &expected, 1e-4 * largest(&input));
        });
    }
}

#[test]
fn nor_does_it_move_a_gradient_or_a_box_mean() {
    let crop = (astronaut().narrow(2, 60, 48).narrow(3, 100, 96) / 255).to_device(device());
    let (place, near) = (rectangle([48, 96], [9, 14], [9, 14]), rectangle([48, 96], [1, 6], [17, 22]));
    let grad = random([1, 1, 48, 96], 2).to_kind(Kind::Float).masked_fill(&near, 0);
    for (border, fill) in BORDERS.into_iter().zip([1e10, -3.4e38, 1e20]) {
        each_arithmetic(|backend, precision| {
            let layer =
                Oracle::of([4; 2], border, Mode::Joint).layer(1e-3, backend).with_precision(precision);
            let boxes = BoxFilter::new(4).with_border(border).with_backend(backend).with_precision(precision);
            let results = |guide: &Tensor, input: &Tensor| {
                let x = [leaf(guide), leaf(input)];
                let mut all = gradients(&layer.forward(&x[0], &x[1]).unwrap(), &grad, &x).unwrap();
                all.push(boxes.mean(input).unwrap());
                all.iter().map(|each| each.masked_fill(&near, 0)).collect::<Vec<_>>()
            };
            let (guide, input) = (crop.narrow(1, 0, 1), crop.narrow(1, 2, 1));
            let (wild_guide, wild_input) = (guide.masked_fill(&place, fill), input.masked_fill(&place, fill));
            let expected = results(&guide, &input);
            for found in [results(&wild_guide, &input), results(&guide, &wild_input)] {
                found.iter().zip(&expected).for_each(|(a, b)| assert_close(a, b, 1e-4 * largest(b)));
            }
        });
    }
}

#[test]
fn nor_the_last_bit_of_another_sample() {
    let clean = [1, 2].map(|seed| random([2, 1, 40, 64], seed).to_kind(Kind::Float));
    let wild = clean.each_ref().map(Tensor::copy);
    let _ = wild[0].get(1).get(0).get(5).get(7).fill_(1e20);
    each_arithmetic(|backend, precision| {
        let layer = GuidedFilter::new(2, 1e-2).unwrap().with_backend(backend).with_precision(precision);
        let [found, expected] = [&wild, &clean].map(|x| {
            let x = x.each_ref().map(leaf);
            let output = layer.forward(&x[0], &x[1]).unwrap();
            let mut results = gradients(&output, &clean[1], &x).unwrap();
            results.push(output);
            Tensor::cat(&results, 1).get(0)
        });
        // The tensor backend chooses its sums for the whole batch.
        assert_close(&found, &expected, if backend == Backend::Auto { 0.0 } else { 1e-6 });
    });
}

#[test]
fn nor_with_weights_or_in_a_video() {
    let video = (astronaut().narrow(1, 0, 1).narrow(2, 0, 320).narrow(3, 0, 48) / 255).to_device(device());
    let (video, weights) =
        (video.reshape([1, 1, 10, 32, 48]), random([1, 1, 32, 48], 3).to_kind(Kind::Float) + 0.1);
    let wild = video.copy();
    let _ = wild.get(0).get(0).get(1).get(3).get(5).fill_(-3.4e38);
    each_arithmetic(|backend, precision| {
        let layer =
            GuidedFilter3d::new([1, 2, 2], 1e-3).unwrap().with_backend(backend).with_precision(precision);
        let [found, expected] = [&wild, &video].map(|x| layer.forward(x, x).unwrap());
        for (dim, first) in [(2, 4), (3, 8), (4, 10)] {
            assert_close(&found.slice(dim, first, None, 1), &expected.slice(dim, first, None, 1), 1e-4);
        }
        let layer = GuidedFilter::new(2, 1e-3).unwrap().with_backend(backend).with_precision(precision);
        let weighted = |x: Tensor| layer.forward_with(&x, &x, Extras::new().with_weights(&weights)).unwrap();
        let [found, expected] = [&wild, &video].map(|x| weighted(x.select(2, 1)));
        for (dim, first) in [(2, 8), (3, 10)] {
            assert_close(&found.slice(dim, first, None, 1), &expected.slice(dim, first, None, 1), 1e-4);
        }
    });
}

/// Requires the pixels with nothing above 1 within 8 of them to be right in single precision.
fn check_shadows(image: &Tensor) {
    let near = image.amax(1, true).max_pool2d(17, 1, 8, 1, false).gt(1);
    assert!(largest(image) > 100.0 && near.mean(Kind::Float).double_value(&[]) < 0.8);
    for mode in [Mode::PerChannel, Mode::Joint] {
        let oracle = Oracle::of([2; 2], Border::Reflect, mode);
        let expected = oracle.weighted(image, image, &scalar(1e-4), None).masked_fill(&near, 0);
        each_backend(|backend| {
            let output =
                oracle.layer(1e-4, backend).with_precision(Precision::Single).forward(image, image).unwrap();
            let output = output.masked_fill(&near, 0);
            println!("{mode:?} {backend:?}: {:.1e}", largest(&(&output - &expected)));
            assert_close(&output, &expected, 5e-4);
        });
    }
}

#[test]
fn single_precision_is_right_in_the_shadows_of_a_bright_scene() {
    let photo = (astronaut().narrow(2, 100, 128).narrow(3, 0, 256) / 255).to_device(device());
    check_shadows(&(photo.pow_tensor_scalar(2) + (photo - 0.8).clamp_min(0) * 1500));
}

#[test]
#[ignore = "needs GUIDED_FILTER_TEST_DATA"]
fn and_in_those_of_an_hdr_photograph() {
    let picture = image::open(test_data("scenes/desk.exr")).unwrap().into_rgb32f();
    let pixels = Tensor::from_slice(&picture).view([1, picture.height().into(), picture.width().into(), 3]);
    check_shadows(&pixels.permute([0, 3, 1, 2]).contiguous().to_device(device()));
}

/// kornia in f32 is off by 0.004 and by 0.009 on these. The CPU kernels go over to f64, and the others stay in f32.
#[test]
fn single_precision_takes_a_mask_under_a_guide_of_bytes() {
    let photo = astronaut().narrow(2, 100, 256).narrow(3, 200, 256).to_device(device());
    let mask = random([1, 1, 256, 256], 4).gt(0.5).to_kind(Kind::Float);
    for guides in [1, 3] {
        let (guide, oracle) =
            (photo.narrow(1, 0, guides).contiguous(), Oracle::of([2; 2], Border::Reflect, Mode::Joint));
        let expected = oracle.weighted(&guide, &mask, &scalar(1e-2), None);
        each_backend(|backend| {
            let output =
                oracle.layer(1e-2, backend).with_precision(Precision::Single).forward(&guide, &mask).unwrap();
            println!("{guides} {backend:?}: {:.1e}", largest(&(&output - &expected)));
            let is_fused = backend == Backend::Auto && fused_route() == Route::Fused && !device().is_cuda();
            assert_close(&output, &expected, if is_fused { 1e-6 } else { 0.012 });
        });
    }
}
