//! The shipped models, held to the scores in models/README.md.

use crate::common::*;
use tch::{Kind, Tensor};
use tch_guided_filter::imaging::*;
use tch_guided_filter::io::Picture;
use tch_guided_filter::networks::Pretrained;

/// Makes the small depth map, of the given size.
type Sensor = fn(&Tensor, [i64; 2]) -> Tensor;

const CLEAN: Sensor = |depth, size| depth.internal_upsample_bicubic2d_aa(size, false, None, None);

/// The RMSE on the motorcycle, in pixels of disparity.
fn motorcycle(scale: i64, sensor: Sensor, upsample: impl Fn(&Tensor, &Tensor) -> Tensor) -> f64 {
    let crop = |image: &Tensor, border: i64| {
        image.narrow(2, border, 496 - 2 * border).narrow(3, border, 736 - 2 * border).to_device(device())
    };
    let photo = crop(&Picture::read(sample("motorcycle_left.png")).unwrap().pixels, 0);
    let truth =
        crop(&Tensor::read_npz(sample("motorcycle_disp.npz")).unwrap()[0].1.view([1, 1, 500, 741]), 0);
    let low = sensor(&fill_holes(&truth, &photo).unwrap(), [496 / scale, 736 / scale]);
    let errors = crop(&(tch::no_grad(|| upsample(&low, &photo)) - &truth), 6)
        .masked_select(&crop(&truth, 6).isfinite());
    rmse(&errors, &errors.zeros_like())
}

fn with_model(model: Pretrained) -> impl Fn(&Tensor, &Tensor) -> Tensor {
    let model = model.load(device()).unwrap();
    move |low, photo| {
        let network = model.depth().unwrap();
        upsample_depth(low, photo, network.scale(), |low, photo| network.forward(low, photo)).unwrap()
    }
}

fn bicubic(low: &Tensor, photo: &Tensor) -> Tensor {
    low.internal_upsample_bicubic2d_aa(&photo.size()[2..], false, None, None)
}

#[test]
fn every_model_keeps_its_score() {
    for &model in Pretrained::ALL {
        let depth = |scale| motorcycle(scale, CLEAN, with_model(model));
        let (score, documented) = match model {
            Pretrained::DepthX4 => (depth(4), 0.76),
            Pretrained::DepthX8 => (depth(8), 1.53),
            Pretrained::DepthX16 => (depth(16), 2.42),
            Pretrained::Enhance => {
                let photo = Picture::read(sample("astronaut.png")).unwrap().pixels.to_device(device());
                let target = enhance(&photo, 3.0, Tuning::new()).unwrap().clamp(0, 1);
                (255.0 * rmse(&model.load(device()).unwrap().apply(&photo).unwrap(), &target), 6.01)
            }
            other => panic!("{other:?} has no documented score"),
        };
        println!("{model:?}: {score:.3}");
        approx::assert_abs_diff_eq!(score, documented, epsilon = 0.01);
        let file = format!("{}/models/{}.safetensors", env!("CARGO_MANIFEST_DIR"), model.name());
        assert!(std::fs::metadata(file).unwrap().len() < 2_000_000);
    }
}

#[test]
fn models_beat_the_classic_filter_and_bicubic_on_imperfect_depth() {
    let sensors: [(&str, Sensor); 4] = [
        ("clean", CLEAN),
        ("noisy", |depth, size| {
            CLEAN(depth, size) + (random([1, 1, size[0], size[1]], 1).to_kind(Kind::Float) - 0.5) * 3
        }),
        ("shifted", |depth, size| CLEAN(&depth.roll([1], [3]), size)),
        ("sampled", |depth, size| depth.internal_upsample_nearest_exact2d(size, None, None)),
    ];
    for ((flaw, sensor), scale) in
        sensors.into_iter().flat_map(|sensor| [4, 6, 8, 16].map(|scale| (sensor, scale)))
    {
        let learned = motorcycle(scale, sensor, with_model(Pretrained::for_ratio(scale as f64)));
        let classic = motorcycle(scale, sensor, |low, photo| upsample(low, photo, Tuning::new()).unwrap());
        let plain = motorcycle(scale, sensor, bicubic);
        println!("{flaw} x{scale}: model {learned:.2}, classic {classic:.2}, bicubic {plain:.2}");
        assert!(learned < 0.95 * classic.min(plain));
        // The classic method takes its input to be antialiased, and gains nothing on point samples.
        assert!(classic < plain || flaw == "sampled");
    }
}
