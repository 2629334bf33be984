//! The example `batched_inference`, on the CPU and in CUDA emulation.

use crate::Desk;
use crate::common::{assert_close, noise};
use std::process::Command;
use std::sync::LazyLock;
use tch::{Kind, Tensor};
use tch_guided_filter::{Backend, GuidedFilter, Mode, guided_upsample};
use tch_guided_filter_tools::io::Samples;

/// The exit status, and all that it printed.
fn run(desk: &Desk, line: &str, emulated: bool) -> (i32, String) {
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
    let output = command.output().unwrap();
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
            &noise([1, 4, 3, 4 + index % 2], index as u64 + 20),
            Samples::Float,
        );
    }
    let filter = GuidedFilter::new(8, 1e-2).unwrap().with_mode(Mode::Joint).with_backend(Backend::Tensor);
    for emulated in [false, true].into_iter().filter(|emulated| !emulated || cfg!(target_os = "linux")) {
        let said =
            run(&desk, "--device cpu --photos photos --maps maps --output out --batch-size 2", emulated);
        assert_eq!(said, (0, "Wrote 9 files to out\n".into()));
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
fn bad_files_are_named_and_skipped() {
    let desk = Desk::new();
    let mask = Tensor::ones([1, 1, 4, 4], tch::kind::FLOAT_CPU);
    for name in ["good", "damaged", "large", "unused"] {
        desk.image(&format!("photos/{name}.jpg"), [16, 20], 1);
    }
    ["good", "alone"]
        .into_iter()
        .for_each(|name| desk.write(&format!("maps/{name}.png"), &mask, Samples::U16));
    desk.image("maps/large.png", [40, 40], 2);
    std::fs::write(desk.path("maps/damaged.png"), "no picture").unwrap();

    let (status, said) = run(&desk, "--photos photos --maps maps --output out", false);
    let parts = ["alone.png", "damaged.png", "large.png", "unused.jpg", "4 of the files"];
    assert!(status == 1 && parts.iter().all(|part| said.contains(part)), "{said}");
    let good = desk.read("out/good.png");
    assert!(desk.list("out") == ["good.png"] && good.samples == Samples::U16 && good.extent() == [16, 20]);
    assert!(
        run(&desk, "--photos photos --maps maps --output maps/.", false).1.contains("a folder of its own")
    );
}

#[test]
fn with_no_folder_it_measures_throughput() {
    let (status, said) = run(&Desk::new(), "--device cpu --half --batch-size 2 --batches 1", false);
    assert!(status == 0 && said.starts_with("2 frames of 1920x1080 in Half on [Cpu]"), "{said}");
}
