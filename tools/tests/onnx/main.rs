//! Exports to ONNX, checked by `onnx.checker` and run by ONNX Runtime. scripts/check-onnx runs these.

#[path = "../../../tests/common/mod.rs"]
mod common;

mod layers;
mod models;
mod ops;
mod own_networks;

use common::*;
use std::path::Path;
use std::process::Command;
use tch::{Kind, Tensor, nn};
use tch_guided_filter::Result;
use tch_guided_filter_tools::io::Picture;
use tch_guided_filter_tools::networks::export;

/// The largest difference that docs/tools/export.md allows, as a share of the output's range.
const TOLERANCE: f64 = 1e-3;

/// Checks that ONNX Runtime makes `expected` of `inputs`, with NaN in the same places.
#[track_caller]
fn compare(what: &str, model: &Path, inputs: &[(String, &Tensor)], expected: &Tensor) {
    let (output, mut command) = (model.with_file_name("output.npy"), Command::new("python3"));
    command.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/onnx/run.py")).args([model, &output]);
    for (name, input) in inputs {
        let file = model.with_file_name(format!("{name}.npy"));
        input.contiguous().write_npy(&file).unwrap();
        command.arg(format!("{name}={}", file.display()));
    }
    let run = command.output().unwrap();
    assert!(run.status.success(), "{what}: {}", String::from_utf8_lossy(&run.stderr));
    let (output, known) = (Tensor::read_npy(output).unwrap(), expected.isfinite());
    assert!(
        output.size() == expected.size() && output.isfinite().equal(&known),
        "{what}: other sizes or NaNs"
    );
    let [output, expected] = [&output, expected].map(|values| values.masked_select(&known));
    let error = largest(&(output - &expected)) / (expected.max() - expected.min()).double_value(&[]);
    println!("{what}: {error:.1e}");
    assert!(error < TOLERANCE, "{what}: {error:e}");
}

/// Exports `forward` with each input's first sample, and compares on the whole inputs.
#[track_caller]
fn check(
    what: &str,
    store: Option<&nn::VarStore>,
    inputs: &[&Tensor],
    forward: impl Fn(&[Tensor]) -> Result<Tensor>,
) {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("model.onnx");
    let examples: Vec<_> = inputs.iter().map(|input| input.narrow(0, 0, 1).ones_like()).collect();
    let name = |index| if inputs.len() == 1 { "input".to_owned() } else { format!("input_{index}") };
    let named: Vec<_> = (0..).map(name).zip(inputs.iter().copied()).collect();
    let examples: Vec<_> = named.iter().map(|(name, _)| name.as_str()).zip(&examples).collect();
    export(&path, store, &examples, "output", &forward).unwrap_or_else(|error| panic!("{what}: {error}"));
    let expected = tch::no_grad(|| forward(&inputs.iter().map(|input| input.copy()).collect::<Vec<_>>()));
    compare(what, &path, &named, &expected.unwrap());
}

/// Up to three photographs with 8 bits, whose flat areas are the hard case for f32.
fn photographs(count: usize, size: [i64; 2]) -> Tensor {
    let read = |name: &&str| resized(&Picture::read(sample(name)).unwrap().pixels, size);
    let names = ["motorcycle_left.png", "astronaut.png", "rocket.jpg"];
    (Tensor::cat(&names[..count].iter().map(read).collect::<Vec<_>>(), 0).clamp(0, 1) * 255).round() / 255
}

fn resized(image: &Tensor, size: [i64; 2]) -> Tensor {
    image.to_kind(Kind::Float).internal_upsample_bicubic2d_aa(size, false, None, None)
}
