//! Confidence weights and tensor eps.

use crate::common::*;
use crate::gradients::each_case;
use crate::oracle::{Oracle, scalar};
use tch::{Kind, Tensor};
use tch_guided_filter::*;

fn eps_shapes(oracle: Oracle, guide: &Tensor, input: &Tensor) -> [[i64; 4]; 4] {
    let channels = if oracle.mode == Mode::Joint { guide } else { input }.size()[1];
    [[1, 1, 1, 1], [1, channels, 1, 1], [2, 1, 1, 1], [2, channels, 5, 7]]
}

#[test]
fn tensor_eps_matches_the_oracle_and_has_a_gradient() {
    each_case(|oracle, backend, guide, input| {
        let high = random([1, guide.size()[1], 9, 12], 5);
        for shape in eps_shapes(oracle, &guide, &input) {
            let eps = [leaf(&(random(shape, 3) * 0.1 + 0.02))];
            let extras = Extras::new().with_eps(&eps[0]);
            let filter = || oracle.layer(1.0, backend).forward_with(&guide, &input, extras).unwrap();
            let upsample =
                || oracle.fast_layer(1.0, backend).forward_with(&guide, &input, &high, extras).unwrap();
            assert_close(&filter(), &oracle.weighted(&guide, &input, &eps[0], None), 1e-10);
            assert_close(
                &upsample(),
                &oracle.upsample([&guide, &input, &high], &eps[0], None, false, true),
                1e-10,
            );
            check_gradients(&eps, filter);
            check_gradients(&eps, upsample);
            check_gradients(&eps, || {
                oracle.layer(1.0, backend).with_subsample(2).forward_with(&guide, &input, extras).unwrap()
            });
        }
    });
}

#[test]
fn weights_match_the_oracle_and_have_a_gradient() {
    each_case(|oracle, backend, guide, input| {
        let high = random([1, guide.size()[1], 9, 12], 5);
        let x = [guide, input, leaf(&(random([2, 1, 5, 7], 4) + 0.05))];
        let extras = Extras::new().with_weights(&x[2]);
        let filter = || oracle.layer(1e-2, backend).forward_with(&x[0], &x[1], extras).unwrap();
        let upsample = || {
            oracle
                .fast_layer(1e-2, backend)
                .with_averaging(true)
                .forward_with(&x[0], &x[1], &high, extras)
                .unwrap()
        };
        assert_close(&filter(), &oracle.weighted(&x[0], &x[1], &scalar(1e-2), Some(&x[2])), 1e-10);
        assert_close(
            &upsample(),
            &oracle.upsample([&x[0], &x[1], &high], &scalar(1e-2), Some(&x[2]), true, true),
            1e-10,
        );
        check_gradients(&x, filter);
        check_gradients(&x, upsample);
        check_gradients(&x, || {
            oracle.layer(1e-2, backend).with_subsample(2).forward_with(&x[0], &x[1], extras).unwrap()
        });
    });
}

#[test]
fn pixels_of_no_weight_have_no_influence_and_empty_windows_give_zero() {
    let (guide, input, high) =
        (random([1, 3, 12, 30], 1), random([1, 1, 12, 30], 2), random([1, 3, 24, 60], 3));
    let weights = (random([1, 1, 12, 30], 4) - 0.3).clamp_min(0);
    let _ = weights.narrow(3, 15, 15).fill_(0);
    let holed = input.masked_fill(&weights.eq(0), f64::NAN);
    let oracle = Oracle::new(2, Mode::Joint);
    each_backend(|backend| {
        let x = [leaf(&guide), leaf(&holed), leaf(&weights)];
        let extras = Extras::new().with_weights(&x[2]);
        let output = oracle.layer(1e-2, backend).forward_with(&x[0], &x[1], extras).unwrap();
        assert_close(&output, &oracle.weighted(&guide, &input, &scalar(1e-2), Some(&weights)), 1e-9);
        assert_eq!(largest(&output.narrow(3, 17, 13)), 0.0);
        for gradient in Tensor::run_backward(&[output.sum(Kind::Double)], &x, false, false) {
            assert!(largest(&gradient).is_finite());
        }

        // A constant stays that constant up to the rim of a hole, and never fades into it.
        let constant = holed.clamp(3, 3);
        let upsampled =
            oracle.fast_layer(1e-2, backend).forward_with(&guide, &constant, &high, extras).unwrap();
        let subsampled =
            oracle.layer(1e-2, backend).with_subsample(2).forward_with(&guide, &constant, extras).unwrap();
        for output in [upsampled, subsampled] {
            assert!(largest(&(&output * (&output - 3))) < 1e-5);
            assert!(largest(&(output.narrow(3, 0, 12) - 3)) < 1e-5);
        }

        let none = weights.zeros_like();
        assert_eq!(
            largest(
                &oracle
                    .layer(1e-2, backend)
                    .forward_with(&guide, &holed, Extras::new().with_weights(&none))
                    .unwrap()
            ),
            0.0
        );
    });
}
