//! Keeps a NaN or an infinity local. A cumulative sum would carry it to the end of the image, so it
//! is replaced by zero going in, and the outputs that it reaches are set to NaN coming out.

use super::boxes::cut_sums;
use crate::Result;
use tch::{Kind, Tensor};

/// `image` with zeros in place of its non-finite pixels, and the mask of those pixels.
pub fn clean(image: &Tensor) -> Result<(Tensor, Tensor)> {
    let values = image.f_detach()?;
    let bad = values.f_sub(&values)?.f_ne(0)?;
    Ok((image.f_masked_fill(&bad, 0)?, bad))
}

/// The pixels within `radius` of one in `mask`. A mirrored copy is never nearer than its original,
/// so this serves every border.
pub fn dilate(mask: &Tensor, radius: usize) -> Result<Tensor> {
    Ok(cut_sums(&cut_sums(&mask.f_to_kind(Kind::Int)?, 3, radius)?, 2, radius)?.f_ne(0)?)
}

/// `image` with NaN where `mask` is set. Those pixels pass no gradient.
pub fn spoil(image: Tensor, mask: Option<&Tensor>) -> Result<Tensor> {
    Ok(match mask {
        Some(mask) => image.f_masked_fill(mask, f64::NAN)?,
        None => image,
    })
}
