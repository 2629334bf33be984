//! Turning a picture upright.

use super::xmp;
use tch::{TchError, Tensor};

/// How the stored pixels are turned and mirrored, as EXIF numbers it. The default is not at all.
#[derive(Clone, Copy, Default)]
pub struct Orientation(u64);

impl Orientation {
    /// From the EXIF tag, or else from the XMP packet.
    pub fn of(tag: Option<u64>, packet: Option<&[u8]>) -> Self {
        Self(tag.or_else(|| xmp::orientation(packet?)).unwrap_or(1))
    }

    /// `stored` is `[N, C, H, W]`.
    pub fn upright(self, stored: Tensor) -> Result<Tensor, TchError> {
        let Self(number @ 2..=8) = self else { return Ok(stored) };
        let turned = if number > 4 { stored.f_transpose(2, 3)? } else { stored };
        let flips: [&[i64]; 4] = [&[], &[3], &[2, 3], &[2]];
        turned.f_flip(flips[(number as usize - 1) % 4])
    }

    /// The upright height and width.
    pub fn sides(self, [height, width]: [f64; 2]) -> [f64; 2] {
        if (5..=8).contains(&self.0) { [width, height] } else { [height, width] }
    }
}
