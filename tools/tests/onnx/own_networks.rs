//! Users' own networks around the layers: every op that has a translation, and the errors for the rest.

use crate::common::*;
use crate::{check, photographs};
use tch::{Device, Kind, Tensor, nn};
use tch_guided_filter::{GuidedFilter, Mode};
use tch_guided_filter_tools::networks::export;

#[test]
fn a_segmentation_network() {
    let store = nn::VarStore::new(Device::Cpu);
    let root = store.root();
    let down = nn::conv2d(
        &root / "down",
        3,
        8,
        3,
        nn::ConvConfig {
            stride: 2,
            padding: 1,
            padding_mode: nn::PaddingMode::Reflect,
            ..Default::default()
        },
    );
    let (batch, group) = (
        nn::batch_norm2d(&root / "batch", 8, Default::default()),
        nn::group_norm(&root / "group", 2, 8, Default::default()),
    );
    let (gate, layer) = (
        nn::linear(&root / "gate", 8, 8, Default::default()),
        nn::layer_norm(&root / "layer", vec![8], Default::default()),
    );
    let up = nn::conv_transpose2d(
        &root / "up",
        8,
        4,
        4,
        nn::ConvTransposeConfig { stride: 2, padding: 1, ..Default::default() },
    );
    for (seed, variable) in (1..).zip(store.variables().values().filter(|variable| variable.dim() == 1)) {
        variable.detach().copy_(&(noise([1, 1, 1, variable.numel() as i64], seed) + 0.5).view(-1));
    }
    let (slopes, filter) = (
        Tensor::linspace(0.1, 0.8, 8, tch::kind::FLOAT_CPU),
        GuidedFilter::new(4, 1e-3).unwrap().with_mode(Mode::Joint),
    );
    check("segmentation", Some(&store), &[&photographs(3, [32, 48])], |x| {
        let features =
            x[0].apply(&down).apply_t(&batch, false).apply(&group).prelu(&slopes).dropout(0.5, false);
        let gates = features.adaptive_avg_pool2d([1, 1]).flatten(1, 3).apply(&gate).apply(&layer).sigmoid();
        Ok(filter.forward(&x[0], &(features * gates.view([-1, 8, 1, 1])).apply(&up))?.softmax(1, None))
    });
}

#[test]
fn every_other_op() {
    let x = (noise([3, 4, 12, 14], 1) * 4 - 2).to_kind(Kind::Float);
    let each = |x: &Tensor| {
        let (y, positive, none) = (x.flip([1, 3]), x.abs() + 0.5, None::<&Tensor>);
        let broken = x.masked_fill(&x.gt(1.5), f64::INFINITY).masked_fill(&x.lt(-1.5), f64::NAN);
        let (a, b) = (x.ge(0), x.le_tensor(&y));
        let same_size = [
            x.ceil(),
            x.cos(),
            x.erf(),
            x.exp(),
            x.floor(),
            x.hardswish(),
            x.neg(),
            x.relu(),
            x.round(),
            x.sign(),
            x.sin(),
            x.tanh(),
            x.relu6(),
            x.leaky_relu(),
            x.elu(),
            x.softplus(),
            x.silu(),
            x.gelu("none"),
            y.gelu("tanh"),
            x.hardtanh(),
            x.clip(-1.0, 0.5),
            positive.log(),
            positive.log10(),
            positive.reciprocal(),
            positive.rsqrt(),
            positive.pow(&y),
            positive.pow_tensor_scalar(1.5),
            x.maximum(&y),
            x.min_other(&y),
            x.addcdiv(&y, &positive),
            x.lerp(&y, 0.3),
            x.f_rsub_scalar(2).unwrap(),
            x.where_self(&a, &y),
            a.logical_xor(&b),
            a.logical_and(&b).logical_or(&a.logical_not()),
            &a * &b,
            a.where_self(&b, &x.lt(1)),
            x.round().eq(1),
            x.round().ne(0),
            broken.isnan(),
            broken.isinf(),
            broken.isfinite(),
            broken.nan_to_num(1.0, 2.0, 3.0),
            x.cumsum(2, None),
            x.log_softmax(1, None),
            x - Tensor::from_slice(&[0.4f32, 0.5, 0.6, 0.0]).view([4, 1, 1]) * Tensor::from(2.0),
            x.full_like(2),
            x.zeros_like(),
            x.neg().relu_(),
            x.to_kind(Kind::Int64),
            x.instance_norm(none, none, none, none, true, 0.1, 1e-5, false),
            x.pixel_shuffle(2).pixel_unshuffle(2),
        ];
        let resized = [
            x.amax([1], true),
            x.amin([2, 3], false),
            x.sum_dim_intlist(-1, false, None),
            x.argmax(1, false),
            a.any_dim(1, false),
            a.all_dim(1, true),
            x.permute([0, 3, 1, 2]),
            x.transpose(1, -1),
            x.select(2, -1),
            x.slice(3, 1, -2, 3),
            x.narrow(2, -3, 3),
            x.chunk(3, 3).remove(2),
            x.unbind(1).remove(1),
            x.index_select(3, &Tensor::from_slice(&[5i64, 0, 5])),
            x.repeat([1, 2, 1, 1]),
            x.mean_dim(1, true, None).expand_as(x),
            Tensor::stack(&[x, &y], -1),
            x.reflection_pad2d([1, 2, 3, 0]),
            x.constant_pad_nd([2, -1]),
            x.pad([1, 0, 0, 2], "replicate", None),
            x.matmul(&y.transpose(2, 3)),
            x.max_pool2d([3; 2], [2; 2], [1; 2], [1; 2], false),
            x.avg_pool2d([3; 2], [2; 2], [1; 2], false, false, None),
            x.adaptive_avg_pool2d([5, 4]),
            x.upsample_nearest2d([17, 5], None, None),
            x.upsample_bicubic2d([20, 9], true, None, None),
            x.upsample_bilinear2d([1, 30], false, None, None),
            x.upsample_bilinear2d([7, 30], false, None, None),
            x.internal_upsample_bilinear2d_aa([5, 6], false, None, None),
        ];
        Tensor::cat(
            &same_size
                .iter()
                .chain(&resized)
                .map(|part| part.to_kind(Kind::Float).flatten(1, -1))
                .collect::<Vec<_>>(),
            1,
        )
    };
    check("every op", None, &[&x], |x| Ok(each(&x[0])));
}

#[test]
fn what_cannot_be_translated_is_named_and_leaves_no_file() {
    let (folder, x) = (tempfile::tempdir().unwrap(), [noise([1, 2, 4, 4], 1)]);
    let path = folder.path().join("model.onnx");
    type Network = fn(&Tensor) -> Tensor;
    let cases: [(Network, &str); 9] = [
        (|x| x.lgamma(), "`lgamma`"),
        (|x| x.sort(1, false).0, "`sort`"),
        (|x| x.dropout(0.5, true), "`dropout`"),
        (|x| x.f_div_scalar_mode(2, "floor").unwrap(), "`rounding_mode`"),
        (|x| x.view([1, 32]), "aten::view works only for the example's batch size"),
        (|x| x.view([x.size()[0], 2, -1]).mean_dim(2, false, None), "batch size"),
        (|x| x.view([x.size()[0], 2, -1]).softmax(2, None).view([-1, 2, 4, 4]), "batch size"),
        (|x| x / x.size()[0], "batch size"),
        (through_a_view, "writes in place"),
    ];
    for (network, cause) in cases {
        let message =
            export(&path, None, &[("x", &x[0])], "y", |x| Ok(network(&x[0]))).unwrap_err().to_string();
        assert!(message.contains(cause), "{message}");
    }
    assert!(
        export(&path, None, &[("x", &x[0])], "x", |x| Ok(x[0].exp()))
            .unwrap_err()
            .to_string()
            .contains("'x'")
    );
    assert_eq!(std::fs::read_dir(folder.path()).unwrap().count(), 0);
}

/// Changes a part of a tensor through a view, and returns the whole.
fn through_a_view(x: &Tensor) -> Tensor {
    let whole = x.exp();
    whole.neg() + whole.narrow(2, 0, 1).relu_() + whole
}
