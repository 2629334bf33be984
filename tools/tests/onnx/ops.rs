//! Each op that docs/tools/export.md lists, on every element type that libtorch lets it take.

use crate::check;
use crate::common::*;
use std::panic::{AssertUnwindSafe, catch_unwind};
use tch::{Kind, TchError, Tensor};

type Op = fn(&Tensor, &Tensor) -> Result<Tensor, TchError>;

/// Each op's text, and the op as a function of two `[N, 4, 6, 6]` images.
macro_rules! ops {
    (|$x:ident, $y:ident| $($op:expr),* $(,)?) => {
        [$((stringify!($op), (|$x, $y| { let _ = $y; $op }) as Op)),*]
    };
}

#[rustfmt::skip]
fn listed() -> Vec<(&'static str, Op)> {
    const NONE: Option<&Tensor> = None;
    fn kernel(x: &Tensor, side: i64) -> Tensor {
        (noise([4, 4, side, side], 7) * 1.4).round().to_kind(x.kind())
    }
    ops!(|x, y|
        x.f_add(y), x.f_sub(y), x.f_rsub(y), x.f_mul(y), x.f_div(&y.f_add_scalar(9)?), x.f_neg(), x.f_abs(), x.f_sign(),
        x.f_add_scalar(1), x.f_mul_scalar(0.5), x.f_addcmul(y, y), x.f_addcdiv(y, &y.f_exp()?), x.f_lerp(y, 0.3), x.f_square(),
        x.f_pow_tensor_scalar(2), x.f_sqrt(), x.f_rsqrt(), x.f_reciprocal(), x.f_exp(), x.f_log(), x.f_log10(), x.f_sin(),
        x.f_cos(), x.f_erf(), x.f_floor(), x.f_ceil(), x.f_round(), x.f_minimum(y), x.f_maximum(y), x.f_clamp(1, 2),
        x.f_relu(), x.f_relu6(), x.f_leaky_relu(), x.f_prelu(&Tensor::from_slice(&[0.2f32])), x.f_elu(), x.f_gelu("none"),
        x.f_silu(), x.f_sigmoid(), x.f_tanh(), x.f_hardtanh(), x.f_hardswish(), x.f_softplus(), x.f_softmax(1, None),
        x.f_log_softmax(1, None),
        x.f_eq_tensor(y), x.f_ne_tensor(y), x.f_lt_tensor(y), x.f_le(1), x.f_gt(0.5), x.f_ge_tensor(y), x.f_mul(y)?.f_gt_(0),
        x.f_logical_and(y), x.f_logical_or(y), x.f_logical_xor(y), x.f_logical_not(), x.f_mul(y)?.f_logical_or_(y),
        x.f_isnan(), x.f_isinf(), x.f_isfinite(), x.f_nan_to_num(0.0, None, None), x.f_where_self(&y.f_gt(0)?, y),
        x.f_masked_fill(&y.f_gt(0)?, 1),
        x.f_sum_dim_intlist(1, true, None), x.f_mean_dim(1, true, Kind::Float), x.f_amin([1], true), x.f_amax([2], false),
        x.f_any_dim(1, true), x.f_all_dim(1, true), x.f_argmax(1, true), x.f_cumsum(2, None), x.f_mul(&x.f_max()?), x.f_mul(&x.f_min()?),
        x.f_conv2d(&kernel(x, 3), NONE, [1; 2], [1; 2], [1; 2], 1), x.f_conv2d_padding(&kernel(x, 3), NONE, [1; 2], "same", [2; 2], 1),
        x.f_conv2d_padding(&kernel(x, 2), NONE, [1; 2], "same", [1; 2], 1), x.f_conv2d_padding(&kernel(x, 3), NONE, [2; 2], "valid", [1; 2], 1),
        x.f_conv_transpose2d(&kernel(x, 2), NONE, [2; 2], [0; 2], [0; 2], 1, [1; 2]), x.f_linear(&kernel(x, 6).get(0).get(0), NONE),
        x.f_matmul(y), x.f_reshape([-1, 6])?.f_mm(&kernel(x, 6).get(0).get(0))?.f_view([-1, 144]), x.f_select(1, 0)?.f_bmm(&y.f_select(1, 0)?),
        x.f_max_pool2d([2; 2], [2; 2], [0; 2], [1; 2], false), x.f_group_norm(2, NONE, NONE, 1e-5, false),
        x.f_instance_norm(NONE, NONE, NONE, NONE, true, 0.1, 1e-5, false), x.f_layer_norm([6], NONE, NONE, 1e-5, false),
        x.f_dropout(0.5, false),
        x.f_upsample_nearest2d([9, 4], None, None),
        x.f_upsample_nearest2d_vec(None::<&[i64]>, [2.0, 1.5]), x.f_pixel_shuffle(2), x.f_pixel_unshuffle(2),
        x.f_view([-1, 24, 6]), x.f_flatten(1, 2), x.f_unflatten(1, [2, 2]), x.f_unsqueeze(1)?.f_squeeze_dim(1), x.f_permute([0, 2, 3, 1]),
        x.f_transpose(1, 3), x.f_narrow(1, 1, 1)?.f_expand([-1, 3, -1, -1], false), x.f_repeat([1, 2, 1, 1]), x.f_slice(2, 1, None, 2),
        x.f_index_select(1, &Tensor::from_slice(&[3i64, 0])), x.f_gather(3, &y.f_gt(0)?.f_to_kind(Kind::Int64)?, false), x.f_flip([2]), Tensor::f_cat(&[x, y], 1), Tensor::f_stack(&[x, y], 2),
        Ok(x.f_split(3, 1)?.remove(1)), Ok(x.f_chunk(2, 2)?.remove(1)), Ok(x.f_unbind(1)?.remove(2)), x.f_constant_pad_nd([1, 2]),
        x.f_reflection_pad2d([1; 4]), x.f_replication_pad2d([1; 4]), x.f_to_kind(Kind::Int64), x.f_zeros_like(), x.f_ones_like(), x.f_full_like(1),
    ).into()
}

/// The ops that weigh pixels, which are refused on integers.
#[rustfmt::skip]
fn for_floats() -> Vec<(&'static str, Op)> {
    ops!(|x, y|
        x.f_avg_pool2d([2; 2], [2; 2], [0; 2], false, true, None), x.f_adaptive_avg_pool2d([4, 5]),
        x.f_upsample_bilinear2d_vec(None::<&[i64]>, false, [2.0, 1.7]), x.f_upsample_bicubic2d_vec(None::<&[i64]>, true, [1.5, 2.0]),
        x.f_internal_upsample_bilinear2d_aa_vec(None::<&[i64]>, false, [0.5, 0.7]),
    ).into()
}

#[test]
fn every_listed_op_runs_on_floats_integers_and_masks() {
    for kind in [Kind::Float, Kind::Int64, Kind::Uint8, Kind::Bool] {
        let [x, y] = [1, 2].map(|seed| {
            let levels = noise([3, 4, 6, 6], seed) * 3;
            (if kind == Kind::Float { levels - 1 } else { levels.floor() }).to_kind(kind)
        });
        let mut ops = listed();
        ops.extend(for_floats().into_iter().filter(|_| kind == Kind::Float));
        // tch panics when an op that takes a number is refused.
        ops.retain(|(_, op)| {
            kind == Kind::Float || catch_unwind(AssertUnwindSafe(|| op(&x, &y).is_ok())).unwrap_or(false)
        });
        assert!(ops.len() > 70, "{} for {kind:?}", ops.len());
        // tch cannot write masks to a file.
        let given = |x: &Tensor| x.to_kind(if kind == Kind::Bool { Kind::Uint8 } else { kind });
        check(&format!("{} ops on {kind:?}", ops.len()), None, &[&given(&x), &given(&y)], |inputs| {
            let inputs: Vec<_> = inputs.iter().map(|input| input.to_dtype(kind, false, false)).collect();
            // A sine keeps every op's error in view, however large its results.
            let part = |(_, op): &(&str, Op)| {
                op(&inputs[0], &inputs[1])?.f_to_kind(Kind::Float)?.f_sin()?.f_flatten(1, -1)
            };
            Ok(Tensor::f_cat(&ops.iter().map(part).collect::<Result<Vec<_>, _>>()?, 1)?)
        });
    }
}
