//! Every layer, with every option.

use crate::common::*;
use crate::{check, compare, photographs, resized};
use tch::{Device, Kind, Tensor, nn};
use tch_guided_filter::*;
use tch_guided_filter_tools::networks::export;

#[test]
fn the_filter_with_every_option() {
    let guide = photographs(3, [60, 83]);
    let input = guide.flip([1]).square();
    for (mode, border) in
        [(Mode::PerChannel, Border::Shrink), (Mode::Joint, Border::Reflect), (Mode::Joint, Border::Symmetric)]
    {
        for ([rows, columns], eps) in
            [([1, 1], 1e-8), ([2, 13], 1e-6), ([8, 0], 1e-2), ([21, 9], 1e-4), ([200, 200], 1e-3)]
        {
            let filter = GuidedFilter::new(1, eps)
                .unwrap()
                .with_radii(rows, columns)
                .with_mode(mode)
                .with_border(border);
            check(&filter.to_string(), None, &[&guide, &input], |x| filter.forward(&x[0], &x[1]));
        }
    }
    let (clipped, filter) = (
        ((&guide * 400).clamp_max(255).round() * 257),
        GuidedFilter::new(2, 1e-8).unwrap().with_mode(Mode::Joint),
    );
    check("16 bits, clipped", None, &[&clipped], |x| filter.forward(&x[0], &x[0]));
    let filter = GuidedFilter::new(4, 1e-3).unwrap().with_mode(Mode::Joint);
    for other in [
        filter.clone().with_subsample(3),
        filter.clone().with_precision(Precision::Single),
        filter.with_radii(0, 0),
    ] {
        check(&other.to_string(), None, &[&guide], |x| other.forward(&x[0], &x[0]));
    }
}

#[test]
fn weights_tensor_eps_and_nan() {
    let guide = photographs(2, [40, 50]);
    let (input, weights) = (guide.mean_dim(1, true, None), noise([2, 1, 40, 50], 1).to_kind(Kind::Float));
    let _ = weights.narrow(2, 5, 12).narrow(3, 5, 12).fill_(0);
    let _ = [(8, 8), (30, 40)].map(|(y, x)| input.narrow(2, y, 1).narrow(3, x, 1).fill_(f64::NAN));
    let filter = GuidedFilter::new(2, 1e-3).unwrap().with_mode(Mode::Joint);
    check("NaN", None, &[&guide, &input], |x| filter.forward(&x[0], &x[1]));
    for filter in [filter.clone(), filter.clone().with_subsample(2)] {
        check("weights", None, &[&guide, &input, &weights], |x| {
            filter.forward_with(&x[0], &x[1], Extras::new().with_weights(&x[2]))
        });
    }
    check("both", None, &[&guide, &input, &weights], |x| {
        filter.forward_with(&x[0], &x[1], Extras::new().with_weights(&x[2]).with_eps(&(&x[2] * 1e-4 + 1e-6)))
    });
}

#[test]
fn boxes_video_and_upsampling() {
    let (guide, store) = (photographs(3, [64, 90]), nn::VarStore::new(Device::Cpu));
    let low = guide.internal_upsample_nearest_exact2d([16, 23], None, None);
    check("box_sum", None, &[&guide], |x| box_sum(&x[0], 3));
    check("box_mean", None, &[&guide], |x| box_mean(&x[0], 30));
    let video = Tensor::stack(&[&guide, &guide.roll([1], [3]), &guide.roll([1], [0]), &guide.flip([2])], 2);
    for eps in [1e-3, 1e-6] {
        let filter = GuidedFilter3d::new([1, 2, 3], eps).unwrap().with_mode(Mode::Joint);
        check("video", None, &[&video], |x| filter.forward(&x[0], &x[0].sqrt()));
    }

    let fast = FastGuidedFilter::new(1, 1e-8).unwrap();
    let joint = FastGuidedFilter::new(2, 1e-4)
        .unwrap()
        .with_mode(Mode::Joint)
        .with_averaging(true)
        .with_alignment(Alignment::HalfPixel);
    for fast in [&fast, &joint] {
        check(&fast.to_string(), None, &[&low, &guide], |x| fast.forward(&x[0], &x[0].square(), &x[1]));
    }
    let learned = joint.with_learned_eps(&(store.root() / "eps"), 3).unwrap();
    check("LearnedEps", Some(&store), &[&low, &guide], |x| learned.forward(&x[0], &x[0].square(), &x[1]));
    let conv = ConvGuidedFilterConfig::new(3).build(&(store.root() / "conv")).unwrap();
    check("ConvGuidedFilter", Some(&store), &[&low, &guide], |x| {
        conv.forward_t(&x[0], &x[0].square(), &x[1], None, false)
    });
}

#[test]
fn the_guided_upsampler_and_given_coefficients() {
    let image = photographs(3, [64, 90]);
    for (guides, size) in [(8, [8, 10]), (9, [13, 23])] {
        let (store, coarse) =
            (nn::VarStore::new(Device::Cpu), resized(&image.narrow(1, 0, 2).square(), size));
        let layer = GuidedUpsamplerConfig::new(2).with_guide_channels(guides).build(&store.root()).unwrap();
        let _ = store.variables()["smoothing"].detach().fill_(0.4);
        let _ = coarse.get(1).get(0).get(3).get(4).fill_(f64::NAN);
        check(&layer.to_string(), Some(&store), &[&image, &coarse], |x| layer.forward(&x[0], &x[1]));
        let options =
            UpsampleOptions::new().with_extent([-3.0, 2.5, 70.0, 80.0]).with_statistics(&[0.45], &[0.2]);
        check("guided_upsample", None, &[&image, &coarse], |x| match guides {
            8 => guided_upsample(&x[0], &x[1]),
            _ => guided_upsample_with(&x[0], &x[1], options),
        });
    }
    let (store, bands) =
        (nn::VarStore::new(Device::Cpu), Tensor::cat(&[&image, &image.narrow(1, 0, 1).flip([2])], 1));
    let layer = GuidedUpsamplerConfig::pretrained().build(&store.root()).unwrap();
    let _ = bands.get(0).narrow(1, 0, 20).fill_(-9999);
    check("the pretrained layer", Some(&store), &[&bands, &resized(&image, [8, 9])], |x| {
        layer.forward(&x[0], &x[1])
    });
    let b = resized(&image, [9, 12]);
    for a in [b.flip([1]), Tensor::stack(&[b.square(), b.flip([2]), b.flip([3])], 2)] {
        check("apply_coefficients", None, &[&a, &b, &image], |x| {
            apply_coefficients(&x[0], &x[1], &x[2], Alignment::HalfPixel)
        });
    }
}

#[test]
fn a_shared_guide_stays_one_image() {
    let (folder, images) = (tempfile::tempdir().unwrap(), photographs(3, [20, 30]));
    let (path, guide, filter) =
        (folder.path().join("model.onnx"), images.narrow(0, 0, 1), GuidedFilter::new(2, 1e-2).unwrap());
    let examples = [("guide", &guide), ("images", &images.narrow(0, 0, 2))];
    export(&path, None, &examples, "output", |x| filter.forward(&x[0], &x[1])).unwrap();
    compare(
        "shared",
        &path,
        &[("guide".into(), &guide), ("images".into(), &images)],
        &filter.forward(&guide, &images).unwrap(),
    );
}

#[test]
fn a_1080p_frame_is_as_accurate() {
    let photo = photographs(1, [1080, 1920]);
    let grey = photo.narrow(1, 1, 1);
    for (guide, radius, eps) in [(&photo, 8, 1e-4), (&grey, 1, 1e-8), (&grey, 40, 1e-2)] {
        let filter = GuidedFilter::new(radius, eps).unwrap().with_mode(Mode::Joint);
        check(&format!("1080p {filter}"), None, &[guide, &grey.sqrt()], |x| filter.forward(&x[0], &x[1]));
    }
    let fast = FastGuidedFilter::new(1, 1e-8).unwrap();
    check("1080p upsampling", None, &[&resized(&photo, [135, 240]), &photo], |x| {
        fast.forward(&x[0], &x[0].square(), &x[1])
    });
}
