//! The example `batched_inference`, on the CPU and in CUDA emulation.

use crate::Desk;
use crate::common::{assert_close, noise};
use crate::content::{expected, scene};
use std::process::Command;
use std::sync::LazyLock;
use tch::Kind;
use tch_guided_filter::{Backend, GuidedFilter, Mode, guided_upsample};
use tch_guided_filter_tools::io::Samples;

fn command(desk: &Desk, line: &str, emulated: bool) -> Command {
    // Cargo builds no example for a run of this test alone.
    static BUILT: LazyLock<bool> = LazyLock::new(|| {
        let profile = if cfg!(debug_assertions) { "dev" } else { "release" };
        let arguments = ["build", "--quiet", "--profile", profile, "--example", "batched_inference"];
        Command::new(env!("CARGO")).args(arguments).current_dir("..").status().unwrap().success()
    });
    assert!(*BUILT);
    let program = std::path::Path::new(env!("CARGO_BIN_EXE_guided-filter"))
        .with_file_name("examples/batched_inference");
    let mut command = Command::new(program);
    command
        .current_dir(desk.0.path())
        .args(line.split(' '))
        .env("GUIDED_FILTER_EMULATE_CUDA", if emulated { "1" } else { "" });
    command
}

/// The exit status, and all that it printed.
fn run(desk: &Desk, line: &str, emulated: bool) -> (i32, String) {
    let output = command(desk, line, emulated).output().unwrap();
    (output.status.code().unwrap(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

#[test]
fn each_map_is_enlarged_with_its_own_photograph_or_each_photograph_is_smoothed() {
    let desk = Desk::new();
    let names: Vec<_> = (0..9).map(|index| (format!("photos/{index}.png"), format!("{index}.npy"))).collect();
    for (index, (photo, map)) in (0..).zip(&names) {
        desk.image(photo, [24 + index % 3, 32], index as u64 + 1);
        desk.write(
            &format!("maps/{map}"),
            &noise([1, 7, 3, 4 + index % 2], index as u64 + 20),
            Samples::Float,
        );
    }
    let filter = GuidedFilter::new(8, 1e-2).unwrap().with_mode(Mode::Joint).with_backend(Backend::Tensor);
    for emulated in [false, true].into_iter().filter(|emulated| !emulated || cfg!(target_os = "linux")) {
        let said =
            run(&desk, "--device cpu --photos photos --maps maps --output out --batch-size 2", emulated);
        assert!(said.0 == 0 && said.1.starts_with("Wrote 9 results to out"), "{said:?}");
        assert_eq!(run(&desk, "--device cpu --photos photos --output smooth", emulated).0, 0);
        for (photo, map) in &names {
            let (smooth, photo) =
                (desk.read(&photo.replace("photos", "smooth")).pixels, desk.read(photo).pixels);
            // f64 takes the plain ops.
            let coarse = desk.array(&format!("maps/{map}")).to_kind(Kind::Double);
            assert_close(
                &desk.array(&format!("out/{map}")),
                &guided_upsample(&photo, &coarse).unwrap(),
                1e-5,
            );
            assert_close(&smooth, &filter.forward(&photo, &photo).unwrap(), 0.501 / 255.0);
        }
        ["out", "smooth"].into_iter().for_each(|folder| std::fs::remove_dir_all(desk.path(folder)).unwrap());
    }
}

#[test]
fn ordinary_files_come_out_right_and_others_are_named_and_skipped() {
    let desk = Desk::new();
    let shares = scene(&desk).adaptive_avg_pool2d([12, 16]);
    let (photo, mask) = (desk.read("photo.png").pixels, (shares.narrow(1, 1, 1) * 255).round());
    let (logits, classes) = (shares.repeat([1, 2, 1, 1]) * 1e5, shares.argmax(1, true));
    desk.write("photos/bright.tiff", &(&photo * 500 + 2), Samples::Float);
    desk.write("photos/dim.png", &(&photo * 1020 / 65535), Samples::U16);
    for name in ["bright", "dim", "soft"] {
        desk.write(&format!("maps/{name}.png"), &(&mask / 255), Samples::U8);
    }
    desk.save_array("maps/large.npy", &logits.get(0), "<f8");

    desk.write("maps/two.png", &(classes.eq(1) * 15 / 255.0), Samples::U8);
    desk.write("maps/classes.png", &(&classes * 85 / 255.0), Samples::U8);
    desk.write("maps/depth.png", &(&mask / 6000), Samples::U16);
    desk.write("maps/portrait.png", &(mask.transpose(2, 3) / 255), Samples::U8);
    desk.write("maps/alone.png", &(&mask / 255), Samples::U8);
    desk.save_array("maps/argmax.npy", &classes.squeeze(), "<i8");
    desk.save_array("maps/last.npy", &logits.permute([0, 2, 3, 1]), "<f4");
    std::fs::write(desk.path("maps/damaged.png"), "no picture").unwrap();
    std::fs::write(desk.path("maps/short.npy"), &std::fs::read(desk.path("maps/large.npy")).unwrap()[..500])
        .unwrap();
    let bad = ["two", "classes", "depth", "portrait", "argmax", "last", "damaged", "short", "unused"];
    for name in bad.iter().chain(&["soft", "large"]) {
        desk.copy(&desk.path("photo.png"), &format!("photos/{name}.png"));
    }

    let (status, said) = run(&desk, "--photos photos --maps maps --output out --half", false);
    let is_named = |name: &&str| said.contains(&format!("/{name}."));
    assert!(
        status == 1 && bad.iter().chain(&["alone"]).all(is_named) && said.contains("10 of the files"),
        "{said}"
    );
    assert_eq!(desk.list("out"), ["bright.png", "dim.png", "large.npy", "soft.png"]);
    for name in ["bright", "dim", "soft"] {
        assert_close(&(desk.read(&format!("out/{name}.png")).pixels * 255), &expected(&desk, &mask), 0.7);
    }
    assert_close(&desk.array("out/large.npy"), &expected(&desk, &logits), 2.0);

    for output in ["maps/.", "new/../maps", "photos"] {
        let (status, said) = run(&desk, &format!("--photos photos --maps maps --output {output}"), false);
        assert!(status == 1 && said.contains("a folder of its own"), "{said}");
    }
}

#[test]
fn with_no_folder_it_enlarges_masks_of_the_samples() {
    let desk = Desk::new();
    let (status, said) = run(&desk, "--device cpu --batch-size 2 --batches 2", false);
    assert!(status == 0 && said.starts_with("Wrote 4 results") && said.contains("a second"), "{said}");
    assert_eq!(desk.read("target/batched_inference/coffee.png").extent(), [400, 600]);
}

#[cfg(unix)]
#[test]
fn ctrl_c_leaves_only_whole_files() {
    let desk = Desk::new();
    let mut child = command(&desk, "--device cpu --batches 100000 --output out", false).spawn().unwrap();
    while !desk.path("out/coffee.png").exists() {
        assert!(child.try_wait().unwrap().is_none());
        std::thread::sleep(std::time::Duration::from_millis(20));
    }
    Command::new("kill").args(["-INT", &child.id().to_string()]).status().unwrap();
    assert_eq!(child.wait().unwrap().code(), Some(1));
    for name in desk.list("out").iter().filter(|name| *name != "coarse") {
        assert!(name.ends_with(".png") && desk.read(&format!("out/{name}")).extent()[0] >= 300);
    }
}
