//! `GuidedUpsampler`.

use crate::common::*;
use crate::oracle::{Grid, Oracle};
use crate::segmentation::{CLASSES, Split};
use tch::{CModule, Device, Kind, Tensor, nn};
use tch_guided_filter::diagnostics::{is_meta, move_to_meta, to_meta};
use tch_guided_filter::*;
use tch_guided_filter_tools::io::Picture;
use tch_guided_filter_tools::networks::export;

/// libtorch's generator is shared between tests, so the random weights are drawn again from a seed.
fn untrained_on(device: Device, channels: usize) -> (nn::VarStore, GuidedUpsampler) {
    let store = nn::VarStore::new(device);
    let layer = GuidedUpsamplerConfig::new(channels).build(&store.root()).unwrap();
    for weight in store.trainable_variables().iter().filter(|parameter| parameter.dim() == 4) {
        let bound = (weight.get(0).numel() as f64).sqrt().recip();
        assert!((0.8 * bound..1.001 * bound).contains(&largest(weight)));
        weight
            .detach()
            .copy_(&((noise(weight.size4().unwrap().into(), weight.numel() as u64) * 2 - 1) * bound));
    }
    (store, layer)
}

fn untrained(channels: usize) -> (nn::VarStore, GuidedUpsampler) {
    untrained_on(device(), channels)
}

/// In f64, and with every part at work.
fn scrambled(config: GuidedUpsamplerConfig) -> (nn::VarStore, GuidedUpsampler) {
    let mut store = nn::VarStore::new(device());
    let layer = config.build(&store.root()).unwrap();
    store.double();
    scramble(&store);
    let _ = store.variables()["gain"].detach().g_add_scalar_(0.7);
    (store, layer)
}

fn photograph(name: &str) -> Tensor {
    Picture::read(sample(name)).unwrap().pixels.to_device(device())
}

fn bilinear(coarse: &Tensor, image: &Tensor) -> Tensor {
    coarse.upsample_bilinear2d(&image.size()[2..], false, None, None)
}

/// The layer as its documentation gives it, with the oracle's fit.
fn expected(store: &nn::VarStore, image: &Tensor, coarse: &Tensor) -> Tensor {
    let named = |name: &str| store.variables()[name].detach().to_device(Device::Cpu);
    let [image, coarse] = [image, coarse].map(|x| x.detach().to_device(Device::Cpu));
    let conv = |x: &Tensor, index: usize, padding| {
        let [weight, bias] = ["weight", "bias"].map(|part| named(&format!("guide.{index}.{part}")));
        x.conv2d(&weight, Some(bias), 1, padding, 1, 1)
    };
    let standard = image.instance_norm::<Tensor>(None, None, None, None, true, 0.0, 1e-8, false);
    let guide = conv(&conv(&conv(&standard, 0, 1).relu(), 2, 0).relu(), 4, 0);
    let shared = guide.size()[1].min(image.size()[1]);
    let _ = guide.narrow(1, 0, shared).g_add_(&(standard.narrow(1, 0, shared) / 4));
    let guide = &guide / (guide.square().sum_dim_intlist(1, true, None) + 0.1).sqrt();
    let low = guide.adaptive_avg_pool2d(&coarse.size()[2..]);

    let [eps, gain, smoothing] =
        [named("log_eps").exp(), named("gain"), named("smoothing")].map(|x| x.view([1, -1, 1, 1]));
    let oracle = Oracle::of([1; 2], Border::Shrink, Mode::Joint);
    let filtered = oracle.weighted(&low, &coarse, &eps, None);
    let maps = oracle.coefficients(&Grid::new(&low), &Grid::new(&coarse), &Grid::new(&eps), None);
    let detail =
        maps.iter().zip(guide.split(1, 1).into_iter().zip(low.split(1, 1))).map(|(a, (guide, low))| {
            let a = oracle.boxed(a, true, None).tensor();
            bilinear(&a, &guide) * &guide - bilinear(&(a * low), &guide)
        });
    bilinear(&coarse.lerp_tensor(&filtered, &smoothing), &image) + gain * detail.sum::<Tensor>()
}

#[test]
fn it_computes_its_formula_at_any_ratio_and_width() {
    let cases = [
        (3, 8, [4, 5], [16, 20]),
        (1, 4, [5, 3], [23, 37]),
        (4, 2, [6, 7], [6, 7]),
        (3, 11, [1, 1], [3, 2]),
        (3, 8, [9, 8], [4, 5]),
    ];
    for (colours, guides, [height, width], [rows, columns]) in cases {
        let (image, coarse) =
            (random([1 + guides % 2, colours, rows, columns], 1), random([2, 2, height, width], 2));
        each_backend(|backend| {
            let config = GuidedUpsamplerConfig::new(2).with_image_channels(colours as usize);
            let (store, layer) = scrambled(config.with_guide_channels(guides as usize).with_backend(backend));
            assert_close(&layer.forward(&image, &coarse).unwrap(), &expected(&store, &image, &coarse), 1e-11);
        });
    }
}

#[test]
fn it_has_first_and_second_derivatives() {
    each_backend(|backend| {
        let (store, layer) = scrambled(GuidedUpsamplerConfig::new(2).with_backend(backend));
        let x = [leaf(&random([2, 3, 9, 11], 1)), leaf(&random([2, 2, 3, 4], 2))];
        let forward = || layer.forward(&x[0], &x[1]).unwrap();
        check_gradients(&x, forward);
        check_gradients(&store.trainable_variables(), forward);
        check_gradients(&x, || {
            Tensor::run_backward(&[forward().square().sum(None)], &x, true, true).remove(0)
        });
    });
}

#[test]
fn a_constant_map_stays_constant_and_a_flat_image_gives_bilinear_upsampling() {
    let image = photograph("coffee.png");
    let (mut store, layer) = scrambled(GuidedUpsamplerConfig::new(2));
    store.float();
    let constant = Tensor::from_slice(&[-3f32, 4321.0]).view([1, 2, 1, 1]).to_device(device());
    let output = layer.forward(&image, &constant.repeat([1, 1, 29, 43])).unwrap();
    assert_close(&(&output / constant), &output.ones_like(), 2e-7);

    let (flat, coarse) = (image.zeros_like(), random([1, 2, 29, 43], 1).to_kind(Kind::Float));
    assert_close(&untrained(2).1.forward(&flat, &coarse).unwrap(), &bilinear(&coarse, &flat), 1e-5);
}

#[test]
fn the_scale_of_the_image_does_not_matter() {
    let (image, coarse) = (photograph("chelsea.png"), random([1, 2, 21, 32], 1).to_kind(Kind::Float));
    let [mean, deviation] = [[0.485f32, 0.456, 0.406], [0.229, 0.224, 0.225]]
        .map(|x| Tensor::from_slice(&x).view([3, 1, 1]).to_device(device()));
    let (_, layer) = untrained(2);
    for other in [(&image - mean) / deviation, &image * 255] {
        assert_close(
            &layer.forward(&other, &coarse).unwrap(),
            &layer.forward(&image, &coarse).unwrap(),
            1e-5,
        );
    }
}

#[test]
fn untrained_it_beats_bilinear_upsampling_on_real_depth() {
    let photo = photograph("motorcycle_left.png");
    let depth = Tensor::read_npz(sample("motorcycle_disp.npz")).unwrap()[0]
        .1
        .view([1, 1, 500, 741])
        .to_device(device());
    let depth = imaging::fill_holes(&depth, &photo).unwrap();
    for size in [[125, 185], [63, 93], [31, 46]] {
        let coarse = depth.adaptive_avg_pool2d(size);
        let share = rmse(&untrained(1).1.forward(&photo, &coarse).unwrap(), &depth)
            / rmse(&bilinear(&coarse, &photo), &depth);
        assert!(share < 0.93, "{size:?}: {share}");
    }
}

#[test]
fn a_line_one_cell_wide_survives_whether_or_not_the_image_shows_it() {
    let texture = photograph("astronaut.png").narrow(2, 200, 128).narrow(3, 200, 128);
    let line = texture.narrow(1, 0, 1).zeros_like();
    let _ = line.narrow(3, 56, 8).fill_(1);
    let coarse = line.adaptive_avg_pool2d([16; 2]);
    let height = |output: Tensor| output.narrow(3, 56, 8).mean(None).double_value(&[]);
    // Bilinear upsampling leaves it a mean height of 0.75.
    for (image, least) in [(&texture * 0.3 + &line * 0.7, 0.81), (texture, 0.74)] {
        let height = height(untrained(1).1.forward(&image, &coarse).unwrap());
        assert!(height > least, "{height}");
    }
}

#[test]
fn a_non_finite_pixel_stays_local_and_leaves_every_gradient_finite() {
    each_backend(|backend| {
        let (store, layer) = scrambled(GuidedUpsamplerConfig::new(2).with_backend(backend));
        let (image, coarse) = (random([2, 3, 48, 48], 1), random([2, 2, 12, 12], 2));
        let clean = layer.forward(&image, &coarse).unwrap();
        let _ = image.get(1).get(2).get(22).get(22).fill_(f64::INFINITY);
        let mut x = vec![leaf(&image), leaf(&coarse)];
        let output = layer.forward(&x[0], &x[1]).unwrap();

        // Cells 3 to 7 are spoiled, and pixels 10 to 33 read them.
        let spoiled = output.zeros_like().to_kind(Kind::Bool);
        let _ = spoiled.view([4, 48, 48]).narrow(0, 2, 2).narrow(1, 10, 24).narrow(2, 10, 24).fill_(1);
        assert!(output.isnan().equal(&spoiled));
        assert_close(
            &output.nan_to_num(0.0, None, None).get(0),
            &clean.masked_fill(&spoiled, 0).get(0),
            1e-12,
        );
        x.extend(store.trainable_variables());
        let gradients = Tensor::run_backward(&[output.nansum(0, false, None).sum(None)], &x, false, false);
        assert!(gradients.iter().all(|gradient| largest(gradient).is_normal()));
    });
}

#[test]
fn a_cell_that_is_not_finite_spreads_as_in_bilinear_upsampling() {
    each_backend(|backend| {
        let (store, layer) = scrambled(GuidedUpsamplerConfig::new(3).with_backend(backend));
        let (image, coarse) = (random([1, 3, 48, 48], 1), random([1, 3, 12, 12], 2));
        let clean = layer.forward(&image, &coarse).unwrap();
        let _ = coarse.get(0).get(0).fill_(f64::NEG_INFINITY);
        let _ = coarse.get(0).get(1).get(5).get(5).fill_(f64::NAN);
        let mut x = vec![leaf(&image), leaf(&coarse)];
        let output = layer.forward(&x[0], &x[1]).unwrap();

        assert!(output.select(1, 0).isneginf().all().int64_value(&[]) == 1);
        assert!(output.select(1, 1).isnan().equal(&bilinear(&coarse, &image).select(1, 1).isnan()));
        assert_close(&output.select(1, 2), &clean.select(1, 2), 1e-12);
        x.extend(store.trainable_variables());
        let gradients = Tensor::run_backward(&[output.nan_to_num(0.0, 0.0, 0.0).sum(None)], &x, false, false);
        assert!(gradients.iter().all(|gradient| largest(gradient).is_normal()));
    });
}

#[test]
fn the_output_is_stored_as_the_coarse_map_is_whatever_the_other_kinds() {
    let exact = |shape, seed| (random(shape, seed) * 128).round() / 128;
    let (image, coarse) = (exact([2, 3, 20, 24], 1), exact([2, 3, 5, 6], 2));
    let last = |x: &Tensor| x.permute([0, 2, 3, 1]).contiguous().permute([0, 3, 1, 2]);
    let (single, half, brain) = (Kind::Float, Kind::Half, Kind::BFloat16);
    // Under autocast the convolutions are in half precision, as they are with these weights.
    for ([weights, of_image, of_coarse], tolerance) in [
        ([single, single, half], 5e-4),
        ([half, single, single], 1e-3),
        ([brain; 3], 1.2e-2),
        ([single, half, Kind::Double], 1e-6),
    ] {
        let (mut store, layer) = scrambled(GuidedUpsamplerConfig::new(3));
        let expected = expected(&store, &image, &coarse);
        store.set_kind(weights);
        for (image, coarse) in [(image.copy(), last(&coarse)), (last(&image), coarse.copy())] {
            let output = layer.forward(&image.to_kind(of_image), &coarse.to_kind(of_coarse)).unwrap();
            assert_eq!((output.kind(), output.is_contiguous()), (of_coarse, coarse.is_contiguous()));
            assert_close(&output, &expected, tolerance);
            let gradients = Tensor::run_backward(&[output], &store.trainable_variables(), false, false);
            assert!(
                gradients.iter().all(|gradient| gradient.kind() == weights && largest(gradient).is_finite())
            );
        }
    }
}

#[test]
fn it_runs_forward_and_backward_on_the_meta_device() {
    let (store, layer) = untrained(2);
    store.variables().values().for_each(|parameter| move_to_meta(parameter).unwrap());
    for size in [[4, 5], [3, 7]] {
        let mut x: Vec<_> = [[2, 3, 16, 20], [2, 2, size[0], size[1]]]
            .map(|shape| to_meta(&noise(shape, 1).to_kind(Kind::Float)).unwrap().set_requires_grad(true))
            .into();
        let output = layer.forward(&x[0], &x[1]).unwrap();
        x.extend(store.trainable_variables());
        assert!(is_meta(&output) && Tensor::run_backward(&[output], &x, false, false).iter().all(is_meta));
    }
}

#[test]
fn its_trace_takes_any_batch() {
    let ((store, layer), folder) = (scrambled(GuidedUpsamplerConfig::new(2)), tempfile::tempdir().unwrap());
    let (path, make) = (folder.path().join("layer.pt"), |batch| {
        [random([batch, 3, 17, 20], 1), random([batch, 2, 4, 5], 2)]
    });
    let examples = make(1);
    export(&path, Some(&store), &[("image", &examples[0]), ("coarse", &examples[1])], "", |x| {
        layer.forward(&x[0], &x[1])
    })
    .unwrap();
    let (module, x) = (CModule::load_on_device(&path, device()).unwrap(), make(3));
    assert_close(&module.forward_ts(&x).unwrap(), &expected(&store, &x[0], &x[1]), 1e-11);
    assert_eq!(module.named_parameters().unwrap().len(), 9);
}

#[test]
fn errors_name_the_shapes() {
    let (store, layer) = untrained(2);
    let (image, coarse) = (random([2, 3, 8, 8], 1), random([2, 2, 4, 4], 2));
    let message = |image: &Tensor, coarse: &Tensor| layer.forward(image, coarse).unwrap_err().to_string();
    assert_eq!(message(&coarse, &image), "coarse has shape [2, 3, 8, 8], but must have a channel count of 2");
    assert_eq!(message(&coarse, &coarse), "image has shape [2, 2, 4, 4], but must have a channel count of 3");
    assert!(message(&image.get(0), &coarse).starts_with("image has shape [3, 8, 8]"));
    assert!(message(&image.repeat([2, 1, 1, 1]), &coarse).contains("[4, 3, 8, 8]"));
    assert!(message(&image.to_kind(Kind::Uint8), &coarse).starts_with("image is Uint8"));
    assert!(GuidedUpsamplerConfig::new(2).with_guide_channels(0).build(&store.root()).is_err());
    assert_eq!(layer.forward(&image.narrow(0, 0, 0), &coarse.narrow(0, 0, 0)).unwrap().size(), [0, 2, 8, 8]);
    assert_eq!(layer.to_string(), "GuidedUpsampler(channels=2, image_channels=3, guide_channels=8)");
}

#[test]
#[ignore = "needs GUIDED_FILTER_TEST_DATA"]
fn behind_a_frozen_network_it_gains_what_the_manual_says() {
    let (train, test) = (Split::read("train"), Split::read("test"));
    let (store, layer) = untrained_on(Device::Cpu, CLASSES as usize);
    let (bilinear, untrained) = (test.score(None), test.score(Some(&layer)));
    train.train(&layer, &store, 0);
    let trained = test.score(Some(&layer));
    println!("bilinear {bilinear:.2}, untrained {untrained:.2}, trained {trained:.2}");
    assert!((bilinear - 53.84).abs() < 0.01 && untrained > 58.0 && trained > 62.5);
}
