//! Training, stopping and resuming.

use crate::Desk;
use crate::common::*;
use std::collections::BTreeMap;
#[cfg(unix)]
use std::{
    process::{Child, Stdio},
    time::Duration,
};
use tch::Tensor;
use tch_guided_filter_tools::io::{Picture, Samples};
use tch_guided_filter_tools::networks::{Architecture, Model};

pub const OPERATOR: &str = "train operator --inputs in --targets want --crop 16 --low-size 8 --batch-size 2";
pub const SCENES: &str = "train depth --scale 4 --textures in --crop 16 --batch-size 8";
pub const SENSOR: &str = "train sensor --textures in --crop 32 --batch-size 8";
const PAIRS: &str = "train depth --scale 4 --rgb in --depth depth --crop 16 --batch-size 2";

/// Five photographs, what a gamma curve makes of them, and depth with holes.
pub fn desk() -> Desk {
    let desk = Desk::new();
    for index in 0..5 {
        let photo = noise([1, 3, 6, 6], index).upsample_nearest2d([36, 36], None, None);
        desk.write(&format!("in/p{index}.png"), &photo, Samples::U8);
        desk.write(&format!("want/P{index}.TIFF"), &photo.sqrt(), Samples::U8);
        desk.write(&format!("depth/p{index}.png"), &(photo.narrow(1, 0, 1) - 0.1), Samples::U16);
    }
    desk
}

/// The checkpoint's tensors, the best weights, and the metrics.
pub fn outcome(desk: &Desk, run: &str) -> (Vec<BTreeMap<String, Vec<f64>>>, String) {
    let read = |name| {
        Tensor::read_safetensors(desk.path(&format!("{run}/{name}.safetensors")))
            .unwrap()
            .iter()
            .map(|(name, tensor)| (name.clone(), values(tensor)))
            .collect()
    };
    (
        vec![read("checkpoint"), read("best")],
        std::fs::read_to_string(desk.path(&format!("{run}/metrics.csv"))).unwrap(),
    )
}

pub fn validation_losses(metrics: &str) -> Vec<f64> {
    metrics.lines().skip(1).map(|line| line.rsplit(',').next().unwrap().parse().unwrap()).collect()
}

/// Starts a run, and waits until it has validated `rows` times.
#[cfg(unix)]
fn start(desk: &Desk, line: &str, run: &str, rows: usize) -> Child {
    let mut child = desk
        .command(&format!("{line} -o {run}"))
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    while std::fs::read_to_string(desk.path(&format!("{run}/metrics.csv")))
        .map_or(0, |text| text.lines().count())
        <= rows
    {
        assert!(child.try_wait().unwrap().is_none(), "the run ended early");
        std::thread::sleep(Duration::from_millis(2));
    }
    child
}

#[test]
fn ten_steps_and_ten_more_equal_twenty() {
    let desk = desk();
    for (index, task) in [OPERATOR, SCENES, PAIRS, SENSOR].into_iter().enumerate() {
        let line = format!("{task} --steps 20 --validate-every 12");
        desk.run(&format!("{line} -o whole{index}"));
        desk.run(&format!("{line} -o parts{index} --stop-at 10"));
        assert!(outcome(&desk, &format!("whole{index}")).0 != outcome(&desk, &format!("parts{index}")).0);
        desk.run(&format!("{line} -o parts{index} --resume"));
        assert!(
            outcome(&desk, &format!("whole{index}")) == outcome(&desk, &format!("parts{index}")),
            "{task}"
        );
    }
}

#[test]
fn a_run_learns_and_reports() {
    let desk = desk();
    for (run, task, share) in
        [("operator", format!("{OPERATOR} --variant both"), 0.6), ("upsampler", PAIRS.to_owned(), 0.9)]
    {
        desk.run(&format!("{task} --steps 120 --validate-every 60 --lr 0.006 -o {run}"));
        assert_eq!(
            desk.list(run),
            [".lock", "best.safetensors", "checkpoint.safetensors", "loss.svg", "metrics.csv", "preview.png"]
        );
        let losses = validation_losses(&outcome(&desk, run).1);
        assert!(losses.len() == 3 && losses[2] < share * losses[0], "{run}: {losses:?}");
        let plot = std::fs::read_to_string(desk.path(&format!("{run}/loss.svg"))).unwrap();
        assert!(["Training", "Validation", "Step", "120"].iter().all(|word| plot.contains(word)), "{plot}");
        let panels = if run == "operator" { 5 } else { 6 };
        assert_eq!(desk.read(&format!("{run}/preview.png")).extent()[1], panels * 196 + 4);
    }
    let table = desk.run("eval --model operator/best.safetensors --inputs in --targets want");
    let score = |name| {
        table
            .lines()
            .find_map(|line| line.strip_prefix(name))
            .unwrap()
            .split_whitespace()
            .next()
            .unwrap()
            .parse::<f64>()
            .unwrap()
    };
    let unchanged = (0..5).map(|index| {
        255.0
            * rmse(
                &desk.read(&format!("in/p{index}.png")).pixels,
                &desk.read(&format!("want/P{index}.TIFF")).pixels,
            )
    });
    approx::assert_abs_diff_eq!(score("unchanged input"), unchanged.sum::<f64>() / 5.0, epsilon = 1e-3);
    assert!(score("model") < score("unchanged input"));
}

#[test]
#[cfg(unix)]
fn a_killed_or_interrupted_run_resumes_exactly() {
    let desk = desk();
    let line = format!("{OPERATOR} --steps 80 --validate-every 4 --resume");
    desk.run(&format!("{line} -o whole"));
    for (rows, delay) in [(1, 0), (3, 3), (5, 17)] {
        let mut child = start(&desk, &line, "killed", rows);
        std::thread::sleep(Duration::from_millis(delay));
        child.kill().unwrap();
        child.wait().unwrap();
    }
    let mut child = start(&desk, &line, "killed", 8);
    std::process::Command::new("sh").args(["-c", &format!("kill -INT {}", child.id())]).status().unwrap();
    assert_eq!(child.wait().unwrap().code(), Some(130));
    desk.run(&format!("{line} -o killed"));
    assert!(outcome(&desk, "whole") == outcome(&desk, "killed"));
    assert_eq!(desk.list("killed"), desk.list("whole"));
}

#[test]
fn divergence_stops_the_run_and_keeps_the_last_good_weights() {
    let desk = desk();
    desk.run(&format!("{SCENES} --steps 4 -o run"));
    let good = outcome(&desk, "run");
    desk.fails(&format!("{SCENES} --steps 50 --lr 1e30 --resume -o run"), &["not finite", "learning rate"]);
    assert!(outcome(&desk, "run") == good);
}

#[test]
fn bad_data_and_settings_are_named_before_training() {
    let desk = desk();
    desk.run(&format!("{OPERATOR} --steps 1 -o run"));
    desk.fails(&format!("{OPERATOR} -o run"), &["already holds a run", "--resume"]);
    desk.fails(&format!("{OPERATOR} --seed 5 --resume -o run"), &["seed 0, not 5"]);
    desk.fails(&format!("{} -o new", PAIRS.replace("scale 4", "scale 3")), &["4, 8 or 16"]);
    desk.fails(&format!("{} -o new", PAIRS.replace("crop 16", "crop 64")), &["in/p0.png", "at least 64"]);
    desk.image("in/extra.png", [36, 36], 1);
    desk.fails(&format!("{OPERATOR} -o new"), &["in/extra.png", "no partner"]);
    desk.image("want/extra.jpg", [36, 40], 1);
    desk.fails(&format!("{OPERATOR} -o new"), &["want/extra.jpg", "40x36", "36x36"]);
    desk.image("want/extra.jpg", [36, 36], 1);
    desk.fails(&format!("{OPERATOR} --resume -o run"), &["5 pairs", "not 6 pairs"]);
    assert!(!desk.path("new/checkpoint.safetensors").exists());
}

#[test]
fn finished_weights_are_never_replaced_by_a_new_run() {
    let desk = desk();
    desk.run(&format!("{OPERATOR} --steps 3 -o run"));
    std::fs::remove_file(desk.path("run/checkpoint.safetensors")).unwrap();
    let before = std::fs::read(desk.path("run/best.safetensors")).unwrap();
    for flag in ["", " --resume"] {
        desk.fails(&format!("{OPERATOR} --steps 3 -o run{flag}"), &["best.safetensors", "another folder"]);
    }
    assert_eq!(std::fs::read(desk.path("run/best.safetensors")).unwrap(), before);
}

#[test]
fn other_data_under_the_same_names_is_not_resumed() {
    for (task, file) in [(OPERATOR, "want/P3.TIFF"), (SCENES, "in/p1.png")] {
        let desk = desk();
        desk.run(&format!("{task} --steps 1 -o run"));
        desk.image(file, [36, 36], 9);
        desk.fails(&format!("{task} --steps 2 --resume -o run"), &["other contents in the same files"]);
    }
}

#[test]
fn a_checkpoint_of_format_version_1_resumes() {
    let desk = Desk::new();
    desk.copy(&fixture("v1"), "run");
    desk.run("train operator --inputs run/inputs --targets run/targets --crop 16 --low-size 8 --batch-size 1 --lr 0.1 --validate-every 2 --steps 8 --resume -o run");
    let metrics = std::fs::read_to_string(desk.path("run/metrics.csv")).unwrap();
    assert_eq!(
        metrics.lines().skip(1).map(|line| line.split(',').next().unwrap()).collect::<Vec<_>>(),
        ["0", "2", "4", "6", "8"]
    );
    // What the same run gave without a stop, in the release that saved it.
    let unbroken = Tensor::from_slice(&[50.536, 18.606, 42.656, 14.126, 27.555]);
    assert_close(&Tensor::from_slice(&validation_losses(&metrics)), &unbroken, 0.02);
}

#[test]
fn training_and_scoring_read_files_as_the_other_commands_do() {
    let desk = desk();
    // An EXR's colours are divided by its alpha, unless that is data.
    for index in 0..5 {
        let colours = desk.read(&format!("in/p{index}.png")).pixels;
        desk.write(&format!("three/p{index}.exr"), &(&colours * 0.5), Samples::Float);
        let half = colours.narrow(1, 0, 1).full_like(0.5);
        let four = Picture::new(colours, Samples::Float).with_alpha(half);
        four.write(desk.path(&format!("four/p{index}.exr"))).unwrap();
    }
    for (model, targets) in [("enhance", "want"), ("depth-x4", "depth")] {
        let line = format!("eval --model {model} --targets {targets} --inputs");
        let score = |inputs: &str| desk.run(&format!("{line} {inputs}"));
        assert_eq!(score("four --no-alpha"), score("three"));
        assert_ne!(score("four"), score("three"));
        desk.fails(&format!("{line} in --max-megapixels 0.001"), &["36x36", "--max-megapixels"]);
    }
    for (index, task) in [OPERATOR, SCENES].into_iter().enumerate() {
        let line = |inputs: &str| task.replace(" in ", &format!(" {inputs} ")) + " --steps 2";
        desk.run(&format!("{} -o a{index}", line("three")));
        desk.run(&format!("{} -o b{index}", line("four --no-alpha")));
        assert!(outcome(&desk, &format!("a{index}")) == outcome(&desk, &format!("b{index}")));
        desk.fails(&format!("{} -o b{index} --resume", line("four")), &["alpha as data"]);
        desk.fails(&format!("{} -o c", line("in --max-megapixels 0.001")), &["36x36"]);
    }
}

/// A run of the first sensor network, whose seven dead blocks are known.
fn first_sensor_run(desk: &Desk) -> &'static str {
    desk.copy(&fixture("v1/sensor.safetensors"), "first.safetensors");
    desk.copy(&sample("chelsea.png"), "chelsea.png");
    "train sensor --textures chelsea.png --crop 32 -o run"
}

#[test]
fn a_run_of_the_first_sensor_network_resumes_with_that_network() {
    let desk = Desk::new();
    let line = format!("{} --batch-size 8 --steps 6 --validate-every 3", first_sensor_run(&desk));
    desk.run(&format!("{line} --init first.safetensors --stop-at 2"));
    desk.run(&format!("{line} --resume"));
    desk.run(&format!("{} --init first.safetensors", line.replace("-o run", "-o unbroken")));
    assert!(outcome(&desk, "run") == outcome(&desk, "unbroken"));
    let model = Model::load(desk.path("run/checkpoint.safetensors"), tch::Device::Cpu).unwrap();
    assert_eq!(model.architecture(), Architecture::Sensor);
}

#[test]
fn dead_blocks_are_reported() {
    let desk = Desk::new();
    let line = format!("{} --steps 100 --lr 1e-9 --batch-size 2", first_sensor_run(&desk));
    let (status, message) = desk.messages(&format!("{line} --init first.safetensors"));
    assert!(status == 0 && message.contains("residual blocks are dead"), "{message}");
}
