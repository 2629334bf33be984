//! The tags that place a raster on the Earth, or give its pixels a size.

use super::directory::{Directory, Field};
use tiff::tags::Tag;

/// Pixels for each unit of length, across and down.
const RESOLUTION: [Tag; 2] = [Tag::XResolution, Tag::YResolution];
/// GDAL's XML, with each band's units, scale and offset.
pub const BANDS: Tag = Tag::Unknown(42112);
/// A satellite's rational polynomial camera.
const CAMERA: Tag = Tag::Unknown(50844);
/// Every tag that says where the pixels are.
pub const PLACEMENT: [Tag; 10] = [
    Tag::ModelPixelScaleTag,
    Tag::ModelTiepointTag,
    Tag::ModelTransformationTag,
    Tag::GeoKeyDirectoryTag,
    Tag::GeoDoubleParamsTag,
    Tag::GeoAsciiParamsTag,
    CAMERA,
    RESOLUTION[0],
    RESOLUTION[1],
    Tag::ResolutionUnit,
];

pub fn is_placed(tags: &Directory) -> bool {
    [Tag::ModelTiepointTag, Tag::ModelTransformationTag, CAMERA].into_iter().any(|tag| tags.has(tag))
}

/// The dots per inch, down and across.
pub fn dpi(tags: &Directory) -> Option<[f64; 2]> {
    // Unit 2 is the inch, and 3 the centimetre.
    let units = match tags.number(Tag::ResolutionUnit) {
        None | Some(2) => 1.0,
        Some(3) => 2.54,
        _ => return None,
    };
    let [across, down] = RESOLUTION.map(|tag| tags.numbers(tag).first().map(|dots| dots * units));
    Some([down?, across?])
}

pub fn set_dpi(tags: &mut Directory, [down, across]: [f64; 2]) {
    tags.set(Tag::XResolution, Field::fraction(across));
    tags.set(Tag::YResolution, Field::fraction(down));
    tags.set(Tag::ResolutionUnit, Field::shorts(&[2]));
}

/// Makes `tags` cover the same ground with `ratios` times as many pixels across and down.
pub fn rescale(tags: &mut Directory, ratios: [f64; 2]) {
    const RASTER_TYPE: f64 = 1025.0;
    const PIXEL_IS_POINT: f64 = 2.0;
    let by_centres = tags
        .numbers(Tag::GeoKeyDirectoryTag)
        .chunks_exact(4)
        .any(|key| key[0] == RASTER_TYPE && key[3] == PIXEL_IS_POINT);
    // How far the origin of the raster's coordinates lies inside its corner.
    let inset = if by_centres { 0.5 } else { 0.0 };
    for (axis, ratio) in ratios.into_iter().enumerate() {
        let mut edit = |tag, least: usize, change: &dyn Fn(&mut [f64])| {
            let mut values = tags.numbers(tag);
            if values.len() >= least {
                change(&mut values);
                tags.set(tag, Field::doubles(&values));
            }
        };
        edit(Tag::ModelPixelScaleTag, 2, &|scale| scale[axis] /= ratio);
        edit(Tag::ModelTiepointTag, 6, &|points| {
            points.chunks_exact_mut(6).for_each(|point| point[axis] = (point[axis] + inset) * ratio - inset);
        });
        edit(Tag::ModelTransformationTag, 16, &|matrix| {
            for row in matrix.chunks_exact_mut(4) {
                row[3] += row[axis] * inset * (1.0 / ratio - 1.0);
                row[axis] /= ratio;
            }
        });
        // Its offsets count from the first pixel's centre. Rows come before columns.
        edit(CAMERA, 12, &|camera| {
            camera[3 - axis] = (camera[3 - axis] + 0.5) * ratio - 0.5;
            camera[8 - axis] *= ratio;
        });
        if let [resolution] = tags.numbers(RESOLUTION[axis])[..] {
            tags.set(RESOLUTION[axis], Field::fraction(resolution * ratio));
        }
    }
}

/// The starts of the names of GDAL's statistics, which it trusts.
pub const STATISTICS: [&str; 1] = ["STATISTICS_"];
/// Those of what turns a stored number into a quantity.
pub const SCALING: [&str; 3] = ["SCALE\"", "OFFSET\"", "UNITTYPE\""];

/// Removes GDAL's items whose names start with one of `starts`, and tells whether there were any.
pub fn drop_items(tags: &mut Directory, starts: &[&str]) -> bool {
    let Some(mut xml) = tags.get(BANDS).map(Field::text) else { return false };
    let before = xml.len();
    for name in starts {
        while let Some(start) = xml.find(&format!("<Item name=\"{name}")) {
            let Some(len) = xml[start..].find("</Item>") else { break };
            xml.replace_range(xml[..start].trim_end().len()..start + len + "</Item>".len(), "");
        }
    }
    tags.set(BANDS, Field::from_text(&xml));
    xml.len() < before
}
