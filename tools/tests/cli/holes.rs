//! The values that mark a hole in depth, on the way in and on the way out.

use crate::Desk;
use crate::common::*;
use tch::{Kind, Tensor};
use tch_guided_filter_tools::io::Samples;

const METHODS: [&str; 2] = ["--guide ball_photo.png", "--guide ball_photo.png --classic"];

fn desk() -> Desk {
    let desk = Desk::new();
    desk.copy(&fixture("reports/depth"), ".");
    desk
}

impl Desk {
    /// The result, and the notes.
    fn noted(&self, arguments: &str) -> (Tensor, String) {
        let (status, notes) = self.messages(&format!("upsample {arguments} -o out.npy"));
        assert_eq!(status, 0, "{arguments}: {notes}");
        (self.array("out.npy"), notes)
    }
}

#[test]
fn a_mark_for_invalid_pixels_is_named_and_can_be_made_a_hole() {
    let desk = desk();
    let wall = desk.read("wall_65535.png").to_depth().unwrap();
    let mut files = vec![("wall_65535.png".to_owned(), "65535")];
    for mark in ["-1", "-9999", "3.4028235e38"] {
        let name = format!("wall{mark}.npy");
        desk.write(
            &name,
            &wall.masked_fill(&wall.eq(65535), mark.parse::<f32>().map(f64::from).unwrap()),
            Samples::Float,
        );
        files.push((name, mark));
    }
    for ((name, mark), method) in files.iter().flat_map(|file| METHODS.map(|method| (file, method))) {
        let notes = desk.noted(&format!("{name} {method}")).1;
        assert!(notes.contains(&format!("--nodata {mark}\n")), "{name}: {notes}");
        let (high, notes) = desk.noted(&format!("{name} {method} --nodata {mark}"));
        assert_close(&high, &high.full_like(2400), 0.01);
        assert_eq!(notes, "");
    }
    assert_eq!(desk.noted("ball_near.npy --guide ball_photo.png --content depth").1, "");
}

#[test]
fn a_float_map_of_mostly_zeros_gets_a_note() {
    let desk = desk();
    let truth = desk.read("ball_truth.npy").pixels.nan_to_num(5.0, None, None);
    for method in METHODS {
        assert!(desk.noted(&format!("ball_sparse_zeros.npy {method}")).1.contains("--zero hole"));
        let (high, notes) = desk.noted(&format!("ball_sparse_zeros.npy {method} --zero hole"));
        assert!(notes.is_empty() && (high - &truth).abs().mean(None).double_value(&[]) < 0.05, "{notes}");
    }
}

#[test]
fn the_plain_filter_keeps_a_far_background_out_of_float_depth() {
    let desk = desk();
    let [near, far] = ["near", "renderer"].map(|name| {
        let high = desk.noted(&format!("ball_{name}.npy --guide ball_photo.png --classic")).0;
        (high - desk.read("ball_truth.npy").pixels).abs().nanmedian().double_value(&[])
    });
    assert!(far < 2.0 * near, "{far} against {near}");
}

#[test]
fn the_sky_above_a_scan_stays_a_hole_in_every_format() {
    let desk = desk();
    let scan = desk.read("ball_sparse_zeros.npy").pixels * 256;
    let _ = scan.narrow(2, 0, 80).fill_(0);
    desk.write("scan.png", &(&scan / 65535), Samples::U16);
    desk.write("marked.png", &(scan.masked_fill(&scan.eq(0), 65535) / 65535), Samples::U16);
    let mut declared = desk.read("marked.png");
    declared.metadata.nodata = Some(1.0);
    declared.write(desk.path("declared.tif")).unwrap();
    for method in METHODS {
        let holes = desk.noted(&format!("scan.png {method} --max-gap 20")).0.isnan();
        assert_close(&holes.narrow(2, 0, 60).to_kind(Kind::Float), &scan.narrow(2, 0, 60).ones_like(), 0.0);
        assert_eq!(largest(&holes.narrow(2, 80, 112).to_kind(Kind::Float)), 0.0);
        for (input, name, hole) in [
            ("scan.png", "out.png", 0),
            ("scan.png", "out.tif", 0),
            ("marked.png --zero value --nodata 65535", "out.png", 1),
            ("declared.tif", "out.tif", 1),
        ] {
            desk.run(&format!("upsample {input} {method} --max-gap 20 -o {name}"));
            assert!(desk.read(name).pixels.eq(hole).equal(&holes), "{input} {name}");
        }
    }
    desk.fails("upsample scan.png --guide ball_photo.png --zero value --max-gap 9 -o out.png", &["--nodata"]);
    desk.fails(
        "upsample scan.png --guide ball_photo.png --content image --max-gap 9 -o o.png",
        &["--max-gap"],
    );
}

#[test]
fn holes_get_a_value_that_the_output_holds_and_that_no_depth_has() {
    let desk = Desk::new();
    desk.write("photo.png", &Tensor::ones([1, 1, 8, 64], tch::kind::FLOAT_CPU), Samples::U8);
    // A slope that passes through 500 between two samples, and then nothing.
    let slope = Tensor::arange(16, tch::kind::FLOAT_CPU).repeat([1, 1, 2, 1]) * 2 + 493;
    let scan = |hole: f64| slope.index_fill(3, &Tensor::arange_start(8, 16, tch::kind::INT64_CPU), hole);
    desk.write("scan.png", &(scan(500.0) / 65535), Samples::U16);
    let command = "upsample scan.png --guide photo.png --classic --zero value --max-gap 2";
    for (flags, output) in [("-1", "png"), ("70000", "png"), ("2.5", "tif")] {
        desk.fails(
            &format!("{command} --nodata {flags} -o refused.{output}"),
            &[flags, "0 to 65535", "--nodata"],
        );
    }
    assert_eq!(desk.list("."), ["photo.png", "scan.png"]);

    desk.run(&format!("{command} --nodata 500 -o out.npy"));
    let holes = desk.array("out.npy").isnan();
    assert!(
        desk.array("out.npy").round().eq(500).any().int64_value(&[]) == 1
            && largest(&holes.to_kind(Kind::Float)) == 1.0
    );
    for output in ["out.png", "out.tif"] {
        desk.run(&format!("{command} --nodata 500 -o {output}"));
        assert!((desk.read(output).pixels * 65535).round().eq(500).equal(&holes), "{output}");
    }
    assert!(desk.read("out.tif").nodata_mask().unwrap().unwrap().equal(&holes));

    let mut raster = tch_guided_filter_tools::io::Picture::new(scan(-9999.0), Samples::Float);
    raster.metadata.nodata = Some(-9999.0);
    raster.write(desk.path("raster.tif")).unwrap();
    desk.run("upsample raster.tif --guide photo.png --classic --max-gap 2 -o out.tif");
    let result = desk.read("out.tif");
    assert!(result.metadata.nodata == Some(-9999.0) && result.pixels.eq(-9999).equal(&holes));
    desk.run("upsample raster.tif --guide photo.png --classic --max-gap 2 -o out.npy");
    assert!(desk.array("out.npy").isnan().equal(&holes));
}

#[test]
fn a_second_channel_is_never_dropped_in_silence() {
    let desk = desk();
    desk.fails("upsample flow.npy --guide ball_photo.png -o out.npy", &["--content image --no-alpha"]);
    desk.fails("upsample flow.npy --guide ball_photo.png --no-alpha -o out.npy", &["--content image"]);
    let flow = desk.array("flow.npy").permute([2, 0, 1]).unsqueeze(0);
    for flags in ["--content image --no-alpha", "--classic"] {
        let high = desk.noted(&format!("flow.npy --guide ball_photo.png {flags}")).0;
        assert!(rmse(&high.adaptive_avg_pool2d([48, 64]), &flow) < 0.2, "{flags}");
    }
    desk.write("slow.npy", &(flow.abs() / 5), Samples::Float);
    assert!(desk.noted("slow.npy --guide ball_photo.png").1.contains("--no-alpha"));
}
