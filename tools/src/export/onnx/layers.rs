//! Convolutions, pooling, matrix products and norms.

use super::builder::Wire;
use super::call::{Call, Translation};
use super::proto::{Element, float, int, ints};
use crate::bridge::graph::Argument;
use tch_guided_filter::Result;

pub fn translate(call: &Call) -> Translation {
    let b = call.builder();
    let wire = match call.name() {
        "convolution" | "convolution_mode" | "conv1d" | "conv2d" | "conv3d" => convolution(call)?,
        "avg_pool2d" | "max_pool2d" => pooling(call)?,
        "matmul" => b.op("MatMul", &[&call.wire("self")?, &call.wire("other")?]),
        "mm" | "bmm" => b.op("MatMul", &[&call.wire("self")?, &call.wire("mat2")?]),
        "linear" => {
            let product =
                b.op("MatMul", &[&call.wire("input")?, &b.op("Transpose", &[&call.wire("weight")?])]);
            if call.has("bias") { b.op("Add", &[&product, &call.wire("bias")?]) } else { product }
        }
        "batch_norm" if call.is("training") => return Err(call.refuse("training turned on")),
        "batch_norm" => {
            let [mean, variance] = [call.wire("running_mean")?, call.wire("running_var")?];
            let usual = |name, value| -> Result<_> {
                if call.has(name) {
                    call.wire(name)
                } else {
                    Ok(b.op("Expand", &[&b.float(value), &b.longs(&call.output().sizes[1..2])]))
                }
            };
            let inputs =
                [&call.wire("input")?, &usual("weight", 1.0)?, &usual("bias", 0.0)?, &mean, &variance];
            b.op_with("BatchNormalization", &inputs, &[float("epsilon", call.number("eps").unwrap_or(0.0))])
        }
        "instance_norm" if !call.is("use_input_stats") => return Err(call.refuse("running statistics")),
        "group_norm" | "instance_norm" | "layer_norm" => norm(call)?,
        "prelu" => b.op("PRelu", &[&call.wire("self")?, &by_channel(call, &call.wire("weight")?)]),
        _ => return Ok(None),
    };
    Ok(Some(vec![wire]))
}

/// An option for each of `count` dimensions, which libtorch lets one number stand for.
fn each(call: &Call, name: &str, count: usize) -> Vec<i64> {
    call.ints(name).into_iter().cycle().take(count).collect()
}

fn convolution(call: &Call) -> Result<Wire> {
    let kernel = &call.value("weight")?.sizes[2..];
    let dilations = each(call, "dilation", kernel.len());
    let pads = match call.argument("padding") {
        // The odd pixel goes to the far side.
        Argument::Text(mode) => {
            let totals = || {
                kernel
                    .iter()
                    .zip(&dilations)
                    .map(|(side, step)| i64::from(mode == "same") * (side - 1) * step)
            };
            totals().map(|total| total / 2).chain(totals().map(|total| total - total / 2)).collect()
        }
        _ => each(call, "padding", kernel.len()).repeat(2),
    };
    let mut attributes = vec![
        ints("kernel_shape", kernel),
        ints("strides", &each(call, "stride", kernel.len())),
        ints("pads", &pads),
        ints("dilations", &dilations),
        int("group", call.int("groups")?),
    ];
    attributes.extend(
        call.is("transposed").then(|| ints("output_padding", &each(call, "output_padding", kernel.len()))),
    );
    let given = ["input", "weight", "bias"].into_iter().filter(|name| call.has(name));
    let inputs = given.map(|name| call.wire(name)).collect::<Result<Vec<_>>>()?;
    let operator = if call.is("transposed") { "ConvTranspose" } else { "Conv" };
    Ok(call.builder().op_with(operator, &inputs.iter().collect::<Vec<_>>(), &attributes))
}

fn pooling(call: &Call) -> Result<Wire> {
    let (b, x, kernel) = (call.builder(), call.wire("self")?, each(call, "kernel_size", 2));
    if call.is("ceil_mode") || call.output().sizes.len() != 4 {
        return Err(call.refuse("`ceil_mode`, or an input without a batch"));
    }
    let stride = if call.ints("stride").is_empty() { kernel.clone() } else { each(call, "stride", 2) };
    let mut attributes = vec![
        ints("kernel_shape", &kernel),
        ints("strides", &stride),
        ints("pads", &each(call, "padding", 2).repeat(2)),
    ];
    if call.name() == "max_pool2d" {
        attributes.push(ints("dilations", &each(call, "dilation", 2)));
        return Ok(b.op_with("MaxPool", &[&x], &attributes));
    }
    if x.element != Element::Float {
        return Err(call.refuse("integers"));
    }
    let divisor = call.number("divisor_override");
    attributes.push(int("count_include_pad", (call.is("count_include_pad") || divisor.is_some()).into()));
    let means = b.op_with("AveragePool", &[&x], &attributes);
    Ok(divisor.map_or(means.clone(), |divisor| {
        b.op("Mul", &[&means, &b.float((kernel[0] * kernel[1]) as f64 / divisor)])
    }))
}

/// A vector, shaped to broadcast along the channels of the output.
fn by_channel(call: &Call, vector: &Wire) -> Wire {
    let mut sizes = vec![1; call.output().sizes.len().max(2) - 1];
    sizes[0] = -1;
    call.builder().op("Reshape", &[vector, &call.builder().longs(&sizes)])
}

/// The norms that take their statistics from each sample.
fn norm(call: &Call) -> Result<Wire> {
    let (b, output, is_layer) = (call.builder(), call.output(), call.name() == "layer_norm");
    let groups = call.int("num_groups").unwrap_or(output.sizes.get(1).copied().unwrap_or(1));
    let len = if is_layer {
        call.ints("normalized_shape").iter().product()
    } else {
        output.sizes[1..].iter().product::<i64>() / groups
    };
    let rows = b.op("Reshape", &[&call.wire("input")?, &b.longs(&[-1, len])]);
    let mean = |x: &Wire| b.op_with("ReduceMean", &[x], &[ints("axes", &[1])]);
    let centred = b.op("Sub", &[&rows, &mean(&rows)]);
    let variance = b.op("Add", &[&mean(&b.op("Mul", &[&centred, &centred])), &call.wire("eps")?]);
    let unit = call.reshape(&b.op("Div", &[&centred, &b.op("Sqrt", &[&variance])]), output);
    [("weight", "Mul"), ("bias", "Add")].into_iter().filter(|(name, _)| call.has(name)).try_fold(
        unit,
        |x, (name, operator)| {
            let factor = call.wire(name)?;
            Ok(b.op(operator, &[&x, &if is_layer { factor } else { by_channel(call, &factor) }]))
        },
    )
}
