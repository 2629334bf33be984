//! The ops that resize images.
//!
//! Runtimes agree with libtorch on bilinear resizing alone. Every other kind becomes a weighted sum
//! of gathered pixels, whose weights are read from libtorch's own result for an identity matrix.

use super::builder::Wire;
use super::call::{Call, Translation};
use super::proto::{Element, int, ints, text};
use crate::bridge::graph::Argument;
use tch::{TchError, Tensor};
use tch_guided_filter::Result;

type Resize = fn(&Tensor, [i64; 2], bool, Option<f64>) -> Result<Tensor, TchError>;

pub fn translate(call: &Call) -> Translation {
    let resize: Resize = match call.name() {
        "upsample_bilinear2d" => {
            |x, size, corners, scale| x.f_upsample_bilinear2d(size, corners, scale, None)
        }
        "upsample_bicubic2d" => |x, size, corners, scale| x.f_upsample_bicubic2d(size, corners, scale, None),
        "upsample_bilinear2d_aa" => {
            |x, size, corners, scale| x.f_internal_upsample_bilinear2d_aa(size, corners, scale, None)
        }
        "upsample_bicubic2d_aa" => {
            |x, size, corners, scale| x.f_internal_upsample_bicubic2d_aa(size, corners, scale, None)
        }
        "upsample_nearest2d" => |x, size, _, scale| x.f_upsample_nearest2d(size, scale, None),
        "upsample_nearest_exact2d" => {
            |x, size, _, scale| x.f_internal_upsample_nearest_exact2d(size, scale, None)
        }
        "adaptive_avg_pool2d" => |x, size, _, _| x.f_adaptive_avg_pool2d(size),
        _ => return Ok(None),
    };
    // The forms that take lists have other names for their arguments.
    let input = if call.has("self") { "self" } else { "input" };
    let (b, mut x, corners) = (call.builder(), call.wire(input)?, call.is("align_corners"));
    let (from, to) = (&call.value(input)?.sizes, &call.output().sizes);
    let scales = match call.argument("scale_factors") {
        Argument::FloatsBits(bits) => [0, 1].map(|axis| bits.get(axis).copied().map(f64::from_bits)),
        _ => ["scales_h", "scales_w"].map(|name| call.number(name)),
    };
    if x.element != Element::Float && !call.name().contains("nearest") {
        return Err(call.refuse("integers"));
    }
    if to.len() != 4 {
        return Err(call.refuse("an input without a batch"));
    }
    if call.name() == "adaptive_avg_pool2d" && to[2..] == [1, 1] {
        return Ok(Some(vec![b.op_with("ReduceMean", &[&x], &[ints("axes", &[2, 3])])]));
    }
    if call.name() == "upsample_bilinear2d" && scales == [None; 2] && to[2].min(to[3]) > 1 {
        let (absent, centres) =
            (Wire { name: String::new(), ..x }, if corners { "align_corners" } else { "half_pixel" });
        let attributes = [text("mode", "linear"), text("coordinate_transformation_mode", centres)];
        return Ok(Some(vec![b.op_with(
            "Resize",
            &[&x, &absent, &absent, &call.scope.shape(call.output())],
            &attributes,
        )]));
    }
    // Gathering within rows is the slow part, so it is done while there are fewer rows.
    for dim in if to[2] > from[2] { [3, 2] } else { [2, 3] } {
        let identity = Tensor::f_eye(from[dim], tch::kind::FLOAT_CPU)?.f_view([1, 1, from[dim], -1])?;
        let matrix =
            resize(&identity, [to[dim], from[dim]], corners, scales[dim - 2])?.f_view([to[dim], -1])?;
        x = multiply(call, &x, dim as i64, &matrix)?;
    }
    Ok(Some(vec![x]))
}

/// Applies a sparse `[new, old]` matrix along `dim`.
fn multiply(call: &Call, x: &Wire, dim: i64, matrix: &Tensor) -> Result<Wire> {
    let b = call.builder();
    let count = matrix.f_count_nonzero(1)?.f_max()?.f_int64_value(&[])?;
    let places = matrix.f_abs()?.f_topk(count, 1, true, true)?.1;
    let weights = matrix.f_gather(1, &places, false)?;
    // A row with fewer taps repeats its first, so that it meets no NaN from far away.
    let places = places.f_where_self(&weights.f_ne(0)?, &places.f_narrow(1, 0, 1)?)?.f_t_copy()?;
    let gather = |places: &Tensor| -> Result<_> {
        Ok(b.op_with("Gather", &[x, &b.constant(places, Element::Long, None)?], &[int("axis", dim)]))
    };
    if count == 1 {
        return gather(&places.f_squeeze_dim(0)?);
    }
    let weights = if dim == 2 { weights.f_t_copy()?.f_unsqueeze(2)? } else { weights.f_t_copy()? };
    let terms = b.op("Mul", &[&gather(&places)?, &b.constant(&weights, Element::Float, None)?]);
    Ok(b.op_with("ReduceSum", &[&terms, &b.longs(&[dim])], &[int("keepdims", 0)]))
}
