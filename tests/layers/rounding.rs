//! An eps that is under the rounding of the sums: images of 0 to 255 or 16 bits, with the eps of one in [0, 1].

use crate::BORDERS;
use crate::common::*;
use crate::oracle::Oracle;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;
use tch::{Kind, Tensor};
use tch_guided_filter::diagnostics::cuda::with_slow_f64;
use tch_guided_filter::diagnostics::gradients;
use tch_guided_filter::*;

pub fn astronaut() -> Tensor {
    tch::vision::image::load(sample("astronaut.png")).unwrap().to_kind(Kind::Float).unsqueeze(0)
}

/// Runs `test` on every backend and in both precisions, and on CUDA in pairs of f32 too.
pub fn each_arithmetic(mut test: impl FnMut(Backend, Precision)) {
    each_backend(|backend| {
        [Precision::Double, Precision::Single].into_iter().for_each(|sums| test(backend, sums))
    });
    if emulated() {
        with_slow_f64(|| test(Backend::Auto, Precision::Double));
    }
}

#[test]
fn a_photograph_of_8_or_16_bits_comes_back_as_it_is() {
    let bytes = astronaut().to_device(device());
    let clipped = (&bytes * 1.6).clamp_max(255).round() * 257;
    // With so small an eps the filter moves no pixel by more than √(eps · area) / 2, which is 0.06.
    for (image, radius, eps, border) in
        [(bytes, 2, 1e-4, Border::Reflect), (clipped, 2, 1e-8, Border::Shrink)]
    {
        each_arithmetic(|backend, precision| {
            let layer =
                Oracle::of([radius; 2], border, Mode::Joint).layer(eps, backend).with_precision(precision);
            let output = layer.forward(&image, &image).unwrap();
            println!("{backend:?} {precision:?}: {:.1e}", largest(&(&output - &image)) / largest(&image));
            assert_close(
                &output,
                &image,
                largest(&image) * if precision == Precision::Single { 4e-3 } else { 2e-4 },
            );
        });
    }
}

/// Which of the photograph's channels each of a guide's is.
const GUIDES: [&[i64]; 6] =
    [&[0], &[0, 1, 2], &[1, 1, 1], &[0, 1, 0, 2], &[2, 2], &[0, 1, 2, 0, 1, 2, 0, 1, 2]];

proptest! {
    #![proptest_config(ProptestConfig { cases: 60, rng_seed: RngSeed::Fixed(3), failure_persistence: None, max_shrink_iters: 0, ..ProptestConfig::default() })]

    #[test]
    fn at_any_scale_and_eps_the_result_is_near_the_oracle_and_the_gradients_are_finite(
        channels in select(&GUIDES[..]),
        (top, left, width) in (0..440i64, 0..400i64, select(&[96, 101i64][..])),
        (contrast, black) in (1.0..4.0f64, 0.0..200.0f64),
        scale in prop_oneof![Just(1.0), Just(257.0), (-6.0..9.0f64).prop_map(|power| 10f64.powf(power))],
        power in -14.0..-1.0f64,
        (radius, border) in (select(&[1, 2, 5][..]), select(&BORDERS[..])),
        weighted in prop::bool::weighted(0.2),
    ) {
        let crop = astronaut().narrow(2, top, 72).narrow(3, left, width).index_select(1, &Tensor::from_slice(channels));
        let image = leaf(&(((crop - black) * contrast).clamp(0, 255).round() * scale).to_device(device()));
        let weights = weighted.then(|| (random([1, 1, 72, width], 1) + 0.5).to_kind(Kind::Float));
        let extras = weights.as_ref().map_or(Extras::new(), |weights| Extras::new().with_weights(weights));
        let (oracle, eps, range) = (Oracle::of([radius; 2], border, Mode::Joint), 10f64.powf(power), 255.0 * scale);
        // Even the oracle's centred sums are singular under this eps, which itself moves no pixel by 1e-5 of the range.
        let least = crate::oracle::scalar(eps.max(1e-12 * range * range));
        let expected = oracle.weighted(&image, &image.narrow(1, 0, 1), &least, weights.as_ref());
        each_arithmetic(|backend, precision| {
            let layer = oracle.layer(eps, backend).with_precision(precision);
            // An input that is not the guide has sums of its own, which round differently.
            for (input, gain) in [(image.shallow_clone(), 1.0), (image.narrow(1, 0, 1) * 0.37, 0.37)] {
                let output = layer.forward_with(&image, &input, extras).unwrap();
                let bound = if precision == Precision::Single { 1e-2 } else { 1e-4 };
                assert_close(&(output.narrow(1, 0, 1) / gain), &expected, bound * range);
                let grad = random(output.size().try_into().unwrap(), 2).to_kind(Kind::Float);
                let gradient = gradients(&output, &grad, std::slice::from_ref(&image)).unwrap().remove(0);
                assert!(largest(&gradient).is_finite(), "{backend:?} {precision:?}");
            }
        });
    }
}

#[test]
fn wide_windows_and_videos_stay_near_their_input() {
    let image = (((astronaut() - 90.0) * 3.0).clamp(0, 255).round() * 257.3).to_device(device());
    let video = image.narrow(2, 128, 384).reshape([1, 3, 6, 64, 512]);
    each_arithmetic(|backend, precision| {
        for radii in [[1, 110], [20, 20]] {
            let layer =
                Oracle::of(radii, Border::Shrink, Mode::Joint).layer(1e-5, backend).with_precision(precision);
            assert_close(&layer.forward(&image, &image).unwrap(), &image, 0.02 * 65535.0);
        }
        let layer =
            GuidedFilter3d::new([1, 2, 2], 1e-5).unwrap().with_mode(Mode::Joint).with_backend(backend);
        assert_close(
            &layer.with_precision(precision).forward(&video, &video).unwrap(),
            &video,
            0.01 * 65535.0,
        );
    });
}
