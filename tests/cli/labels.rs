//! Maps of classes, and masks of logits.

use crate::Desk;
use crate::common::*;
use std::fs::File;
use std::io::BufReader;
use tch::{Kind, Tensor};
use tch_guided_filter::io::Samples;

/// Three stripes of `classes`, in 4×6 cells. In `photo.png` their edges lie one pixel of 4 further right.
fn stripes(desk: &Desk, classes: [f64; 3]) -> [Tensor; 2] {
    let image = |values: [f64; 3], widths: [i64; 3], height| {
        let row =
            Tensor::from_slice(&values).repeat_interleave_self_tensor(&Tensor::from_slice(&widths), 0, None);
        row.repeat([1, 1, height, 1])
    };
    desk.write("photo.png", &image([0.0, 1.0, 0.4], [9, 8, 7], 16), Samples::U8);
    [image(classes, [2; 3], 4), image(classes, [9, 8, 7], 16)]
}

#[test]
fn class_numbers_come_back_exactly_in_every_format_that_can_hold_them() {
    let desk = Desk::new();
    for (input, classes, samples, outputs) in [
        ("in.png", [0.0, 255.0, 7.0], Samples::U8, &["png", "tif", "npy", "bmp", "pgm", "webp", "pfm"][..]),
        ("in.png", [65535.0, 0.0, 26001.0], Samples::U16, &["png", "tif", "npy", "pgm"]),
        ("in.npy", [3.0, 300.0, 1.0], Samples::Float, &["png", "tif", "npy"]),
        ("in.npy", [-1.0, 0.5, 1e6], Samples::Float, &["tif", "npy"]),
    ] {
        let [low, high] = stripes(&desk, classes);
        desk.write(input, &(low / samples.full_scale()), samples);
        for (output, flags) in outputs.iter().zip(["", " --classic"].iter().cycle()) {
            desk.run(&format!("upsample {input} --guide photo.png --content labels -o out.{output}{flags}"));
            let picture = desk.read(&format!("out.{output}"));
            let numbers = picture.pixels.narrow(1, 0, 1) * picture.samples.full_scale();
            assert_close(&numbers, &high, if picture.samples == Samples::Float { 0.0 } else { 0.01 });
        }
    }
    let command = "upsample in.npy --guide photo.png --content labels";
    for output in ["png", "jpg", "exr"] {
        desk.fails(&format!("{command} -o refused.{output}"), &["stores these classes exactly"]);
    }
    for (flag, cause) in [
        ("--bits 8", "--bits"),
        ("--model depth-x4", "--model"),
        ("--sharp-edges", "for depth"),
        ("--radius 3", "only eps"),
    ] {
        desk.fails(&format!("{command} -o refused.tif {flag}"), &[cause]);
    }
    assert!(!desk.list(".").iter().any(|name| name.starts_with("refused")));
}

#[test]
fn colours_and_nodata_are_classes_too() {
    let desk = Desk::new();
    let [low, high] = stripes(&desk, [0.0, 1.0, 2.0]);
    let table =
        Tensor::from_slice2(&[[10f32, 20., 30., 255.], [10., 20., 30., 0.], [10., 99., 30., 255.]]) / 255;
    let paint =
        |classes: &Tensor| table.index(&[Some(classes.get(0).to_kind(Kind::Int64))]).permute([0, 3, 1, 2]);
    desk.write("in.png", &paint(&low), Samples::U8);
    desk.run("upsample in.png --guide photo.png --content labels -o out.png");
    assert_close(&desk.read("out.png").alpha_as_data().unwrap().pixels, &paint(&high), 1e-7);

    let mut raster = tch_guided_filter::io::Picture::new((low / 255).to_kind(Kind::Float), Samples::U8);
    raster.metadata.nodata = Some(1.0 / 255.0);
    raster.write(desk.path("in.tif")).unwrap();
    desk.run("upsample in.tif --guide photo.png --content labels -o out.tif");
    assert_close(&(desk.read("out.tif").pixels * 255), &high, 1e-5);
    assert!(desk.read("out.tif").nodata_mask().unwrap().unwrap().equal(&high.eq(1)));
}

#[test]
fn a_palette_stays_a_palette_even_where_two_indices_have_one_colour() {
    let desk = Desk::new();
    let [_, high] = stripes(&desk, [3.0, 1.0, 2.0]);
    let (colours, alphas) = ([0, 0, 0, 200, 10, 10, 200, 10, 10, 5, 5, 250], [255, 128]);
    let mut encoder = png::Encoder::new(File::create(desk.path("in.png")).unwrap(), 6, 4);
    encoder.set_color(png::ColorType::Indexed);
    encoder.set_depth(png::BitDepth::Two);
    encoder.set_palette(&colours);
    encoder.set_trns(&alphas);
    encoder.write_header().unwrap().write_image_data(&[0b11_11_01_01, 0b10_10_00_00].repeat(4)).unwrap();

    assert_eq!(
        desk.messages("upsample in.png --guide photo.png --content labels -o out.png"),
        (0, String::new())
    );
    let mut reader =
        png::Decoder::new(BufReader::new(File::open(desk.path("out.png")).unwrap())).read_info().unwrap();
    let mut indices = vec![0; 16 * 24];
    reader.next_frame(&mut indices).unwrap();
    assert_eq!(
        (reader.info().palette.as_deref(), reader.info().trns.as_deref()),
        (Some(&colours[..]), Some(&alphas[..]))
    );
    assert_close(&Tensor::from_slice(&indices).view_as(&high), &high, 0.0);

    let (_, note) = desk.messages("upsample in.png --guide photo.png --content labels -o out.npy");
    assert!(
        note.contains("no place for a palette") && desk.array("out.npy").equal(&high.to_kind(Kind::Float))
    );
    for flags in ["", " --classic"] {
        let (_, note) = desk.messages(&format!("upsample in.png --guide photo.png -o out.png{flags}"));
        assert!(note.starts_with("note: the input has a palette") && note.contains("--content labels"));
    }
    assert_eq!(
        desk.messages("upsample in.png --guide photo.png --content image -o out.png"),
        (0, String::new())
    );
}

#[test]
fn other_libraries_palettes_keep_their_indices_and_colours() {
    let desk = Desk::new();
    desk.image("photo.png", [6, 11], 1);
    for input in ["bmp", "gif", "tif"].map(|extension| format!("palette.{extension}")) {
        desk.copy(&fixture(&format!("formats/{input}")), &input);
        for output in ["out.png", "out.tif", "out.bmp"] {
            desk.run(&format!("upsample {input} --guide photo.png --content labels -o {output}"));
            let (before, after) = (desk.read(&input), desk.read(output));
            assert!(after.has_palette() && largest(&after.to_labels().unwrap()) == 15.0);
            assert_close(&after.to_labels().unwrap(), &before.to_labels().unwrap(), 0.0);
            assert_close(&after.pixels, &before.pixels, 1e-7);
        }
    }
}

#[test]
fn feather_reads_logits_when_told_and_otherwise_names_the_flag() {
    let desk = Desk::new();
    desk.image("photo.png", [32, 40], 1);
    let logits = (noise([1, 3, 8, 10], 2) - 0.5) * 12;
    let (background, foreground) = (logits.narrow(1, 0, 1), logits.narrow(1, 1, 1));
    let opacities = logits.narrow(1, 0, 2).softmax(1, None).narrow(1, 1, 1);
    for stored in [foreground - background, logits.narrow(1, 0, 2)] {
        stored.to_kind(Kind::Float).contiguous().write_npy(desk.path("logits.npy")).unwrap();
        desk.write("opacities.npy", &opacities, Samples::Float);
        assert_eq!(
            desk.messages("feather opacities.npy --guide photo.png -o expected.npy"),
            (0, String::new())
        );
        assert_eq!(
            desk.messages("feather logits.npy --logits --guide photo.png -o out.npy"),
            (0, String::new())
        );
        assert_close(&desk.array("out.npy"), &desk.array("expected.npy"), 1e-5);
        assert!(desk.messages("feather logits.npy --guide photo.png -o out.npy").1.contains("give --logits"));
    }
    desk.write("three.npy", &logits, Samples::Float);
    desk.fails(
        "feather three.npy --logits --guide photo.png -o out.png",
        &["[1, 3, 8, 10]", "one channel, or two"],
    );
    desk.fails("feather photo.png --logits --guide photo.png -o out.png", &["of integers", ".npy"]);
}
