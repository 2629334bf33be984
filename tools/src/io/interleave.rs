//! From planes of pixels to the bytes that a file stores.

use super::faults::Fallible;
use super::nodata::matches;
use crate::tensors::bytes_of;
use tch::{Device, Kind, Tensor};

/// The numbers that pixels are stored as.
#[derive(Clone, Copy)]
pub enum Layout {
    /// Pixels are multiplied by `full_scale`, rounded, and clamped to `range`.
    Integer {
        bits: u16,
        full_scale: f64,
        range: [f64; 2],
    },
    Float(Kind),
}

impl Layout {
    /// The 8 or 16 bits that hold levels from 0 to `full_scale`.
    pub fn levels(full_scale: f64) -> Self {
        Self::Integer { bits: if full_scale > 255.0 { 16 } else { 8 }, full_scale, range: [0.0, full_scale] }
    }

    /// The number that stands for the pixel value `nodata`, if there is one.
    pub fn nodata(self, nodata: f64) -> Option<f64> {
        let Self::Integer { full_scale, range: [least, most], .. } = self else { return Some(nodata) };
        (!nodata.is_nan()).then(|| (nodata * full_scale).round().clamp(least, most))
    }
}

/// The samples of `[1, 1, H, W]` planes, pixel by pixel, in this machine's byte order. `nodata` is a
/// pixel value, and the exact number that it is stored as.
pub fn interleave(planes: &[Tensor], layout: Layout, nodata: Option<(f64, f64)>) -> Fallible<Vec<u8>> {
    let kind = match layout {
        Layout::Float(kind) => kind,
        Layout::Integer { bits: 8, .. } => Kind::Uint8,
        Layout::Integer { bits: 16, .. } => Kind::Int16,
        Layout::Integer { bits: 32, .. } => Kind::Int,
        Layout::Integer { .. } => Kind::Int64,
    };
    let (working, whole) = if matches!(kind, Kind::Int | Kind::Int64 | Kind::Double) {
        (Kind::Double, Kind::Int64)
    } else {
        (Kind::Float, Kind::Int)
    };
    let stored = Tensor::f_empty([planes[0].numel() as i64, planes.len() as i64], (kind, Device::Cpu))?;
    // One plane at a time keeps the peak memory down.
    for (plane, mut column) in planes.iter().zip(stored.f_unbind(1)?) {
        let mut values = plane.f_to_kind(working)?;
        if let Layout::Integer { full_scale, range: [least, most], .. } = layout {
            refuse_nan(plane)?;
            values = values.f_mul_scalar(full_scale)?.f_round_()?.f_clamp_(least, most)?;
        }
        if let Some((pixel, number)) = nodata {
            let number = Tensor::from(number).f_to_kind(working)?;
            values = number.f_where_self(&matches(plane, pixel)?, &values)?;
        }
        // Going through a wider integer wraps the upper half of an unsigned type into the signed
        // one that has the same bits.
        let values = if matches!(layout, Layout::Float(_)) { values } else { values.f_to_kind(whole)? };
        column.f_copy_(&values.f_flatten(0, -1)?)?;
    }
    Ok(bytes_of(&stored)?)
}

pub fn refuse_nan(plane: &Tensor) -> Fallible<()> {
    if plane.f_max()?.f_double_value(&[])?.is_nan() {
        return Err("the result holds NaN, which this format cannot; write .npy, .exr or .pfm".into());
    }
    Ok(())
}

/// Reorders samples of 16 bits, as PNG and PNM store them.
pub fn make_big_endian(bytes: &mut [u8]) {
    bytes.as_chunks_mut().0.iter_mut().for_each(|pair| *pair = u16::from_ne_bytes(*pair).to_be_bytes());
}
