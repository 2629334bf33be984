//! The ops that work on each element by itself.

use super::builder::Wire;
use super::call::{Call, Translation};
use super::proto::{Element, float};
use crate::bridge::graph::Argument;
use tch_guided_filter::Result;

/// libtorch's name, and that of the ONNX operator that does the same.
const UNARY: [(&str, &str); 18] = [
    ("abs", "Abs"),
    ("ceil", "Ceil"),
    ("cos", "Cos"),
    ("erf", "Erf"),
    ("exp", "Exp"),
    ("floor", "Floor"),
    ("hardswish", "HardSwish"),
    ("log", "Log"),
    ("neg", "Neg"),
    ("reciprocal", "Reciprocal"),
    ("relu", "Relu"),
    ("round", "Round"),
    ("sigmoid", "Sigmoid"),
    ("sign", "Sign"),
    ("sin", "Sin"),
    ("sqrt", "Sqrt"),
    ("tanh", "Tanh"),
    ("logical_not", "Not"),
];
const BINARY: [(&str, &str); 9] = [
    ("mul", "Mul"),
    ("div", "Div"),
    ("maximum", "Max"),
    ("minimum", "Min"),
    ("max", "Max"),
    ("min", "Min"),
    ("logical_and", "And"),
    ("logical_or", "Or"),
    ("logical_xor", "Xor"),
];
const COMPARISONS: [(&str, &str); 6] = [
    ("eq", "Equal"),
    ("ne", "Equal"),
    ("lt", "Less"),
    ("le", "LessOrEqual"),
    ("gt", "Greater"),
    ("ge", "GreaterOrEqual"),
];

pub fn translate(call: &Call) -> Translation {
    let find =
        |table: &[(&str, &'static str)]| table.iter().find(|pair| pair.0 == call.name()).map(|pair| pair.1);
    let b = call.builder();
    if let Some(option) = ["rounding_mode", "decimals"].into_iter().find(|option| call.has(option)) {
        return Err(call.refuse(&format!("`{option}`")));
    }
    let is_whole = call.element()? != Element::Float;
    let wire = if is_whole && ["floor", "ceil", "round", "nan_to_num"].contains(&call.name()) {
        call.operand("self")?
    } else if is_whole && call.name() == "relu" {
        b.op("Max", &[&call.operand("self")?, &b.scalar(0.0, call.element()?)])
    } else if let Some(operator) = find(&UNARY) {
        b.op(operator, &[&call.operand("self")?])
    } else if let Some(operator) = find(&BINARY).filter(|_| call.has("other")) {
        b.op(operator, &[&call.operand("self")?, &call.operand("other")?])
    } else if let Some(operator) = find(&COMPARISONS) {
        let common = call.wire("self")?.element.max(call.wire("other")?.element).max(Element::Long);
        let mask = b.test(operator, &[&call.wire_as("self", common)?, &call.wire_as("other", common)?]);
        if call.name() == "ne" { b.op("Not", &[&mask]) } else { mask }
    } else if call.has("self") {
        return Ok(composite(call)?.map(|wire| vec![wire]));
    } else {
        return Ok(None);
    };
    Ok(Some(vec![wire]))
}

fn composite(call: &Call) -> Result<Option<Wire>> {
    let (b, x) = (call.builder(), || call.operand("self"));
    let times = |x: &Wire, factor: f64| b.op("Mul", &[x, &b.scalar(factor, x.element)]);
    let plus_scaled = |start: &Wire, term: Wire, factor: f64| match factor {
        1.0 => b.op("Add", &[start, &term]),
        -1.0 => b.op("Sub", &[start, &term]),
        _ => b.op("Add", &[start, &times(&term, factor)]),
    };
    let option = |name| call.number(name).unwrap_or(1.0);
    let magnitude = || -> Result<_> { Ok(b.op("Abs", &[&call.wire_as("self", Element::Float)?])) };
    Ok(Some(match call.name() {
        "add" => plus_scaled(&x()?, call.operand("other")?, option("alpha")),
        "sub" => plus_scaled(&x()?, call.operand("other")?, -option("alpha")),
        "rsub" => plus_scaled(&call.operand("other")?, x()?, -option("alpha")),
        name @ ("addcmul" | "addcdiv") => {
            let operator = if name == "addcmul" { "Mul" } else { "Div" };
            plus_scaled(
                &x()?,
                b.op(operator, &[&call.operand("tensor1")?, &call.operand("tensor2")?]),
                option("value"),
            )
        }
        "lerp" => {
            let (start, end) = (x()?, call.operand("end")?);
            b.op("Add", &[&start, &b.op("Mul", &[&b.op("Sub", &[&end, &start]), &call.operand("weight")?])])
        }
        "square" => x().map(|x| b.op("Mul", &[&x, &x]))?,
        "pow" => b.op("Pow", &[&x()?, &call.operand("exponent")?]),
        "rsqrt" => b.op("Reciprocal", &[&b.op("Sqrt", &[&x()?])]),
        "log10" => times(&b.op("Log", &[&x()?]), std::f64::consts::LOG10_E),
        "clamp" | "clip" | "clamp_min" | "clamp_max" | "hardtanh" => {
            let bounds = [("min", "Max"), ("min_val", "Max"), ("max", "Min"), ("max_val", "Min")];
            let mut given = bounds.into_iter().filter(|(name, _)| call.has(name));
            given.try_fold(x()?, |x, (name, operator)| {
                call.operand(name).map(|bound| b.op(operator, &[&x, &bound]))
            })?
        }
        "relu6" => b.op("Clip", &[&x()?, &b.scalar(0.0, call.element()?), &b.scalar(6.0, call.element()?)]),
        "leaky_relu" => b.op_with("LeakyRelu", &[&x()?], &[float("alpha", option("negative_slope"))]),
        "elu" if option("scale") == 1.0 && option("input_scale") == 1.0 => {
            b.op_with("Elu", &[&x()?], &[float("alpha", option("alpha"))])
        }
        "softplus" if option("beta") == 1.0 => b.op("Softplus", &[&x()?]),
        "silu" => x().map(|x| b.op("Mul", &[&x, &b.op("Sigmoid", &[&x])]))?,
        "gelu" => {
            let x = x()?;
            let curve = if matches!(call.argument("approximate"), Argument::Text(kind) if kind == "tanh") {
                let cubic = plus_scaled(&x, b.op("Pow", &[&x, &b.float(3.0)]), 0.044715);
                b.op("Tanh", &[&times(&cubic, std::f64::consts::FRAC_2_PI.sqrt())])
            } else {
                b.op("Erf", &[&times(&x, std::f64::consts::FRAC_1_SQRT_2)])
            };
            b.op("Mul", &[&times(&x, 0.5), &b.op("Add", &[&curve, &b.float(1.0)])])
        }
        "isnan" => b.test("IsNaN", &[&call.wire_as("self", Element::Float)?]),
        "isinf" => b.test("Equal", &[&magnitude()?, &b.float(f64::INFINITY)]),
        "isfinite" => b.test("Less", &[&magnitude()?, &b.float(f64::INFINITY)]),
        "nan_to_num" => replace_non_finite(call, &x()?),
        "masked_fill" => b.select(&call.wire("mask")?, &call.operand("value")?, &x()?),
        "where" => b.select(&call.wire_as("condition", Element::Bool)?, &x()?, &call.operand("other")?),
        _ => return Ok(None),
    }))
}

fn replace_non_finite(call: &Call, x: &Wire) -> Wire {
    let (b, largest) = (call.builder(), f64::from(f32::MAX));
    let [nan, above, below] = [("nan", 0.0), ("posinf", largest), ("neginf", -largest)]
        .map(|(name, usual)| call.number(name).unwrap_or(usual));
    if nan == above && nan == below {
        return b.select(&b.test("Less", &[&b.op("Abs", &[x]), &b.float(f64::INFINITY)]), x, &b.float(nan));
    }
    let is = |infinity: f64| b.test("Equal", &[x, &b.float(infinity)]);
    let cases = [(b.test("IsNaN", &[x]), nan), (is(f64::INFINITY), above), (is(f64::NEG_INFINITY), below)];
    cases.iter().fold(x.clone(), |x, (mask, value)| b.select(mask, &b.float(*value), &x))
}
