//! What users of depth cameras have reported, with the default model.

use crate::Desk;
use crate::common::*;
use tch::{Kind, Tensor, kind::FLOAT_CPU};
use tch_guided_filter_tools::io::Samples;

const NEAR: f64 = 1000.0;
const FAR: f64 = 3000.0;

/// The row and the column of every pixel.
fn coordinates([height, width]: [i64; 2]) -> [Tensor; 2] {
    let along = |len, shape: [i64; 4]| {
        Tensor::arange(len, FLOAT_CPU).view(shape).expand([1, 1, height, width], false)
    };
    [along(height, [1, 1, -1, 1]), along(width, [1, 1, 1, -1])]
}

fn window(image: &Tensor, [top, left]: [i64; 2], [height, width]: [i64; 2]) -> Tensor {
    image.narrow(2, top, height).narrow(3, left, width)
}

/// A red object where `object` is 1, before a pale wall.
fn photograph(object: &Tensor) -> Tensor {
    let colour = |rgb: [f32; 3]| Tensor::from_slice(&rgb).view([1, 3, 1, 1]);
    colour([0.8, 0.8, 0.75]).lerp_tensor(&colour([0.7, 0.2, 0.15]), object)
}

fn disc() -> Tensor {
    let [y, x] = coordinates([192, 256]);
    (y - 93).hypot(&(x - 131)).lt(57).to_kind(Kind::Float)
}

fn sampled(depth: &Tensor) -> Tensor {
    depth.slice(2, 4, None, 8).slice(3, 4, None, 8)
}

fn count(mask: &Tensor) -> i64 {
    mask.sum(Kind::Int64).int64_value(&[])
}

impl Desk {
    fn millimetres(&self, name: &str, depth: &Tensor) {
        self.write(name, &(depth / 65535), Samples::U16);
    }

    fn upsampled(&self, arguments: &str) -> Tensor {
        self.run(&format!("upsample {arguments} -o out.npy"));
        self.array("out.npy")
    }
}

#[test]
fn a_hole_beside_a_box_takes_the_walls_depth_and_known_pixels_stay() {
    let desk = Desk::new();
    let object = Tensor::zeros([1, 1, 480, 640], FLOAT_CPU);
    let _ = window(&object, [141, 213], [200, 190]).fill_(1);
    let truth = &object * (NEAR - FAR) + FAR;
    desk.write("photo.png", &photograph(&object), Samples::U8);
    // A square on two sides of the box, and a shadow along a whole side.
    for (corner, size) in [([230, 403], [20, 20]), ([121, 300], [20, 20]), ([141, 193], [200, 20])] {
        let holed = truth.copy();
        let _ = window(&holed, corner, size).fill_(0);
        desk.millimetres("depth.png", &holed);
        let errors = (desk.upsampled("depth.png --guide photo.png") / &truth - 1).abs();
        assert!(largest(&errors) < 0.01, "{} with a hole at {corner:?}", largest(&errors));
    }
}

#[test]
fn a_clean_step_is_not_overshot() {
    let desk = Desk::new();
    desk.write("photo.png", &photograph(&disc()), Samples::U8);
    for slope in [0.0, 2.0] {
        let wall = FAR - (&coordinates([192, 256])[1] - 131).abs() * slope;
        desk.millimetres("depth.png", &sampled(&wall.lerp_tensor(&wall.full_like(NEAR), &disc())));
        let high = desk.upsampled("depth.png --guide photo.png");
        assert!(high.min().double_value(&[]) >= NEAR - 1.0 && largest(&high) <= FAR + 1.0 + 10.0 * slope);
    }
}

#[test]
fn sharp_edges_leave_almost_no_pixel_floating_and_keep_slopes() {
    let desk = Desk::new();
    let [y, x] = coordinates([192, 256]);
    let wall = x * 3 + y * 1.5 + FAR;
    desk.write("photo.png", &photograph(&disc()), Samples::U8);
    desk.write("grey.png", &disc().full_like(0.5), Samples::U8);
    for (wall, guide) in [&wall.full_like(FAR), &wall]
        .into_iter()
        .flat_map(|wall| ["photo", "grey"].map(|guide| (wall, guide)))
    {
        desk.millimetres("depth.png", &sampled(&wall.lerp_tensor(&wall.full_like(NEAR), &disc())));
        for method in ["", " --classic", " --model depth-x8"] {
            let high = desk.upsampled(&format!("depth.png --guide {guide}.png --sharp-edges{method}"));
            let floating = count(&high.gt(NEAR * 1.1).logical_and(&high.lt_tensor(&(wall * 0.9))));
            assert!(
                floating <= if method.is_empty() { 10 } else { 200 },
                "{floating} float with {guide}{method}"
            );
        }
        let high = desk.upsampled(&format!("depth.png --guide {guide}.png --sharp-edges"));
        // A terrace would show as a step of several times the slope. The columns stop short of the disc, since
        // agreeing with its point samples bends the wall beside it. That has a bound of its own below.
        let steps = |depth: &Tensor| window(depth, [8, 8], [176, 40]).diff::<Tensor>(1, 3, None, None);
        assert_close(&steps(&high), &steps(wall), 3.0);
        // Within two samples of the disc, the wall may be off by 2% of the step there.
        assert_close(
            &window(&high, [8, 8], [176, 56]),
            &window(wall, [8, 8], [176, 56]),
            0.02 * (wall.double_value(&[0, 0, 93, 64]) - NEAR),
        );
    }
}

#[test]
fn a_patch_of_confidence_0_leaves_no_trace() {
    let desk = Desk::new();
    let truth = disc() * (NEAR - FAR) + FAR;
    let (wrong, confidence) = (sampled(&truth).copy(), sampled(&truth).ones_like());
    let _ = (window(&wrong, [1, 1], [5, 5]).fill_(9000), window(&confidence, [1, 1], [5, 5]).fill_(0));
    desk.write("photo.png", &photograph(&disc()), Samples::U8);
    desk.millimetres("wrong.png", &wrong);
    desk.millimetres("holed.png", &(&wrong * &confidence));
    desk.write("trust.png", &(&confidence * 2 / 255), Samples::U8);
    desk.write("doubt.png", &confidence.clamp_min(0.05), Samples::U8);
    for method in ["", " --classic", " --model depth-x8"] {
        let run = |depth: &str| desk.upsampled(&format!("{depth} --guide photo.png{method}"));
        let high = run("wrong.png --confidence trust.png");
        assert_close(&high, &run("holed.png"), 0.1);
        assert_close(&window(&high, [0, 0], [50, 50]), &window(&truth, [0, 0], [50, 50]), 10.0);
        let harm =
            |depth: &str| window(&(run(depth) - &truth), [8, 8], [40, 40]).mean(None).double_value(&[]);
        assert!(harm("wrong.png --confidence doubt.png") < 0.5 * harm("wrong.png"));
    }
    desk.fails(
        "upsample wrong.png --guide photo.png --confidence photo.png -o o.png",
        &["photo.png", "32x24", "256x192"],
    );
    desk.write("negative.npy", &-confidence, Samples::Float);
    desk.fails("upsample wrong.png --guide photo.png --confidence negative.npy -o o.png", &["not negative"]);
}

#[test]
fn zero_is_a_hole_or_a_value_as_asked() {
    let desk = Desk::new();
    let disparity = sampled(&(disc() * 200));
    desk.write("photo.png", &photograph(&disc()), Samples::U8);
    desk.write("low.png", &(&disparity / 255), Samples::U8);
    desk.write("low.pfm", &disparity, Samples::Float);
    for (line, sky) in [
        ("low.png --content depth", 200.0),
        ("low.png --zero value", 0.0),
        ("low.pfm", 0.0),
        ("low.pfm --zero hole", 200.0),
    ] {
        assert_eq!(
            largest(
                &(window(&desk.upsampled(&format!("{line} --guide photo.png")), [0, 0], [192, 48]) - sky)
            ),
            0.0,
            "{line}"
        );
    }
    desk.run("upsample low.png --guide photo.png --zero value -o out.png");
    assert_eq!(largest(&window(&desk.read("out.png").pixels, [0, 0], [192, 48])), 0.0);
}

#[test]
fn a_recording_is_paired_by_stem() {
    let desk = Desk::new();
    for (index, size) in [[24, 32], [30, 40], [24, 32]].into_iter().enumerate() {
        desk.image(&format!("photos/Frame{index}.jpg"), size, index as u64);
        desk.millimetres(
            &format!("depth/frame{index}.png"),
            &(noise([1, 1, 6, 8], 9 + index as u64) * FAR + NEAR),
        );
        desk.write(
            &format!("trust/frame{index}.npy"),
            &noise([1, 1, 6, 8], 20 + index as u64),
            Samples::Float,
        );
    }
    desk.run("upsample depth --guide photos --confidence trust -o out --format npy");
    for index in 0..3 {
        let line = format!(
            "depth/frame{index}.png --guide photos/Frame{index}.jpg --confidence trust/frame{index}.npy"
        );
        assert_close(&desk.array(&format!("out/frame{index}.npy")), &desk.upsampled(&line), 0.5);
    }

    std::fs::rename(desk.path("photos/Frame1.jpg"), desk.path("photos/other.jpg")).unwrap();
    let (status, message) = desk.messages("upsample depth --guide photos -o rest");
    assert!(
        status == 1
            && message.contains("frame1.png: it has no partner")
            && message.contains("other.jpg has no input"),
        "{message}"
    );
    assert_eq!(desk.list("rest"), ["frame0.png", "frame2.png"]);
}

#[test]
fn another_aspect_ratio_is_stretched_with_a_note() {
    let desk = Desk::new();
    desk.millimetres("depth.png", &(noise([1, 1, 24, 32], 1) * FAR + NEAR));
    for (size, noted) in [([90, 160], true), ([97, 128], false)] {
        desk.image("photo.png", size, 2);
        let (status, message) = desk.messages("upsample depth.png --guide photo.png -o out.png");
        assert_eq!(
            (status, desk.read("out.png").extent(), message.contains("aspect ratio")),
            (0, size, noted),
            "{message}"
        );
    }
}
