//! The learned layers, the networks, their files and their export.

#[path = "../common/mod.rs"]
mod common;
#[path = "../common/oracle.rs"]
mod oracle;
#[path = "../common/segmentation.rs"]
mod segmentation;

mod applications;
mod depth;
mod export;
mod files;
mod labels;
mod learned;
mod pretrained;
mod promises;
mod upsampler;

use tch::{Kind, Tensor, nn};
use tch_guided_filter::networks::{Architecture, Model, Network, Variant};

fn architectures() -> Vec<Architecture> {
    let operators = [Variant::Plain, Variant::LearnedGuide, Variant::LearnedFilter, Variant::Both]
        .map(Architecture::operator);
    [&operators[..], &[Architecture::Depth { scale: 8 }, Architecture::Sensor, Architecture::SensorV2]]
        .concat()
}

/// Replaces every weight with seeded noise around a working value, so that no part is idle.
fn scramble(store: &nn::VarStore) {
    for (name, tensor) in store.variables() {
        let seed = name.bytes().fold(0u64, |hash, byte| hash.wrapping_mul(31).wrapping_add(byte.into()));
        let noise = (common::noise([1, 1, 1, tensor.numel() as i64], seed) - 0.5)
            .view_as(&tensor)
            .to_device(tensor.device());
        let fan_in = tensor.size()[1..].iter().product::<i64>() as f64;
        let centre = match name.rsplit('.').next().unwrap() {
            "log_eps" => -6.0,
            "w_0" | "running_var" => 1.0,
            _ if name.contains("box_filter") || name.ends_with("bn.weight") => 1.0,
            _ if name == "lr.18.bias" => 0.5,
            _ => 0.0,
        };
        tensor.detach().copy_(&(noise * if tensor.dim() == 4 { 1.5 / fan_in.sqrt() } else { 0.2 } + centre));
    }
}

fn scrambled(architecture: Architecture) -> Model {
    let model = Model::new(architecture, common::device()).unwrap();
    scramble(model.store());
    model
}

/// Inputs of 16×24 pixels, in the order that an export takes them.
fn inputs(model: &Model, batch: i64, seed: u64) -> Vec<Tensor> {
    let depth = model.operator().err().map(|_| common::random([batch, 1, 2, 3], seed + 1));
    depth
        .into_iter()
        .chain([common::random([batch, 3, 16, 24], seed)])
        .map(|x| x.to_kind(Kind::Float))
        .collect()
}

fn run(model: &Model, x: &[Tensor]) -> Tensor {
    match model.network() {
        Network::Depth(network) => network.forward(&x[0], &x[1]),
        Network::Sensor(network) => network.forward(&x[0], None, &x[1]),
        _ => model.apply(&x[0]),
    }
    .unwrap()
}
