//! Reading and writing. Radius 0 makes `smooth` a plain conversion.

use crate::Desk;
use crate::common::*;
use image::{DynamicImage, ExtendedColorType, ImageEncoder};
use tch::{Kind, Tensor};
use tch_guided_filter_tools::io::Samples;

pub fn npy(descr: &str, fortran: bool, shape: &str, data: &[u8]) -> Vec<u8> {
    let header = format!(
        "{:<117}\n",
        format!(
            "{{'descr': '{descr}', 'fortran_order': {}, 'shape': {shape}, }}",
            if fortran { "True" } else { "False" }
        )
    );
    [b"\x93NUMPY\x01\x00\x76\x00", header.as_bytes(), data].concat()
}

#[test]
fn every_format_round_trips_to_its_precision() {
    let desk = Desk::new();
    for channels in [1, 3] {
        let pixels = tch_guided_filter::box_mean(&noise([1, channels, 20, 24], 1), 3).unwrap();
        desk.write("in.npy", &pixels, Samples::Float);
        for (name, tolerance) in [
            ("a.PNG", 8e-6),
            ("a.tif", 1e-7),
            ("a.exr", 1e-7),
            ("a.pfm", 1e-7),
            ("a.hdr", 5e-3),
            ("a.webp", 2e-3),
            ("a.bmp", 2e-3),
            ("a.pnm", 2e-3),
            ("é à.JPEG", 0.05),
        ] {
            let bits = if name == "a.PNG" { " --bits 16" } else { "" };
            desk.run(&format!("smooth in.npy -r 0 -o {}{bits}", name.replace(' ', "~")));
            // Without its extension, so that the content alone must tell the format.
            std::fs::rename(desk.path(name), desk.path("unnamed")).unwrap();
            assert_close(&desk.read("unnamed").pixels.narrow(1, 0, channels), &pixels, tolerance);
        }
    }
}

#[test]
fn output_is_rounded_and_clamped_but_npy_is_not() {
    let desk = Desk::new();
    let pixels = Tensor::from_slice(&[0.5f32, 1.3, -0.2, 0.999]).view([1, 1, 1, 4]);
    desk.write("in.npy", &pixels, Samples::Float);
    for output in ["a.png", "wide.png --bits 16", "a.npy"] {
        desk.run(&format!("smooth in.npy -r 0 -o {output}"));
    }
    assert_eq!(image::open(desk.path("a.png")).unwrap().into_bytes(), [128, 255, 0, 255]);
    assert_eq!(
        image::open(desk.path("wide.png")).unwrap().into_luma16().into_raw(),
        [32768, 65535, 0, 65469]
    );
    assert!(desk.array("a.npy").equal(&pixels));
    desk.write("nan.npy", &(pixels * f64::NAN), Samples::Float);
    desk.fails("smooth nan.npy -o b.png", &["b.png", "NaN"]);
    assert!(!desk.path("b.png").exists());
}

#[test]
fn depth_alpha_profile_and_rotation_are_kept() {
    let desk = Desk::new();
    let profile = [&[0; 16][..], b"RGB ", &[7; 120]].concat();
    let stored: Vec<u16> = (0..24).map(|k| k * 2801 + 1).collect();
    let mut encoder =
        image::codecs::png::PngEncoder::new(std::fs::File::create(desk.path("in.png")).unwrap());
    encoder.set_icc_profile(profile.clone()).unwrap();
    // One EXIF entry: orientation 6, a quarter turn clockwise.
    encoder
        .set_exif_metadata(b"II*\0\x08\0\0\0\x01\0\x12\x01\x03\0\x01\0\0\0\x06\0\0\0\0\0\0\0".to_vec())
        .unwrap();
    encoder.write_image(bytemuck::cast_slice(&stored), 3, 2, ExtendedColorType::Rgba16).unwrap();
    let upright = DynamicImage::ImageRgba16(image::ImageBuffer::from_raw(3, 2, stored).unwrap()).rotate90();

    for name in ["out.png", "out.tiff", "out.jpg", "out.webp"] {
        desk.run(&format!("smooth in.png -r 0 -o {name}"));
        assert_eq!(desk.read(name).profile.as_ref(), Some(&profile), "{name}");
        assert!(
            name.ends_with("jpg")
                || name.ends_with("webp")
                || image::open(desk.path(name)).unwrap() == upright
        );
    }
    desk.run("smooth in.png -r 0 -o out.npy");
    assert_close(
        &(desk.array("out.npy").permute([0, 2, 3, 1]).flatten(0, -1) * 65535),
        &Tensor::from_slice(&upright.into_rgba16().iter().map(|&v| f32::from(v)).collect::<Vec<_>>()),
        0.01,
    );
}

#[test]
fn arrays_of_any_type_and_order() {
    let desk = Desk::new();
    let read = |bytes: Vec<u8>| {
        std::fs::write(desk.path("a.npy"), bytes).unwrap();
        desk.read("a.npy").pixels
    };
    let levels = [0u8, 51, 102, 153, 204, 255];
    let expected = Tensor::from_slice(&levels).view([1, 1, 2, 3]) / 255;
    let encodings = [
        ("|u1", levels.to_vec()),
        (">u2", levels.map(|v| (u16::from(v) * 257).to_be_bytes()).concat()),
        ("<i2", levels.map(|v| i16::from(v).to_le_bytes()).concat()),
        (">i4", levels.map(|v| i32::from(v).to_be_bytes()).concat()),
        ("<i8", levels.map(|v| i64::from(v).to_le_bytes()).concat()),
        ("<u8", levels.map(|v| u64::from(v).to_le_bytes()).concat()),
        ("<f2", levels.map(|v| half::f16::from_f32(f32::from(v) / 255.0).to_le_bytes()).concat()),
        (">f8", levels.map(|v| (f64::from(v) / 255.0).to_be_bytes()).concat()),
    ];
    for (descr, data) in encodings {
        assert_close(
            &read(npy(descr, false, "(2, 3)", &data)),
            &expected,
            if descr == "<f2" { 3e-4 } else { 1e-7 },
        );
    }
    assert_close(&read(npy("|u1", true, "(3, 2)", &levels)), &expected.transpose(2, 3), 1e-7);
    assert_eq!(values(&read(npy("|b1", false, "(1, 2)", &[0, 1]))), [0.0, 1.0]);

    let data: Vec<u8> = (0..90).collect();
    let counted = Tensor::from_slice(&data) / 255;
    assert_close(
        &read(npy("|u1", false, "(5, 6, 3)", &data)),
        &counted.view([1, 5, 6, 3]).permute([0, 3, 1, 2]),
        1e-7,
    );
    assert_close(&read(npy("|u1", false, "(3, 5, 6)", &data)), &counted.view([1, 3, 5, 6]), 1e-7);
    for (bytes, cause) in [
        (npy("|u1", false, "(3, 10, 3)", &data), "which end"),
        (npy("|u1", false, "(90,)", &data), "[90]"),
        (npy("<c8", false, "(1, 1)", &data), "dtype"),
    ] {
        std::fs::write(desk.path("a.npy"), bytes).unwrap();
        desk.fails("smooth a.npy -o b.npy", &["a.npy", cause]);
    }
}

#[test]
fn pfm_rows_run_upwards_in_either_byte_order() {
    let desk = Desk::new();
    std::fs::write(
        desk.path("a.pfm"),
        [&b"Pf\r\n1 2\r\n1.0\n"[..], &1f32.to_be_bytes(), &2f32.to_be_bytes()].concat(),
    )
    .unwrap();
    desk.run("smooth a.pfm -r 0 -o b.pfm");
    assert_eq!(values(&desk.read("a.pfm").pixels), [2.0, 1.0]);
    assert_eq!(
        std::fs::read(desk.path("b.pfm")).unwrap(),
        [&b"Pf\n1 2\n-1.0\n"[..], &1f32.to_le_bytes(), &2f32.to_le_bytes()].concat()
    );
}

#[test]
fn a_one_channel_exr_is_read() {
    use exr::prelude::*;
    let desk = Desk::new();
    let depth = SpecificChannels::build()
        .with_channel("Z")
        .with_pixel_fn(|at: Vec2<usize>| (at.x() as f32 + 10.0 * at.y() as f32,));
    Image::from_channels((2, 2), depth).write().to_file(desk.path("z.exr")).unwrap();
    assert_eq!(values(&desk.read("z.exr").pixels), [0.0, 1.0, 10.0, 11.0]);
}

#[test]
fn a_mask_works_however_it_was_saved() {
    let desk = Desk::new();
    let mask = noise([1, 1, 16, 16], 1).round().to_kind(Kind::Float);
    desk.image("photo.png", [16, 16], 2);
    desk.write("grey.png", &mask, Samples::U8);
    desk.write("labels.png", &(&mask / 255), Samples::U8);
    desk.write("red.png", &(&mask * Tensor::from_slice(&[0.5f32, 0., 0.]).view([1, 3, 1, 1])), Samples::U8);
    let mut cutout = desk.read("photo.png");
    cutout.alpha = Some(mask.copy());
    cutout.write(desk.path("alpha.png")).unwrap();
    for name in ["grey", "labels", "red", "alpha"] {
        desk.run(&format!("feather {name}.png --guide photo.png -r 0 -o out.npy"));
        assert!(desk.array("out.npy").equal(&mask), "{name}");
    }
}

#[test]
fn truncated_and_oversized_files_are_refused() {
    let desk = Desk::new();
    for extension in ["png", "jpg", "tiff", "webp", "exr", "hdr", "pfm", "npy", "bmp", "ppm"] {
        let name = format!("a.{extension}");
        desk.image(&name, [40, 50], 1);
        desk.fails(
            &format!("smooth {name} -o b.png --max-megapixels 0.001"),
            &[&name, "50x40", "--max-megapixels"],
        );
        let bytes = std::fs::read(desk.path(&name)).unwrap();
        std::fs::write(desk.path(&name), &bytes[..bytes.len() * 2 / 3]).unwrap();
        desk.fails(&format!("smooth {name} -o b.png"), &[&name, "truncated"]);
    }
    std::fs::write(desk.path("huge.npy"), npy("<f4", false, "(100000, 100000)", &[])).unwrap();
    desk.fails("smooth huge.npy -o b.png", &["huge.npy", "limit of 300"]);
    std::fs::write(desk.path("text.png"), "not a picture").unwrap();
    desk.fails("smooth text.png -o b.png", &["text.png", "not a PNG"]);
    assert!(!desk.path("b.png").exists());
}

#[test]
#[ignore = "needs GUIDED_FILTER_TEST_DATA"]
fn real_files_of_every_kind() {
    let desk = Desk::new();
    desk.copy(&test_data("formats"), "in");
    desk.run("smooth in/pngsuite -r 0 -o png");
    assert_eq!(desk.list("png"), desk.list("in/pngsuite"));
    for name in desk.list("png") {
        let [before, after] =
            ["in/pngsuite", "png"].map(|folder| image::open(desk.path(&format!("{folder}/{name}"))).unwrap());
        assert!(before == after, "{name}");
    }
    desk.run("smooth in/other in/exif -r 0 -o other --format npy");
    for name in desk.list("in/other") {
        let expected =
            Tensor::from_slice(&image::open(desk.path(&format!("in/other/{name}"))).unwrap().into_rgb32f());
        let ours = desk.array(&format!("other/{}.npy", name.split('.').next().unwrap()));
        assert_close(&ours.narrow(1, 0, 3).permute([0, 2, 3, 1]).flatten(0, -1), &expected, 1e-6);
    }
    for turn in [3, 6, 7] {
        assert!(
            rmse(&desk.array(&format!("other/Landscape_{turn}.npy")), &desk.array("other/Landscape_1.npy"))
                < 0.05
        );
    }
    desk.run("feather in/pngsuite/basn3p01.png --guide in/pngsuite/basn2c08.png -r 0 -o mask.npy");
    assert_eq!(
        (desk.array("mask.npy").min().double_value(&[]), largest(&desk.array("mask.npy"))),
        (0.0, 1.0)
    );
}
