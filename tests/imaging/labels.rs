//! `imaging::upsample_labels`.

use crate::common::*;
use crate::oracle::{Grid, Oracle, scalar};
use crate::segmentation::Split;
use tch::{Kind, Tensor};
use tch_guided_filter::imaging::{Tuning, upsample_labels};
use tch_guided_filter::{Border, Mode};

/// The score of every class at every pixel, one class at a time. One that is not in the four cells around has none.
fn scores(labels: &Tensor, guide: &Tensor, classes: i64) -> Tensor {
    let up = |map: &Tensor| {
        Grid::new(map).resize(guide.size()[2] as usize, guide.size()[3] as usize, false).tensor()
    };
    let indicators = labels
        .eq_tensor(&Tensor::arange(classes, tch::kind::INT64_CPU).view([-1, 1, 1]))
        .to_kind(Kind::Double);
    let low = guide.adaptive_avg_pool2d(&labels.size()[2..]);
    let oracle = Oracle::of([1; 2], Border::Shrink, Mode::Joint);
    let maps =
        oracle.coefficients(&Grid::new(&low), &Grid::new(&indicators), &Grid::new(&scalar(1e-2)), None);
    let channels = guide.split(1, 1).into_iter().zip(low.split(1, 1));
    let detail =
        maps.iter().zip(channels).map(|(a, (guide, low))| up(&a.tensor()) * guide - up(&(a.tensor() * low)));
    (up(&indicators) + detail.sum::<Tensor>()).masked_fill(&up(&indicators).lt(1e-12), f64::NEG_INFINITY)
}

#[test]
fn each_pixel_gets_the_class_with_the_best_score() {
    for ([height, width], [rows, columns], classes) in [
        ([7, 8], [28, 32], 3),
        ([5, 9], [23, 40], 40),
        ([1, 2], [3, 9], 2),
        ([4, 5], [12, 15], 4),
        ([6, 6], [6, 6], 5),
    ] {
        let labels = (noise([2, 1, height, width], 1) * classes).to_kind(Kind::Int64);
        let guide = noise([1 + classes % 2, 3, rows, columns], 2);
        let output =
            upsample_labels(&labels.to_device(device()), &guide.to_device(device()), Tuning::new()).unwrap();
        let scores = scores(&labels, &guide, classes);
        assert_close(
            &scores.gather(1, &output.to_device(scores.device()), false),
            &scores.amax(1, true),
            1e-6,
        );
    }
}

#[test]
fn only_equality_matters_so_any_kind_and_any_numbers_do() {
    let (labels, guide) = ((random([1, 1, 6, 7], 1) * 4).to_kind(Kind::Int64), random([1, 3, 24, 28], 2));
    let run = |labels: &Tensor| upsample_labels(labels, &guide, Tuning::new()).unwrap();
    let recodings: [&dyn Fn(&Tensor) -> Tensor; 4] = [
        &|x| x + (1i64 << 60),
        &|x| (x * 80).to_kind(Kind::Uint8),
        &|x| Tensor::cat(&[x.remainder(2), x.floor_divide_scalar(2)], 1).to_kind(Kind::Bool),
        &|x| x.to_kind(Kind::Half).masked_fill(&x.eq(2), f64::NAN),
    ];
    for recode in recodings {
        let (output, expected) = (run(&recode(&labels)), recode(&run(&labels)));
        assert!(output.kind() == expected.kind() && output.allclose(&expected, 0.0, 0.0, true));
    }
    assert_eq!(run(&labels.narrow(0, 0, 0)).size(), [0, 1, 24, 28]);
    let message = |labels: &Tensor, tuning| upsample_labels(labels, &guide, tuning).unwrap_err().to_string();
    assert!(message(&labels, Tuning::new().with_radius(2)).contains("only eps applies"));
    assert!(message(&labels.get(0), Tuning::new()).starts_with("labels has shape [1, 6, 7]"));
}

#[test]
#[ignore = "needs GUIDED_FILTER_TEST_DATA"]
fn it_leaves_fewer_wrong_pixels_than_the_nearest_neighbour() {
    let Split { photos, labels, .. } = Split::read("test");
    let truth = labels.unsqueeze(1);
    let low = truth.slice(2, 2, None, 4).slice(3, 2, None, 4);
    let wrong = |output: Tensor| output.ne_tensor(&truth).sum(Kind::Double).double_value(&[]);
    let nearest = low.repeat_interleave_self_int(4, 2, None).repeat_interleave_self_int(4, 3, None);
    let share = wrong(upsample_labels(&low, &photos, Tuning::new()).unwrap()) / wrong(nearest);
    println!("{share:.3}");
    assert!(share < 0.6, "{share}");
}
