//! `upsample` on masks and logits, and what it takes a file for when it is not told.

use crate::Desk;
use crate::common::*;
use tch::{Kind, Tensor, kind::FLOAT_CPU};
use tch_guided_filter::guided_upsample;
use tch_guided_filter_tools::io::{Content, Picture, Samples, list_images};

/// A photograph of 96×128 in `photo.png`, and where its three objects are, as `[1, 4, 96, 128]` with the background first.
pub fn scene(desk: &Desk) -> Tensor {
    let (y, x) = (Tensor::arange(96, FLOAT_CPU).view([96, 1]), Tensor::arange(128, FLOAT_CPU));
    let objects = [(40, 37, 29), (30, 97, 21), (75, 90, 17)]
        .map(|(row, column, radius)| (&y - row).hypot(&(&x - column)).lt(radius).to_kind(Kind::Float));
    let objects = Tensor::stack(&objects, 0).unsqueeze(0);
    desk.write("photo.png", &(&objects * 0.6 + noise([1, 3, 96, 128], 1) * 0.1), Samples::U8);
    Tensor::cat(&[1 - objects.sum_dim_intlist(1, true, None), objects], 1)
}

/// The library's result in f64, which takes the plain ops.
pub fn expected(desk: &Desk, coarse: &Tensor) -> Tensor {
    guided_upsample(&desk.read("photo.png").pixels, &coarse.to_kind(Kind::Double)).unwrap()
}

fn stored(desk: &Desk, name: &str) -> Tensor {
    desk.read(name).to_labels().unwrap()
}

#[test]
fn a_mask_keeps_its_range_and_its_type_and_needs_no_flag() {
    let desk = Desk::new();
    let soft = scene(&desk).narrow(1, 1, 1).adaptive_avg_pool2d([12, 16]);
    let hard = soft.round();
    desk.write("hard.png", &hard, Samples::U8);
    desk.write("soft.png", &soft, Samples::U8);
    desk.write("ones.png", &(&hard / 255), Samples::U8);
    desk.write("wide.png", &hard, Samples::U16);
    desk.write("empty.png", &hard.zeros_like(), Samples::U8);
    desk.write("colour.bmp", &hard.repeat([1, 3, 1, 1]), Samples::U8);
    desk.save_array("floats.npy", &soft.squeeze(), "<f4");
    for (name, top, dtype) in [("bytes", 255, "|u1"), ("flags", 1, "|b1"), ("longs", 1, "<i8")] {
        desk.save_array(&format!("{name}.npy"), &(hard.squeeze() * top), dtype);
    }
    let mut encoder = png::Encoder::new(std::fs::File::create(desk.path("bits.png")).unwrap(), 16, 12);
    encoder.set_depth(png::BitDepth::One);
    let pack = |pixels: &[f64]| pixels.iter().fold(0, |byte, &pixel| byte << 1 | pixel as u8);
    encoder
        .write_header()
        .unwrap()
        .write_image_data(&Vec::from_iter(values(&hard).chunks(8).map(pack)))
        .unwrap();

    // The first bytes of a PNG or an array hold its type.
    let kind = |name: &str| {
        std::fs::read(desk.path(name)).unwrap()[if name.ends_with("png") { 24..26 } else { 20..25 }].to_vec()
    };
    for name in desk.list(".").iter().filter(|name| *name != "photo.png") {
        let (status, said) = desk.messages(&format!("upsample {name} --guide photo.png -o auto-{name}"));
        assert!(status == 0 && said.contains("taken for --content mask"), "{name}: {said}");
        desk.run(&format!("upsample {name} --guide photo.png --content mask -o told-{name}"));
        let found = stored(&desk, &format!("told-{name}"));
        assert!(found.equal(&stored(&desk, &format!("auto-{name}"))), "{name}");
        assert_close(
            &found,
            &expected(&desk, &stored(&desk, name)),
            if name == "floats.npy" { 1e-5 } else { 0.53 },
        );
        assert!(name.ends_with("bmp") || kind(name) == kind(&format!("told-{name}")), "{name}");
    }
}

#[test]
fn logits_in_any_layout_give_logits_or_classes() {
    let desk = Desk::new();
    let shares = scene(&desk).adaptive_avg_pool2d([12, 16]);
    // With 21 classes, either end of the shape could be the photograph's.
    for channels in [2, 3, 4, 9, 21] {
        let all = Tensor::cat(
            &[&shares * 8, noise([1, 17, 1, 1], 2).to_kind(Kind::Float).expand([1, 17, 12, 16], false) * 3],
            1,
        );
        let logits = all.narrow(1, 0, channels) - 4;
        let (sharp, last) = (expected(&desk, &logits), logits.permute([0, 2, 3, 1]));
        for (index, array) in [logits.copy(), logits.get(0), last.copy(), last.get(0)].iter().enumerate() {
            desk.save_array(&format!("{channels}/{index}.npy"), array, ["<f4", "<f8"][index % 2]);
        }
        let line = format!("upsample {channels} --guide photo.png --content logits -o out");
        desk.run(&line);
        desk.run(&format!("{line} --format {}", if channels == 4 { "tiff" } else { "png" }));
        for name in desk.list("out") {
            if name.ends_with("npy") {
                assert_close(&desk.array(&format!("out/{name}")), &sharp, 1e-4);
            } else {
                let chosen =
                    sharp.gather(1, &stored(&desk, &format!("out/{name}")).to_kind(Kind::Int64), false);
                assert_close(&chosen, &sharp.amax(1, true), 1e-4);
            }
        }
        assert_eq!(desk.list("out").len(), 8);
        std::fs::remove_dir_all(desk.path("out")).unwrap();
    }
    assert!(
        desk.messages("upsample 21/1.npy --guide photo.png -o auto.npy")
            .1
            .contains("taken for --content logits")
    );

    let lone = shares.narrow(1, 1, 1) * 8 - 4 + noise([1, 1, 12, 16], 3);
    desk.save_array("lone.npy", &lone.squeeze(), "<f4");
    desk.run("upsample lone.npy --guide photo.png --content logits -o lone.png");
    assert_close(&stored(&desk, "lone.png"), &expected(&desk, &lone).gt(0), 0.0);
    for name in ["lone.npy", "2/1.npy", "3/1.npy"] {
        desk.fails(&format!("upsample {name} --guide photo.png -o out.npy"), &["--content", "logits"]);
    }
    desk.fails("upsample lone.npy --guide photo.png --content logits -o out.jpg", &[".npy", ".png"]);
    desk.fails("upsample lone.png --guide photo.png --content logits -o out.npy", &["of floats"]);
    desk.fails("upsample lone.npy --guide photo.png --content logits --eps 1 -o out.npy", &["leave out"]);
}

#[test]
fn classes_are_never_blended_in_silence() {
    let desk = Desk::new();
    let classes = scene(&desk).adaptive_avg_pool2d([24, 32]).argmax(1, true);
    for (name, numbers) in [("few", [0, 1, 2, 3]), ("spread", [0, 15, 7, 120]), ("void", [0, 15, 7, 255])] {
        let map = Tensor::from_slice(&numbers).take(&classes);
        desk.write(&format!("{name}.png"), &(&map / 255.0), Samples::U8);
        desk.save_array(&format!("{name}.npy"), &map.squeeze(), "<i8");
        for name in [format!("{name}.png"), format!("{name}.npy")] {
            desk.fails(&format!("upsample {name} --guide photo.png -o out.png"), &["--content"]);
            desk.fails(
                &format!("upsample {name} --guide photo.png --classic -o out.png"),
                &["--content labels"],
            );
            desk.fails(&format!("feather {name} --guide photo.png -o out.png"), &["several classes"]);
        }
    }
    desk.write("two.png", &(classes.eq(1) * 15 / 255.0), Samples::U8);
    assert!(
        desk.messages("upsample two.png --guide photo.png -o out.png")
            .1
            .contains("taken for --content labels")
    );
    assert!(values(&stored(&desk, "out.png")).iter().all(|value| [0.0, 15.0].contains(value)));
}

#[test]
#[ignore = "needs GUIDED_FILTER_TEST_DATA"]
fn real_maps_are_taken_for_what_they_are_or_for_nothing() {
    let shown = |folder: &str, shrink: &dyn Fn(&Tensor, [i64; 2]) -> Tensor| -> Vec<_> {
        let files = list_images(test_data(folder)).unwrap();
        let maps =
            files.iter().map(|file| Picture::read(file).unwrap().pixels).filter(|map| map.size()[1] == 1);
        let small =
            |map: Tensor| [2, 4, 8, 16].map(|ratio| shrink(&map, [2, 3].map(|dim| map.size()[dim] / ratio)));
        maps.flat_map(small).map(|map| Picture::new(map, Samples::U8).content().unwrap()).collect()
    };
    let averaged = |map: &Tensor, size| (map / map.max()).adaptive_avg_pool2d(size);
    let sampled = |map: &Tensor, size| map.upsample_nearest2d(size, None, None);
    let count = |found: &[_], content| found.iter().filter(|&&each| each == content).count();

    let depth = [shown("validation/rgbdd/depth", &averaged), shown("middlebury/depth", &sampled)].concat();
    assert!(depth.len() > 200 && count(&depth, Some(Content::Depth)) == depth.len(), "{depth:?}");
    let masks = shown("objects/labels", &averaged);
    assert!(count(&masks, Some(Content::Depth)) == 0 && 10 * count(&masks, None) < masks.len(), "{masks:?}");
    let classes = shown("segmentation/train/labels", &sampled);
    assert_eq!(count(&classes, None) + count(&classes, Some(Content::Labels)), classes.len());
}

#[test]
fn every_image_of_a_batch_counts_towards_the_limit() {
    let desk = Desk::new();
    desk.save_array("batch.npy", &noise([4, 1, 20, 20], 1), "<f4");
    desk.fails("smooth batch.npy --max-megapixels 0.001 -o out.npy", &["--max-megapixels"]);
}
