//! The tags that place a raster on the Earth, or give its pixels a size.

use super::directory::{Directory, Field};

const PIXEL_SCALE: u16 = 33550;
const TIE_POINTS: u16 = 33922;
const TRANSFORMATION: u16 = 34264;
const KEYS: u16 = 34735;
/// Pixels for each unit of length, across and down.
const RESOLUTION: [u16; 2] = [282, 283];
/// That unit: 2 for the inch, and 3 for the centimetre.
const UNIT: u16 = 296;
/// GDAL's XML, with each band's units, scale and offset.
pub const BANDS: u16 = 42112;
pub const NODATA: u16 = 42113;
/// A satellite's rational polynomial camera.
const CAMERA: u16 = 50844;

/// Every tag that says where the pixels are.
pub const PLACEMENT: [u16; 10] =
    [PIXEL_SCALE, TIE_POINTS, TRANSFORMATION, KEYS, 34736, 34737, CAMERA, RESOLUTION[0], RESOLUTION[1], UNIT];

pub fn is_placed(tags: &Directory) -> bool {
    [TIE_POINTS, TRANSFORMATION, CAMERA].iter().any(|tag| tags.fields.contains_key(tag))
}

/// The dots per inch, down and across.
pub fn dpi(tags: &Directory) -> Option<[f64; 2]> {
    let units = match tags.number(UNIT) {
        None | Some(2) => 1.0,
        Some(3) => 2.54,
        _ => return None,
    };
    let [across, down] = RESOLUTION.map(|tag| tags.numbers(tag).first().map(|dots| dots * units));
    Some([down?, across?])
}

pub fn set_dpi(tags: &mut Directory, [down, across]: [f64; 2]) {
    let fields = [Field::fraction(across), Field::fraction(down), Field::shorts(&[2])];
    tags.fields.extend([RESOLUTION[0], RESOLUTION[1], UNIT].into_iter().zip(fields));
}

/// Makes `tags` cover the same ground with `ratios` times as many pixels across and down.
pub fn rescale(tags: &mut Directory, ratios: [f64; 2]) {
    const RASTER_TYPE: f64 = 1025.0;
    const PIXEL_IS_POINT: f64 = 2.0;
    let by_centres =
        tags.numbers(KEYS).chunks_exact(4).any(|key| key[0] == RASTER_TYPE && key[3] == PIXEL_IS_POINT);
    // How far the origin of the raster's coordinates lies inside its corner.
    let inset = if by_centres { 0.5 } else { 0.0 };
    for (axis, ratio) in ratios.into_iter().enumerate() {
        let mut edit = |tag, least: usize, change: &dyn Fn(&mut [f64])| {
            let mut values = tags.numbers(tag);
            if values.len() >= least {
                change(&mut values);
                tags.fields.insert(tag, Field::doubles(&values));
            }
        };
        edit(PIXEL_SCALE, 2, &|scale| scale[axis] /= ratio);
        edit(TIE_POINTS, 6, &|points| {
            points.chunks_exact_mut(6).for_each(|point| point[axis] = (point[axis] + inset) * ratio - inset);
        });
        edit(TRANSFORMATION, 16, &|matrix| {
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
            tags.fields.insert(RESOLUTION[axis], Field::fraction(resolution * ratio));
        }
    }
}

/// The starts of the names of GDAL's statistics, which it trusts.
pub const STATISTICS: [&str; 1] = ["STATISTICS_"];
/// Those of what turns a stored number into a quantity.
pub const SCALING: [&str; 3] = ["SCALE\"", "OFFSET\"", "UNITTYPE\""];

/// Removes GDAL's items whose names start with one of `starts`, and tells whether there were any.
pub fn drop_items(tags: &mut Directory, starts: &[&str]) -> bool {
    let Some(mut xml) = tags.fields.get(&BANDS).map(Field::text) else { return false };
    let before = xml.len();
    for name in starts {
        while let Some(start) = xml.find(&format!("<Item name=\"{name}")) {
            let Some(len) = xml[start..].find("</Item>") else { break };
            xml.replace_range(xml[..start].trim_end().len()..start + len + "</Item>".len(), "");
        }
    }
    tags.fields.insert(BANDS, Field::from_text(&xml));
    xml.len() < before
}
