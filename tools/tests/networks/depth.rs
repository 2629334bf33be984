//! What every way of upsampling depth does before and after its own work.

use crate::common::*;
use tch::{Kind, Tensor};
use tch_guided_filter::imaging::*;
use tch_guided_filter::{Result, box_mean};
use tch_guided_filter_tools::io::Picture;
use tch_guided_filter_tools::networks::Pretrained;

type Method = Box<dyn Fn(&Tensor, &Tensor, DepthOptions) -> Result<Tensor>>;

fn methods() -> [Method; 3] {
    let learned = |model: Pretrained| -> Method {
        let model = model.load(tch::Device::Cpu).unwrap();
        Box::new(move |depth, photo, options| model.upsample_depth(depth, photo, options))
    };
    [
        learned(Pretrained::DepthSensor),
        learned(Pretrained::DepthX4),
        Box::new(|depth, photo, options| upsample_depth_classic(depth, photo, Tuning::new(), options)),
    ]
}

fn report(name: &str) -> Tensor {
    Picture::read(fixture(&format!("reports/depth/{name}"))).unwrap().pixels
}

#[test]
fn a_far_background_does_not_leak_into_what_is_near() {
    let (photo, truth, near) = (report("ball_photo.png"), report("ball_truth.npy"), report("ball_near.npy"));
    let ball = box_mean(&truth.isfinite().to_kind(Kind::Float), 4).unwrap();
    // A wall at 200 m on the left, and hills at 40 to 90 km on the right.
    let columns = Tensor::arange(64, tch::kind::FLOAT_CPU);
    let layered = (&columns * 1500 - 8000).masked_fill(&columns.lt(32), 200).where_self(&near.eq(5), &near);
    for method in methods() {
        let run = |low: &Tensor| method(low, &photo, DepthOptions::new()).unwrap();
        let error =
            |high: &Tensor| (high - &truth).abs().masked_select(&ball.gt(0.999)).mean(None).double_value(&[]);
        let allowed = 2.0 * error(&run(&near));
        for (low, far) in [
            (report("ball_half_max.npy"), 65504.0),
            (report("ball_renderer.npy"), 1e10),
            (near.masked_fill(&near.eq(5), 100), 100.0),
        ] {
            let high = run(&low);
            println!("{far}: {:.5} of {allowed:.5}", error(&high));
            assert!(error(&high) < allowed, "{far}: {} of {allowed}", error(&high));
            assert_close(&(high.narrow(3, 0, 24) / far), &high.narrow(3, 0, 24).ones_like(), 1e-3);
            assert_eq!(largest(&high.gt(3.0).logical_and(&high.lt(0.99 * far)).to_kind(Kind::Float)), 0.0);
        }
        assert!(error(&run(&layered)) < allowed);
        // Each map of a batch has gaps of its own.
        let both = run(&Tensor::cat(&[&near, &report("ball_renderer.npy")], 0));
        assert_close(&both.narrow(0, 0, 1), &run(&near), 1e-4);
    }
}

#[test]
fn pixels_beyond_the_largest_gap_stay_holes() {
    let sizes = [([12, 17], [12, 17]), ([6, 8], [24, 32]), ([7, 9], [20, 31])];
    for (seed, ([h, w], [height, width])) in (1..).zip(sizes) {
        let (lots, photo) = (noise([1, 1, h, w], seed), noise([1, 3, height, width], 9).to_kind(Kind::Float));
        // Half of the unknown samples are NaN, and half have no confidence.
        let depth = (&lots + 2.0).to_kind(Kind::Float).masked_fill(&lots.gt(0.5), f64::NAN);
        let confidence = lots.lt(0.1).to_kind(Kind::Float);
        let centre = |index: i64, count: i64, len: i64| (index as f64 + 0.5) * len as f64 / count as f64;
        let samples: Vec<_> = (0..h * w)
            .zip(values(&confidence))
            .filter(|(_, known)| *known > 0.0)
            .map(|(at, _)| (centre(at / w, h, height), centre(at % w, w, width)))
            .collect();
        for (method, gap) in methods().iter().zip([2.0, 3.3, 5.1]) {
            let options = DepthOptions::new().with_confidence(&confidence);
            let [filled, holed] = [options, options.with_max_gap(gap)]
                .map(|options| values(&method(&depth, &photo, options).unwrap()));
            for (at, (filled, holed)) in (0..).zip(filled.iter().zip(&holed)) {
                let (y, x) = ((at / width) as f64 + 0.5, (at % width) as f64 + 0.5);
                let is_reached = samples.iter().any(|(row, column)| (row - y).hypot(column - x) <= gap);
                assert!(
                    if is_reached { holed == filled } else { holed.is_nan() },
                    "{at} of {height}x{width}"
                );
            }
            let refused = method(&depth, &photo, options.with_max_gap(-1.0)).unwrap_err();
            assert!(refused.to_string().contains("0 or more"));
        }
    }
}
