//! Maps of classes, and masks of logits.

use crate::Desk;
use crate::common::*;
use crate::formats::npy;
use std::fs::File;
use std::io::BufReader;
use tch::{Kind, Tensor};
use tch_guided_filter_tools::io::{Samples, Zero};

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

/// A TIFF of 6×4 `samples`, as the specification lays one out. `format` is 1 for whole numbers, and 3 for floats.
fn tiff(bits: u16, photometric: u16, format: u16, samples: &[u8]) -> Vec<u8> {
    let (length, start) = (samples.len() as u16, 8 + 2 + 12 * 7 + 4);
    let tags =
        [(256, 6), (257, 4), (258, bits), (262, photometric), (273, start), (279, length), (339, format)];
    let words = tags.into_iter().flat_map(|(tag, value)| [tag, 3, 1, 0, value, 0]);
    let words = [0x4949, 42, 8, 0, 7].into_iter().chain(words).chain([0, 0]);
    words.flat_map(u16::to_le_bytes).chain(samples.iter().copied()).collect()
}

fn grey_png(bits: png::BitDepth, row: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::new();
    let mut encoder = png::Encoder::new(&mut bytes, 6, 4);
    encoder.set_depth(bits);
    encoder.write_header().unwrap().write_image_data(&row.repeat(4)).unwrap();
    bytes
}

#[test]
fn a_class_or_a_depth_is_the_number_that_the_file_stores() {
    let desk = Desk::new();
    let (bytes, mut bmp) = ([0, 0, 4, 4, 1, 1].repeat(4), std::io::Cursor::new(Vec::new()));
    image::GrayImage::from_raw(6, 4, bytes.clone())
        .unwrap()
        .write_to(&mut bmp, image::ImageFormat::Bmp)
        .unwrap();
    let (nibbles, bits) = ([0x00, 0x44, 0x11], [0b0011_0000]);
    for (name, classes, file) in [
        ("four.png", [0.0, 4.0, 1.0], grey_png(png::BitDepth::Four, &nibbles)),
        ("two.png", [0.0, 3.0, 1.0], grey_png(png::BitDepth::Two, &[0b00_00_11_11, 0b01_01_00_00])),
        ("one.png", [0.0, 1.0, 0.0], grey_png(png::BitDepth::One, &bits)),
        ("four.tif", [0.0, 4.0, 1.0], tiff(4, 1, 1, &nibbles.repeat(4))),
        ("white.tif", [0.0, 4.0, 1.0], tiff(8, 0, 1, &bytes)),
        ("fax.tif", [0.0, 1.0, 0.0], tiff(1, 0, 1, &bits.repeat(4))),
        ("grey.bmp", [0.0, 4.0, 1.0], bmp.into_inner()),
        ("bits.pbm", [0.0, 1.0, 0.0], [&b"P4\n6 4\n"[..], &bits.repeat(4)].concat()),
        ("one.pgm", [0.0, 1.0, 0.0], [&b"P5\n6 4\n1\n"[..], &[0, 0, 1, 1, 0, 0].repeat(4)].concat()),
    ] {
        let [low, high] = stripes(&desk, classes);
        std::fs::write(desk.path(name), file).unwrap();
        assert_close(&desk.read(name).to_labels().unwrap(), &low, 0.0);
        assert_close(&desk.read(name).to_depth_with(Zero::Value).unwrap(), &low, 0.0);
        assert!(desk.read(name).to_depth().unwrap().isnan().equal(&low.eq(0)), "{name}");
        for output in ["out.png", "out.tif"] {
            desk.run(&format!("upsample {name} --guide photo.png --content labels -o {output}"));
            let stored = image::open(desk.path(output)).unwrap().into_bytes();
            assert_eq!(values(&Tensor::from_slice(&stored)), values(&high), "{name} to {output}");
        }
    }
}

#[test]
fn a_second_channel_of_numbers_is_kept_and_a_number_that_cannot_be_is_refused() {
    let desk = Desk::new();
    let [low, high] =
        stripes(&desk, [3.0, 300.0, 1.0]).map(|classes| Tensor::cat(&[&classes, &(&classes + 6)], 1));
    low.to_kind(Kind::Int).write_npy(desk.path("pairs.npy")).unwrap();
    desk.run("upsample pairs.npy --guide photo.png --content labels -o out.npy");
    assert_close(&desk.array("out.npy"), &high, 0.0);

    let doubles = |class: f64| {
        [0.0, 0.0, class, class, 1.0, 1.0]
            .repeat(4)
            .into_iter()
            .flat_map(f64::to_le_bytes)
            .collect::<Vec<_>>()
    };
    for (class, is_kept) in [(16777216.0, true), (16777217.0, false), (0.1, false)] {
        std::fs::write(desk.path("in.npy"), npy("<f8", false, "(4, 6)", &doubles(class))).unwrap();
        std::fs::write(desk.path("in.tif"), tiff(64, 1, 3, &doubles(class))).unwrap();
        for name in ["in.npy", "in.tif"] {
            let line = format!("upsample {name} --guide photo.png --content labels -o out.npy");
            if is_kept {
                desk.run(&line);
                assert_eq!(largest(&desk.array("out.npy")), class);
            } else {
                desk.fails(&line, &["too fine for 32-bit floats", "number the classes afresh"]);
            }
        }
    }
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

    let mut raster = tch_guided_filter_tools::io::Picture::new((low / 255).to_kind(Kind::Float), Samples::U8);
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
        assert!(note.contains("--content labels") && note.starts_with("note") == flags.is_empty(), "{note}");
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
