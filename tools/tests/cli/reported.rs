//! Files that other programs write, and that were misread, refused, or stripped in silence.

use crate::Desk;
use crate::common::*;
use tch::{Kind, Tensor};
use tch_guided_filter_tools::io::{Picture, Samples};

fn desk() -> Desk {
    let desk = crate::saved::desk();
    desk.copy(&fixture("reports/files"), ".");
    desk
}

impl Desk {
    fn bytes(&self, name: &str) -> Vec<u8> {
        std::fs::read(self.path(name)).unwrap()
    }

    fn holds(&self, name: &str, part: impl AsRef<[u8]>) -> bool {
        self.bytes(name).windows(part.as_ref().len()).any(|bytes| bytes == part.as_ref())
    }

    /// Copies a file through the command, and returns the notes.
    fn passed(&self, from: &str, to: &str) -> String {
        let (status, notes) = self.messages(&format!("smooth {from} -r 0 -o {to}"));
        assert_eq!(status, 0, "{from}: {notes}");
        notes
    }
}

#[test]
fn every_spelling_of_an_orientation_is_applied_once() {
    let desk = desk();
    let turned = desk.read("original.png").pixels.rot90(-1, [2, 3]);
    for name in ["turned_late.png", "turned_long.jpg", "turned_prefix.webp", "turned_xmp.tif"] {
        assert!(
            rmse(&desk.read(name).pixels, &turned) < if name.ends_with("jpg") { 0.05 } else { 1e-6 },
            "{name}"
        );
        for again in ["again.png", "again.jpg", "again.webp", "again.tif"] {
            desk.passed(name, again);
            assert!(rmse(&desk.read(again).pixels, &turned) < 0.05, "{name} as {again}");
        }
    }
}

#[test]
fn rare_tiff_and_exr_files_hold_the_picture() {
    let desk = desk();
    let picture = desk.read("original.png").pixels;
    let grey = (&picture * Tensor::from_slice(&[0.299f32, 0.587, 0.114]).view([3, 1, 1]))
        .sum_dim_intlist(1, true, None);
    for (name, right, tolerance) in [
        ("zstd.tif", &picture, 0.0),
        ("fill_order.tif", &grey, 0.002),
        ("two_band_jpeg.tif", &grey, 0.04),
        ("long_names.exr", &picture, 1e-3),
        ("red_green.exr", &picture.narrow(1, 0, 2), 1e-3),
    ] {
        let read = desk.read(name);
        assert!(read.pixels.size() == right.size() && rmse(&read.pixels, right) <= tolerance, "{name}");
        assert!(read.alpha.is_none_or(|alpha| alpha.min().double_value(&[]) == 1.0), "{name}");
    }
    desk.passed("red_green.exr", "again.exr");
    assert_close(&desk.read("again.exr").pixels, &picture.narrow(1, 0, 2), 1e-3);
    let levels = (desk.read("tiled_lzw.tif").pixels * 255).round();
    assert_eq!(values(&levels.flatten(0, -1).internal_unique(true, false).0), [0.0, 60.0, 120.0, 180.0]);
}

#[test]
fn nodata_in_a_palette_or_in_four_bits_takes_no_part() {
    let desk = desk();
    let stored = desk.read("palette_nodata.tif");
    let known = stored.to_labels().unwrap().ne(9);
    let other = Picture::new(stored.pixels.masked_fill(&known.logical_not(), 0.5), Samples::U8);
    other.with_alpha(known.to_kind(Kind::Float)).write(desk.path("other.png")).unwrap();
    let [own, expected] = ["palette_nodata.tif", "other.png"].map(|name| {
        desk.run(&format!("smooth {name} -r 3 -o out.npy"));
        desk.array("out.npy") * &known
    });
    assert_close(&own, &expected, 1e-6);
    for name in ["nodata_nibbles.tif", "nodata_inverted.tif"] {
        // Two levels: 5, and the nodata value.
        desk.run(&format!("smooth {name} -r 3 --eps 1 -o out.tif"));
        assert_close(&desk.read("out.tif").pixels, &desk.read(name).pixels, 1e-6);
        assert_eq!(desk.read("out.tif").nodata_mask().unwrap().unwrap().sum(Kind::Int64).int64_value(&[]), 9);
    }
}

#[test]
fn no_byte_of_a_thumbnail_is_left() {
    let desk = desk();
    // Where the file keeps its thumbnail's scan.
    let scan = desk.bytes("thumbnail.jpg")[800..1000].to_vec();
    for name in ["out.jpg", "out.png", "out.webp", "out.tif"] {
        desk.run(&format!("enhance thumbnail.jpg -o {name}"));
        assert!(scan.chunks(8).all(|part| !desk.holds(name, part)), "{name}");
    }
}

#[test]
fn xmp_dpi_gamma_and_chromaticities_are_kept_or_named() {
    let desk = desk();
    let mut from = "panorama.jpg";
    for to in ["a.png", "b.tif", "c.jpg"] {
        assert_eq!(desk.passed(from, to), "");
        assert!(desk.holds(to, "GPano:ProjectionType=\"equirectangular\""), "{to}");
        from = to;
    }
    assert_eq!(desk.bytes("c.jpg")[13..18], [1, 1, 44, 1, 44]);
    assert!(desk.passed(from, "d.webp").contains("dpi") && desk.holds("d.webp", "equirectangular"));
    assert!(desk.passed(from, "e.bmp").contains("XMP"));

    let gamma = [&b"gAMA"[..], &100_000u32.to_be_bytes()].concat();
    assert!(desk.passed("linear.png", "out.png").contains("comments") && desk.holds("out.png", gamma));
    assert!(desk.passed("linear.png", "out.jpg").contains("gamma"));
    desk.passed("aces.exr", "out.exr");
    assert!(desk.holds("out.exr", [0.7347f32, 0.2653].map(f32::to_le_bytes).concat()));
    assert!(desk.passed("aces.exr", "out.pfm").contains("chromaticities"));
    assert!(desk.passed("second_image.jpg", "out.jpg").contains("second image"));
    assert!(desk.passed("stack.tif", "out.tif").contains("stack") && !desk.holds("out.tif", "images="));
}

#[test]
fn metadata_that_no_longer_holds_is_dropped_with_a_note() {
    let desk = desk();
    assert!(desk.passed("scaled.tif", "same.tif").is_empty() && desk.holds("same.tif", "SCALE"));
    assert!(
        desk.passed("scaled.tif --bits 8", "out.tif").contains("scale") && !desk.holds("out.tif", "SCALE")
    );
    assert!(desk.passed("ome.tif", "out.tif").contains("OME") && !desk.holds("out.tif", "<OME"));
}

#[test]
fn a_frame_beyond_its_screen_meets_the_limit() {
    desk().fails("smooth large_frame.gif -o out.png", &["30000x30000", "--max-megapixels"]);
}

#[test]
#[cfg(target_os = "linux")]
fn an_export_that_cannot_be_written_fails_and_leaves_nothing() {
    let desk = Desk::new();
    // A limit on the size of files fails a write as a full disk does.
    let line = "trap '' XFSZ; ulimit -f 16; exec \"$0\" export --model enhance --size 64x64 -o out.pt";
    let mut shell = std::process::Command::new("sh");
    let output = shell
        .args(["-c", line, env!("CARGO_BIN_EXE_guided-filter")])
        .current_dir(desk.path("."))
        .output()
        .unwrap();
    assert!(
        output.status.code() == Some(1)
            && String::from_utf8_lossy(&output.stderr).contains("out.pt: cannot write")
    );
    assert!(desk.list(".").is_empty());
}
