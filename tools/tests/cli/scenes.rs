//! What users' photographs have broken in the applications. Differences are in 255ths.

use crate::Desk;
use crate::common::*;
use tch::{Kind, Tensor};
use tch_guided_filter::box_mean;
use tch_guided_filter_tools::io::{Picture, Samples};

fn desk() -> Desk {
    let desk = Desk::new();
    desk.copy(&fixture("reports/scenes"), ".");
    desk
}

impl Desk {
    fn result(&self, line: &str) -> Tensor {
        self.run(&format!("{line} -o out.tif"));
        self.read("out.tif").pixels
    }
}

fn mean(image: &Tensor) -> f64 {
    image.mean(Kind::Double).double_value(&[])
}

fn distance(a: &Tensor, b: &Tensor) -> f64 {
    255.0 * mean(&(a - b).abs())
}

#[test]
fn what_alpha_hides_has_no_effect_in_any_command() {
    let desk = desk();
    let seen = desk.read("hidden_black.png").alpha.unwrap();
    desk.write("small.png", &desk.read("hazy.png").pixels.adaptive_avg_pool2d([48; 2]), Samples::U8);
    for line in [
        "smooth X",
        "smooth X --relative --subsample 2",
        "smooth hazy.png --guide X",
        "enhance X",
        "dehaze X",
        "tonemap X",
        "denoise X --guide hazy.png",
        "denoise hazy.png --guide X",
        "feather solid_mask.png --guide X",
        "colorize X --hints small.png",
        "upsample small.png --guide X --classic",
        "upsample X --guide hazy.png --classic",
        "upsample solid_mask.png --guide X --zero value",
        "apply X --model enhance",
    ] {
        let [black, white] =
            ["black", "white"].map(|name| desk.result(&line.replace('X', &format!("hidden_{name}.png"))));
        assert_eq!(largest(&((black - white) * &seen)), 0.0, "{line}");
    }
}

#[test]
fn hidden_pixels_and_nodata_count_as_if_they_were_cropped() {
    let desk = desk();
    let hazy = desk.read("hazy.png").pixels;
    let (shown, whole) = (hazy.narrow(3, 0, 300), hazy.copy());
    desk.write("cropped.png", &shown, Samples::U8);
    let _ = whole.narrow(3, 300, 84).fill_(1);
    let mut picture = Picture::new(whole.copy(), Samples::U8);
    picture.metadata.nodata = Some(1.0);
    picture.write(desk.path("nodata.tif")).unwrap();
    Picture::new(whole.copy(), Samples::U8)
        .with_alpha(whole.narrow(1, 0, 1).lt(1).to_kind(Kind::Float))
        .write(desk.path("alpha.png"))
        .unwrap();
    for (command, bound) in [("enhance -r 9", 0.01), ("dehaze -r 25", 2.0), ("tonemap -r 9", 0.1)] {
        let cropped = desk.result(&format!("{command} cropped.png"));
        for name in ["nodata.tif", "alpha.png"] {
            let change = distance(&desk.result(&format!("{command} {name}")).narrow(3, 0, 300), &cropped);
            println!("{command} {name}: {change:.2}");
            assert!(change < bound, "{command} {name}: {change}");
        }
    }
}

#[test]
fn a_lamp_is_not_taken_for_the_haze() {
    let desk = desk();
    let in_the_sky = desk.read("hazy.png").pixels;
    let _ = in_the_sky.narrow(2, 140, 30).narrow(3, 320, 30).fill_(1);
    desk.write("sky_lamp.png", &in_the_sky, Samples::U8);
    let plain = desk.result("dehaze hazy.png");
    for name in ["hazy_lamp.png", "sky_lamp.png"] {
        let change =
            distance(&desk.result(&format!("dehaze {name}")).narrow(2, 0, 230), &plain.narrow(2, 0, 230));
        assert!(change < 1.5, "{name}: {change}");
    }
}

#[test]
#[ignore = "needs GUIDED_FILTER_TEST_DATA"]
fn a_foggy_sky_stays_smooth_and_the_ground_clears() {
    let desk = Desk::new();
    desk.copy(&test_data("photos/haze.png"), "haze.png");
    let (before, after) = (desk.read("haze.png").pixels, desk.result("dehaze haze.png"));
    let detail = |image: &Tensor, top| {
        rmse(&image.narrow(2, top, 190), &box_mean(image, 3).unwrap().narrow(2, top, 190))
    };
    let [sky, ground] = [10, 380].map(|top| detail(&after, top) / detail(&before, top));
    let clipped = |image: &Tensor| mean(&image.eq(0).logical_or(&image.eq(1)).any_dim(1, true));
    println!("sky {sky:.2}, ground {ground:.2}, clipped {:.4} from {:.4}", clipped(&after), clipped(&before));
    assert!(sky < 1.85 && ground > 1.57 && clipped(&after) < clipped(&before) + 0.002);
}

#[test]
fn a_black_border_does_not_change_a_tone_mapped_picture() {
    let desk = Desk::new();
    let mut scenes: Vec<_> = ["chelsea.png", "coffee.png", "rocket.jpg"]
        .map(|name| (Picture::read(sample(name)).unwrap().pixels * 9).exp())
        .into();
    scenes.extend(
        std::env::var_os("GUIDED_FILTER_TEST_DATA")
            .map(|_| Picture::read(test_data("scenes/desk.exr")).unwrap().pixels),
    );
    for hdr in scenes {
        desk.write("plain.exr", &hdr, Samples::Float);
        desk.write("framed.exr", &hdr.constant_pad_nd([90, 131, 120, 77]), Samples::Float);
        let [plain, framed] = ["plain", "framed"].map(|name| desk.result(&format!("tonemap {name}.exr")));
        let change = distance(&framed, &plain.constant_pad_nd([90, 131, 120, 77])) * framed.numel() as f64
            / plain.numel() as f64;
        println!("{change:.2}");
        assert!(change < 0.01, "{change}");
    }
}

#[test]
fn feather_keeps_hard_edges_and_small_things() {
    let desk = desk();
    let (mask, truth) = (desk.read("solid_mask.png").pixels, desk.read("solid_truth.png").pixels);
    let resized = distance(&mask.upsample_bilinear2d([384; 2], false, None, None), &truth);
    let feathered = distance(&desk.result("feather solid_mask.png --guide solid_photo.png"), &truth);
    let birds = desk.read("birds_mask.png").pixels;
    let opacity =
        mean(&desk.result("feather birds_mask.png --guide birds_photo.png").masked_select(&birds.gt(0.5)));
    println!("{:.2} of the resize's error, and an opacity of {opacity:.2}", feathered / resized);
    assert!(feathered < 0.5 * resized && opacity > 0.95);
}

#[test]
fn relative_smoothing_treats_shadows_and_highlights_alike() {
    let desk = Desk::new();
    let grain = (noise([1, 3, 96, 96], 1) - 0.5) * 0.2 + 1;
    desk.write("scene.exr", &Tensor::cat(&[&grain * 0.03, &grain * 6], 3), Samples::Float);
    let left = |flags: &str| {
        let smooth = desk.result(&format!("smooth scene.exr -r 4{flags}"));
        [(0, 0.03), (116, 6.0)].map(|(first, level)| {
            smooth.narrow(3, first, 76).std(true).double_value(&[])
                / level
                / grain.std(true).double_value(&[])
        })
    };
    let ([dark, bright], [plain_dark, plain_bright]) = (left(" --relative"), left(""));
    assert!((dark / bright - 1.0).abs() < 0.03 && bright < 0.4, "{dark} {bright}");
    assert!(plain_bright > 5.0 * plain_dark);
}

#[test]
fn relative_smoothing_under_a_sun_changes_nothing_beyond_its_reach() {
    let desk = Desk::new();
    let sky = (noise([1, 3, 512, 1024], 1) - 0.5) * 0.02 + 0.05;
    // Dark ground, and a lamp in the sun's columns.
    let _ = sky.narrow(2, 400, 112).g_mul_scalar_(0.02);
    let _ = sky.narrow(2, 200, 4).narrow(3, 300, 4).fill_(500);
    desk.write("sky.npy", &sky, Samples::Float);
    for (sun, flags, reach) in
        [(1e4, "", 10), (3e6, "", 10), (1e7, " --eps 1e-3", 10), (1e7, " --subsample 2", 16)]
    {
        let _ = sky.narrow(2, 60, 6).narrow(3, 300, 6).fill_(sun);
        desk.write("sun.npy", &sky, Samples::Float);
        let [without, with] =
            ["sky", "sun"].map(|name| desk.result(&format!("smooth {name}.npy --relative{flags}")));
        let change = &with / without - 1;
        let _ = change.narrow(2, 60 - reach, 6 + 2 * reach).narrow(3, 300 - reach, 6 + 2 * reach).fill_(0);
        println!("{sun:e}{flags}: {:.1e}", largest(&change));
        assert!(largest(&change) < 1e-3 && largest(&with) > 0.5 * sun);
    }
}

#[test]
fn the_documented_flags_remove_the_stairs_of_8_bit_depth() {
    let desk = Desk::new();
    let x = Tensor::arange(256, tch::kind::FLOAT_CPU).repeat([1, 1, 64, 1]);
    let truth = &x / 16 + 60 + x.ge(160) * 100;
    desk.write("photo.png", &(x.ge(160) * 0.5 + 0.2), Samples::U8);
    desk.write("depth.png", &(truth.adaptive_avg_pool2d([16, 64]) / 255), Samples::U8);
    desk.run("upsample depth.png --guide photo.png --classic --bits 16 -o large.png");
    let error = |image: Tensor| rmse(&(image.narrow(3, 32, 96) * 255), &truth.narrow(3, 32, 96));
    let (stairs, smooth) =
        (error(desk.read("large.png").pixels), error(desk.result("smooth large.png -r 16 --eps 1e-4")));
    assert!(stairs > 0.2 && smooth < 0.05, "{stairs} {smooth}");
    assert_close(&desk.read("out.tif").pixels, &desk.read("large.png").pixels, 4.0 / 255.0);
}
