//! Nothing that a file holds is dropped in silence. Outputs are read with the `tiff` and `image` crates.

use crate::Desk;
use crate::common::*;
use crate::saved::desk;
use image::ImageDecoder;
use std::fs::File;
use tch::{Kind, Tensor};
use tch_guided_filter::imaging::{self, Tuning};
use tch_guided_filter_tools::io::{Picture, Samples};
use tch_guided_filter_tools::networks::Pretrained;
use tiff::decoder::{Decoder, DecodingResult};
use tiff::encoder::colortype::{Gray32, Gray64Float};
use tiff::tags::Tag;

impl Desk {
    fn tiff(&self, name: &str) -> Decoder<File> {
        Decoder::new(File::open(self.path(name)).unwrap()).unwrap()
    }

    fn heights(&self, name: &str) -> Vec<i16> {
        let DecodingResult::I16(heights) = self.tiff(name).read_image().unwrap() else { panic!("not i16") };
        heights
    }

    #[track_caller]
    fn notes(&self, line: &str, parts: &[&str]) {
        let (status, message) = self.messages(line);
        assert!(status == 0 && parts.iter().all(|part| message.contains(part)), "{line}: {message}");
        assert_eq!(message.is_empty(), parts.is_empty(), "{line}: {message}");
    }
}

#[test]
fn skipped_images_frames_and_layers_are_named() {
    let desk = desk();
    for name in ["animated.gif", "animated.png", "animated.webp"] {
        desk.notes(&format!("smooth {name} -o out.png"), &[name, "frames after the first"]);
    }
    desk.notes("smooth layered.exr -o out.exr", &["layered.exr", "View.Albedo"]);
    desk.notes("smooth grey_alpha.tif -o out.jpg", &["no place for alpha"]);
    desk.notes("smooth exif.png -o out.bmp", &["no place for EXIF"]);
    desk.notes("smooth area.tif -o out.npy", &["no place for georeferencing"]);
    desk.notes("smooth palette.gif -o out.png", &[]);

    ["rgb.bmp", "palette.gif", "bits.pbm"]
        .iter()
        .for_each(|name| desk.copy(&desk.path(name), &format!("in/{name}")));
    std::fs::write(desk.path("in/phone.HEIC"), b"\0\0\0\x18ftypheic").unwrap();
    std::fs::write(desk.path("in/notes.txt"), "BMW and P1 cars").unwrap();
    let (status, message) = desk.messages("smooth in -o results");
    assert!(
        status == 1 && message.contains("skipped in/phone.HEIC") && message.contains("1 of 4"),
        "{message}"
    );
    assert_eq!(desk.list("results"), ["bits.png", "palette.png", "rgb.bmp"]);
}

#[test]
fn exif_is_kept_through_every_format_that_has_it_and_the_orientation_is_reset() {
    let (desk, mut from) = (desk(), "exif.png");
    for to in ["a.jpg", "a.webp", "a.tif", "a.png"] {
        desk.run(&format!("enhance {from} -o {to}"));
        from = to;
        let mut decoder = image::ImageReader::open(desk.path(to)).unwrap().into_decoder().unwrap();
        assert_eq!((decoder.dimensions(), decoder.orientation().unwrap().to_exif()), ((6, 11), 1));
        let block =
            if to == "a.tif" { std::fs::read(desk.path(to)).ok() } else { decoder.exif_metadata().unwrap() };
        let text = String::from_utf8_lossy(&block.unwrap()).into_owned();
        assert!(text.contains("Maker") && text.contains("2020:01:02 03:04:05"), "{to}");
    }
    let mut tiff = desk.tiff("a.tif");
    let [exif, gps] = [Tag::ExifDirectory, Tag::GpsDirectory].map(|tag| {
        let pointer = tiff.get_tag(tag).unwrap().into_ifd_pointer().unwrap();
        tiff.read_directory(pointer).unwrap()
    });
    assert_eq!(tiff.read_directory_tags(&exif).get_tag_u32(Tag::Unknown(40962)).unwrap(), 6);
    assert_eq!(tiff.read_directory_tags(&gps).get_tag_ascii_string(Tag::Unknown(1)).unwrap(), "N");
}

#[test]
fn nodata_has_no_weight_and_stays_nodata() {
    let desk = desk();
    let before = desk.heights("area.tif");
    desk.image("photo.png", [6, 11], 1);
    for line in
        ["smooth area.tif -r 2", "enhance area.tif --amount 0.5", "denoise area.tif --guide photo.png"]
    {
        desk.notes(&format!("{line} -o out.tif"), &[]);
        for (before, after) in before.iter().zip(desk.heights("out.tif")) {
            assert!(
                if *before == -9999 { after == -9999 } else { (before - after).abs() < 50 },
                "{line}: {after}"
            );
        }
    }
    let mut tiff = desk.tiff("out.tif");
    assert_eq!(tiff.get_tag_ascii_string(Tag::GdalNodata).unwrap(), "-9999");
    let bands = tiff.get_tag_ascii_string(Tag::Unknown(42112)).unwrap();
    assert_eq!(bands, r#"<GDALMetadata><Item role="unittype">m</Item></GDALMetadata>"#);
    desk.run("smooth area.tif -o out.npy");
    assert_eq!(desk.array("out.npy").isnan().sum(Kind::Int64).int64_value(&[]), 6);
}

#[test]
fn a_result_never_becomes_nodata_by_accident() {
    let desk = Desk::new();
    desk.write(
        "in.tif",
        &(Tensor::from_slice(&[0, 3, 200, 2, 200, 0]).view([1, 1, 1, 6]) / 255),
        Samples::U8,
    );
    let mut picture = desk.read("in.tif");
    picture.metadata.nodata = Some(0.0);
    picture.write(desk.path("in.tif")).unwrap();
    desk.run("enhance in.tif --amount 9 --eps 10 -o out.tif");
    assert_eq!(image::open(desk.path("out.tif")).unwrap().into_bytes(), [0, 1, 255, 1, 255, 0]);
}

#[test]
fn upsampling_covers_the_same_ground_in_the_same_units() {
    let desk = desk();
    desk.write("photo.png", &Tensor::full([1, 3, 24, 44], 0.5, tch::kind::FLOAT_CPU), Samples::U8);
    // The old first pixel's centre lies on the corner between new pixels 1 and 2.
    for (name, origin) in [("area.tif", 0.0), ("point.tif", 1.5)] {
        for method in ["", " --classic", " --classic --content image"] {
            desk.run(&format!("upsample {name} --guide photo.png -o out.tif{method}"));
            let mut tiff = desk.tiff("out.tif");
            assert_eq!(tiff.get_tag_f64_vec(Tag::ModelPixelScaleTag).unwrap(), [2.5, 2.5, 0.0]);
            assert_eq!(
                tiff.get_tag_f64_vec(Tag::ModelTiepointTag).unwrap(),
                [origin, origin, 0.0, 5e3, 7e3, 0.0]
            );
            for (index, height) in desk.heights("out.tif").into_iter().enumerate() {
                let (y, x) = (index / 44, index % 44);
                let slope = 392.5 + 2.5 * (y + x) as f64;
                let is_hole = (8..16).contains(&y) && (16..28).contains(&x);
                assert!(
                    if is_hole { height == -9999 } else { (f64::from(height) - slope).abs() < 15.0 },
                    "{height}{method}"
                );
            }
        }
    }
}

#[test]
#[ignore = "needs GUIDED_FILTER_TEST_DATA"]
fn real_rasters_keep_their_range_their_holes_and_their_place() {
    let desk = Desk::new();
    for (name, largest_value) in [("float_nodata.tif", 0.25), ("landsat_nodata.tif", 1.0)] {
        desk.copy(&test_data(&format!("formats/{name}")), "in.tif");
        desk.run("smooth in.tif -r 2 -o out.tif");
        let [before, after] = ["in.tif", "out.tif"].map(|name| desk.read(name));
        let holes = after.nodata_mask().unwrap().unwrap();
        assert!(holes.any().int64_value(&[]) == 1 && before.nodata_mask().unwrap().unwrap() == holes);
        let known = values(&after.pixels.masked_select(&holes.logical_not()));
        assert!(known.iter().all(|value| (-1e-9..=largest_value).contains(value)));
        for tag in [33550, 33922, 34735, 34736, 34737].map(Tag::from_u16_exhaustive) {
            assert_eq!(desk.tiff("in.tif").get_tag(tag).unwrap(), desk.tiff("out.tif").get_tag(tag).unwrap());
        }
    }
}

#[test]
fn a_fourth_channel_guides_when_it_is_data() {
    let desk = desk();
    let guide = desk.read("infrared.tif").pixels;
    desk.write("four.png", &guide, Samples::U8);
    let input = desk.read("rgb.bmp").pixels;
    for (flags, channels) in [("infrared.tif", 4), ("four.png --no-alpha", 4), ("four.png", 3)] {
        desk.run(&format!("smooth rgb.bmp -o out.npy --guide {flags}"));
        let expected = imaging::smooth(&input, Some(&guide.narrow(1, 0, channels)), Tuning::new()).unwrap();
        assert_close(&desk.array("out.npy"), &expected, 1e-6);
    }
    for (name, role) in [("infrared.tif", 0), ("premultiplied.tif", 2)] {
        desk.run(&format!("smooth {name} -o out.tif"));
        assert_eq!(desk.tiff("out.tif").get_tag_u16_vec(Tag::ExtraSamples).unwrap(), [role]);
    }
    desk.notes("smooth infrared.tif -o out.png", &["as alpha", "--no-alpha"]);
    desk.notes("apply infrared.tif --model enhance -o out.png", &["first 3 of 4"]);
    // Nothing is divided by a channel that is not alpha.
    desk.run("smooth grey_alpha.exr -r 0 --no-alpha -o out.npy");
    let straight = desk.read("grey_alpha.exr");
    assert_close(&desk.array("out.npy").narrow(1, 0, 1), &(straight.pixels * straight.alpha.unwrap()), 1e-6);
}

#[test]
fn linear_files_hold_linear_light() {
    let desk = Desk::new();
    let srgb = (noise([1, 3, 24, 32], 1) * 0.9 + 0.05).to_kind(Kind::Float);
    let decode = |srgb: &Tensor| {
        ((srgb + 0.055) / 1.055).pow_tensor_scalar(2.4).where_self(&srgb.gt(0.04045), &(srgb / 12.92))
    };
    desk.write("linear.exr", &decode(&srgb), Samples::Float);
    desk.write("srgb.npy", &srgb, Samples::Float);

    desk.run("tonemap linear.exr -o shown.npy");
    desk.run("tonemap linear.exr -o shown.exr");
    assert_close(&desk.read("shown.exr").pixels, &decode(&desk.array("shown.npy")), 1e-5);
    desk.notes("tonemap linear.exr -o shown.png", &[]);

    let enhanced = Pretrained::Enhance.load(tch::Device::Cpu).unwrap().apply(&srgb).unwrap();
    desk.run("apply linear.exr --model enhance -o out.exr");
    assert_close(&desk.read("out.exr").pixels, &decode(&enhanced), 1e-3);
    desk.notes("apply linear.exr --model enhance -o out.png", &[]);
    assert_close(&desk.read("out.png").pixels, &enhanced, 3e-3);

    desk.write("depth.exr", &(noise([1, 1, 6, 8], 2) + 1), Samples::Float);
    let [linear, encoded] = ["linear.exr", "srgb.npy"].map(|guide| {
        desk.notes(&format!("upsample depth.exr --guide {guide} --content depth -o out.npy"), &[]);
        desk.array("out.npy")
    });
    assert_close(&linear, &encoded, 1e-3);
    desk.notes("smooth linear.exr -o out.png", &["linear colour", "unconverted"]);
}

#[test]
fn a_cutout_holds_nothing_of_the_background_nor_of_the_place() {
    let desk = desk();
    let mut photo = Picture::new(noise([1, 3, 40, 200], 1).to_kind(Kind::Float), Samples::U8);
    let is_kept = Tensor::arange(200, tch::kind::FLOAT_CPU).lt(60).expand([1, 1, 40, 200], false);
    photo.pixels = &photo.pixels * 0.2 + &is_kept * 0.7 + 0.05;
    photo.metadata.exif = desk.read("exif.png").metadata.exif;
    photo.metadata.xmp = Some(
        b"<d exif:GPSLatitude='48,51N' dc:rights='mine'><photoshop:City>Paris</photoshop:City></d>".into(),
    );
    photo.write(desk.path("photo.png")).unwrap();
    desk.write("mask.png", &is_kept, Samples::U8);
    desk.run("smooth photo.png -o kept.tif");
    assert!(desk.tiff("kept.tif").get_tag(Tag::GpsDirectory).is_ok());

    for name in ["cut.png", "cut.webp", "cut.tif"] {
        desk.run(&format!("feather mask.png --guide photo.png -o matte.png --cutout {name}"));
        let cutout = image::open(desk.path(name)).unwrap().into_rgba8();
        let hidden: Vec<_> = cutout.pixels().filter(|pixel| pixel[3] == 0).collect();
        assert!(hidden.len() > 1000 && hidden.iter().all(|pixel| pixel.0 == [0; 4]), "{name}");

        desk.read(name).write(desk.path("again.tif")).unwrap();
        let mut tags = desk.tiff("again.tif");
        assert!(tags.get_tag(Tag::GpsDirectory).is_err() && tags.get_tag(Tag::Make).is_ok(), "{name}");
        assert_eq!(desk.read(name).metadata.xmp.unwrap(), b"<d dc:rights=\"mine\"></d>");
    }
}

#[test]
fn a_tiff_that_is_rounded_to_f32_says_so() {
    let desk = Desk::new();
    let encoder = |name| tiff::encoder::TiffEncoder::new(File::create(desk.path(name)).unwrap()).unwrap();
    encoder("fine.tif").write_image::<Gray64Float>(2, 1, &[0.1, 0.2]).unwrap();
    encoder("large.tif").write_image::<Gray32>(2, 1, &[5, (1 << 24) + 1]).unwrap();
    encoder("small.tif").write_image::<Gray32>(2, 1, &[5, 1 << 24]).unwrap();
    desk.notes("smooth fine.tif -o out.tif", &["32-bit float"]);
    desk.notes("smooth large.tif -o out.tif", &["32-bit float"]);
    desk.notes("smooth small.tif -o out.tif", &[]);
}

#[test]
fn eps_means_the_same_in_every_integer_array() {
    let desk = Desk::new();
    let frame = (noise([1, 1, 20, 60], 1) * 200).to_kind(Kind::Int);
    let results = [200, 3000, 70_000].map(|brightest| {
        let _ = frame.get(0).get(0).get(0).get(0).fill_(brightest);
        frame.write_npy(desk.path("frame.npy")).unwrap();
        desk.run("smooth frame.npy --radius 2 -o out.npy");
        desk.array("out.npy").narrow(3, 5, 55)
    });
    results.iter().for_each(|result| assert_close(result, &results[0], 1e-6));

    // An integer file gets the numbers on their own scale.
    Tensor::full([4, 4], 3000, (Kind::Int64, tch::Device::Cpu)).write_npy(desk.path("flat.npy")).unwrap();
    desk.run("smooth flat.npy -o out.png");
    assert_eq!(image::open(desk.path("out.png")).unwrap().into_luma16().into_raw(), [3000; 16]);
}

#[cfg(target_os = "linux")]
#[test]
fn names_that_are_not_utf8_are_paired_by_their_bytes() {
    use std::os::unix::ffi::OsStrExt;
    let desk = Desk::new();
    desk.image("a.png", [8, 8], 1);
    let place = |folder: &str, name: &[u8]| {
        let path = desk.path(&format!("{folder}/x")).with_file_name(std::ffi::OsStr::from_bytes(name));
        std::fs::copy(desk.path("a.png"), path).unwrap();
    };
    place("inputs", b"b\xe4r.png");
    place("guides", b"b\xfcr.png");
    let (status, message) = desk.messages("smooth inputs --guide guides -o out");
    assert!(status == 1 && message.contains("no partner"), "{message}");
    place("inputs", b"b\xfcr.png");
    place("guides", b"B\xe4r.png");
    desk.run("smooth inputs --guide guides -o out");
    assert_eq!(desk.path("out").read_dir().unwrap().count(), 2);
}
