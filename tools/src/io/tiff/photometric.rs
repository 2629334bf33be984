//! From a TIFF file's samples to grey or RGB.

use super::blocks::JPEG;
use super::directory::{Directory, Field};
use crate::io::Samples;
use crate::io::faults::{Fallible, damaged, unsupported};
use crate::io::palette::Palette;
use tch::{Kind, Tensor};
use tiff::tags::Tag;

const LUMA_WEIGHTS: Tag = Tag::Unknown(529);
const BLACK_AND_WHITE: Tag = Tag::Unknown(532);

/// What the first samples of a pixel mean.
#[derive(Clone, Copy, PartialEq)]
pub enum Photometric {
    WhiteIsZero = 0,
    Grey = 1,
    Rgb = 2,
    Palette = 3,
    Cmyk = 5,
    YCbCr = 6,
}

impl Photometric {
    pub fn of(tags: &Directory) -> Fallible<Self> {
        Ok(match tags.number(Tag::PhotometricInterpretation) {
            Some(0) => Self::WhiteIsZero,
            Some(1 | 4) => Self::Grey,
            Some(2) => Self::Rgb,
            Some(3) => Self::Palette,
            Some(5) => Self::Cmyk,
            Some(6)
                if tags.number(Tag::Compression) == Some(JPEG)
                    || tags.numbers(Tag::ChromaSubsampling) == [1.0; 2] =>
            {
                Self::YCbCr
            }
            Some(6) => return Err(unsupported("subsampled YCbCr outside JPEG compression")),
            Some(8..=10) => return Err(unsupported("Lab colour")),
            Some(32803 | 34892) => return Err(unsupported("a camera's raw data")),
            Some(other) => return Err(unsupported(format!("photometric interpretation {other}"))),
            None => return Err(unsupported("a TIFF with no photometric interpretation")),
        })
    }

    /// How many samples it covers.
    pub fn count(self) -> i64 {
        match self {
            Self::WhiteIsZero | Self::Grey | Self::Palette => 1,
            Self::Rgb | Self::YCbCr => 3,
            Self::Cmyk => 4,
        }
    }

    /// Converts `[1, count, H, W]` samples in [0, 1]. A palette decides the samples of the result.
    pub fn convert(self, values: Tensor, samples: Samples, tags: &Directory) -> Fallible<(Tensor, Samples)> {
        let inverse = |values: &Tensor| values.f_neg()?.f_add_scalar_(1);
        let colours = match self {
            Self::Grey | Self::Rgb => values,
            Self::WhiteIsZero => inverse(&values)?,
            Self::Palette => return look_up(&values.f_mul_scalar(samples.full_scale())?, tags),
            Self::Cmyk => {
                inverse(&values.f_narrow(1, 0, 3)?)?.f_mul(&inverse(&values.f_narrow(1, 3, 1)?)?)?
            }
            Self::YCbCr => from_luma(&values, samples.full_scale(), tags)?,
        };
        Ok((colours, samples))
    }
}

/// The colours of a palette file, with 16 bits.
pub fn palette(tags: &Directory) -> Fallible<Palette> {
    let map = tags.numbers(Tag::ColorMap);
    if !map.len().is_multiple_of(3) {
        return Err(damaged("its palette is too short"));
    }
    // The entries have 16 bits, and writers widen 8 bits in three ways.
    let widening = [1.0, 256.0, 257.0]
        .into_iter()
        .find(|factor| map.iter().all(|entry| entry % factor == 0.0 && entry / factor < 256.0));
    let level = |at: usize| widening.map_or(map[at], |factor| map[at] / factor * 257.0) as u16;
    let count = map.len() / 3;
    let colours = (0..count).map(|index| [0, 1, 2].map(|channel| level(channel * count + index))).collect();
    Ok(Palette { colours, ..Palette::default() })
}

/// The tag that holds `palette`, with an entry for every index of so many `bits`.
pub fn colour_map(palette: &Palette, bits: u16) -> Field {
    let level =
        |channel: usize, index| palette.colours.get(index).map_or(0, |colour: &[u16; 3]| colour[channel]);
    let levels = (0..3).flat_map(|channel| (0..1 << bits).map(move |index| level(channel, index)));
    Field::shorts(&levels.collect::<Vec<_>>())
}

fn look_up(indices: &Tensor, tags: &Directory) -> Fallible<(Tensor, Samples)> {
    let (colours, indices) = (palette(tags)?.colours, indices.f_round()?.f_to_kind(Kind::Int64)?);
    if indices.f_max()?.f_int64_value(&[])? >= colours.len() as i64 {
        return Err(damaged("its palette is too short"));
    }
    let levels = colours.as_flattened();
    let samples = if levels.iter().all(|level| level % 257 == 0) { Samples::U8 } else { Samples::U16 };
    let table: Vec<_> = levels.iter().map(|&level| (f64::from(level) / 65535.0) as f32).collect();
    let table = Tensor::f_from_slice(&table)?.f_view([-1, 3])?.f_t_copy()?;
    let colours = table.f_index_select(1, &indices.f_flatten(0, -1)?)?;
    Ok((colours.f_view([1, 3, indices.size()[2], indices.size()[3]])?, samples))
}

/// Section 21 of the TIFF 6.0 specification.
fn from_luma(values: &Tensor, full_scale: f64, tags: &Directory) -> Fallible<Tensor> {
    let middle = (full_scale + 1.0) / 2.0;
    let [red, green, blue] = tags.numbers(LUMA_WEIGHTS).try_into().unwrap_or([0.299, 0.587, 0.114]);
    let levels: [f64; 6] = (tags.numbers(BLACK_AND_WHITE).try_into())
        .unwrap_or([0.0, full_scale, middle, full_scale, middle, full_scale]);
    let channel = |index: usize, span: f64| {
        let (black, white) = (levels[2 * index], levels[2 * index + 1]);
        let centred = values.f_narrow(1, index as i64, 1)?.f_sub_scalar(black / full_scale)?;
        centred.f_mul_scalar(span / (white - black))
    };
    let luma = channel(0, full_scale)?;
    let b = channel(1, middle - 1.0)?.f_mul_scalar(2.0 - 2.0 * blue)?.f_add(&luma)?;
    let r = channel(2, middle - 1.0)?.f_mul_scalar(2.0 - 2.0 * red)?.f_add(&luma)?;
    let g = luma.f_sub(&r.f_mul_scalar(red)?)?.f_sub(&b.f_mul_scalar(blue)?)?.f_div_scalar(green)?;
    Ok(Tensor::f_cat(&[r, g, b], 1)?.f_clamp_(0, 1)?)
}
