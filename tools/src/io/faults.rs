//! How the decoders refuse a file: as damaged, unsupported or too large.

use crate::atomic::Cause;

/// Decoders and encoders fail in many ways, all of which end as one line that names the file.
pub type Fallible<T> = Result<T, Cause>;

/// The most pixels that a header may declare, in millions.
#[derive(Clone, Copy)]
pub struct Limit(pub f64);

impl Limit {
    pub fn check(self, width: u64, height: u64) -> Fallible<()> {
        let megapixels = width as f64 * height as f64 / 1e6;
        if megapixels > self.0 {
            return Err(format!("it is {width}x{height} ({megapixels:.1} megapixels), past the limit of {}; raise it with `Picture::read_within`", self.0).into());
        }
        if megapixels == 0.0 { Err("it has no pixels".into()) } else { Ok(()) }
    }

    /// Every four bands count as one more image.
    pub fn check_bands(self, width: u64, height: u64, bands: u64) -> Fallible<()> {
        self.check(width, height.saturating_mul(bands.div_ceil(4)))
    }
}

pub const CUT_SHORT: &str = "the image data ends early";

/// How a decoder's complaint is worded.
pub fn damaged(cause: impl std::fmt::Display) -> Cause {
    format!("it is truncated or damaged: {cause}").into()
}

/// How a valid file of a kind that cannot be read is refused.
pub fn unsupported(what: impl std::fmt::Display) -> Cause {
    format!("this is not supported: {what}; convert it to PNG or plain TIFF").into()
}
