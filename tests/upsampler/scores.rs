//! What the pretrained upsampler gains on real data, as docs/upsampler.md has it.

use crate::common::*;
use crate::promises::pretrained;
use crate::segmentation::Split;
use tch::{Device, Kind, Tensor};
use tch_guided_filter::*;
use tch_guided_filter_tools::io::{Picture, list_images};

fn bilinear(image: &Tensor, coarse: &Tensor) -> Tensor {
    coarse.upsample_bilinear2d(&image.size()[2..], false, None, None)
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

/// The regions in a batch, with bilinear upsampling and with ours.
fn speckle(photos: &Tensor, logits: &Tensor) -> [f64; 2] {
    let classes = [bilinear(photos, logits).max_dim(1, false).1, guided_argmax(photos, logits).unwrap()];
    classes.map(|classes| classes.split(1, 0).iter().map(regions).sum::<usize>() as f64)
}

#[test]
#[ignore = "needs GUIDED_FILTER_TEST_DATA"]
fn behind_a_frozen_network_it_gains_what_the_manual_says() {
    let (clothes, plants) = (Split::read("test"), Split::of("plants", "test"));
    let (objects, (store, layer)) =
        (Split::in_folder("objects", "validation"), pretrained(Device::Cpu, Backend::Auto));
    for (name, split, least_gain, most_regions) in [
        ("clothes", &clothes, 7.5, 1.45),
        ("plants", &plants, 15.0, f64::INFINITY),
        ("objects", &objects, 2.6, 1.6),
    ] {
        let ([plain, ours], [few, more]) =
            ([None, Some(&layer)].map(|layer| split.score(layer)), speckle(&split.photos, &split.logits));
        println!("{name}: from {plain:.2} to {ours:.2}, with {:.2} times the regions", more / few);
        assert!(ours - plain >= least_gain && more / few <= most_regions);
    }

    let frame = |seed| {
        let [radius, angle] =
            [seed, seed + 1].map(|seed| noise(clothes.photos.size4().unwrap().into(), seed));
        let normal = (radius.clamp_min(1e-12).log() * -2.0).sqrt() * (angle * std::f64::consts::TAU).cos();
        guided_argmax(&(&clothes.photos + normal * (5.0 / 255.0)), &clothes.logits).unwrap()
    };
    let flicker = 100.0 * values(&frame(1).ne_tensor(&frame(3)).mean(Kind::Double))[0];
    let photo = Picture::read(test_data("sensors/arkit_photo.jpg")).unwrap().pixels;
    let logits = Tensor::read_safetensors(test_data("sensors/arkit_logits.safetensors")).unwrap().remove(0).1;
    let [few, more] = speckle(&photo, &logits.to_kind(Kind::Float));
    Split::read("train").train(&layer, &store, 0);
    let tuned = clothes.score(Some(&layer));
    println!(
        "flicker {flicker:.2}%, a large photograph's regions from {few} to {more}, fine-tuned {tuned:.2}"
    );
    assert!(flicker <= 0.45 && more <= 60.0 && tuned >= 61.8);
}

#[test]
#[ignore = "needs GUIDED_FILTER_TEST_DATA"]
fn on_exact_masks_and_depth_it_gains_what_the_manual_says() {
    let objects = Split::in_folder("objects", "validation");
    for (ratio, most) in [(4, 0.93), (16, 0.61)] {
        let size = [2, 3].map(|dim| objects.photos.size()[dim] / ratio * ratio);
        let [photos, masks] = [&objects.photos, &objects.labels.unsqueeze(1).to_kind(Kind::Float)]
            .map(|x| x.narrow(2, 0, size[0]).narrow(3, 0, size[1]));
        let coarse = masks.adaptive_avg_pool2d(size.map(|len| len / ratio));
        let wrong = |output: Tensor| values(&output.gt(0.5).ne_tensor(&masks).sum(None))[0];
        let share = wrong(guided_upsample(&photos, &coarse).unwrap()) / wrong(bilinear(&photos, &coarse));
        println!("masks at {ratio}: {share:.3} of the wrong pixels");
        assert!(share <= most);
    }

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
    println!("depth {depth:.3}");
    assert!(depth <= 3.35);
}
