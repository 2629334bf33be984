//! An ONNX graph under construction.

use super::proto::{self, Attribute, Element, int};
use crate::tensors::bytes_of;
use std::cell::RefCell;
use std::collections::{HashMap, HashSet};
use tch::{Kind, Tensor};
use tch_guided_filter::Result;

const FOR_ANY_TYPE: &str =
    "Cast Concat Expand Gather GatherElements Identity Reshape Shape Slice Tile Transpose Unsqueeze Where";
const FOR_MASKS: &str = "And Not Or Xor";
const FOR_INTEGERS: &str = "Abs Add CumSum Div Equal Greater GreaterOrEqual Less LessOrEqual MatMul Max Min Mul Neg Pow \
                            ReduceMax ReduceMin ReduceSum Sign Sub";

/// A value of the ONNX graph.
#[derive(Debug, Clone)]
pub struct Wire {
    pub name: String,
    pub element: Element,
}

#[derive(Default)]
pub struct Builder {
    graph: RefCell<proto::Graph>,
    /// The name of each constant, by its element, sizes and bytes.
    constants: RefCell<HashMap<ConstantKey, String>>,
}

type ConstantKey = (i32, Vec<i64>, Vec<u8>);

impl Builder {
    /// Adds a node whose output has the element type of its first input.
    pub fn op(&self, operator: &str, inputs: &[&Wire]) -> Wire {
        self.op_with(operator, inputs, &[])
    }

    /// Runtimes have few operators for masks and integers, so one that they lack is run on a wider type.
    pub fn op_with(&self, operator: &str, inputs: &[&Wire], attributes: &[Attribute]) -> Wire {
        let (own, is_in) = (inputs[0].element, |list: &str| list.split(' ').any(|name| name == operator));
        let working = match () {
            () if is_in(FOR_ANY_TYPE) => own,
            () if is_in(FOR_MASKS) => Element::Bool,
            () if is_in(FOR_INTEGERS) => own.max(Element::Long),
            () => Element::Float,
        };
        let widen = |(place, wire): (usize, &&Wire)| {
            let is_data = wire.element == own && (operator, place) != ("Pad", 1);
            if is_data { self.cast(wire, working) } else { Wire::clone(wire) }
        };
        let inputs: Vec<_> = inputs.iter().enumerate().map(widen).collect();
        self.cast(&self.node(operator, &inputs, attributes), own)
    }

    fn node(&self, operator: &str, inputs: &[Wire], attributes: &[Attribute]) -> Wire {
        let mut graph = self.graph.borrow_mut();
        let name = format!("/{operator}_{}", graph.nodes.len());
        graph.nodes.push(proto::Node {
            inputs: inputs.iter().map(|input| input.name.clone()).collect(),
            output: name.clone(),
            name: name.clone(),
            operator: operator.into(),
            attributes: attributes.to_vec(),
        });
        Wire { name, element: inputs[0].element }
    }

    /// Adds a node whose output is a mask.
    pub fn test(&self, operator: &str, inputs: &[&Wire]) -> Wire {
        Wire { element: Element::Bool, ..self.op(operator, inputs) }
    }

    /// `chosen` where `mask` is set, and `other` elsewhere.
    pub fn select(&self, mask: &Wire, chosen: &Wire, other: &Wire) -> Wire {
        if chosen.element == Element::Bool {
            let [chosen, other] = [chosen, other].map(|wire| self.cast(wire, Element::Byte));
            return self.cast(&self.select(mask, &chosen, &other), Element::Bool);
        }
        Wire { element: chosen.element, ..self.op("Where", &[mask, chosen, other]) }
    }

    pub fn cast(&self, wire: &Wire, element: Element) -> Wire {
        if wire.element == element {
            return wire.clone();
        }
        Wire { element, ..self.op_with("Cast", &[wire], &[int("to", element.code().into())]) }
    }

    pub fn slice(&self, wire: &Wire, dim: i64, [start, end, step]: [i64; 3]) -> Wire {
        let [start, end, dim, step] = [start, end, dim, step].map(|value| self.longs(&[value]));
        self.op("Slice", &[wire, &start, &end, &dim, &step])
    }

    pub fn scalar(&self, value: f64, element: Element) -> Wire {
        let bytes = match element {
            Element::Float => (value as f32).to_le_bytes().to_vec(),
            Element::Long => (value as i64).to_le_bytes().to_vec(),
            Element::Byte => vec![value as u8],
            Element::Bool => vec![u8::from(value != 0.0)],
        };
        self.store(element, &[], bytes, None)
    }

    pub fn float(&self, value: f64) -> Wire {
        self.scalar(value, Element::Float)
    }

    pub fn longs(&self, values: &[i64]) -> Wire {
        self.store(
            Element::Long,
            &[values.len() as i64],
            values.iter().flat_map(|value| value.to_le_bytes()).collect(),
            None,
        )
    }

    pub fn constant(&self, tensor: &Tensor, element: Element, name: Option<&str>) -> Result<Wire> {
        let kind = match element {
            Element::Float => Kind::Float,
            Element::Long => Kind::Int64,
            Element::Byte => Kind::Uint8,
            Element::Bool => Kind::Bool,
        };
        Ok(self.store(element, &tensor.size(), bytes_of(&tensor.f_to_kind(kind)?)?, name))
    }

    fn store(&self, element: Element, sizes: &[i64], bytes: Vec<u8>, name: Option<&str>) -> Wire {
        let mut graph = self.graph.borrow_mut();
        let mut add = |name: Option<&str>, bytes| {
            let name = name.map_or_else(|| format!("/constant_{}", graph.initializers.len()), str::to_owned);
            if graph.initializers.iter().all(|other| other.name != name) {
                graph.initializers.push(proto::Tensor {
                    sizes: sizes.to_vec(),
                    element: element.code(),
                    name: name.clone(),
                    bytes,
                });
            }
            name
        };
        let name = if name.is_some() {
            add(name, bytes)
        } else {
            let mut constants = self.constants.borrow_mut();
            constants
                .entry((element.code(), sizes.to_vec(), bytes))
                .or_insert_with_key(|key| add(None, key.2.clone()))
                .clone()
        };
        Wire { name, element }
    }

    /// The graph that gives `output` the name of `port`, less all that it does not need.
    pub fn finish(self, inputs: Vec<proto::Port>, output: &Wire, port: proto::Port) -> proto::Graph {
        self.op("Identity", &[output]);
        let mut graph = self.graph.into_inner();
        graph.nodes.reverse();
        graph.nodes[0].output.clone_from(&port.name);
        let mut needed = HashSet::from([port.name.clone()]);
        graph.nodes.retain(|node| {
            let is_needed = needed.contains(&node.output);
            needed.extend(node.inputs.iter().filter(|_| is_needed).cloned());
            is_needed
        });
        graph.nodes.reverse();
        graph.initializers.retain(|tensor| needed.contains(&tensor.name));
        proto::Graph { name: "network".into(), inputs, outputs: vec![port], ..graph }
    }
}
