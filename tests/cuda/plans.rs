//! The launch plans that only large images, radii and channel counts reach, against the tensor backend.

use crate::common::*;
use crate::require_emulation;
use tch::{Kind, Tensor};
use tch_guided_filter::diagnostics::cuda::{Pass, Program, record, with_slow_f64};
use tch_guided_filter::diagnostics::gradients;
use tch_guided_filter::*;
use tch_guided_filter_tools::io;

/// Compares outputs and gradients, and returns the kernels that ran.
fn compare(
    x: &[Tensor],
    tolerance: f64,
    forward: impl Fn(Backend) -> Result<Tensor>,
) -> Vec<(Program, Pass)> {
    require_emulation();
    let results = |backend| {
        let output = forward(backend).unwrap();
        let grad = noise(output.size4().unwrap().into(), 7).to_kind(output.kind());
        gradients(&output, &grad, x).unwrap().into_iter().chain([output]).collect::<Vec<_>>()
    };
    let (first, mut again) = (results(Backend::Auto), Vec::new());
    let launches = record(|| again = results(Backend::Auto));
    for ((actual, again), expected) in first.iter().zip(again).zip(results(Backend::Tensor)) {
        assert!(actual.isnan().equal(&expected.isnan()) && actual.allclose(&again, 0.0, 0.0, true));
        let [actual, expected] = [actual, &expected].map(|result| result.nan_to_num(0.0, None, None));
        assert_close(&actual, &expected, tolerance * largest(&expected));
    }
    launches.iter().map(|launch| (launch.variant.program, launch.variant.pass)).collect()
}

#[test]
fn each_pass_agrees_across_tiles_with_every_option() {
    for (radii, pass) in [
        ([3, 16], Pass::Narrow(128)),
        ([20, 40], Pass::Narrow(256)),
        ([2, 97], Pass::Wide),
        ([200, 700], Pass::Wide),
    ] {
        for (border, guides) in [(Border::Shrink, 1), (Border::Reflect, 3), (Border::Symmetric, 2)] {
            let x = [[1, guides, 70, 300], [2, 2, 70, 300], [2, 1, 70, 300], [1, guides, 70, 300]]
                .map(|shape| noise(shape, shape[0] as u64 * 9 + shape[1] as u64) + 0.05);
            let _ = x[1].get(1).get(0).get(33).get(5).fill_(f64::NAN);
            let x = x.map(|x| leaf(&x));
            for (precision, kind, tolerance) in
                [(Precision::Double, Kind::Double, 1e-9), (Precision::Single, Kind::Float, 2e-3)]
            {
                let launched = compare(&x, tolerance, |backend| {
                    let filter = GuidedFilter::new(0, 1.0)?
                        .with_radii(radii[0], radii[1])
                        .with_mode(Mode::Joint)
                        .with_border(border);
                    let extras = Extras::new().with_weights(&x[2]).with_eps(&x[3]);
                    filter.with_precision(precision).with_backend(backend).forward_with(
                        &x[0].to_kind(kind),
                        &x[1].to_kind(kind),
                        extras,
                    )
                });
                assert!(launched.contains(&(Program::ApplyBackward, pass)), "{radii:?}: {launched:?}");
            }
        }
    }
}

/// Images that f32 holds exactly, with one NaN in the last if `spoiled`.
fn images<const N: usize>(shapes: [([i64; 4], Kind); N], spoiled: bool) -> [Tensor; N] {
    let x = shapes.map(|(shape, kind)| noise(shape, (shape[1] * 7 + shape[3]) as u64).to_kind(kind));
    let x = std::array::from_fn::<_, N, _>(|index| x[index].roll([index as i64], [3]));
    if spoiled {
        let _ = x[N - 1].get(0).get(0).get(1).get(2).fill_(f64::NAN);
    }
    x.map(|x| leaf(&x))
}

fn is_packed(launch: &(Program, Pass)) -> bool {
    matches!(launch.1, Pass::Packed(_))
}

#[test]
fn packed_windows_agree_for_each_remainder_of_the_radius_border_kind_and_precision() {
    use {Border::*, Kind::*, Precision::Double as Exact, Precision::Single};
    for (radii, border, guides, [height, width], kinds, precision, paired, tolerance) in [
        ([1, 1], Shrink, 1, [5, 4], [Float; 2], Exact, false, 2e-7),
        ([0, 2], Reflect, 1, [3, 124], [Float; 2], Exact, true, 2e-7),
        ([4, 3], Reflect, 1, [5, 4], [Float; 2], Single, false, 1e-5),
        ([8, 8], Shrink, 1, [70, 240], [Float; 2], Exact, true, 2e-7),
        ([20, 16], Symmetric, 1, [90, 196], [Float, Half], Single, false, 2e-3),
        ([2, 13], Reflect, 1, [21, 100], [BFloat16; 2], Exact, false, 1e-2),
        ([3, 7], Reflect, 3, [21, 100], [Float; 2], Exact, false, 2e-7),
        ([3, 8], Symmetric, 2, [21, 52], [Float; 2], Exact, true, 2e-7),
        ([5, 6], Shrink, 3, [21, 228], [Float; 2], Single, false, 1e-5),
    ] {
        for spoiled in [false, true] {
            let x =
                images([([1, guides, height, width], kinds[0]), ([2, 2, height, width], kinds[1])], spoiled);
            let run = || {
                compare(&x, tolerance, |backend| {
                    let filter =
                        GuidedFilter::new(0, 1e-2)?.with_radii(radii[0], radii[1]).with_border(border);
                    filter
                        .with_mode(Mode::Joint)
                        .with_precision(precision)
                        .with_backend(backend)
                        .forward(&x[0], &x[1])
                })
            };
            let launched = if paired { with_slow_f64(run) } else { run() };
            assert_eq!(
                launched.iter().filter(|launch| is_packed(launch)).count(),
                4,
                "{radii:?}: {launched:?}"
            );
        }
    }
}

#[test]
fn pairs_of_f32_keep_the_accuracy_of_the_default_precision() {
    require_emulation();
    // An enlarged photograph has the tiniest variances.
    let photo =
        io::Picture::read(sample("camera.png")).unwrap().pixels.narrow(2, 100, 128).narrow(3, 150, 128);
    let image = photo.upsample_bicubic2d([960, 960], false, None, None).clamp(0, 1);
    for (radius, eps) in [(1, 1e-8), (1, 1e-6), (2, 1e-4), (16, 1e-12)] {
        let (filter, wide) = (GuidedFilter::new(radius, eps).unwrap(), image.to_kind(Kind::Double));
        let mut output = None;
        let launches = with_slow_f64(|| record(|| output = filter.forward(&image, &image).ok()));
        assert!(matches!(launches.last().unwrap().variant.pass, Pass::Packed(packing) if packing.paired));
        assert_close(
            &output.unwrap(),
            &filter.with_backend(Backend::Tensor).forward(&wide, &wide).unwrap(),
            4e-8,
        );
    }
}

#[test]
fn upsampling_is_fused_for_wide_guides_and_the_fit_up_to_eight() {
    for (guides, channels, width, kind, tolerance) in [
        (1, 1, 260, Kind::Half, 2e-3),
        (3, 2, 132, Kind::Float, 1e-5),
        (8, 3, 132, Kind::Float, 1e-5),
        (8, 3, 131, Kind::Double, 1e-9),
        (19, 2, 50, Kind::Double, 1e-9),
    ] {
        for spoiled in [false, true] {
            let x = images(
                [([1, guides, 7, 20], kind), ([2, channels, 7, 20], kind), ([2, guides, 37, width], kind)],
                spoiled,
            );
            let launched = compare(&x, tolerance, |backend| {
                let layer =
                    FastGuidedFilter::new(1, 1e-1)?.with_mode(Mode::Joint).with_precision(Precision::Single);
                layer.with_averaging(true).with_backend(backend).forward(&x[0], &x[1], &x[2])
            });
            let ran = |program| launched.iter().find(|launch| launch.0 == program);
            assert_eq!(ran(Program::Upsample).map(is_packed), Some(kind != Kind::Double));
            assert_eq!(
                [Program::Solve, Program::GatherGuide].map(|program| ran(program).is_some()),
                [guides <= 8, channels > 1]
            );
        }
    }
}

#[test]
fn a_gradient_of_any_strides_reaches_the_packed_kernels() {
    require_emulation();
    let x = images([([1, 2, 9, 12], Kind::Float); 2], false);
    let shifted = noise([1, 1, 1, 217], 5).to_kind(Kind::Float).narrow(3, 1, 216).view([1, 2, 9, 12]);
    for grad in [Tensor::from(2f32).expand([1, 2, 9, 12], false), shifted] {
        let [actual, expected] = [Backend::Auto, Backend::Tensor].map(|backend| {
            let output = GuidedFilter::new(1, 1e-2).unwrap().with_backend(backend).forward(&x[0], &x[1]);
            gradients(&output.unwrap(), &grad, &x).unwrap().remove(1)
        });
        assert_close(&actual, &expected, 1e-6);
    }
}

#[test]
fn many_channels_go_backward_in_turns() {
    for (mode, guides, channels) in [(Mode::Joint, 3, 17), (Mode::PerChannel, 54, 54)] {
        let x = [[1, guides, 500, 512], [1, channels, 500, 512], [1, guides, 1, 1]]
            .map(|shape| leaf(&noise(shape, 3)));
        let launched = compare(&x, 1e-9, |backend| {
            let filter = GuidedFilter::new(1, 1.0)?.with_mode(mode).with_backend(backend);
            filter.forward_with(&x[0], &x[1].flip([2]), Extras::new().with_eps(&x[2]))
        });
        assert_eq!(launched.iter().filter(|launch| launch.0 == Program::SolveBackward).count(), 2);
    }
}

#[test]
fn offsets_pass_32_bits() {
    require_emulation();
    // Only the pages that hold a pixel are ever touched.
    let memory = Tensor::empty([(1 << 32) + 64], (Kind::Half, tch::Device::Cpu));
    let compact = noise([2, 1, 3, 5], 1).to_kind(Kind::Half);
    for strides in [[1 << 32, 0, 5, 1], [5, 0, 1 << 31, 1], [3, 0, 1, 1 << 30]] {
        let mut spread = memory.as_strided([2, 1, 3, 5], strides, 0);
        spread.copy_(&compact);
        let (filter, fast) = (GuidedFilter::new(1, 1e-2).unwrap(), FastGuidedFilter::new(1, 1e-2).unwrap());
        assert!(
            filter.forward(&spread, &spread).unwrap().equal(&filter.forward(&compact, &compact).unwrap())
        );
        assert!(
            fast.forward(&compact, &compact, &spread)
                .unwrap()
                .equal(&fast.forward(&compact, &compact, &compact).unwrap())
        );
    }
}
