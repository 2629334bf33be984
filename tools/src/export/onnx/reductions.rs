//! The ops that combine the elements along some dimensions.

use super::call::{Call, Translation};
use super::proto::{Element, int, ints};

pub fn translate(call: &Call) -> Translation {
    let Ok(input) = call.value("self") else { return Ok(None) };
    let (b, mut dims, keep) = (call.builder(), call.ints("dim"), int("keepdims", call.is("keepdim").into()));
    if dims.is_empty() {
        dims.extend(0..input.sizes.len() as i64);
    }
    let reduce = |operator, x| b.op_with(operator, &[&x], &[ints("axes", &dims), keep.clone()]);
    let along = |operator| -> tch_guided_filter::Result<_> {
        Ok(b.op_with(operator, &[&call.operand("self")?], &[int("axis", dims[0])]))
    };
    let wire = match call.name() {
        "sum" => {
            b.op_with("ReduceSum", &[&call.operand("self")?, &b.longs(&dims)], std::slice::from_ref(&keep))
        }
        "mean" => reduce("ReduceMean", call.operand("self")?),
        "amax" => reduce("ReduceMax", call.operand("self")?),
        "amin" => reduce("ReduceMin", call.operand("self")?),
        "max" if !call.has("dim") => reduce("ReduceMax", call.operand("self")?),
        "min" if !call.has("dim") => reduce("ReduceMin", call.operand("self")?),
        name @ ("any" | "all") => {
            let levels = b.cast(&call.wire_as("self", Element::Bool)?, Element::Float);
            b.cast(&reduce(if name == "any" { "ReduceMax" } else { "ReduceMin" }, levels), call.element()?)
        }
        "argmax" if call.has("dim") => {
            let places = b.op_with(
                "ArgMax",
                &[&call.wire_as("self", Element::Float)?],
                &[int("axis", dims[0]), keep.clone()],
            );
            super::builder::Wire { element: Element::Long, ..places }
        }
        "cumsum" => b.op("CumSum", &[&call.operand("self")?, &call.wire("dim")?]),
        "softmax" => along("Softmax")?,
        "log_softmax" => along("LogSoftmax")?,
        _ => return Ok(None),
    };
    Ok(Some(vec![wire]))
}
