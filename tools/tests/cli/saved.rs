//! Files as other programs save them: each is read right, or refused for its true reason.

use crate::Desk;
use crate::common::*;
use std::collections::BTreeMap;
use tch::Tensor;
use tch_guided_filter_tools::io::{Picture, Samples};

pub fn desk() -> Desk {
    let desk = Desk::new();
    desk.copy(&fixture("formats"), ".");
    desk
}

fn right_readings() -> BTreeMap<String, Tensor> {
    Tensor::read_npz(fixture("formats/right.npz")).unwrap().into_iter().collect()
}

#[test]
fn what_other_libraries_save_is_read_right_and_survives_as_tiff() {
    let (desk, right) = (desk(), right_readings());
    for (name, pixels) in right.iter().filter(|(name, _)| !name.ends_with(".alpha")) {
        println!("{name}");
        let picture = desk.read(name);
        assert_close(&picture.pixels, pixels, if name == "jpeg.tif" { 0.01 } else { 1e-6 });
        let opaque = pixels.narrow(1, 0, 1).ones_like();
        let alpha = right.get(&format!("{name}.alpha")).unwrap_or(&opaque);
        assert_close(picture.alpha.as_ref().unwrap_or(&opaque), alpha, 1e-6);

        picture.write(desk.path("again.tif")).unwrap();
        let again = desk.read("again.tif");
        let is_converted = ["jpeg.tif", "cmyk.tif"].contains(&name.as_str());
        assert_close(&again.pixels, &picture.pixels, if is_converted { 0.51 / 255.0 } else { 1e-6 });
        assert_eq!(again.alpha, picture.alpha);
    }
}

#[test]
#[ignore = "needs GUIDED_FILTER_TEST_DATA"]
fn one_photograph_in_seventeen_ways() {
    let desk = Desk::new();
    desk.copy(&test_data("formats/saved"), "in");
    let names: Vec<_> = desk.list("in").into_iter().filter(|name| !name.ends_with(".npy")).collect();
    assert_eq!(names.len(), 17);
    for name in names {
        println!("{name}");
        desk.run(&format!("smooth in/{name} -r 0 -o out.npy"));
        let tolerance = if name.contains("jpeg") || name.contains("premultiplied") { 0.02 } else { 1e-3 };
        assert_close(&desk.array("out.npy"), &desk.array(&format!("in/{name}.npy")), tolerance);
    }
}

#[test]
fn a_valid_file_is_never_called_damaged() {
    let desk = desk();
    desk.image("plain.jpg", [8, 8], 1);
    let mut jpeg = std::fs::read(desk.path("plain.jpg")).unwrap();
    let frame = jpeg.windows(2).position(|pair| pair == [0xff, 0xc0]).unwrap();
    jpeg[frame + 1] = 0xc9;
    std::fs::write(desk.path("unsupported_arithmetic.jpg"), jpeg).unwrap();
    std::fs::write(desk.path("unsupported.heic"), b"\0\0\0\x18ftypheic").unwrap();
    let names: Vec<_> = desk.list(".").into_iter().filter(|name| name.starts_with("unsupported")).collect();
    assert_eq!(names.len(), 6);
    for name in names {
        let (status, message) = desk.messages(&format!("smooth {name} -o out.png"));
        assert!(
            status == 1 && message.contains("not supported") && !message.contains("damaged"),
            "{message}"
        );
    }
}

#[test]
fn a_file_cut_or_changed_anywhere_is_an_error_or_a_picture_and_never_a_panic() {
    let (desk, mut refused) = (desk(), 0);
    for name in right_readings().keys().filter(|name| !name.ends_with(".alpha")) {
        let bytes = std::fs::read(desk.path(name)).unwrap();
        for (place, level) in
            (0..bytes.len()).step_by(bytes.len() / 60 + 1).zip([0, 255, 7].into_iter().cycle())
        {
            let mut changed = bytes.clone();
            changed[place] = level;
            for broken in [&changed, &bytes[..place]] {
                std::fs::write(desk.path("broken"), broken).unwrap();
                refused += usize::from(Picture::read_within(desk.path("broken"), 1.0).is_err());
            }
        }
    }
    assert!(refused > 1500, "{refused}");
}

#[test]
fn radiance_files_may_name_any_program() {
    let desk = Desk::new();
    // Mantissas of 128, 64 and 32 with an exponent of 2¹.
    std::fs::write(desk.path("a.hdr"), b"#?RGBE\nFORMAT=32-bit_rle_rgbe\n\n-Y 1 +X 1\n\x80\x40\x20\x81")
        .unwrap();
    assert_eq!(values(&desk.read("a.hdr").pixels), [1.0, 0.5, 0.25]);
}

#[test]
fn pnm_keeps_its_largest_level_and_so_its_units() {
    let (desk, file) = (Desk::new(), b"P5\n2 1\n4095\n\x03\xe8\x0f\xff");
    std::fs::write(desk.path("a.pgm"), file).unwrap();
    assert_eq!(values(&desk.read("a.pgm").to_depth().unwrap()), [1000.0, 4095.0]);
    desk.run("smooth a.pgm -r 0 -o b.pgm");
    assert_eq!(std::fs::read(desk.path("b.pgm")).unwrap(), file);
    desk.write("c.ppm", &Tensor::from_slice(&[0.0, 0.2, 1.0]).view([1, 3, 1, 1]), Samples::Float);
    assert_eq!(std::fs::read(desk.path("c.ppm")).unwrap(), b"P6\n1 1\n255\n\x00\x33\xff");
}
