//! One op of a trace, as its translation sees it.

use super::builder::{Builder, Wire};
use super::proto::{Element, int};
use crate::bridge::graph::{Argument, Graph, Id, Op, Value};
use std::collections::HashMap;
use tch_guided_filter::{Error, Result};

/// The wires for an op's outputs, or `None` if this part of the translator does not know the op.
pub type Translation = Result<Option<Vec<Wire>>>;

/// Every floating-point kind becomes f32, since many runtimes have no other.
pub fn element_of(value: &Value) -> Result<Element> {
    match &*value.kind {
        "Float" | "Double" | "Half" | "BFloat16" => Ok(Element::Float),
        "Long" | "Int" | "Short" | "Char" => Ok(Element::Long),
        "Byte" => Ok(Element::Byte),
        "Bool" => Ok(Element::Bool),
        other => Err(Error::argument("a tensor", other, "real to be exported")),
    }
}

/// What has been translated so far.
pub struct Scope<'a> {
    pub graph: &'a Graph,
    pub builder: Builder,
    pub wires: HashMap<Id, Wire>,
    /// An input whose first size is the batch size.
    pub batched: Id,
}

impl Scope<'_> {
    pub fn wire(&self, id: Id) -> Result<Wire> {
        let value = &self.graph.values[&id];
        match (&value.constant, self.wires.get(&id)) {
            (Some(tensor), _) => self.builder.constant(tensor, element_of(value)?, value.name.as_deref()),
            (None, Some(wire)) => Ok(wire.clone()),
            (None, None) => {
                Err(Error::torch("the network uses an op of several results that has no translation to ONNX"))
            }
        }
    }

    /// The sizes of `value`, for whatever batch the graph is run on.
    pub fn shape(&self, value: &Value) -> Wire {
        let (b, batch) = (&self.builder, self.graph.values[&self.batched].sizes[0]);
        if value.sizes == value.doubled {
            return b.longs(&value.sizes);
        }
        let pairs = || value.sizes.iter().zip(&value.doubled);
        let slopes: Vec<_> = pairs().map(|(once, twice)| (twice - once) / batch).collect();
        let offsets: Vec<_> = pairs().map(|(once, twice)| 2 * once - twice).collect();
        let count = b.op_with("Shape", &[&self.wires[&self.batched]], &[int("end", 1)]);
        b.op("Add", &[&b.op("Mul", &[&b.longs(&slopes), &count]), &b.longs(&offsets)])
    }
}

pub struct Call<'a> {
    pub scope: &'a Scope<'a>,
    pub op: &'a Op,
}

impl Call<'_> {
    /// The op's name, which is the same for its in-place form.
    pub fn name(&self) -> &str {
        self.op.name.trim_matches('_')
    }

    pub fn builder(&self) -> &Builder {
        &self.scope.builder
    }

    /// The error for an op that can be translated, but not with these arguments.
    pub fn refuse(&self, what: &str) -> Error {
        Error::argument(
            "an op",
            format!("`{}` with {what}", self.op.name),
            "one that has a translation to ONNX",
        )
    }

    pub fn has(&self, name: &str) -> bool {
        !matches!(self.argument(name), Argument::Absent)
    }

    pub fn argument(&self, name: &str) -> &Argument {
        self.op.arguments.get(name).unwrap_or(&Argument::Absent)
    }

    fn unexpected(&self, name: &str) -> Error {
        self.refuse(&format!("this kind of `{name}`"))
    }

    pub fn int(&self, name: &str) -> Result<i64> {
        if let Argument::Int(value) = self.argument(name) { Ok(*value) } else { Err(self.unexpected(name)) }
    }

    pub fn is(&self, name: &str) -> bool {
        matches!(self.argument(name), Argument::Int(1))
    }

    /// The list, or the one number, or nothing.
    pub fn ints(&self, name: &str) -> Vec<i64> {
        match self.argument(name) {
            Argument::Ints(values) => values.clone(),
            Argument::Int(value) => vec![*value],
            _ => Vec::new(),
        }
    }

    pub fn number(&self, name: &str) -> Option<f64> {
        match *self.argument(name) {
            Argument::Int(value) => Some(value as f64),
            Argument::FloatBits(bits) => Some(f64::from_bits(bits)),
            _ => None,
        }
    }

    pub fn value(&self, name: &str) -> Result<&Value> {
        let Argument::Tensor(id) = self.argument(name) else { return Err(self.unexpected(name)) };
        Ok(&self.scope.graph.values[id])
    }

    /// A tensor or a number, in its own element type.
    pub fn wire(&self, name: &str) -> Result<Wire> {
        match *self.argument(name) {
            Argument::Tensor(id) => self.scope.wire(id),
            Argument::Int(value) => Ok(self.builder().scalar(value as f64, Element::Long)),
            Argument::FloatBits(bits) => Ok(self.builder().float(f64::from_bits(bits))),
            _ => Err(self.unexpected(name)),
        }
    }

    pub fn wire_as(&self, name: &str, element: Element) -> Result<Wire> {
        match self.number(name) {
            Some(value) => Ok(self.builder().scalar(value, element)),
            None => Ok(self.builder().cast(&self.wire(name)?, element)),
        }
    }

    /// A tensor or a number, in the element type of the output.
    pub fn operand(&self, name: &str) -> Result<Wire> {
        self.wire_as(name, self.element()?)
    }

    pub fn list(&self, name: &str) -> Result<Vec<(Wire, &Value)>> {
        let Argument::Tensors(ids) = self.argument(name) else { return Err(self.unexpected(name)) };
        ids.iter().map(|id| Ok((self.scope.wire(*id)?, &self.scope.graph.values[id]))).collect()
    }

    pub fn outputs(&self) -> impl Iterator<Item = &Value> {
        self.op.outputs.iter().map(|id| &self.scope.graph.values[id])
    }

    pub fn output(&self) -> &Value {
        &self.scope.graph.values[&self.op.outputs[0]]
    }

    pub fn element(&self) -> Result<Element> {
        element_of(self.output())
    }

    /// `wire` with the sizes of `like`, which has as many elements.
    pub fn reshape(&self, wire: &Wire, like: &Value) -> Wire {
        let sizes: Vec<_> = like
            .sizes
            .iter()
            .zip(&like.doubled)
            .map(|(&once, &twice)| if once == twice { once } else { -1 })
            .collect();
        let is_plain = sizes.iter().filter(|&&size| size < 0).count() < 2;
        self.builder().op(
            "Reshape",
            &[wire, &if is_plain { self.builder().longs(&sizes) } else { self.scope.shape(like) }],
        )
    }
}
