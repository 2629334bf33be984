//! From a function to an ONNX file.

use super::builder::{Builder, Wire};
use super::call::{Call, Scope, element_of};
use super::{elementwise, layers, movement, proto, reductions, resizing};
use crate::atomic;
use crate::bridge::as_traced;
use crate::bridge::graph::{Graph, Value, describe};
use crate::export::probe;
use prost::Message;
use std::collections::{HashMap, HashSet};
use std::path::Path;
use tch::{Tensor, nn};
use tch_guided_filter::internal::portably;
use tch_guided_filter::{Error, Result};

/// The operator set, and the file format of its time. Runtimes have supported both since 2022.
const OPSET: i64 = 17;
const IR_VERSION: i64 = 8;

/// See [`export`](crate::export::export).
pub fn write(
    path: &Path,
    store: Option<&nn::VarStore>,
    inputs: &[(&str, &Tensor)],
    output: &str,
    forward: impl Fn(&[Tensor]) -> Result<Tensor>,
) -> Result<()> {
    let variables: Vec<_> = store.into_iter().flat_map(nn::VarStore::variables).collect();
    let names: Vec<_> = inputs.iter().map(|input| input.0).chain([output]).collect();
    let mut taken: HashSet<_> = variables.iter().map(|variable| &*variable.0).chain([""]).collect();
    if let Some(name) = names.iter().find(|name| name.starts_with('/') || !taken.insert(name)) {
        return Err(Error::argument(
            "a name",
            format!("'{name}'"),
            "unlike every other, not empty, and without a leading /",
        ));
    }
    let _guard = tch::no_grad_guard();
    let examples = inputs.iter().map(|input| input.1.f_detach_copy()).collect::<Result<Vec<_>, _>>()?;
    let batch = probe::batch_of(&examples);
    if batch == 0 {
        return Err(Error::argument("the examples' batch", "empty", "at least one sample"));
    }
    let [doubled, again] = [probe::with_twice_the_batch(&examples)?, probe::with_twice_the_batch(&examples)?];
    let graph = describe(&variables, &examples, &doubled, &forward)?;
    let translated = translate(&graph, &names, batch)?;
    let expected = as_traced(&variables, &again, &|inputs| portably(|| forward(inputs)))?;
    if !probe::agree(&graph.doubled_output, &expected)? {
        let needed = "right for every batch size; write -1 for that size in each `view`, and use it in no other number";
        return Err(Error::argument("the trace", "right only for the examples' batch size", needed));
    }
    let model = proto::Model {
        ir_version: IR_VERSION,
        producer_name: env!("CARGO_PKG_NAME").into(),
        producer_version: env!("CARGO_PKG_VERSION").into(),
        graph: translated,
        opset: proto::Opset { version: OPSET },
    };
    if i32::try_from(model.encoded_len()).is_err() {
        return Err(Error::file(path, "the network is larger than the 2 GB that one ONNX file holds"));
    }
    atomic::write_bytes(path, &model.encode_to_vec())
}

/// `names` are those of the inputs, and then the output's.
fn translate(graph: &Graph, names: &[&str], batch: i64) -> Result<proto::Graph> {
    let batched = graph.inputs.iter().copied().find(|id| graph.values[id].sizes != graph.values[id].doubled);
    let mut scope = Scope {
        graph,
        builder: Builder::default(),
        wires: HashMap::new(),
        batched: batched.unwrap_or(graph.inputs[0]),
    };
    let mut ports = Vec::new();
    for (id, name) in graph.inputs.iter().zip(names) {
        scope.wires.insert(*id, Wire { name: (*name).into(), element: element_of(&graph.values[id])? });
        ports.push(port(name, &graph.values[id], batch)?);
    }
    for op in &graph.ops {
        if op.outputs.iter().all(|id| graph.values.get(id).is_none_or(|value| value.constant.is_some())) {
            continue;
        }
        let call = Call { scope: &scope, op };
        let parts = [
            elementwise::translate,
            movement::translate,
            reductions::translate,
            layers::translate,
            resizing::translate,
        ];
        let wires = parts.iter().find_map(|part| part(&call).transpose()).unwrap_or_else(|| {
            Err(Error::argument(
                "an op",
                format!("`{}`", op.name),
                "one that has a translation to ONNX; docs/tools/export.md lists them",
            ))
        })?;
        for (id, wire) in op.outputs.iter().zip(wires) {
            scope.wires.insert(*id, scope.builder.cast(&wire, element_of(&graph.values[id])?));
        }
    }
    let output = scope.wire(graph.output)?;
    Ok(scope.builder.finish(
        ports,
        &output,
        port(names[names.len() - 1], &graph.values[&graph.output], batch)?,
    ))
}

fn port(name: &str, value: &Value, batch: i64) -> Result<proto::Port> {
    let dimension = |(&once, &twice)| proto::Dimension {
        size: (once == twice).then_some(once),
        name: ([once, twice] == [batch, 2 * batch]).then(|| "batch".into()),
    };
    Ok(proto::Port::new(
        name,
        element_of(value)?,
        value.sizes.iter().zip(&value.doubled).map(dimension).collect(),
    ))
}
