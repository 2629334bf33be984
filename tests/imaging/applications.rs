//! Each application, on a scene whose right answer is known.

use crate::common::*;
use tch::{Kind, Tensor};
use tch_guided_filter::diagnostics::{is_meta, to_meta};
use tch_guided_filter::imaging::*;
use tch_guided_filter::internal::upsample;
use tch_guided_filter::{Result, box_mean};
use tch_guided_filter_tools::io::Picture;
use tch_guided_filter_tools::train::Scores;

fn photo(name: &str) -> Tensor {
    Picture::read(sample(name)).unwrap().pixels.to_kind(Kind::Double)
}

fn colour(rgb: [f64; 3]) -> Tensor {
    Tensor::from_slice(&rgb).view([1, 3, 1, 1])
}

fn ramp(len: i64) -> Tensor {
    Tensor::linspace(0, 1, len, tch::kind::DOUBLE_CPU).view([1, 1, 1, len])
}

#[test]
fn enhance_does_not_reverse_a_soft_edge_as_a_bilateral_filter_does() {
    let edge = ((ramp(200) - 0.5) * 16).clamp(-0.3, 0.3) + 0.5;
    let line = values(&edge);
    let bilateral = (0..200usize).map(|i| {
        let weight = |j: usize| {
            (-((i as f64 - j as f64) / 8.0).powi(2) / 2.0 - ((line[i] - line[j]) / 0.1).powi(2) / 2.0).exp()
        };
        (0..200).map(|j| weight(j) * line[j]).sum::<f64>() / (0..200).map(weight).sum::<f64>()
    });
    let theirs: Vec<_> = bilateral.zip(&line).map(|(base, value)| base + 5.0 * (value - base)).collect();
    let ours = values(&enhance(&edge, 5.0, Tuning::new().with_radius(8)).unwrap());
    let least_rise = |output: &[f64]| {
        (1..200)
            .filter(|&i| line[i] - line[i - 1] > 0.05)
            .map(|i| output[i] - output[i - 1])
            .fold(f64::MAX, f64::min)
    };
    assert!(
        least_rise(&theirs) < 0.0 && least_rise(&ours) > 0.0,
        "{} {}",
        least_rise(&theirs),
        least_rise(&ours)
    );
}

fn check_feather(alpha: &Tensor, foreground: &Tensor, background: &Tensor) {
    let mask = box_mean(alpha, 3).unwrap().gt(0.5).to_kind(Kind::Double);
    let error =
        rmse(&feather(&mask, &background.lerp_tensor(foreground, alpha), Tuning::new()).unwrap(), alpha);
    for radius in 0..12 {
        let once = box_mean(&mask, radius).unwrap();
        for blurred in [box_mean(&box_mean(&once, radius).unwrap(), radius).unwrap(), once] {
            assert!(
                error < rmse(&blurred, alpha),
                "{error} against {} for a blur of {radius}",
                rmse(&blurred, alpha)
            );
        }
    }
}

#[test]
fn feather_beats_the_mask_and_any_blur_of_it() {
    let (x, y) = (ramp(300) - 0.5, (ramp(300) - 0.5).transpose(2, 3));
    let hair = (((y.atan2(&x) * 70).sin() * 0.02 + 0.3 - x.hypot(&y)) * 80 + 0.5).clamp(0, 1);
    let crop = |name| photo(name).narrow(2, 0, 300).narrow(3, 0, 300);
    check_feather(&hair, &crop("chelsea.png"), &crop("rocket.jpg"));
}

#[test]
#[ignore = "needs GUIDED_FILTER_TEST_DATA"]
fn feather_recovers_fur() {
    let [alpha, foreground, background] =
        ["scenes/lemur_alpha.png", "scenes/lemur_foreground.png", "photos/grass.png"]
            .map(|name| Picture::read(test_data(name)).unwrap().pixels.to_kind(Kind::Double));
    check_feather(
        &alpha.narrow(1, 0, 1),
        &foreground,
        &background.upsample_bilinear2d(&alpha.size()[2..], false, None, None),
    );
}

/// Along each background's own hue, the mean tint of the soft edge of a cut-out, in 255ths. The first
/// is with the photograph's colours, and the second with the estimate.
fn fringes(alpha: &Tensor, foreground: &Tensor) -> Vec<[f64; 2]> {
    let edge = alpha.gt(0.02).logical_and(&alpha.lt(0.98));
    let backgrounds = [
        [0.1, 0.6, 0.15],
        [0., 1., 0.],
        [0., 0., 1.],
        [1., 0., 0.],
        [1., 1., 0.],
        [1., 0., 1.],
        [0., 1., 1.],
    ];
    let fringe = |background: Tensor| {
        let photo = background.lerp_tensor(foreground, alpha);
        let matte = feather(&alpha.gt(0.5).to_kind(Kind::Double), &photo, Tuning::new()).unwrap();
        let hue = &background - background.mean(None);
        let hue = &hue / largest(&hue);
        [&photo, &estimate_foreground(&photo, &matte).unwrap()].map(|colours| {
            let tint = ((colours * &matte - foreground * alpha) * &hue).sum_dim_intlist(1, true, None);
            255.0 * tint.masked_select(&edge).mean(None).double_value(&[]).abs()
        })
    };
    backgrounds.into_iter().map(colour).map(fringe).collect()
}

#[test]
fn a_cut_out_loses_its_fringe_and_keeps_its_opaque_pixels() {
    let (x, y) = (ramp(300) - 0.5, (ramp(300) - 0.5).transpose(2, 3));
    let hair = (((y.atan2(&x) * 70).sin() * 0.02 + 0.3 - x.hypot(&y)) * 80 + 0.5).clamp(0, 1);
    let cat = photo("chelsea.png").narrow(2, 0, 300).narrow(3, 0, 300);
    for [before, after] in fringes(&hair, &cat) {
        assert!(after < 0.2 * before, "from {before} to {after}");
    }
    let changes = estimate_foreground(&(&cat * 3), &hair).unwrap() - &cat * 3;
    assert!(largest(&(changes * x.hypot(&y).lt(0.24))) < 1e-9);
}

#[test]
#[ignore = "needs GUIDED_FILTER_TEST_DATA"]
fn fur_has_no_fringe_on_any_background() {
    let [alpha, foreground] = ["scenes/lemur_alpha.png", "scenes/lemur_foreground.png"]
        .map(|name| Picture::read(test_data(name)).unwrap().pixels.to_kind(Kind::Double));
    let fringes = fringes(&alpha.narrow(1, 0, 1), &foreground);
    println!("{fringes:.1?}");
    assert!(fringes[0][1] < 3.0 && fringes.iter().all(|[_, after]| *after < 7.0), "{fringes:?}");
}

#[test]
fn a_small_mask_is_feathered_like_a_full_one() {
    let (x, y) = (ramp(320) - 0.5, (ramp(320) - 0.5).transpose(2, 3));
    let disc = x.hypot(&y).lt(0.3).to_kind(Kind::Double);
    let photo = colour([0.2, 0.5, 0.3]).lerp_tensor(&colour([0.9, 0.6, 0.2]), &disc);
    for side in [80, 20] {
        let small = disc.adaptive_avg_pool2d([side; 2]).round();
        let stretched = small.upsample_bilinear2d([320; 2], false, None, None);
        let error = rmse(&feather(&small, &photo, Tuning::new()).unwrap(), &disc);
        assert!(error < 0.7 * rmse(&stretched, &disc), "{error} against {}", rmse(&stretched, &disc));
    }
}

#[test]
fn denoise_beats_self_guided_smoothing_and_keeps_the_ambient_colour() {
    let flash = photo("astronaut.png");
    let ambient = &flash * colour([0.8, 0.55, 0.3]) * (ramp(512) * 0.5 + 0.5);
    let noisy = &ambient + (noise([1, 3, 512, 512], 1) - 0.5) * 0.2;
    let output = denoise(&noisy, &flash, Tuning::new()).unwrap();
    for (radius, eps) in [(1, 1e-2), (2, 1e-2), (2, 3e-3), (4, 1e-2), (2, 3e-2)] {
        let alone = smooth(&noisy, None, Tuning::new().with_radius(radius).with_eps(eps)).unwrap();
        assert!(rmse(&output, &ambient) < 0.7 * rmse(&alone, &ambient));
    }
    let mean = |image: &Tensor| image.mean_dim(&[2, 3][..], false, None);
    assert_close(&mean(&output), &mean(&ambient), 2e-3);
}

#[test]
fn dehaze_removes_at_least_half_of_synthetic_haze() {
    let (clear, light) = (photo("coffee.png"), colour([0.85, 0.88, 0.92]));
    let transmission = (ramp(400) * 0.9).clamp(0.05, 0.7).transpose(2, 3);
    let hazy = light.lerp_tensor(&clear, &transmission);
    let dehazed = dehaze(&hazy, Tuning::new()).unwrap();
    assert!(rmse(&dehazed.image.clamp(0, 1), &clear) < 0.5 * rmse(&hazy, &clear));
    assert_close(&dehazed.light, &light, 0.05);
    assert!(rmse(&dehazed.transmission, &transmission) < 0.12);
}

/// The mean difference, in 255ths, between dehazing `image` and dehazing an enlarged copy.
fn effect_of_size(image: &Tensor, factor: i64) -> f64 {
    let (image, size) = (image.to_kind(Kind::Float), &image.size()[2..]);
    let large = image.upsample_bicubic2d([size[0] * factor, size[1] * factor], false, None, None).clamp(0, 1);
    let [small, large] = [image, large].map(|image| dehaze(&image, Tuning::new()).unwrap().image.clamp(0, 1));
    255.0 * (large.adaptive_avg_pool2d(size) - small).abs().mean(None).double_value(&[])
}

#[test]
fn dehaze_does_not_depend_on_the_size() {
    let hazy = colour([0.85, 0.88, 0.92]).lerp_tensor(&photo("chelsea.png"), &(ramp(451) * 0.6 + 0.2));
    assert!(effect_of_size(&hazy, 4) < 2.0, "{}", effect_of_size(&hazy, 4));
}

#[test]
#[ignore = "needs GUIDED_FILTER_TEST_DATA"]
fn real_fog_is_removed_alike_at_seven_times_the_size() {
    let effect = effect_of_size(&Picture::read(test_data("photos/haze.png")).unwrap().pixels, 7);
    println!("{effect:.2}");
    assert!(effect < 1.5, "{effect}");
}

#[test]
fn strength_and_light_follow_the_haze_model() {
    // Every patch of this scene has a black channel, so the prior holds exactly.
    let (clear, light) = (colour([0.7, 0.0, 0.4]).repeat([1, 1, 20, 20]), colour([0.8, 0.9, 1.0]));
    let hazy = light.lerp(&clear, 0.4);
    let run =
        |strength| dehaze_with(&hazy, Haze::new().with_light(&light).with_strength(strength), Tuning::new());
    assert_close(&run(1.0).unwrap().image, &clear, 1e-9);
    assert_close(&run(0.0).unwrap().image, &hazy, 1e-9);
    assert_close(&run(0.5).unwrap().transmission, &hazy.narrow(1, 0, 1).full_like(0.7), 1e-9);
    assert!(run(1.5).unwrap_err().to_string().contains("from 0 to 1"));
}

#[test]
fn tonemap_fits_the_display_and_keeps_local_contrast() {
    // A ±20% texture under two lights that are 100,000 times apart.
    let texture = noise([1, 1, 128, 256], 1).round() * 0.4 + 0.8;
    let hdr = &texture * (ramp(256).round() * 1e3 + 1e-2);
    let shown = tonemap(&hdr, 100.0, Tuning::new()).unwrap();
    assert!(shown.min().double_value(&[]) > 0.0 && largest(&shown) <= 1.0);
    let linear = ((&shown + 0.055) / 1.055).pow_tensor_scalar(2.4);
    let contrast = |image: &Tensor, start| {
        (image.narrow(3, start, 100).std(false) / image.narrow(3, start, 100).mean(None)).double_value(&[])
    };
    for start in [0, 156] {
        assert!(contrast(&linear, start) > 0.8 * contrast(&hdr, start));
    }
    assert_close(&tonemap(&(&hdr * 1e-4), 100.0, Tuning::new()).unwrap(), &shown, 1e-6);
    assert!(largest(&tonemap(&hdr.zeros_like(), 100.0, Tuning::new()).unwrap()) < 1e-3);
}

#[test]
fn colour_stops_at_edges() {
    let right = ramp(120).gt(0.3).to_kind(Kind::Double).expand([1, 1, 80, 120], false);
    let truth = colour([0.6, 0.15, 0.1]).lerp_tensor(&colour([0.5, 0.7, 0.95]), &right);
    let grey = (&truth * colour([0.299, 0.587, 0.114])).sum_dim_intlist(1, true, None);
    // The left hint touches the edge, so it is nearer than the right one to most of the right side.
    let known = grey.zeros_like();
    let _ =
        (known.narrow(2, 40, 2).narrow(3, 33, 2).fill_(1), known.narrow(2, 2, 2).narrow(3, 115, 2).fill_(1));
    assert_close(
        &colorize(&grey, &truth.masked_fill(&known.eq(0), f64::NAN), Some(&known), Tuning::new()).unwrap(),
        &truth,
        0.03,
    );

    let small = truth.adaptive_avg_pool2d([10, 15]);
    let blurred = small.upsample_bicubic2d([80, 120], false, None, None);
    assert!(
        rmse(&colorize(&grey, &small, None, Tuning::new()).unwrap(), &truth) < 0.6 * rmse(&blurred, &truth)
    );
}

#[test]
fn holes_take_the_value_of_their_own_side() {
    let guide = ramp(40).gt(0.5).to_kind(Kind::Double).repeat([1, 1, 30, 1]);
    let depth = &guide * 3 + 1;
    let holed = depth.copy();
    let _ =
        (holed.narrow(2, 10, 9).narrow(3, 15, 9).fill_(f64::NAN), holed.narrow(3, 0, 7).fill_(f64::INFINITY));
    assert_close(&fill_holes(&holed, &guide).unwrap(), &depth, 0.0);
    assert!(fill_holes(&(depth * f64::NAN), &guide).unwrap_err().to_string().contains("all holes"));
}

type Application = fn(&Tensor, &Tensor) -> Result<Tensor>;
const APPLICATIONS: [Application; 9] = [
    |x, guide| estimate_foreground(guide, &x.narrow(1, 0, 1)),
    |x, guide| smooth(x, Some(guide), Tuning::new()),
    |x, _| enhance(x, 3.0, Tuning::new()),
    |x, guide| feather(&x.narrow(1, 0, 1), guide, Tuning::new()),
    |x, guide| denoise(x, guide, Tuning::new()),
    |x, _| Ok(dehaze(x, Tuning::new())?.image),
    |x, _| tonemap(x, 2.0, Tuning::new()),
    |x, guide| colorize(guide, x, Some(&guide.narrow(1, 0, 1)), Tuning::new()),
    |x, guide| upsample(&x.slice(2, 0, None, 3).slice(3, 0, None, 3), guide, Tuning::new()),
];

#[test]
fn applications_are_batched_and_differentiable() {
    for application in APPLICATIONS {
        let (x, guide) = ([leaf(&(random([2, 3, 9, 12], 1) * 0.9 + 0.05))], random([2, 3, 9, 12], 2));
        let second = application(&x[0].narrow(0, 1, 1), &guide.narrow(0, 1, 1)).unwrap();
        assert_close(&application(&x[0], &guide).unwrap().narrow(0, 1, 1), &second, 1e-9);
        check_gradients(&x, || application(&x[0], &guide).unwrap());
    }
}

#[test]
fn applications_take_a_guide_of_another_kind() {
    for application in APPLICATIONS {
        let (x, guide) =
            (random([2, 3, 9, 12], 1).to_kind(Kind::Float), random([2, 3, 9, 12], 2).to_kind(Kind::Half));
        let output = application(&x, &guide).unwrap();
        assert_eq!(output.kind(), Kind::Float);
        assert_close(&output, &application(&x, &guide.to_kind(Kind::Float)).unwrap(), 2e-3);
    }
}

#[test]
fn applications_run_on_the_meta_device_and_on_one_pixel() {
    for application in APPLICATIONS {
        let x = to_meta(&noise([2, 3, 9, 12], 1)).unwrap();
        assert!(is_meta(&application(&x, &x).unwrap()));
        let pixel = noise([1, 3, 1, 1], 1);
        assert!(largest(&application(&pixel, &pixel).unwrap()).is_finite());
    }
}

#[test]
fn sizes_that_a_gpu_refuses_are_resized_another_way() {
    let meta = |shape| to_meta(&noise(shape, 1).to_kind(Kind::Float)).unwrap();
    let (grey, known) = (meta([1, 1, 20, 500]), meta([1, 1, 20, 500]));
    assert!(grey.f_adaptive_avg_pool2d([15, 384]).unwrap_err().to_string().contains("MPS"));
    assert!(is_meta(&colorize(&grey, &meta([1, 3, 20, 500]), Some(&known), Tuning::new()).unwrap()));
    assert!(is_meta(&upsample(&meta([1, 1, 3, 4]), &meta([1, 3, 189, 252]), Tuning::new()).unwrap()));
}

#[test]
fn scores_match_scikit_image() {
    // From skimage.metrics 0.26, with gaussian_weights=True and use_sample_covariance=False.
    let (left, right) = (photo("motorcycle_left.png") * 255, photo("motorcycle_right.png") * 255);
    let scores = Scores::measure(&left, &right, 255.0).unwrap();
    approx::assert_abs_diff_eq!(scores.psnr, 12.649799, epsilon = 1e-4);
    approx::assert_abs_diff_eq!(scores.ssim, 0.297488, epsilon = 1e-5);
}

#[test]
fn depth_is_differentiable_by_the_plain_filter_and_not_by_a_model() {
    let (x, photo) = ([leaf(&(random([1, 1, 3, 4], 1) + 1))], random([1, 3, 9, 12], 2));
    check_gradients(&x, || {
        upsample_depth_classic(&x[0], &photo, Tuning::new(), DepthOptions::new()).unwrap()
    });
    let model = tch_guided_filter_tools::networks::Pretrained::DepthSensor.load(device()).unwrap();
    let high = model.upsample_depth(&x[0].to_kind(Kind::Float), &photo, DepthOptions::new()).unwrap();
    assert!(
        !high.requires_grad()
            && !upsample_labels(&x[0].round(), &photo, Tuning::new()).unwrap().requires_grad()
    );
}
