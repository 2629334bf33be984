//! `apply_coefficients`, against libtorch's own resizing and autograd.

use crate::common::*;
use tch::{Kind, Tensor};
use tch_guided_filter::diagnostics::{gradients, is_meta, to_meta};
use tch_guided_filter::*;

/// The guide's channels, and whether `a` has a dimension for them. There are always 3 output channels.
const FORMS: [(i64, bool); 7] =
    [(1, false), (3, false), (1, true), (3, true), (4, true), (5, true), (11, true)];

fn arguments(
    (guides, joint): (i64, bool),
    [height, width]: [i64; 2],
    [rows, columns]: [i64; 2],
) -> [Tensor; 3] {
    let a = random([2, 3 * if joint { guides } else { 1 }, height, width], 1) - 0.5;
    let a = if joint { a.unflatten(1, [3, guides]) } else { a };
    [a, random([2, 3, height, width], 2), random([2 - guides % 2, guides, rows, columns], 3)]
        .map(|x| leaf(&x))
}

fn expected([a, b, guide]: &[Tensor; 3], alignment: Alignment) -> Tensor {
    let up = |map: &Tensor| {
        map.upsample_bilinear2d(&guide.size()[2..], alignment == Alignment::Corners, None, None)
    };
    if a.dim() == 4 {
        return up(a) * guide + up(b);
    }
    a.unbind(2).iter().zip(guide.split(1, 1)).fold(up(b), |sum, (a, guide)| sum + up(a) * guide)
}

fn actual([a, b, guide]: &[Tensor; 3], alignment: Alignment) -> Tensor {
    apply_coefficients(a, b, guide, alignment).unwrap()
}

#[test]
fn outputs_and_gradients_are_those_of_plain_ops_at_any_ratio() {
    let sizes = [
        ([4, 5], [32, 40]),
        ([7, 3], [75, 301]),
        ([1, 1], [5, 9]),
        ([6, 7], [6, 7]),
        ([40, 50], [9, 17]),
        ([90, 2], [290, 1]),
    ];
    for (form, (low, high)) in FORMS.into_iter().flat_map(|form| sizes.map(|size| (form, size))) {
        for alignment in [Alignment::Corners, Alignment::HalfPixel] {
            let x = arguments(form, low, high);
            let (plain, grad) = (expected(&x, alignment), random([2, 3, high[0], high[1]], 4));
            let plain_gradients = gradients(&plain, &grad, &x).unwrap();
            each_backend(|_| {
                // In f32, libtorch's own resizing places a pixel to about 1e-5.
                for (kind, tolerance) in [(Kind::Double, 1e-13), (Kind::Float, 2e-5)] {
                    let x = x.each_ref().map(|x| leaf(&x.to_kind(kind)));
                    let output = actual(&x, alignment);
                    assert_close(&output, &plain, tolerance);
                    for (own, plain) in
                        gradients(&output, &grad.to_kind(kind), &x).unwrap().iter().zip(&plain_gradients)
                    {
                        assert_close(own, plain, tolerance * largest(plain).max(1.0));
                    }
                }
            });
        }
    }
}

#[test]
fn the_gradients_have_gradients() {
    for form in FORMS {
        let x = arguments(form, [3, 4], [7, 9]);
        check_gradients(&x, || {
            let loss = actual(&x, Alignment::HalfPixel).square().sum(None);
            Tensor::cat(
                &Tensor::run_backward(&[loss], &x, true, true)
                    .iter()
                    .map(|x| x.flatten(0, -1))
                    .collect::<Vec<_>>(),
                0,
            )
        });
    }
}

#[test]
fn a_non_finite_value_in_any_argument_stays_local_and_passes_no_gradient() {
    for (form, which) in FORMS.into_iter().flat_map(|form| [0, 1, 2].map(|which| (form, which))) {
        for bad in [f64::NAN, f64::INFINITY] {
            let [clean, x] = [(); 2].map(|()| arguments(form, [5, 6], [20, 36]));
            let _ = x[which].detach().select(-1, 2).select(-1, 2).view(-1).get(0).fill_(bad);
            let finite = expected(&x, Alignment::HalfPixel).isfinite();
            let plain = expected(&clean, Alignment::HalfPixel) * &finite;
            let plain_gradients = gradients(&plain, &plain.ones_like(), &clean).unwrap();
            each_backend(|_| {
                for differentiable in [false, true] {
                    let output = actual(&x, Alignment::HalfPixel);
                    assert!(output.isfinite().equal(&finite));
                    assert_close(&output.nan_to_num(0.0, 0.0, 0.0), &plain, 1e-13);
                    let own = Tensor::run_backward(&[output.sum(None)], &x, true, differentiable);
                    own.iter().zip(&plain_gradients).for_each(|(own, plain)| assert_close(own, plain, 1e-12));
                }
            });
        }
    }
}

#[test]
fn the_output_is_stored_as_b_is() {
    for form in FORMS {
        let [a, b, guide] = arguments(form, [4, 5], [9, 20]);
        let b = b.to_kind(Kind::Half).permute([0, 2, 3, 1]).contiguous().permute([0, 3, 1, 2]);
        let plain = expected(&[a.copy(), b.to_kind(Kind::Double), guide.copy()], Alignment::Corners);
        let x = [a.to_kind(Kind::Float), b, guide];
        let output = actual(&x, Alignment::Corners);
        assert!(output.kind() == Kind::Half && output.permute([0, 2, 3, 1]).is_contiguous());
        assert_close(&output, &plain, 4.9e-4 * largest(&plain));

        let meta = x.each_ref().map(|x| to_meta(&x.detach()).unwrap().set_requires_grad(true));
        assert!(
            Tensor::run_backward(&[actual(&meta, Alignment::Corners)], &meta, false, false)
                .iter()
                .all(is_meta)
        );
        assert_eq!(
            actual(&x.each_ref().map(|x| x.narrow(0, 0, 0)), Alignment::Corners).size(),
            [0, 3, 9, 20]
        );
    }
}

#[test]
fn a_wrong_shape_is_named_with_those_that_fit() {
    let [a, b, guide] = arguments((4, true), [4, 5], [9, 20]);
    let message = |a: &Tensor, guide: &Tensor| {
        apply_coefficients(a, &b, guide, Alignment::Corners).unwrap_err().to_string()
    };
    assert_eq!(
        message(&b, &guide),
        "a has shape [2, 3, 4, 5], but must have shape [2, 3, 4, 4, 5], since b is [2, 3, 4, 5] and the guide [2, 4, 9, 20]"
    );
    assert!(message(&a, &guide.narrow(1, 0, 3)).contains("[2, 3, 4, 5] or [2, 3, 3, 4, 5]"));
    assert!(message(&a, &guide.repeat([2, 1, 1, 1])).contains("batch size 1 or"));
    assert!(message(&a.to_kind(Kind::Int), &guide).starts_with("a is Int"));
}
