//! NumPy arrays.

use super::axes::arranged;
use super::faults::{Fallible, Limit, damaged};
use super::metadata::Numbering;
use super::samples::Integers;
use super::{Picture, Samples};
use npyz::{DType, Deserialize, NpyFile, Order, TypeChar};
use std::io::{Read, Write};
use tch::Tensor;

pub fn read(file: impl Read, limit: Limit, view: Option<[i64; 2]>) -> Fallible<Picture> {
    let file = NpyFile::new(file).map_err(damaged)?;
    let (shape, order) = (file.shape().to_vec(), file.order());
    let (outer, plane) = shape.split_at(shape.len().saturating_sub(2));
    let bands = outer.iter().fold(1, |product, &len| len.saturating_mul(product));
    let [height, width] = plane.try_into().unwrap_or([1, 1]);
    // Whichever end the channels are at, every four count as one image.
    match shape[..] {
        [rows, columns, channels @ ..=4] => limit.check_bands(columns, rows, channels)?,
        [batch, channels, _, _] => limit.check_bands(width, height.saturating_mul(batch), channels)?,
        _ => limit.check_bands(width, height, bands)?,
    }

    let integers = match file.dtype() {
        DType::Plain(plain) if plain.type_char() != TypeChar::Float => Some(Integers(
            plain.type_char().to_str().chars().next().unwrap_or('i'),
            plain.size_field() as usize,
        )),
        _ => None,
    };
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
    let stored = arranged(stored, view)?;
    // Other integer types say nothing of their range. They are all read like bytes, so that eps means the same in each array.
    let mut picture = Picture::from_stored(&stored, samples.unwrap_or(Samples::U8))?;
    if samples.is_none() {
        picture.samples =
            Samples::holding(values.iter().fold(0f32, |largest, value| largest.max(value.abs())).into());
        picture.metadata.numbering.like_bytes = Some(picture.samples.full_scale());
    }
    picture.metadata.numbering.integers = integers;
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
pub fn write(
    mut file: impl Write,
    values: &[f32],
    shape: &[i64],
    integers: Option<Integers>,
) -> Fallible<()> {
    let shape = shape.iter().map(i64::to_string).collect::<Vec<_>>().join(", ");
    let Integers(letter, bytes) = integers.unwrap_or(Integers('f', 4));
    let order = if bytes == 1 { '|' } else { '<' };
    let header =
        format!("{{'descr': '{order}{letter}{bytes}', 'fortran_order': False, 'shape': ({shape}), }}");
    // The ten bytes before the header, the header and its newline fill a multiple of 64.
    let width = (header.len() + 11).next_multiple_of(64) - 11;
    file.write_all(b"\x93NUMPY\x01\x00")?;
    file.write_all(&u16::try_from(width + 1)?.to_le_bytes())?;
    writeln!(file, "{header:<width$}")?;
    for value in values {
        match integers {
            Some(_) => file.write_all(&(*value as i64).to_le_bytes()[..bytes])?,
            None => file.write_all(&value.to_le_bytes())?,
        }
    }
    Ok(())
}
