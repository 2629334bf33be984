//! Kernels that are wrong on purpose. A compiler that edits the source makes them.

#[path = "../../tests/common/mod.rs"]
mod common;

use std::process::Command;
use tch_guided_filter_tools::io::Picture;

struct Outcome {
    success: bool,
    report: String,
    warnings: usize,
}

/// Runs the command with `edit`, a sed script, applied to every kernel.
fn run(edit: &str, variables: &[(&str, &str)], arguments: &[&str]) -> Outcome {
    let folder = tempfile::tempdir().unwrap();
    let compiler = folder.path().join("c++");
    std::fs::write(
        &compiler,
        format!("for source; do :; done\nsed -i '{edit}' \"$source\"\nexec c++ \"$@\"\n"),
    )
    .unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_guided-filter"));
    command.args(arguments).env("GUIDED_FILTER_EMULATE_CUDA", "1").envs(variables.iter().copied());
    let output =
        if edit.is_empty() { &mut command } else { command.env("CXX", format!("sh {}", compiler.display())) }
            .output()
            .unwrap();
    let [report, errors] = [output.stdout, output.stderr].map(|text| String::from_utf8(text).unwrap());
    println!("{report}{errors}");
    Outcome {
        success: output.status.success(),
        report: report + &errors,
        warnings: errors.matches("warning:").count(),
    }
}

const WRONG_SOLVE: &str = "s/fmax(eps\\[k\\],/fmax(eps[k] + eps[k],/";

#[test]
fn a_kernel_that_fails_is_given_up_with_one_warning_and_the_result_is_right() {
    let (folder, photo) = (tempfile::tempdir().unwrap(), crate::common::sample("chelsea.png"));
    let output = folder.path().join("smooth.npy");
    let smooth = |edit, variables: &[_]| {
        let outcome = run(
            edit,
            variables,
            &["smooth", photo.to_str().unwrap(), "--subsample", "2", "-o", output.to_str().unwrap()],
        );
        assert!(outcome.success);
        (Picture::read(&output).unwrap().pixels, outcome)
    };
    let (expected, _) = smooth("", &[("GUIDED_FILTER_EMULATE_CUDA", "0")]);
    // The last passes its check, and then fails on the larger image.
    let late = "s/^  if (!runner) return/  if (arguments->y.len > 99) return \"too many rows\"; &/";
    for (edit, cause) in [
        ("", ""),
        (WRONG_SOLVE, "differs from the CPU's kernel"),
        ("s/^struct View/strict View/", "failed"),
        (late, "too many rows"),
    ] {
        let (actual, outcome) = smooth(edit, &[]);
        crate::common::assert_close(&actual, &expected, 2e-7);
        assert!(
            outcome.warnings == usize::from(!edit.is_empty()) && outcome.report.contains(cause),
            "{edit}"
        );
    }
    assert_eq!(smooth(WRONG_SOLVE, &[("GUIDED_FILTER_CUDA_KERNELS", "0")]).1.warnings, 0);
}

#[test]
fn the_device_check_reports_each_case() {
    let check = |edit, variables: &[_]| run(edit, variables, &["devices", "--check"]);
    let routes =
        |outcome: &Outcome, route: &str| outcome.report.lines().filter(|line| line.contains(route)).count();
    let good = check("", &[]);
    assert!(good.success && routes(&good, " Cuda ") == 11 && good.report.contains("The backends agree."));

    let off = check("", &[("GUIDED_FILTER_CUDA_KERNELS", "0")]);
    assert!(off.success && routes(&off, " Tensor ") == 11 && off.warnings == 0);
    assert!(off.report.contains("No kernel was checked") && !off.report.contains("The backends agree"));

    // Only a backward kernel is wrong.
    let bad = check("s/means\\[SLOPES + j\\]/means[j]/", &[]);
    assert!(
        !bad.success
            && bad.warnings == 1
            && bad.report.contains("were given up")
            && !bad.report.contains("WRONG")
    );
}

#[test]
fn the_emulator_fuses_multiplications_only_when_asked() {
    let (folder, photo) = (tempfile::tempdir().unwrap(), crate::common::sample("chelsea.png"));
    // This kernel passes its check only if the product is rounded before it is added.
    let edit = "s/fmax(eps\\[k\\],/fmax(eps[k] + (eps[k] * 1e15 - [](volatile double x) { x = x * 1e15; return x; }(eps[k])),/";
    let warnings = ["1", "fused"].map(|manner| {
        let output = folder.path().join("smooth.npy");
        let arguments = ["smooth", photo.to_str().unwrap(), "-o", output.to_str().unwrap()];
        run(edit, &[("GUIDED_FILTER_EMULATE_CUDA", manner)], &arguments).warnings
    });
    assert_eq!(warnings, [0, 1]);
}
