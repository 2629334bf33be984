//! The ops that move, repeat or convert elements.

use super::builder::Wire;
use super::call::{Call, Translation};
use super::proto::{Element, int, ints, text};
use crate::bridge::graph::{Argument, Value};
use tch::Tensor;
use tch_guided_filter::Result;

pub fn translate(call: &Call) -> Translation {
    let b = call.builder();
    let expand = |wire: Wire, from: &Value, to: &Value| {
        let same = (&from.sizes, &from.doubled) == (&to.sizes, &to.doubled);
        if same { wire } else { b.op("Expand", &[&wire, &call.scope.shape(to)]) }
    };
    let wire = match call.name() {
        "split" | "split_with_sizes" | "chunk" | "unbind" => return split(call).map(Some),
        "broadcast_tensors" => {
            let pairs = call.list("tensors")?.into_iter().zip(call.outputs());
            return Ok(Some(pairs.map(|((wire, from), to)| expand(wire, from, to)).collect()));
        }
        "expand" | "expand_as" | "broadcast_to" => {
            expand(call.wire("self")?, call.value("self")?, call.output())
        }
        name @ ("zeros_like" | "ones_like" | "full_like") => {
            let value = call.number("fill_value").unwrap_or(f64::from(name == "ones_like"));
            b.op("Expand", &[&b.scalar(value, call.element()?), &call.scope.shape(call.output())])
        }
        name @ ("cat" | "concat" | "stack") => {
            let (dim, element) = (call.int("dim")?, call.element()?);
            let part = |(wire, _)| {
                let wire = b.cast(&wire, element);
                if name == "stack" { b.op("Unsqueeze", &[&wire, &b.longs(&[dim])]) } else { wire }
            };
            let parts: Vec<_> = call.list("tensors")?.into_iter().map(part).collect();
            b.op_with("Concat", &parts.iter().collect::<Vec<_>>(), &[int("axis", dim)])
        }
        "dropout" | "feature_dropout" if !call.is("train") => call.wire("input")?,
        _ if call.value("self").is_ok() => return Ok(of_one_tensor(call)?.map(|wire| vec![wire])),
        _ => return Ok(None),
    };
    Ok(Some(vec![wire]))
}

fn of_one_tensor(call: &Call) -> Result<Option<Wire>> {
    let (b, x, rank) = (call.builder(), call.wire("self")?, call.value("self")?.sizes.len() as i64);
    let span =
        |start: i64, len: i64| [start, if start < 0 && start + len == 0 { i64::MAX } else { start + len }, 1];
    let transpose = |order: Vec<i64>| b.op_with("Transpose", &[&x], &[ints("perm", &order)]);
    Ok(Some(match call.name() {
        "to" | "to_copy" | "type_as" | "detach" | "contiguous" | "clone" | "alias" => call.operand("self")?,
        "view" if call.has("dtype") => return Err(call.refuse("another element type")),
        "view" | "view_as" | "reshape" | "reshape_as" | "flatten" | "unflatten" | "squeeze" | "unsqueeze" => {
            call.reshape(&x, call.output())
        }
        "permute" => transpose(call.ints("dims").iter().map(|dim| dim.rem_euclid(rank)).collect()),
        "transpose" | "t" if rank > 1 => {
            let mut order: Vec<_> = (0..rank).collect();
            let [first, second] = [("dim0", 0), ("dim1", 1)]
                .map(|(name, usual)| call.int(name).unwrap_or(usual).rem_euclid(rank));
            order.swap(first as usize, second as usize);
            transpose(order)
        }
        "narrow" => b.slice(&x, call.int("dim")?, span(call.int("start")?, call.int("length")?)),
        "select" => call.reshape(&b.slice(&x, call.int("dim")?, span(call.int("index")?, 1)), call.output()),
        "slice" => {
            let range = [("start", 0), ("end", i64::MAX), ("step", 1)]
                .map(|(name, usual)| call.int(name).unwrap_or(usual));
            b.slice(&x, call.int("dim")?, range)
        }
        "flip" => call.ints("dims").into_iter().fold(x, |x, dim| b.slice(&x, dim, [-1, i64::MIN, -1])),
        "index_select" => b.op_with(
            "Gather",
            &[&x, &call.wire_as("index", Element::Long)?],
            &[int("axis", call.int("dim")?)],
        ),
        "gather" => {
            b.op_with("GatherElements", &[&x, &call.wire("index")?], &[int("axis", call.int("dim")?)])
        }
        "repeat" if call.ints("repeats").len() as i64 == rank => {
            b.op("Tile", &[&x, &b.longs(&call.ints("repeats"))])
        }
        "constant_pad_nd" | "replication_pad2d" | "reflection_pad2d" | "pad" => pad(call, &x, rank as usize)?,
        "pixel_shuffle" if rank == 4 => b.op_with(
            "DepthToSpace",
            &[&x],
            &[int("blocksize", call.int("upscale_factor")?), text("mode", "CRD")],
        ),
        "pixel_unshuffle" if rank == 4 => {
            let (side, channels) = (call.int("downscale_factor")?, call.value("self")?.sizes[1]);
            // ONNX puts the place in the block first, and libtorch the channel.
            let order = Tensor::f_arange(side * side * channels, tch::kind::INT64_CPU)?
                .f_view([-1, channels])?
                .f_t_copy()?;
            let order = b.constant(&order.f_reshape([-1])?, Element::Long, None)?;
            let blocks = b.op_with("SpaceToDepth", &[&x], &[int("blocksize", side)]);
            if channels == 1 { blocks } else { b.op_with("Gather", &[&blocks, &order], &[int("axis", 1)]) }
        }
        _ => return Ok(None),
    }))
}

fn split(call: &Call) -> Result<Vec<Wire>> {
    let (x, whole, mut start) = (call.wire("self")?, call.value("self")?, 0);
    let (dim, drops_dim) =
        (call.int("dim")?.rem_euclid(whole.sizes.len() as i64) as usize, call.name() == "unbind");
    if whole.sizes[dim] != whole.doubled[dim] {
        return Err(call.refuse("the batch as its dimension"));
    }
    let part = |output: &Value| {
        let len = if drops_dim { 1 } else { output.sizes[dim] };
        start += len;
        let part = call.builder().slice(&x, dim as i64, [start - len, start, 1]);
        if drops_dim { call.reshape(&part, output) } else { part }
    };
    Ok(call.outputs().map(part).collect())
}

fn pad(call: &Call, x: &Wire, rank: usize) -> Result<Wire> {
    let (b, mut margins) = (call.builder(), vec![0; 2 * rank]);
    // libtorch lists both margins of the last dimension first, and ONNX every first margin.
    for (index, margin) in [call.ints("pad"), call.ints("padding")].concat().into_iter().enumerate() {
        margins[rank - 1 - index / 2 + index % 2 * rank] = margin;
    }
    let kind = if let Argument::Text(mode) = call.argument("mode") { mode } else { call.name() };
    let mode = match kind {
        "constant" | "constant_pad_nd" => "constant",
        "replicate" | "replication_pad2d" => "edge",
        "reflect" | "reflection_pad2d" => "reflect",
        other => return Err(call.refuse(&format!("mode {other}"))),
    };
    let value = b.scalar(call.number("value").unwrap_or(0.0), x.element);
    Ok(b.op_with("Pad", &[x, &b.longs(&margins), &value], &[text("mode", mode)]))
}
