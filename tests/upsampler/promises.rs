//! The pretrained upsampler: its formula, its promises, and where its grid lies.

use crate::common::*;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use tch::{Device, Kind, Tensor, nn};
use tch_guided_filter::diagnostics::{is_meta, to_meta};
use tch_guided_filter::*;
use tch_guided_filter_tools::io::Picture;

pub fn pretrained(device: Device, backend: Backend) -> (nn::VarStore, GuidedUpsampler) {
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

// The kernels' own tests hold them to the formula, and the next test holds the plain ops to the kernels.
#[test]
fn it_has_its_derivatives() {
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
    let bands = Tensor::cat(&[&image, &image.flip([2]), &image.flip([3]).narrow(1, 0, 2)], 1);
    let _ = bands.get(0).get(4).narrow(1, 0, 20).fill_(-9999);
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
        (options.with_detail(11), bands.copy(), coarse.narrow(0, 0, 1)),
        (options.with_statistics(&[0.5, 0.4, 0.3, 0.6, 0.5], &[0.2]), bands.narrow(1, 0, 5), last(&coarse)),
        (options, image.narrow(1, 0, 2).narrow(2, 0, 18).narrow(3, 0, 24), last(&coarse)),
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
    // The last channel is flat, where every ratio in the fit is 0 / 0.
    let [image, coarse] =
        [random([1, 3, 24, 32], 1), random([1, 2, 3, 4], 2).constant_pad_nd([0, 0, 0, 0, 0, 1])];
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
        output.requires_grad() && kept.bytes_alive <= 4 * (output.numel() as u64 + 147),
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
        let is_hole = |seed| cells(2, [16; 2], seed).lt(0.04);
        let coarse = cells(2, [16; 2], seed).masked_fill(&is_hole(seed + 1), f64::NAN).masked_fill(&is_hole(seed + 2), -1e4);
        let image = photograph([16 * ratio; 2]);
        let part = |x: &Tensor, unit: i64, [top, left]: [i64; 2], side: i64| x.narrow(2, top * unit, side * unit).narrow(3, left * unit, side * unit);
        let options = UpsampleOptions::new().with_statistics(&[0.45], &[0.2, 0.225, 0.25]);
        on_each_backend(|layer| {
            let tile = layer.forward_with(&part(&image, ratio, corner, 11), &part(&coarse, 1, corner, 11), options).unwrap();
            let whole = layer.forward_with(&image, &coarse, options).unwrap();
            let [tile, whole] = [part(&tile, ratio, [4; 2], 3), part(&whole, ratio, corner.map(|at| at + 4), 3)];
            // Where a mask of -1e4 has a share, the output is rounded at that size.
            let is_masked = whole.lt(0);
            assert!(tile.allclose(&whole, 0.0, 2e-2, true));
            assert!(tile.masked_fill(&is_masked, 0).allclose(&whole.masked_fill(&is_masked, 0), 0.0, 2e-6, true));
        });
    }

    #[test]
    fn the_images_scale_and_offset_do_not_matter_with_pixels_that_are_not_finite_too(size in [20..90i64, 20..90i64], seed in 1..99u64) {
        let (photo, coarse) = (photograph(size), cells(2, [6, 7], seed));
        let deviation = Tensor::from_slice(&[0.229f32, 0.224, 0.225]).view([3, 1, 1]).to_device(device());
        let image = photo.masked_fill(&cells(3, size, seed + 1).lt(0.05), f64::NAN);
        on_each_backend(|layer| {
            let wanted = layer.forward(&image, &coarse).unwrap();
            for other in [&image * 255, (&image - 0.45) / &deviation, &image * 1e-6, &image * 1e20, &image * 3e4 - 4e4] {
                assert_close(&layer.forward(&other, &coarse).unwrap(), &wanted, 4e-5);
            }
        });
    }

    #[test]
    fn the_image_may_have_any_bands_and_any_kind_of_whole_numbers(size in [20..90i64, 20..90i64], seed in 1..99u64) {
        let (image, coarse) = ((photograph(size) * 255).round(), cells(2, [6, 7], seed));
        let (grey, opaque) = (image.narrow(1, 1, 1), image.narrow(1, 0, 1).full_like(255));
        let twelve = image.repeat_interleave_self_int(4, 1, None);
        on_each_backend(|layer| {
            let of = |bands: &[&Tensor]| layer.forward(&Tensor::cat(bands, 1), &coarse).unwrap();
            for kind in [Kind::Uint8, Kind::Int16, Kind::Int, Kind::Int64] {
                assert_close(&of(&[&image.to_kind(kind)]), &of(&[&image]), 2e-6);
            }
            assert_close(&of(&[&image.gt(99)]), &of(&[&image.gt(99).to_kind(Kind::Float)]), 2e-6);
            for (bands, same) in [(&[&grey][..], &[&grey; 3][..]), (&[&grey, &opaque], &[&grey]), (&[&image, &opaque], &[&image]), (&[&twelve, &opaque], &[&image])] {
                assert_close(&of(bands), &of(same), 4e-6);
            }
        });
    }

    #[test]
    fn a_plane_or_a_blank_image_gives_bilinear_upsampling(size in [8..120i64, 8..120i64], low in [1..14i64, 1..14i64], is_whole: bool, seed in 1..99u64) {
        let size = [0, 1].map(|axis| if is_whole { size[axis].max(low[axis]) / low[axis] * low[axis] } else { size[axis] });
        let ([down, across], slopes) = (low.map(|len| Tensor::arange(len, (Kind::Float, device()))), cells(2, [1, 2], seed) - 0.5);
        let plane = slopes.narrow(3, 0, 1) * down.unsqueeze(1) + slopes.narrow(3, 1, 1) * across + 0.7;
        on_each_backend(|layer| {
            for (image, coarse) in [(photograph(size), &plane), (photograph(size).full_like(0.3), &cells(2, low, seed))] {
                let wanted = bilinear(&coarse.to_kind(Kind::Double), size, false);
                assert_close(&layer.forward(&image, coarse).unwrap(), &wanted, 2e-6);
            }
        });
    }

    #[test]
    fn extreme_pixels_do_not_matter_elsewhere(extreme in prop::sample::select(&[50.0, 65535.0, -9999.0, -3.4e38, 9.97e36][..]), seed in 1..99u64) {
        let (image, coarse) = (photograph([160, 160]), cells(2, [16, 16], seed));
        let is_early = Tensor::arange(160, (Kind::Int64, device())).lt(50).unsqueeze(1);
        let is_scattered = cells(1, [160, 160], seed + 1).lt(0.01).logical_and(&is_early);
        on_each_backend(|layer| {
            let far = |image: &Tensor| layer.forward(image, &coarse).unwrap().narrow(2, 90, 70);
            // A few are all but unseen. A third of the image that is filled with one counts as if it were missing.
            assert_close(&far(&image.masked_fill(&is_scattered, extreme)), &far(&image), 0.01);
            assert_close(&far(&image.masked_fill(&is_early, extreme)), &far(&image.masked_fill(&is_early, f64::NAN)), 2e-6);
        });
    }

    #[test]
    fn a_masked_logit_spreads_as_in_bilinear_upsampling_and_moves_no_other(size in [40..90i64, 40..90i64], mask in prop::sample::select(&[-1e4, -1e9][..]), seed in 1..99u64) {
        let is_masked = cells(2, [9, 11], seed).lt(0.1);
        let coarse = (cells(2, [9, 11], seed + 1) + 5).masked_fill(&is_masked, mask);
        let [wanted, share] = [&coarse, &is_masked].map(|map| bilinear(&map.to_kind(Kind::Double), size, false));
        on_each_backend(|layer| {
            let output = layer.forward(&photograph(size), &coarse).unwrap();
            assert!(largest(&(&output - 5.5).masked_fill(&share.gt(1e-9), 0)) <= 0.5);
            assert_close(&output, &wanted, 1.0 + 1e-6 * mask.abs());
        });
    }

    #[test]
    fn a_map_that_is_larger_than_its_image_is_resized(size in [8..40i64, 8..40i64], low in [40..90i64, 40..90i64], seed in 1..99u64) {
        let coarse = cells(3, low, seed);
        let wanted = bilinear(&coarse.to_kind(Kind::Double), size, false);
        on_each_backend(|layer| assert_close(&layer.forward(&photograph(size), &coarse).unwrap(), &wanted, 2e-6));
    }
}

/// A mask of 64 by 320 pixels whose edge lies within a cell, and its 2 by 10 cells.
fn edge() -> (Tensor, Tensor) {
    let mask =
        Tensor::arange(320, (Kind::Float, device())).ge(135).to_kind(Kind::Float).repeat([1, 1, 64, 1]);
    let coarse = mask.adaptive_avg_pool2d([2, 10]);
    (mask, coarse)
}

#[test]
fn more_detail_makes_an_edge_steeper() {
    let (mask, coarse) = edge();
    on_each_backend(|layer| {
        let [usual, fine] =
            [UpsampleOptions::new(), UpsampleOptions::new().with_detail(1000)].map(|options| {
                let output = layer.forward_with(&mask, &coarse, options).unwrap();
                largest(&(output.narrow(3, 1, 319) - output.narrow(3, 0, 319)))
            });
        assert!(fine > 3.0 * usual, "{fine} and {usual}");
    });
}

#[test]
fn an_edge_is_followed_in_whichever_band_it_is() {
    let (mask, coarse) = edge();
    let plain = rmse(&bilinear(&coarse, [64, 320], false), &mask);
    on_each_backend(|layer| {
        for (bands, band) in [(2, 1), (4, 3), (5, 4), (13, 6), (13, 12)] {
            let image = mask.constant_pad_nd([0, 0, 0, 0, band, bands - band - 1]);
            assert!(rmse(&layer.forward(&image, &coarse).unwrap(), &mask) < 0.8 * plain, "{band} of {bands}");
        }
    });
}

#[test]
fn masks_that_share_an_image_give_what_each_gives_alone() {
    for channels in [1, 2] {
        let (image, masks) =
            (photograph([40, 56]), leaf(&random([3, channels, 5, 7], 1).to_kind(Kind::Float)));
        let [shared, alone] = [image.shallow_clone(), image.repeat([3, 1, 1, 1])].map(|image| {
            let output = guided_upsample(&image, &masks).unwrap();
            [
                diagnostics::gradients(&output, &output.detach(), &[masks.shallow_clone()])
                    .unwrap()
                    .remove(0),
                output,
            ]
        });
        shared.iter().zip(&alone).for_each(|(shared, alone)| assert_close(shared, alone, 0.0));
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
            assert!(largest(&error) < 1e-9, "{size:?}");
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
        (guided_upsample(&coarse.repeat([1, 7, 1, 1]), &image), "swap the two"),
        (guided_upsample(&image, &coarse.view([1, 16, 3])), "ViT's tokens"),
        (guided_upsample(&image.permute([0, 2, 3, 1]), &coarse), "its bands first"),
        (guided_upsample(&image.unsqueeze(1), &coarse.unsqueeze(1)), "a clip's frames"),
        (guided_upsample(&image, &coarse.to_kind(Kind::Int64)), "`one_hot`"),
        (guided_upsample_with(&image, &coarse, options.with_detail(0)), "detail is 0"),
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
    let of_masks = guided_upsample(&image, &coarse.get(0)).unwrap_err().to_string();
    assert!(of_masks.ends_with("`unsqueeze(1)`"), "{of_masks}");
    assert!(
        GuidedUpsamplerConfig::pretrained()
            .with_guide_channels(8)
            .build(&nn::VarStore::new(device()).root())
            .is_err()
    );
}
