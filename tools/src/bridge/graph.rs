//! A trace as plain data, for translation into another format.

use super::trace::{Forward, Request, with_request};
use serde::Deserialize;
use std::collections::HashMap;
use std::ffi::{CStr, c_char, c_void};
use tch::Tensor;
use tch_guided_filter::internal::{Report, checked, contained, is_same, portably};
use tch_guided_filter::{Error, Result};
use torch_sys::C_tensor;

type Emit = unsafe extern "C" fn(sink: *mut c_void, record: *const c_char, tensor: *const C_tensor);

unsafe extern "C" {
    fn tgf_describe(
        request: *const Request,
        doubled: *const *const C_tensor,
        emit: Emit,
        sink: *mut c_void,
        report: Report,
        slot: *mut c_void,
    );
}

pub type Id = usize;

/// A tensor of the graph.
#[derive(Deserialize)]
pub struct Value {
    id: Id,
    /// libtorch's name for its element type.
    pub kind: String,
    pub sizes: Vec<i64>,
    /// Its sizes for a batch twice as large.
    pub doubled: Vec<i64>,
    /// What it holds, if that is the same for every input.
    #[serde(skip)]
    pub constant: Option<Tensor>,
    /// The variable that it is, if any.
    #[serde(skip)]
    pub name: Option<String>,
}

#[derive(Debug, Clone, Deserialize)]
pub enum Argument {
    Tensor(Id),
    Tensors(Vec<Id>),
    /// Also a boolean.
    Int(i64),
    Ints(Vec<i64>),
    FloatBits(u64),
    FloatsBits(Vec<u64>),
    Text(String),
    Absent,
    Other,
}

#[derive(Deserialize)]
pub struct Op {
    /// As in libtorch, without `aten::`.
    pub name: String,
    pub arguments: HashMap<String, Argument>,
    pub outputs: Vec<Id>,
}

#[derive(Deserialize)]
enum Record {
    Input(Id),
    Value(Value),
    Op(Op),
    Output(Id),
}

#[derive(Default)]
pub struct Graph {
    pub inputs: Vec<Id>,
    pub values: HashMap<Id, Value>,
    /// In the order in which they run.
    pub ops: Vec<Op>,
    pub output: Id,
    /// What the trace made of the doubled inputs.
    pub doubled_output: Tensor,
}

struct Sink<'a> {
    graph: Result<Graph>,
    variables: &'a [(String, Tensor)],
}

impl Sink<'_> {
    fn add(&mut self, record: &[u8], tensor: Option<Tensor>) -> Result<()> {
        let Ok(graph) = &mut self.graph else { return Ok(()) };
        match serde_json::from_slice(record).map_err(|cause| Error::torch(cause.to_string()))? {
            Record::Input(id) => graph.inputs.push(id),
            Record::Op(op) => graph.ops.push(op),
            Record::Output(id) => (graph.output, graph.doubled_output) = (id, tensor.unwrap_or_default()),
            Record::Value(mut value) => {
                let variable =
                    self.variables.iter().find(|(_, own)| tensor.iter().any(|tensor| is_same(own, tensor)));
                value.name = variable.map(|(name, _)| name.clone());
                // A later op may write to it in place.
                value.constant =
                    tensor.map(|tensor| tensor.f_detach_copy()?.f_to_device(tch::Device::Cpu)).transpose()?;
                graph.values.insert(value.id, value);
            }
        }
        Ok(())
    }
}

/// Records what `forward` does to `inputs`. `doubled` are the same with twice the batch.
pub fn describe(
    variables: &[(String, Tensor)],
    inputs: &[Tensor],
    doubled: &[Tensor],
    forward: Forward,
) -> Result<Graph> {
    unsafe extern "C" fn emit(sink: *mut c_void, record: *const c_char, tensor: *const C_tensor) {
        // SAFETY: C++ passes back the sink below, a C string, and null or a tensor that lives through this call.
        let (sink, record, tensor) = unsafe {
            (
                &mut *sink.cast::<Sink>(),
                CStr::from_ptr(record),
                (!tensor.is_null()).then(|| Tensor::clone_from_ptr(tensor.cast_mut())),
            )
        };
        if let Err(error) = contained(|| sink.add(record.to_bytes(), tensor)) {
            sink.graph = Err(error);
        }
    }
    if inputs.len() != doubled.len() {
        return Err(Error::torch("each input needs a doubled one"));
    }
    let (mut sink, doubled) = (
        Sink { graph: Ok(Graph::default()), variables },
        doubled.iter().map(Tensor::as_ptr).collect::<Vec<_>>(),
    );
    with_request(variables, inputs, &|inputs| portably(|| forward(inputs)), |request| {
        // SAFETY: the request, the sink and the tensors, one for each input, outlive the call.
        checked(|report, slot| unsafe {
            tgf_describe(request, doubled.as_ptr(), emit, (&raw mut sink).cast(), report, slot)
        })
    })?;
    sink.graph
}
