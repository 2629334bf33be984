//! Each command gives what the library does, and explains what it refuses.

use crate::Desk;
use crate::common::*;
use std::collections::HashMap;
use tch::{Device, Kind, Tensor};
use tch_guided_filter::imaging::{self, Tuning};
use tch_guided_filter::{GuidedFilter, Mode};
use tch_guided_filter_tools::io::Samples;
use tch_guided_filter_tools::networks::Pretrained;

#[test]
fn commands_equal_the_library() {
    let desk = Desk::new();
    desk.image("a.png", [30, 40], 1);
    desk.image("g.png", [30, 40], 2);
    desk.image("small.png", [7, 9], 3);
    desk.write("grey.png", &noise([1, 1, 30, 40], 4), Samples::U8);
    desk.write("hdr.exr", &(noise([1, 3, 30, 40], 5) * 9).exp(), Samples::Float);
    let [a, g, small, grey, hdr] =
        ["a.png", "g.png", "small.png", "grey.png", "hdr.exr"].map(|name| desk.read(name).pixels);
    let (filter, none) = (GuidedFilter::new(3, 0.02).unwrap(), Tuning::new());
    let cases = [
        ("smooth a.png --radius 3 --eps 0.02", filter.clone().with_mode(Mode::Joint).forward(&a, &a)),
        (
            "smooth a.png --guide g.png --radius 3 --eps 0.02 --subsample 2 --mode per-channel",
            filter.with_subsample(2).forward(&g, &a),
        ),
        ("enhance a.png --amount 4 --device cpu --threads 2", imaging::enhance(&a, 4.0, none)),
        ("feather grey.png --guide g.png --cutout cut.png", imaging::feather(&grey, &g, none)),
        ("denoise a.png --guide g.png", imaging::denoise(&a, &g, none)),
        ("dehaze a.png --transmission t.npy", imaging::dehaze(&a, none).map(|parts| parts.image)),
        ("tonemap hdr.exr --contrast 50", imaging::tonemap(&hdr, 50.0, none)),
        ("colorize grey.png --hints small.png", imaging::colorize(&grey, &small, None, none)),
        (
            "upsample small.png --guide g.png --classic",
            tch_guided_filter::internal::upsample(&small, &g, none),
        ),
        (
            "apply a.png --model enhance --low-size 8",
            Pretrained::Enhance.load(Device::Cpu).unwrap().operator().unwrap().apply(&a, 8, false),
        ),
    ];
    for (line, expected) in cases {
        desk.run(&format!("{line} -o out.npy"));
        assert_close(&desk.array("out.npy"), &expected.unwrap(), 2e-5);
    }
    assert_close(&desk.array("t.npy"), &imaging::dehaze(&a, none).unwrap().transmission, 1e-6);
    let cutout = desk.read("cut.png");
    assert_close(
        &cutout.pixels,
        &imaging::estimate_foreground(&g, &imaging::feather(&grey, &g, none).unwrap()).unwrap(),
        2e-3,
    );
    assert_close(&cutout.alpha.unwrap(), &imaging::feather(&grey, &g, none).unwrap(), 2e-3);
}

#[test]
fn strokes_on_a_grey_copy_colour_the_whole_image() {
    let desk = Desk::new();
    let grey = Tensor::full([1, 1, 20, 20], 0.5, tch::kind::FLOAT_CPU);
    let strokes = grey.repeat([1, 3, 1, 1]);
    let _ = strokes.narrow(1, 0, 1).narrow(2, 3, 2).narrow(3, 3, 2).fill_(0.9);
    desk.write("grey.png", &grey, Samples::U8);
    desk.write("strokes.png", &strokes, Samples::U8);
    desk.run("colorize grey.png --hints strokes.png -o out.npy");
    let output = desk.array("out.npy");
    assert!(largest(&(output.select(1, 0) - output.select(1, 1) - 0.4)) < 0.01);
    desk.fails("colorize grey.png --hints grey.png -o out.npy", &["grey.png", "no colour"]);
}

#[test]
fn depth_keeps_its_units_and_loses_its_holes_at_any_ratio() {
    let desk = Desk::new();
    let step =
        |height, width| Tensor::linspace(0, 1, width, tch::kind::FLOAT_CPU).round().repeat([1, 1, height, 1]);
    for ([height, width], low_size) in
        [([64, 96], [8, 12]), ([67, 102], [15, 20]), ([61, 90], [30, 44]), ([200, 280], [4, 6])]
    {
        desk.write("photo.png", &(step(height, width) * 0.6 + 0.2), Samples::U8);
        let millimetres = step(low_size[0], low_size[1]) * 2000 + 1000;
        let _ = millimetres.narrow(2, 1, 2).narrow(3, low_size[1] / 2 - 1, 2).fill_(0);
        desk.write("mm.png", &(&millimetres / 65535), Samples::U16);
        desk.write(
            "metres.pfm",
            &(millimetres.masked_fill(&millimetres.eq(0), f64::INFINITY) / 1000),
            Samples::Float,
        );
        let truth = step(height, width) * 2000 + 1000;
        for (line, output, unit) in [
            ("mm.png", "out.png", 65535.0),
            ("mm.png --classic", "out.npy", 1.0),
            ("metres.pfm", "out.tiff", 1000.0),
        ] {
            desk.run(&format!("upsample {line} --guide photo.png -o {output}"));
            let errors = (desk.read(output).pixels * unit - &truth).abs();
            // A hole that leaked would pull its pixels towards zero, by 1,000 or more.
            let margin = width / low_size[1] * 3 / 2;
            assert!(
                largest(&errors.narrow(3, 0, width / 2 - margin)) < 150.0
                    && errors.mean(Kind::Double).double_value(&[]) < 120.0,
                "{line} at {width}x{height}"
            );
        }
    }
    desk.fails("upsample metres.pfm --guide photo.png -o out.png", &["metres.pfm", "own units", ".tiff"]);
    desk.fails("upsample photo.png --guide mm.png -o out.png", &["photo.png", "swapped"]);
    desk.fails("upsample mm.png --guide photo.png --model enhance -o out.png", &["an image operator"]);
    desk.write("empty.png", &step(4, 6).zeros_like(), Samples::U16);
    desk.fails("upsample empty.png --guide photo.png -o out.png", &["empty.png", "all holes"]);
    desk.image("colour.png", [4, 6], 1);
    desk.fails("upsample colour.png --guide photo.png -o out.png", &["colour.png", "--classic"]);
}

#[test]
fn errors_name_the_file_and_the_cause() {
    let desk = Desk::new();
    desk.image("a.png", [30, 40], 1);
    desk.image("g.png", [20, 50], 2);
    desk.write("grey.png", &noise([1, 1, 30, 40], 4), Samples::U8);
    desk.fails("smooth a.png --guide g.png -o o.png", &["a.png", "40x30", "g.png", "50x20"]);
    desk.fails("smooth grey.png --guide a.png --mode per-channel -o o.png", &["grey.png", "--mode joint"]);
    desk.fails("feather grey.png --guide a.png -o o.png --cutout c.jpg", &["c.jpg", "no alpha"]);
    desk.fails("apply a.png --model nothing.pth -o o.png", &["nothing.pth", "depth-x8"]);
    desk.fails("apply a.png --model g.png -o o.png", &["g.png", "neither safetensors nor"]);
    desk.fails("apply a.png --model depth-x4 -o o.png", &["depth-x4", "upsample command"]);
    desk.fails("smooth a.png -o o.png --device cuda:99", &["cuda:99 is not available"]);
    desk.fails("export --model depth-x8 --size 30x32 -o o.pt", &["30x32", "multiples of 8"]);
    assert_eq!(desk.list("."), ["a.png", "g.png", "grey.png"]);
}

#[test]
fn export_and_devices() {
    let desk = Desk::new();
    desk.copy(&fixture("nested_cuda.pth"), "m.pth");
    desk.run("export --model m.pth -o m.safetensors");
    desk.run("export --model m.safetensors --size 24x16 -o m.pt");
    desk.image("a.png", [16, 24], 1);
    desk.run("apply a.png --model m.pth -o out.npy");
    assert_close(
        &tch::CModule::load(desk.path("m.pt")).unwrap().forward_ts(&[desk.read("a.png").pixels]).unwrap(),
        &desk.array("out.npy"),
        1e-4,
    );

    let report = desk.command("devices").env_remove("LD_LIBRARY_PATH").output().unwrap().stdout;
    let report = String::from_utf8(report).unwrap();
    assert!(
        ["libtorch:        2.", "CUDA libraries:", "GPUs:", "CPU threads:     1", "instruction set:"]
            .iter()
            .all(|part| report.contains(part)),
        "{report}"
    );
}

#[test]
#[ignore = "needs GUIDED_FILTER_TEST_DATA"]
fn apply_matches_the_golden_outputs() {
    let desk = Desk::new();
    let golden: HashMap<_, _> =
        Tensor::read_safetensors(test_data("golden/networks.safetensors")).unwrap().into_iter().collect();
    golden["guide"].write_npy(desk.path("in.npy")).unwrap();
    for name in ["lr", "hr", "hr_ad", "conv_hr", "conv_hr_ad"] {
        desk.copy(&test_data(&format!("checkpoints/{name}_net_latest.pth")), "m.pth");
        desk.run("apply in.npy --model m.pth -o out.npy");
        assert_close(&desk.array("out.npy"), &golden[&format!("{name}.batch_stats")], 2e-3);
    }
}

#[test]
#[ignore = "needs GUIDED_FILTER_TEST_DATA"]
fn eval_reproduces_the_depth_benchmark() {
    let desk = Desk::new();
    desk.copy(&test_data("middlebury"), "data");
    // The bicubic scores are PyTorch's, by the same protocol.
    for (scale, bicubic, documented) in [(4, 2.2982, 1.48), (8, 3.9965, 2.00), (16, 6.3448, 3.48)] {
        let table =
            desk.run(&format!("eval --model depth-x{scale} --rgb data/rgb --depth data/depth --threads 2"));
        let rmse: Vec<f64> = table
            .lines()
            .skip(1)
            .map(|line| line.split_whitespace().nth_back(2).unwrap().parse().unwrap())
            .collect();
        assert!(
            (rmse[0] - bicubic).abs() < 0.001 && rmse[1] < rmse[0] && (rmse[2] - documented).abs() < 0.01,
            "{table}"
        );
    }
}

#[test]
#[ignore = "needs GUIDED_FILTER_TEST_DATA"]
fn eval_reproduces_the_sensor_model_s_scores() {
    let desk = Desk::new();
    desk.copy(&test_data("middlebury"), "data");
    for (folder, name) in [("photo", "tof_photo.jpg"), ("truth", "tof_truth.png"), ("low", "tof_depth.png")] {
        std::fs::create_dir(desk.path(folder)).unwrap();
        let copy = desk.path(folder).join(name.replace("depth", "low").replace(folder, "frame"));
        std::fs::copy(test_data(&format!("sensors/{name}")), copy).unwrap();
    }
    let tables = desk.run("eval --model depth-sensor --rgb data/rgb --depth data/depth")
        + &desk.run("eval --model depth-sensor --rgb photo --depth truth --measured low");
    let rows = tables.lines().filter(|line| line.starts_with("model"));
    let scores: Vec<f64> = rows.map(|row| row.split_whitespace().nth(1).unwrap().parse().unwrap()).collect();
    approx::assert_relative_eq!(
        scores[..],
        [1.889, 2.982, 3.688, 1.974, 3.433, 3.072, 77.6][..],
        max_relative = 0.005
    );
}

#[test]
#[ignore = "needs GUIDED_FILTER_TEST_DATA"]
fn eval_reproduces_the_sensor_model_s_scores_on_real_depth() {
    let desk = Desk::new();
    desk.copy(&test_data("validation"), ".");
    let score = |data: &str, column: usize| -> f64 {
        let table = desk.run(&format!("eval --model depth-sensor {data}"));
        let row = table.lines().find(|line| line.starts_with("model")).unwrap();
        row.split_whitespace().nth(column).unwrap().parse().unwrap()
    };
    let indoors = score("--rgb rgbdd/rgb --depth rgbdd/depth --degradation clean", 1);
    let outdoors = score("--rgb kitti/rgb --depth kitti/truth --measured kitti/scan --mae", 4) / 256.0;
    approx::assert_relative_eq!([indoors, outdoors][..], [22.1, 0.262][..], max_relative = 0.005);
}

#[test]
fn a_variable_chooses_the_instruction_set() {
    let desk = Desk::new();
    desk.image("in.png", [20, 30], 1);
    let run = |set: &str| {
        let mut command = desk.command(&format!("smooth in.png --device cpu -o {}.png", set.trim()));
        command.env("GUIDED_FILTER_INSTRUCTIONS", set).output().unwrap()
    };
    assert!(run(" Baseline").status.success() && run("auto").status.success());
    let refused = run("mmx");
    let message = String::from_utf8_lossy(&refused.stderr);
    assert!(
        ["GUIDED_FILTER_INSTRUCTIONS", "'mmx'", "baseline"].iter().all(|part| message.contains(part)),
        "{message}"
    );
    assert!(!refused.status.success() && !desk.path("mmx.png").exists());
}
