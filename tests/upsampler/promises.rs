//! The pretrained upsampler: its formula, its promises, and where its grid lies.

use crate::common::*;
use crate::oracle::{Grid, Oracle};
use crate::segmentation::Split;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use tch::{Device, Kind, Tensor, nn};
use tch_guided_filter::diagnostics::{is_meta, to_meta};
use tch_guided_filter::*;
use tch_guided_filter_tools::io::{Picture, list_images};

fn pretrained(device: Device, backend: Backend) -> (nn::VarStore, GuidedUpsampler) {
    let store = nn::VarStore::new(device);
    let layer = GuidedUpsamplerConfig::pretrained().with_backend(backend).build(&store.root()).unwrap();
    (store, layer)
}

fn on_each_backend(test: impl Fn(&GuidedUpsampler)) {
    each_backend(|backend| test(&pretrained(device(), backend).1));
}

/// A part of a photograph.
fn photograph([height, width]: [i64; 2]) -> Tensor {
    let whole = Picture::read(sample("astronaut.png")).unwrap().pixels;
    whole.narrow(2, 60, height).narrow(3, 130, width).to_device(device())
}

fn cells(channels: i64, [height, width]: [i64; 2], seed: u64) -> Tensor {
    random([1, channels, height, width], seed).to_kind(Kind::Float)
}

fn bilinear(coarse: &Tensor, size: [i64; 2], corners: bool) -> Tensor {
    coarse.upsample_bilinear2d(size, corners, None, None)
}

fn pooled(map: &Tensor, radius: i64) -> Tensor {
    map.max_pool2d([2 * radius + 1; 2], [1; 2], [radius; 2], [1; 2], false)
}

/// The layer as its page gives it, with the oracle's fit and a guide of this size.
fn expected(store: &nn::VarStore, image: &Tensor, coarse: &Tensor, size: [i64; 2]) -> Tensor {
    let named = |name: &str| store.variables()[name].detach().to_device(Device::Cpu);
    let [image, p] = [image, coarse].map(|x| x.detach().to_device(Device::Cpu));
    let conv = |x: &Tensor, name: &str| {
        x.conv2d(&named(&format!("{name}.weight")), Some(named(&format!("{name}.bias"))), 1, 0, 1, 1)
    };
    let standard =
        bilinear(&image.instance_norm::<Tensor>(None, None, None, None, true, 0.0, 1e-8, false), size, false);
    let guide = conv(&conv(&standard, "guide.0").relu(), "guide.2")
        + (standard / 4).constant_pad_nd([0, 0, 0, 0, 0, 1]);
    let guide = &guide / (guide.square().sum_dim_intlist(1, true, None) + 0.1).sqrt();
    let (low, eps) = (guide.adaptive_avg_pool2d(&p.size()[2..]), named("log_eps").exp().view([1, -1, 1, 1]));

    let oracle = Oracle::of([1; 2], Border::Shrink, Mode::Joint);
    let maps = oracle.coefficients(&Grid::new(&low), &Grid::new(&p), &Grid::new(&eps), None);
    let weights = Tensor::from_slice(&[1.0, 3.0, 1.0, 3.0, 9.0, 3.0, 1.0, 3.0, 1.0]).view([1, 1, 3, 3]);
    let summed =
        |map: Tensor| map.flatten(0, 1).unsqueeze(1).conv2d::<Tensor>(&weights, None, 1, 1, 1, 1).view_as(&p);
    let maps: Vec<_> = maps.iter().map(|map| summed(map.tensor()) / summed(p.ones_like())).collect();
    let mean = summed(oracle.boxed(&Grid::new(&p), true, None).tensor()) / summed(p.ones_like());
    let explained = maps.iter().zip(low.split(1, 1)).map(|(a, low)| a * low).sum::<Tensor>();
    let detail =
        maps.iter().zip(guide.split(1, 1)).map(|(a, guide)| bilinear(a, size, false) * guide).sum::<Tensor>();
    let value = p.lerp_tensor(&(&explained + &maps[4] + (&p - mean) * 0.3), &named("smoothing"));
    let q = bilinear(&value, size, false) + named("gain") * (detail - bilinear(&explained, size, false));
    let q =
        q.maximum(&bilinear(&-pooled(&-&p, 1), size, false)).minimum(&bilinear(&pooled(&p, 1), size, false));
    q.upsample_bilinear2d(&image.size()[2..], false, None, None)
}

#[test]
fn it_computes_its_formula_and_has_its_derivatives() {
    // The guide has 4 pixels along a cell up to a ratio of 8, unless the image has fewer, and then half the image's.
    for (size, low, guide) in
        [([32, 42], [4, 3], [16, 21]), ([23, 12], [4, 6], [16, 12]), ([5, 40], [5, 1], [5, 20])]
    {
        let (image, coarse) = (photograph(size).to_kind(Kind::Double), random([2, 2, low[0], low[1]], 2));
        each_backend(|backend| {
            let (mut store, layer) = pretrained(device(), backend);
            store.double();
            let wanted = expected(&store, &image.repeat([2, 1, 1, 1]), &coarse, guide);
            assert_close(&layer.forward(&image, &coarse).unwrap(), &wanted, 1e-11);
            assert_close(&guided_upsample(&image, &coarse).unwrap(), &wanted, 1e-11);
        });
    }
    each_backend(|backend| {
        let (mut store, layer) = pretrained(device(), backend);
        store.double();
        let x = [leaf(&random([1, 3, 9, 11], 1)), leaf(&random([1, 2, 3, 2], 2))];
        check_gradients(&x, || layer.forward(&x[0], &x[1]).unwrap());
        check_gradients(&store.trainable_variables(), || layer.forward(&x[0], &x[1]).unwrap());
    });
}

/// The output, and the gradients of the image, the coarse map and the parameters.
fn step(
    (store, layer): &(nn::VarStore, GuidedUpsampler),
    x: [&Tensor; 2],
    options: UpsampleOptions,
) -> Vec<Tensor> {
    let x = x.map(|x| x.detach().set_requires_grad(true));
    let output = layer.forward_with(&x[0], &x[1], options).unwrap();
    let grad = (random(output.size4().map(Into::into).unwrap(), 7) - 0.3)
        .to_kind(Kind::BFloat16)
        .to_kind(output.kind());
    // In the output's layout.
    let grad = output.detach().zeros_like() + grad;
    let mut found = diagnostics::gradients(
        &output,
        &grad,
        &x.into_iter().chain(store.trainable_variables()).collect::<Vec<_>>(),
    )
    .unwrap();
    let parameters = Tensor::cat(&found.drain(2..).map(|each| each.flatten(0, -1)).collect::<Vec<_>>(), 0);
    [output].into_iter().chain(found).chain([parameters]).collect()
}

#[test]
fn the_kernels_agree_with_the_plain_ops_in_f64_with_every_option_layout_and_kind() {
    let (mut exact, options) = (pretrained(device(), Backend::Tensor), UpsampleOptions::new());
    exact.0.double();
    let image = photograph([53, 67]) + random([1, 3, 53, 67], 3).to_kind(Kind::Float) / 9;
    let coarse = (random([2, 19, 9, 6], 1) + 2).to_kind(Kind::Float);
    let _ = (
        image.get(0).get(1).get(20).get(30).fill_(f64::NAN),
        coarse.get(0).get(3).get(4).get(2).fill_(f64::NAN),
    );
    let _ = coarse.get(1).get(17).narrow(0, 0, 5).narrow(1, 0, 4).fill_(f64::NEG_INFINITY);
    let last = |x: &Tensor| x.permute([0, 2, 3, 1]).contiguous().permute([0, 3, 1, 2]);
    for (options, image, coarse) in [
        (options, image.copy(), coarse.copy()),
        (options, last(&image), last(&coarse)),
        (options.with_size([77, 20]), image.narrow(1, 1, 1), last(&coarse.narrow(1, 1, 3))),
        (
            options.with_alignment(Alignment::Corners).with_statistics(&[0.4], &[0.2, 0.3, 0.4]),
            image.to_kind(Kind::Double),
            coarse.copy(),
        ),
        (options.with_extent([-7.5, 4.0, 70.0, 61.25]), image.transpose(2, 3), coarse.transpose(2, 3)),
        (options.with_extent([3.0, -9.0, 20.0, 120.0]).with_size([5, 300]), image.copy(), last(&coarse)),
    ] {
        let wanted = step(&exact, [&image.to_kind(Kind::Double), &coarse.to_kind(Kind::Double)], options);
        each_backend(|backend| {
            let layer = pretrained(device(), backend);
            let found = step(&layer, [&image, &coarse], options);
            assert_eq!(found[0].stride()[1] == 1, coarse.stride()[1] == 1);
            // The gradient of `smoothing` is a small sum of many differences, which gathers the rounding of them all.
            for ((found, wanted), share) in found.iter().zip(&wanted).zip([1e-6, 1e-5, 1e-5, 5e-4]) {
                let [found, wanted] = [found, wanted].map(|x| x.nan_to_num(3.0, 2.0, 1.0));
                assert_close(&found, &wanted, share * largest(&wanted));
            }
            // Narrower kinds are computed in f32, and rounded once.
            for kind in [Kind::Half, Kind::BFloat16] {
                let [image, coarse] = [&image, &coarse].map(|x| x.to_kind(kind));
                let narrow = step(&layer, [&image, &coarse], options);
                let wide = step(&layer, [&image.to_kind(Kind::Float), &coarse.to_kind(Kind::Float)], options);
                assert!([0, 2].iter().all(|&k| narrow[k].allclose(&wide[k].to_kind(kind), 0.0, 0.0, true)));
            }
        });
    }
}

#[test]
fn the_kernels_have_second_derivatives_and_save_only_their_inputs() {
    let [image, coarse] = [random([1, 3, 24, 32], 1), random([1, 2, 3, 4], 2)];
    let curvature = |kind, backend| {
        let ((mut store, layer), x) =
            (pretrained(device(), backend), [&image, &coarse].map(|x| leaf(&x.to_kind(kind))));
        store.set_kind(kind);
        let first =
            Tensor::run_backward(&[layer.forward(&x[0], &x[1]).unwrap().square().sum(None)], &x, true, true);
        Tensor::run_backward(&[first[0].square().sum(None) + first[1].square().sum(None)], &x, false, false)
    };
    for (found, wanted) in
        curvature(Kind::Float, Backend::Auto).iter().zip(curvature(Kind::Double, Backend::Tensor))
    {
        assert_close(found, &wanted, 2e-5 * largest(&wanted));
    }
    let x = [&image, &coarse].map(|x| leaf(&x.to_kind(Kind::Float)));
    let (output, kept) = diagnostics::census(|| guided_upsample(&x[0], &x[1])).unwrap();
    assert!(
        output.requires_grad() && kept.bytes_alive <= 4 * (output.numel() as u64 + 138),
        "{}",
        kept.bytes_alive
    );
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 16, rng_seed: RngSeed::Fixed(5), failure_persistence: None, max_shrink_iters: 0, ..ProptestConfig::default() })]

    #[test]
    fn an_output_lies_within_the_range_of_the_cells_within_two_of_its_own(
        size in [20..90i64, 20..90i64], low in [1..19i64, 1..19i64], scale in prop::sample::select(&[1.0, 0.3, -80.0, 1e20][..]), seed in 1..99u64,
    ) {
        // Zeros, ones and a few values between, as a mask has.
        let coarse = ((cells(2, low, seed) - 0.8) * 8).clamp(0, 1) * scale;
        let own = |map: Tensor| map.internal_upsample_nearest_exact2d(size, None, None);
        on_each_backend(|layer| {
            let output = layer.forward(&photograph(size), &coarse).unwrap();
            assert!(output.minimum(&own(pooled(&coarse, 2))).maximum(&own(-pooled(&-&coarse, 2))).equal(&output));
        });
    }

    #[test]
    fn a_cell_that_is_not_finite_spoils_what_it_spoils_in_bilinear_upsampling(
        size in [40..90i64, 40..90i64], low in [8..38i64, 8..38i64], hole in prop::sample::select(&[f64::NAN, f64::INFINITY][..]), seed in 1..99u64,
    ) {
        let is_hole = cells(1, low, seed).lt(0.03);
        let coarse = leaf(&(cells(1, low, seed + 1) + 5).masked_fill(&is_hole, hole));
        let reached = bilinear(&is_hole.to_kind(Kind::Double), size, false).gt(1e-6);
        on_each_backend(|layer| {
            let output = layer.forward(&photograph(size), &coarse).unwrap();
            let spoiled = output.isfinite().logical_not();
            assert!(spoiled.equal(&reached) && largest(&(&output - 5.5).masked_fill(&spoiled, 0)) <= 0.5);
            let gradient = Tensor::run_backward(&[output.sum(None)], &[&coarse], false, false).remove(0);
            assert!(largest(&gradient).is_normal());
        });
    }

    #[test]
    fn channels_are_independent_in_any_number_and_minus_infinity_stays(channels in 0..5i64, low in [2..9i64, 2..9i64], seed in 1..99u64) {
        let (image, coarse) = (photograph([45, 54]), cells(channels + 1, low, seed).narrow(1, 1, channels));
        on_each_backend(|layer| {
            let with_masks = [f64::NEG_INFINITY, f32::MIN.into()].map(|value| cells(1, low, 1).full_like(value));
            let output = layer.forward(&image, &Tensor::cat(&[&with_masks[0], &with_masks[1], &coarse], 1)).unwrap();
            assert!(output.get(0).get(0).max().double_value(&[]) == f64::NEG_INFINITY && output.get(0).get(1).max().double_value(&[]) < -3e38);
            assert!(output.narrow(1, 2, channels).allclose(&layer.forward(&image, &coarse).unwrap(), 0.0, 1e-6, false));
        });
    }

    #[test]
    fn with_statistics_a_tile_is_the_whole_picture_from_four_cells_inside(ratio in 2..15i64, corner in [0..5i64, 0..5i64], seed in 1..99u64) {
        let (image, coarse) = (photograph([16 * ratio; 2]), cells(2, [16; 2], seed));
        let part = |x: &Tensor, unit: i64, [top, left]: [i64; 2], side: i64| x.narrow(2, top * unit, side * unit).narrow(3, left * unit, side * unit);
        let options = UpsampleOptions::new().with_statistics(&[0.45], &[0.2, 0.225, 0.25]);
        on_each_backend(|layer| {
            let tile = layer.forward_with(&part(&image, ratio, corner, 11), &part(&coarse, 1, corner, 11), options).unwrap();
            let whole = layer.forward_with(&image, &coarse, options).unwrap();
            assert_close(&part(&tile, ratio, [4; 2], 3), &part(&whole, ratio, corner.map(|at| at + 4), 3), 2e-6);
        });
    }

    #[test]
    fn the_image_may_be_bytes_or_on_any_scale(size in [20..90i64, 20..90i64], seed in 1..99u64) {
        let (image, coarse) = (photograph(size), cells(2, [6, 7], seed));
        let deviation = Tensor::from_slice(&[0.229f32, 0.224, 0.225]).view([3, 1, 1]).to_device(device());
        on_each_backend(|layer| {
            for other in [(&image * 255).round().to_kind(Kind::Uint8), &image * 255, (&image - 0.45) / &deviation] {
                assert_close(&layer.forward(&other, &coarse).unwrap(), &layer.forward(&image, &coarse).unwrap(), 4e-5);
            }
            let grey = image.narrow(1, 1, 1);
            assert_close(&layer.forward(&grey, &coarse).unwrap(), &layer.forward(&grey.repeat([1, 3, 1, 1]), &coarse).unwrap(), 2e-6);
        });
    }
}

#[test]
fn a_grid_that_is_placed_gives_what_aligning_by_hand_does() {
    let (store, image, coarse) = (nn::VarStore::new(device()), photograph([48, 64]), cells(2, [6, 8], 1));
    let options = UpsampleOptions::new().with_statistics(&[0.45], &[0.225]);
    for layer in
        [pretrained(device(), Backend::Auto).1, GuidedUpsamplerConfig::new(2).build(&store.root()).unwrap()]
    {
        let run = |image: &Tensor, options| layer.forward_with(image, &coarse, options).unwrap();
        let inner = |x: &Tensor| x.narrow(2, 5, 38).narrow(3, 9, 50);
        // A letterbox, and a crop.
        let padded = inner(&image).replication_pad2d([9, 5, 5, 5]);
        assert_close(
            &run(&inner(&image), options.with_extent([-5.0, -9.0, 48.0, 64.0])),
            &inner(&run(&padded, options)),
            1e-5,
        );
        let framed = run(&image.constant_pad_nd([3, 1, 2, 6]), options.with_extent([2.0, 3.0, 48.0, 64.0]));
        assert_close(&framed.narrow(2, 2, 48).narrow(3, 3, 64), &run(&image, options), 1e-5);

        // With no gain and no smoothing, the geometry alone is left.
        let (mut store, plain) = pretrained(device(), Backend::Auto);
        store.double();
        let _ = ["gain", "smoothing"].map(|name| store.variables()[name].detach().zero_());
        let ramp = (Tensor::arange(6, (Kind::Double, device())).view([1, 1, 6, 1]) * 3
            + Tensor::arange(8, (Kind::Double, device())))
        .contiguous();
        for (size, alignment) in [
            ([48, 64], Alignment::Corners),
            ([100, 77], Alignment::Corners),
            ([30, 90], Alignment::HalfPixel),
        ] {
            let options = options.with_size(size).with_alignment(alignment);
            assert_eq!(run(&image, options).size()[2..], size);
            let error = plain.forward_with(&image, &ramp, options).unwrap()
                - bilinear(&ramp, size, alignment == Alignment::Corners);
            // The ramp bends at the outermost centres, which the guide's pixels round off.
            assert!(
                largest(&error.narrow(2, 8, size[0] - 16).narrow(3, 8, size[1] - 16)) < 1e-9
                    && largest(&error) < 0.26,
                "{size:?}"
            );
        }
    }
}

#[test]
fn the_argmax_is_that_of_the_upsampled_logits() {
    let (image, logits) = (photograph([50, 70]), random([2, 19, 5, 7], 1));
    let _ = (
        logits.get(0).get(11).get(2).get(2).fill_(f64::NAN),
        logits.get(1).get(17).copy_(&logits.get(1).get(3)),
    );
    for (kind, options) in [
        (Kind::Float, UpsampleOptions::new()),
        (Kind::Double, UpsampleOptions::new()),
        (Kind::BFloat16, UpsampleOptions::new().with_size([33, 90])),
    ] {
        let logits = logits.to_kind(kind);
        let wanted = guided_upsample_with(&image, &logits, options).unwrap().argmax(1, false);
        assert!(guided_argmax_with(&image, &logits, options).unwrap().equal(&wanted));
    }
    assert_eq!(guided_argmax(&image, &logits.narrow(0, 0, 0)).unwrap().size(), [0, 50, 70]);
}

#[test]
fn it_reads_nothing_back_from_its_device() {
    let x = [[2, 3, 16, 20], [2, 2, 3, 7]]
        .map(|shape| to_meta(&noise(shape, 1).to_kind(Kind::Float)).unwrap().set_requires_grad(true));
    let output = guided_upsample(&x[0], &x[1]).unwrap();
    assert!(is_meta(&output) && Tensor::run_backward(&[output], &x, false, false).iter().all(is_meta));
}

#[test]
fn mistakes_get_an_error_that_names_the_fix() {
    let (image, coarse, options) = (photograph([32, 32]), cells(3, [4, 4], 1), UpsampleOptions::new());
    for (outcome, fix) in [
        (guided_upsample(&coarse, &image), "swap the two"),
        (guided_upsample(&image, &coarse.view([1, 16, 3])), "ViT's tokens"),
        (guided_upsample(&image.narrow(1, 0, 2), &coarse), "1 or 3 channels"),
        (guided_upsample(&image, &coarse.to_kind(Kind::Int64)), "to_kind"),
        (guided_upsample(&image.repeat([3, 1, 1, 1]), &coarse), "batch size 1"),
        (guided_argmax(&image, &coarse.narrow(1, 0, 0)), "at least one channel"),
        (guided_upsample_with(&image, &coarse, options.with_size([0, 5])), "at least 1"),
        (
            guided_upsample_with(&image, &coarse, options.with_extent([f64::NAN, 0.0, 5.0, 5.0])),
            "a finite top",
        ),
        (guided_upsample_with(&image, &coarse, options.with_statistics(&[0.0; 2], &[1.0])), "1 or 3 numbers"),
        (
            guided_upsample_with(&image, &coarse, options.with_statistics(&[0.0], &[0.0])),
            "a positive deviation",
        ),
    ] {
        let message = outcome.unwrap_err().to_string();
        assert!(message.contains(fix), "{message}");
    }
    assert!(
        GuidedUpsamplerConfig::pretrained()
            .with_guide_channels(8)
            .build(&nn::VarStore::new(device()).root())
            .is_err()
    );
}

/// The 8-connected regions of one class in an image of classes.
fn regions(classes: &Tensor) -> usize {
    let (mut left, width) = (values(classes), classes.size()[2] as usize);
    let mut count = 0;
    for start in 0..left.len() {
        let (class, mut open) = (left[start], vec![start]);
        count += usize::from(class >= 0.0);
        while let Some(at) = open.pop().filter(|_| class >= 0.0) {
            let (y, x) = (at / width, at % width);
            for near in (y.saturating_sub(1)..y + 2)
                .flat_map(|y| (x.saturating_sub(1)..width.min(x + 2)).map(move |x| y * width + x))
            {
                if left.get(near) == Some(&class) {
                    left[near] = -1.0;
                    open.push(near);
                }
            }
        }
    }
    count
}

#[test]
#[ignore = "needs GUIDED_FILTER_TEST_DATA"]
fn behind_a_frozen_network_it_gains_what_the_manual_says() {
    let (train, test, plants) = (Split::read("train"), Split::read("test"), Split::of("plants", "test"));
    let (store, layer) = pretrained(Device::Cpu, Backend::Auto);
    let count = |classes: Tensor| classes.split(1, 0).iter().map(regions).sum::<usize>() as f64;
    let plain =
        test.logits.upsample_bilinear2d(&test.photos.size()[2..], false, None, None).max_dim(1, false).1;
    let speckle = count(guided_argmax(&test.photos, &test.logits).unwrap()) / count(plain);
    let (clothes, plants) = (test.score(Some(&layer)), plants.score(Some(&layer)));

    let [photos, depths] =
        ["rgb", "depth"].map(|part| list_images(test_data("middlebury").join(part)).unwrap());
    let error = |(photo, depth)| {
        let [photo, depth] = [photo, depth].map(|file| Picture::read(file).unwrap().pixels);
        let size = [2, 3].map(|dim| depth.size()[dim] / 16 * 16);
        let [photo, depth] =
            [photo, depth.narrow(1, 0, 1) * 255].map(|x| x.narrow(2, 0, size[0]).narrow(3, 0, size[1]));
        let coarse = depth.internal_upsample_bicubic2d_aa(size.map(|len| len / 8), false, None, None);
        let [found, depth] = [guided_upsample(&photo, &coarse).unwrap(), depth]
            .map(|x| x.narrow(2, 6, size[0] - 12).narrow(3, 6, size[1] - 12));
        rmse(&found, &depth)
    };
    let depth = photos.iter().zip(&depths).map(error).sum::<f64>() / photos.len() as f64;

    train.train(&layer, &store, 0);
    let tuned = test.score(Some(&layer));
    println!(
        "clothes {clothes:.2}, plants {plants:.2}, regions {speckle:.2}, depth {depth:.3}, fine-tuned {tuned:.2}"
    );
    assert!(clothes >= 61.6 && plants >= 56.6 && speckle <= 2.0 && depth <= 3.23 && tuned >= 62.0);
}

#[test]
fn a_fine_tuned_layer_of_a_release_gives_what_it_gave() {
    let saved = Tensor::read_safetensors(fixture("e7e55ab/results.safetensors")).unwrap();
    let saved = |name: &str| saved.iter().find(|entry| entry.0 == name).unwrap().1.to_device(device());
    each_backend(|backend| {
        let mut store = nn::VarStore::new(device());
        let config = GuidedUpsamplerConfig::pretrained().with_backend(backend);
        let layer = config.build(&(store.root() / "upsampler")).unwrap();
        store.load(fixture("e7e55ab/upsampler.safetensors")).unwrap();
        let placed = UpsampleOptions::new()
            .with_size([30, 40])
            .with_extent([-1.5, 2.0, 46.0, 60.5])
            .with_statistics(&[0.45], &[0.2, 0.225, 0.25]);
        for (coarse, options, output) in [
            ("coarse", UpsampleOptions::new(), "output"),
            ("holes", UpsampleOptions::new(), "output_of_holes"),
            ("coarse", placed, "placed_output"),
        ] {
            let found = layer.forward_with(&saved("image"), &saved(coarse), options).unwrap();
            assert!(found.allclose(&saved(output), 0.0, 2e-5, true), "{output} on {backend:?}");
        }
    });
}
