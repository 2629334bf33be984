//! Cut-outs, haze and the choice of a model, as the command offers them.

use crate::Desk;
use crate::common::*;
use tch::{Kind, Tensor, kind::FLOAT_CPU};
use tch_guided_filter_tools::io::Samples;
use tch_guided_filter_tools::networks::{Architecture, Model};

fn colour(rgb: [f32; 3]) -> Tensor {
    Tensor::from_slice(&rgb).view([1, 3, 1, 1])
}

/// 0 on the left, and 1 on the right.
fn half(side: i64) -> Tensor {
    Tensor::arange(side, FLOAT_CPU).ge(side / 2).to_kind(Kind::Float).repeat([1, 1, side, 1])
}

#[test]
fn a_cut_out_of_a_small_mask_hides_the_background_in_every_format() {
    let desk = Desk::new();
    desk.write(
        "photo.png",
        &colour([0., 1., 0.]).lerp_tensor(&colour([0.8, 0.4, 0.4]), &half(64)),
        Samples::U8,
    );
    desk.write("mask.png", &half(16), Samples::U8);
    for name in ["cut.exr", "cut.tif", "cut.png"] {
        desk.run(&format!("feather mask.png --guide photo.png -o out/ --cutout {name}"));
        let stored = image::open(desk.path(name)).unwrap().into_rgba32f();
        let [behind, before] = [2, 60].map(|x| stored.get_pixel(x, 9).0);
        assert_close(&Tensor::from_slice(&before), &Tensor::from_slice(&[0.8, 0.4, 0.4, 1.0]), 1e-4);
        assert!(
            behind[3] < 1e-6 && (name != "cut.exr" || behind.iter().all(|value| *value < 1e-6)),
            "{behind:?}"
        );
    }
    assert_eq!(desk.list("out"), ["mask.png"]);
    desk.fails("feather out --guide photo.png -o more --cutout cut.png", &["cut.png", "output folder"]);
    desk.fails("feather photo.png --guide mask.png -o out.png", &["swapped"]);
}

#[test]
fn a_mask_in_two_colours_selects_the_brighter() {
    let desk = Desk::new();
    desk.image("photo.png", [32, 32], 1);
    let soft = tch_guided_filter::box_mean(&half(32), 1).unwrap();
    for (name, mask, tolerance) in
        [("hard.png", &half(32), 0.0), ("soft.png", &soft, 0.01), ("lossy.jpg", &half(32), 0.1)]
    {
        desk.write(name, &colour([0., 0., 1.]).lerp_tensor(&colour([1., 0., 0.]), mask), Samples::U8);
        desk.run(&format!("feather {name} --guide photo.png -r 0 -o out.npy"));
        assert_close(&desk.array("out.npy"), mask, tolerance);
    }
    let three = colour([0., 1., 0.]).lerp_tensor(&desk.read("hard.png").pixels, &half(32).transpose(2, 3));
    desk.write("three.png", &three, Samples::U8);
    desk.fails("feather three.png --guide photo.png -o out.npy", &["three.png", "several colours"]);
}

#[test]
fn every_guided_command_pairs_folders_by_stem() {
    let desk = Desk::new();
    for (seed, name) in [(1, "a"), (3, "b")] {
        desk.write(&format!("in/{name}.png"), &noise([1, 1, 12, 16], seed), Samples::U8);
        desk.image(&format!("guides/{}.tif", name.to_uppercase()), [12, 16], seed + 1);
    }
    for (command, flag) in
        [("feather", "guide"), ("denoise", "guide"), ("smooth", "guide"), ("colorize", "hints")]
    {
        desk.run(&format!("{command} in --{flag} guides -o {command} --format npy"));
        desk.run(&format!("{command} in/b.png --{flag} guides/B.tif -o alone.npy"));
        assert_close(&desk.array(&format!("{command}/b.npy")), &desk.array("alone.npy"), 1e-6);
    }
}

#[test]
fn the_printed_light_gives_the_same_result_when_it_is_passed_back() {
    let desk = Desk::new();
    desk.write(
        "hazy.png",
        &colour([0.8, 0.85, 0.9]).lerp(&noise([1, 3, 40, 50], 1).to_kind(Kind::Float), 0.3),
        Samples::U8,
    );
    let printed = desk.run("dehaze hazy.png -o found.npy");
    let light = printed.trim().strip_prefix("hazy.png: light ").unwrap();
    assert_eq!(desk.run(&format!("dehaze hazy.png --light {light} -o given.npy")), "");
    assert_close(&desk.array("given.npy"), &desk.array("found.npy"), 2e-3);
    desk.run("dehaze hazy.png --strength 0 -o same.npy");
    assert_close(&desk.array("same.npy"), &desk.read("hazy.png").pixels, 1e-6);
    desk.fails("dehaze hazy.png --light 200,210,220 -o out.png", &["divide", "255"]);
    desk.fails("dehaze hazy.png --light 0.8,0.9 -o out.png", &["3 channels"]);
}

#[test]
fn a_folder_does_not_hide_an_embedded_model() {
    let desk = Desk::new();
    desk.path("depth-x8/best.safetensors");
    desk.path("run/best.safetensors");
    desk.run("export --model depth-x8 -o out.safetensors");
    let model = Model::load(desk.path("out.safetensors"), tch::Device::Cpu).unwrap();
    assert_eq!(model.architecture(), Architecture::Depth { scale: 8 });
    desk.fails("export --model run -o out.safetensors", &["folder", "run/best.safetensors"]);
}

#[test]
fn eval_and_export_take_a_low_size() {
    let desk = Desk::new();
    desk.image("in/a.png", [32, 32], 1);
    desk.run("apply in --model enhance --low-size 8 -o want --format npy");
    let table = desk.run("eval --model enhance --low-size 8 --inputs in --targets want");
    assert!(table.lines().any(|line| line.starts_with("model") && line.contains(" 0.0000 ")), "{table}");
    desk.run("export --model enhance --low-size 8 -o small.safetensors");
    desk.run("apply in/a.png --model small.safetensors -o out.npy");
    assert_close(&desk.array("out.npy"), &desk.array("want/a.npy"), 0.0);
    desk.fails("export --model depth-x4 --low-size 8 -o x.pt", &["image operator"]);
}
