//! NumPy arrays.

use super::faults::{Fallible, Limit, damaged};
use super::metadata::Numbering;
use super::{Picture, Samples};
use npyz::{DType, Deserialize, NpyFile, Order, TypeChar};
use std::io::{Read, Write};
use tch::Tensor;

/// The longest end of a 3-D array that is taken for channels.
const MAX_CHANNELS: u64 = 4;

pub fn read(file: impl Read, limit: Limit) -> Fallible<Picture> {
    let file = NpyFile::new(file).map_err(damaged)?;
    let (shape, order) = (file.shape().to_vec(), file.order());
    let (size, channels_last) = match shape[..] {
        [height, width] => ([1, 1, height, width], false),
        [channels @ ..=MAX_CHANNELS, height, width] if width > MAX_CHANNELS => {
            ([1, channels, height, width], false)
        }
        [height, width, channels @ ..=MAX_CHANNELS] if height > MAX_CHANNELS => {
            ([1, channels, height, width], true)
        }
        [_, _, _] => {
            return Err(format!(
                "in shape {shape:?} it is unclear which end is the channels; save it as [N, C, H, W]"
            )
            .into());
        }
        [batch, channels, height, width] => ([batch, channels, height, width], false),
        _ => {
            return Err(format!(
                "its shape is {shape:?}, but must be [H, W], [C, H, W], [H, W, C] or [N, C, H, W]"
            )
            .into());
        }
    };
    limit.check_bands(size[3], size[2].saturating_mul(size[0]), size[1])?;

    let mut is_rounded = false;
    let (values, samples) = values(file, &mut is_rounded)?;
    let mut dims: Vec<_> = shape.iter().map(|&len| len as i64).collect();
    let mut stored = Tensor::f_from_slice(&values)?;
    stored = if order == Order::Fortran {
        dims.reverse();
        stored.f_view(&dims[..])?.f_permute((0..dims.len() as i64).rev().collect::<Vec<_>>())?
    } else {
        stored.f_view(&dims[..])?
    };
    let stored = if channels_last { stored.f_permute([2, 0, 1])? } else { stored };
    let stored = stored.f_reshape(size.map(|len| len as i64))?;
    // Other integer types say nothing of their range. They are all read like bytes, so that eps means the same in each array.
    let mut picture = Picture::from_stored(&stored, samples.unwrap_or(Samples::U8))?;
    if samples.is_none() {
        picture.samples =
            Samples::holding(values.iter().fold(0f32, |largest, value| largest.max(value.abs())).into());
        picture.metadata.numbering.like_bytes = Some(picture.samples.full_scale());
    }
    picture.metadata.numbering.lost = is_rounded.then_some(Numbering::ROUNDED);
    Ok(picture)
}

fn values<R: Read>(file: NpyFile<R>, is_rounded: &mut bool) -> Fallible<(Vec<f32>, Option<Samples>)> {
    // Pushing one by one means that a header cannot reserve more than the file holds.
    fn all<T: Deserialize, R: Read>(
        file: NpyFile<R>,
        mut convert: impl FnMut(T) -> f32,
    ) -> Fallible<Vec<f32>> {
        let mut values = Vec::new();
        for value in file.data::<T>()? {
            values.push(convert(value.map_err(damaged)?));
        }
        Ok(values)
    }
    let dtype = file.dtype();
    let unsupported = || format!("its dtype is {}, but must be a real number type", dtype.descr()).into();
    let DType::Plain(plain) = &dtype else { return Err(unsupported()) };
    let integers = match (plain.type_char(), plain.size_field()) {
        (TypeChar::Float, 2) => return Ok((all(file, half::f16::to_f32)?, Some(Samples::Float))),
        (TypeChar::Float, 4) => return Ok((all(file, |value: f32| value)?, Some(Samples::Float))),
        (TypeChar::Float, 8) => {
            let narrow = |value: f64| {
                *is_rounded |= f64::from(value as f32) != value && !value.is_nan();
                value as f32
            };
            return Ok((all(file, narrow)?, Some(Samples::Float)));
        }
        (TypeChar::Uint, 1) => return Ok((all::<u8, R>(file, f32::from)?, Some(Samples::U8))),
        (TypeChar::Uint, 2) => return Ok((all::<u16, R>(file, f32::from)?, Some(Samples::U16))),
        (TypeChar::Bool, _) => return Ok((all::<bool, R>(file, f32::from)?, Some(Samples::holding(1.0)))),
        (TypeChar::Int, 1) => all::<i8, R>(file, f32::from)?,
        (TypeChar::Int, 2) => all::<i16, R>(file, f32::from)?,
        (TypeChar::Int, 4) => all(file, |value: i32| value as f32)?,
        (TypeChar::Int, 8) => all(file, |value: i64| value as f32)?,
        (TypeChar::Uint, 4) => all(file, |value: u32| value as f32)?,
        (TypeChar::Uint, 8) => all(file, |value: u64| value as f32)?,
        _ => return Err(unsupported()),
    };
    Ok((integers, None))
}

/// Writes the header exactly as NumPy does, since `Tensor::read_npy` rejects that of `npyz`.
pub fn write(mut file: impl Write, values: &[f32], shape: &[i64]) -> Fallible<()> {
    let shape = shape.iter().map(i64::to_string).collect::<Vec<_>>().join(", ");
    let header = format!("{{'descr': '<f4', 'fortran_order': False, 'shape': ({shape}), }}");
    // The ten bytes before the header, the header and its newline fill a multiple of 64.
    let width = (header.len() + 11).next_multiple_of(64) - 11;
    file.write_all(b"\x93NUMPY\x01\x00")?;
    file.write_all(&u16::try_from(width + 1)?.to_le_bytes())?;
    writeln!(file, "{header:<width$}")?;
    Ok(values.iter().try_for_each(|value| file.write_all(&value.to_le_bytes()))?)
}
