//! The shipped models, held to the scores in models/README.md.

use crate::common::*;
use tch::{Kind, Tensor};
use tch_guided_filter::imaging::*;
use tch_guided_filter::internal::upsample;
use tch_guided_filter_tools::io::Picture;
use tch_guided_filter_tools::networks::{Model, Pretrained};

/// Makes the small depth map, of the given size.
type Sensor = fn(&Tensor, [i64; 2]) -> Tensor;

const CLEAN: Sensor = |depth, size| depth.internal_upsample_bicubic2d_aa(size, false, None, None);

/// The RMSE on the motorcycle, in pixels of disparity.
fn motorcycle(scale: i64, sensor: Sensor, upsample: impl Fn(&Tensor, &Tensor) -> Tensor) -> f64 {
    thread_local! {
        /// The photograph, the true disparity, and that without its holes.
        static SCENE: [Tensor; 3] = {
            let photo = crop(&Picture::read(sample("motorcycle_left.png")).unwrap().pixels, 0);
            let truth = crop(&Tensor::read_npz(sample("motorcycle_disp.npz")).unwrap()[0].1.view([1, 1, 500, 741]), 0);
            let filled = fill_holes(&truth, &photo).unwrap();
            [photo, truth, filled]
        };
    }
    SCENE.with(|[photo, truth, filled]| {
        let low = sensor(filled, [496 / scale, 736 / scale]);
        let errors = crop(&(tch::no_grad(|| upsample(&low, photo)) - truth), 6)
            .masked_select(&crop(truth, 6).isfinite());
        rmse(&errors, &errors.zeros_like())
    })
}

fn crop(image: &Tensor, border: i64) -> Tensor {
    image.narrow(2, border, 496 - 2 * border).narrow(3, border, 736 - 2 * border).to_device(device())
}

fn with_model(model: Pretrained) -> impl Fn(&Tensor, &Tensor) -> Tensor {
    let model = model.load(device()).unwrap();
    move |low, photo| model.upsample_depth(low, photo, DepthOptions::new()).unwrap()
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
            Pretrained::DepthSensor => (depth(8), 1.56),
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
        let fixed = match scale {
            4 => Pretrained::DepthX4,
            16 => Pretrained::DepthX16,
            _ => Pretrained::DepthX8,
        };
        let learned = motorcycle(scale, sensor, with_model(fixed));
        let default = motorcycle(scale, sensor, with_model(Pretrained::DepthSensor));
        let classic = motorcycle(scale, sensor, |low, photo| upsample(low, photo, Tuning::new()).unwrap());
        let plain = motorcycle(scale, sensor, bicubic);
        println!(
            "{flaw} x{scale}: default {default:.2}, fixed {learned:.2}, classic {classic:.2}, bicubic {plain:.2}"
        );
        assert!(default.max(learned) < 0.95 * classic.min(plain));
        // The classic method takes its input to be antialiased, so it need not win on the coarsest point samples.
        assert!(classic < plain || (flaw, scale) == ("sampled", 16));
    }
}

#[test]
fn no_seam_shows_between_tiles() {
    // A strip this long is cut in two, and its middle is not.
    let strip = |image: &Tensor| {
        let band = image.narrow(2, 176, 192).narrow(3, 0, 736).to_device(device());
        Tensor::cat(&[&band, &band.flip([3]), &band, &band.flip([3])], 3).roll([300], [3])
    };
    let photo = strip(&Picture::read(sample("motorcycle_left.png")).unwrap().pixels);
    let truth = strip(&Tensor::read_npz(sample("motorcycle_disp.npz")).unwrap()[0].1.view([1, 1, 500, 741]));
    // Misaligned, since the correction for a flawless camera depends on the whole image.
    let low = CLEAN(&fill_holes(&truth, &photo).unwrap().roll([3], [3]), [24, 368]);
    let upsample = with_model(Pretrained::DepthSensor);
    let middle = upsample(&low.narrow(3, 92, 184), &photo.narrow(3, 736, 1472));
    let changes = (upsample(&low, &photo).narrow(3, 736, 1472) - middle).narrow(3, 608, 256);
    // A seam is a step down a whole column, here in pixels of disparity out of 60.
    let steps = changes.diff::<Tensor>(1, 3, None, None).abs().mean_dim(2, false, None);
    println!("{:.4}", largest(&steps));
    assert!(largest(&steps) > 0.0 && largest(&steps) < 0.03, "{}", largest(&steps));
}

#[test]
fn the_first_sensor_network_keeps_its_released_score() {
    let model = Model::load(fixture("v1/sensor.safetensors"), device()).unwrap();
    let score =
        motorcycle(8, CLEAN, |low, photo| model.upsample_depth(low, photo, DepthOptions::new()).unwrap());
    approx::assert_abs_diff_eq!(score, 1.61, epsilon = 0.005);
}

#[test]
fn a_camera_s_offset_is_mostly_undone_but_not_for_an_unrelated_photograph() {
    let (upsample, shifted): (_, Sensor) =
        (with_model(Pretrained::DepthSensor), |depth, size| CLEAN(&depth.roll([-4, 3], [2, 3]), size));
    let [ours, plain] = [motorcycle(8, shifted, &upsample), motorcycle(8, shifted, bicubic)];
    assert!(ours < 0.65 * plain, "{ours} against {plain}");
    let unrelated = motorcycle(8, CLEAN, |low, photo| upsample(low, &photo.flip([2])));
    assert!(unrelated < motorcycle(8, CLEAN, bicubic), "{unrelated}");
}
