//! The shipped and the imported models, exported by the command.

use crate::common::*;
use crate::{compare, photographs, resized};
use std::process::Command;
use tch::{Device, Tensor};
use tch_guided_filter::imaging::DepthOptions;
use tch_guided_filter_tools::networks::{Model, Pretrained};

fn check_model(name: &str, model: &Model, photos: &Tensor, depth_size: Option<[i64; 2]>) {
    let (folder, size) = (tempfile::tempdir().unwrap(), [photos.size()[2], photos.size()[3]]);
    let (path, text) =
        (folder.path().join("model.onnx"), |[height, width]: [i64; 2]| format!("{width}x{height}"));
    let mut command = Command::new(env!("CARGO_BIN_EXE_guided-filter"));
    command.args(["export", "--model", name, "--size", &text(size), "-o"]).arg(&path);
    let run = command
        .args(depth_size.iter().flat_map(|&size| ["--depth-size".into(), text(size)]))
        .output()
        .unwrap();
    assert!(run.status.success(), "{name}: {}", String::from_utf8_lossy(&run.stderr));

    let what = &format!("{name} at {}", text(size));
    if model.operator().is_ok() {
        return compare(
            what,
            &path,
            &[("image".into(), photos)],
            &tch::no_grad(|| model.apply(photos).unwrap()),
        );
    }
    let scale = model.depth().map_or(8, |network| network.scale() as i64);
    let truth = Tensor::read_npz(sample("motorcycle_disp.npz")).unwrap()[0]
        .1
        .view([1, 1, 500, 741])
        .nan_to_num(20.0, 20.0, 20.0);
    let depth = resized(&truth, depth_size.unwrap_or(size.map(|len| len / scale))).repeat([
        photos.size()[0],
        1,
        1,
        1,
    ]);
    if model.architecture().is_sensor() {
        let _ = depth.narrow(2, 2, 3).narrow(3, 1, 4).fill_(f64::NAN);
    }
    let expected = model.upsample_depth(&depth, photos, DepthOptions::new()).unwrap();
    compare(what, &path, &[("depth".into(), &depth), ("photo".into(), photos)], &expected);
}

#[test]
fn the_shipped_models() {
    for model in Pretrained::ALL {
        check_model(model.name(), &model.load(Device::Cpu).unwrap(), &photographs(3, [96, 144]), None);
    }
    for (model, depth_size) in [
        (Pretrained::DepthSensor, [91, 130]),
        (Pretrained::DepthSensor, [6, 9]),
        (Pretrained::DepthX4, [19, 27]),
    ] {
        check_model(
            model.name(),
            &model.load(Device::Cpu).unwrap(),
            &photographs(2, [91, 130]),
            Some(depth_size),
        );
    }
}

#[test]
fn the_shipped_models_at_1080p() {
    for model in Pretrained::ALL {
        let depth_size = (*model == Pretrained::DepthX16).then_some([68, 120]);
        check_model(
            model.name(),
            &model.load(Device::Cpu).unwrap(),
            &photographs(1, [1080, 1920]),
            depth_size,
        );
    }
}

#[test]
#[ignore = "needs GUIDED_FILTER_TEST_DATA"]
fn the_published_checkpoints() {
    for name in ["lr", "hr", "hr_ad", "conv_hr", "conv_hr_ad"] {
        let path = test_data(&format!("checkpoints/{name}_net_latest.pth"));
        for photos in [photographs(3, [150, 200]), photographs(1, [1080, 1920])] {
            check_model(path.to_str().unwrap(), &Model::load(&path, Device::Cpu).unwrap(), &photos, None);
        }
    }
}
