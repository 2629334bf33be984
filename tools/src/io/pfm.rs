//! Portable float maps: a text header, then f32 rows from the bottom up.

use super::faults::{Fallible, Limit, damaged};
use super::{Picture, Samples};
use std::io::{BufRead, Read, Write};
use tch::Tensor;

pub fn read(mut file: impl BufRead, limit: Limit) -> Fallible<Picture> {
    let mut words = Vec::new();
    let mut header = file.by_ref().take(1024);
    while words.len() < 4 {
        let mut line = String::new();
        if header.read_line(&mut line).map_err(damaged)? == 0 {
            return Err(damaged("the header ends early"));
        }
        words.extend(line.split_whitespace().take_while(|word| !word.starts_with('#')).map(str::to_owned));
    }
    let channels = if words[0] == "PF" { 3 } else { 1 };
    let (width, height): (u32, u32) =
        (words[1].parse().map_err(damaged)?, words[2].parse().map_err(damaged)?);
    // The scale's sign is the byte order. Its size is unused in practice.
    let decode =
        if words[3].parse::<f64>().map_err(damaged)? < 0.0 { f32::from_le_bytes } else { f32::from_be_bytes };
    limit.check(width.into(), height.into())?;

    let needed = (u64::from(width) * u64::from(height)).saturating_mul(4 * channels as u64);
    let mut bytes = Vec::new();
    if (file.take(needed).read_to_end(&mut bytes)? as u64) < needed {
        return Err(damaged(format!("it has {} of {needed} bytes of pixels", bytes.len())));
    }
    let values: Vec<_> = bytes.as_chunks().0.iter().map(|bytes| decode(*bytes)).collect();
    let stored =
        Tensor::f_from_slice(&values)?.f_view([1, height.into(), width.into(), channels])?.f_flip([1])?;
    Ok(Picture::from_stored(&stored.f_permute([0, 3, 1, 2])?, Samples::Float)?)
}

/// `values` are interleaved rows from the top down.
pub fn write(mut file: impl Write, values: &[f32], width: u32, height: u32) -> Fallible<()> {
    let row = values.len() / height as usize;
    write!(file, "{}\n{width} {height}\n-1.0\n", if row == width as usize { "Pf" } else { "PF" })?;
    Ok(values.chunks(row).rev().flatten().try_for_each(|value| file.write_all(&value.to_le_bytes()))?)
}
