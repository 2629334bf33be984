//! The networks, their files and their export.

#[path = "../../../tests/common/mod.rs"]
mod common;
#[path = "../../../tests/common/oracle.rs"]
mod oracle;

mod depth;
mod export;
mod files;
mod learned;
mod pretrained;

use tch::{Kind, Tensor};
use tch_guided_filter_tools::networks::{Architecture, Model, Network, Variant};

fn architectures() -> Vec<Architecture> {
    let operators = [Variant::Plain, Variant::LearnedGuide, Variant::LearnedFilter, Variant::Both]
        .map(Architecture::operator);
    [&operators[..], &[Architecture::Depth { scale: 8 }, Architecture::Sensor, Architecture::SensorV2]]
        .concat()
}

fn scrambled(architecture: Architecture) -> Model {
    let model = Model::new(architecture, common::device()).unwrap();
    common::scramble(model.store());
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
