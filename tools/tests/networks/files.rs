//! Weight files, ours and PyTorch's.

use crate::common::*;
use crate::{architectures, inputs, run, scrambled};
use std::collections::HashMap;
use std::path::Path;
use tch::{Device, Kind, Tensor};
use tch_guided_filter::Statistics;
use tch_guided_filter_tools::io::Picture;
use tch_guided_filter_tools::networks::*;

#[track_caller]
fn refused(path: &Path, cause: &str) {
    let message = Model::load(path, Device::Cpu).unwrap_err().to_string();
    assert!(
        message.starts_with(path.to_str().unwrap()) && message.contains(cause) && !message.contains('\n'),
        "{message}"
    );
}

#[test]
fn a_saved_model_loads_whole_with_or_without_metadata() {
    let folder = tempfile::tempdir().unwrap();
    let (ours, bare) = (folder.path().join("model.bin"), folder.path().join("bare.safetensors"));
    for architecture in architectures() {
        let model = scrambled(architecture);
        model.save(&ours).unwrap();
        model.store().save(&bare).unwrap();
        for path in [&ours, &bare] {
            let (loaded, x) = (Model::load(path, device()).unwrap(), inputs(&model, 1, 1));
            assert_eq!(loaded.architecture(), architecture);
            assert_close(&run(&loaded, &x), &run(&model, &x), 0.0);
        }
    }
    assert_eq!(std::fs::read_dir(folder.path()).unwrap().count(), 2);
}

#[test]
fn pytorch_containers_load() {
    for (name, variant) in [("legacy_cuda.pth", Variant::Plain), ("nested_cuda.pth", Variant::LearnedGuide)] {
        let model = Model::load(fixture(name), Device::Cpu).unwrap();
        assert_eq!(model.architecture(), Architecture::operator(variant));
        for tensor in model.store().variables().values() {
            assert!(values(tensor).iter().enumerate().all(|(k, &value)| value == (k % 7 + 1) as f64 / 64.0));
        }
    }
}

#[test]
fn code_in_a_checkpoint_is_not_run() {
    let folder = tempfile::tempdir().unwrap();
    let (path, witness) = (folder.path().join("code.pth"), folder.path().join("ran"));
    std::fs::write(&path, format!("cos\nmkdir\n(V{}\ntR.", witness.display())).unwrap();
    refused(&path, "neither safetensors nor a PyTorch checkpoint");
    assert!(!witness.exists());
}

#[test]
fn damaged_files_are_named() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("model.safetensors");
    refused(&path, "No such file");
    for name in ["legacy_cuda.pth", "nested_cuda.pth", "v1/model.safetensors"] {
        let bytes = std::fs::read(fixture(name)).unwrap();
        for len in [0, 20, bytes.len() / 2, bytes.len() - 1] {
            std::fs::write(&path, &bytes[..len]).unwrap();
            refused(&path, "truncated");
        }
    }

    let mut bytes = std::fs::read(fixture("v1/model.safetensors")).unwrap();
    let key = br#""format_version":""#;
    let at = bytes.windows(key.len()).position(|window| window == key).unwrap();
    bytes[at + key.len()] = b'9';
    std::fs::write(&path, bytes).unwrap();
    refused(&path, "format version is 9");

    let changes = [
        ("lr.6.weight", None, "tensor lr.6.weight is missing"),
        ("lr.18.bias", Some(vec![0f32; 4]), "tensor lr.18.bias has shape [4], but must have [3]"),
        ("lr.18.bias", Some(vec![f32::NAN; 3]), "tensor lr.18.bias holds values that are not finite"),
        ("lr.21.weight", Some(vec![0f32]), "tensor lr.21.weight has no place"),
    ];
    for (name, replacement, cause) in changes {
        let mut tensors = Tensor::read_safetensors(fixture("v1/model.safetensors")).unwrap();
        tensors.retain(|(key, _)| key != name);
        tensors.extend(replacement.map(|values| (name.to_owned(), Tensor::from_slice(&values))));
        Tensor::write_safetensors(&tensors, &path).unwrap();
        refused(&path, cause);
    }
}

#[test]
fn what_lies_beside_the_network_is_named_and_a_part_can_be_chosen() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("model.safetensors");
    let tensors = Tensor::read_safetensors(fixture("v1/model.safetensors")).unwrap();
    let save = |parts: &[(&str, f64)]| {
        let copies = parts.iter().flat_map(|(prefix, factor)| {
            tensors.iter().map(move |(name, tensor)| (format!("{prefix}{name}"), tensor * *factor))
        });
        let extra = ("head.weight".to_owned(), Tensor::from(1f32));
        Tensor::write_safetensors(&copies.chain([extra]).collect::<Vec<_>>(), &path).unwrap();
    };
    let bias = |model: &Model| model.store().variables()["lr.18.bias"].copy();
    save(&[("", 1.0)]);
    let plain = Model::load(&path, Device::Cpu).unwrap();
    assert_eq!(plain.left_out(), ["head.weight"]);

    save(&[("state_dict.ema.", 2.0), ("state_dict.model.", 3.0)]);
    let first = Model::load(&path, Device::Cpu).unwrap();
    assert_close(&bias(&first), &(bias(&plain) * 2), 0.0);
    assert_eq!(first.left_out(), ["head.weight", "state_dict.model.lr.*"]);

    save(&[("ema.", 2.0), ("model.", 3.0)]);
    refused(&path, "several networks");
    assert_close(&bias(&Model::load_part(&path, "model", Device::Cpu).unwrap()), &(bias(&plain) * 3), 0.0);
    assert!(Model::load_part(&path, "teacher", Device::Cpu).unwrap_err().to_string().contains("ema.lr.*"));
}

#[test]
fn a_model_of_format_version_1_gives_the_output_it_gave_then() {
    let model = Model::load(fixture("v1/model.safetensors"), Device::Cpu).unwrap();
    let [input, expected] =
        ["v1/inputs/a.png", "v1/output.npy"].map(|name| Picture::read(fixture(name)).unwrap().pixels);
    assert!(largest(&(&expected - &input)) > 0.01);
    assert_close(&model.apply(&input).unwrap(), &expected, 1e-4);
}

#[test]
#[ignore = "needs GUIDED_FILTER_TEST_DATA"]
fn the_published_checkpoints_reproduce_their_outputs() {
    let golden: HashMap<_, _> =
        Tensor::read_safetensors(test_data("golden/networks.safetensors")).unwrap().into_iter().collect();
    let [low, guide] =
        ["low_guide", "guide"].map(|name| golden[name].to_kind(Kind::Float).to_device(device()));
    for name in ["lr", "hr", "hr_ad", "conv_hr", "conv_hr_ad"] {
        let model = Model::load(test_data(&format!("checkpoints/{name}_net_latest.pth")), device()).unwrap();
        assert_close(&model.apply(&guide).unwrap(), &golden[&format!("{name}.batch_stats")], 2e-3);
        let model = model.with_statistics(Statistics::Running).unwrap();
        assert_close(
            &model.operator().unwrap().forward_pair(&low, &guide, false).unwrap(),
            &golden[&format!("{name}.running_stats")],
            2e-3,
        );
    }
}

#[test]
fn errors_keep_their_cause() {
    use std::error::Error as _;
    use tch_guided_filter::Error;
    use tch_guided_filter_tools::io;
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("missing/model.safetensors");
    let model = Pretrained::Enhance.load(Device::Cpu).unwrap();
    for error in [
        Model::load(&path, Device::Cpu).unwrap_err(),
        model.save(&path).unwrap_err(),
        io::Picture::read(&path).unwrap_err(),
    ] {
        let cause = error.source().unwrap().downcast_ref::<std::io::Error>();
        assert_eq!(cause.map(std::io::Error::kind), Some(std::io::ErrorKind::NotFound), "{error}");
    }
    let damaged = io::Picture::read(fixture("README.md")).unwrap_err();
    assert!(damaged.source().unwrap().to_string().starts_with("it is not a PNG"));

    let torch = Error::from(Tensor::from(1.0).f_view([2]).unwrap_err());
    assert!(torch.source().unwrap().is::<tch::TchError>());
    assert!(Error::Eps(0.0).source().is_none());
}
