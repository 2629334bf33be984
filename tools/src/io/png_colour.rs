//! What a PNG file says about its colours.

use png::{ScaledFloat, SourceChromaticities, SrgbRenderingIntent};

/// How a PNG file says what its numbers mean, without a profile.
#[derive(Debug, Clone, Copy, Default)]
pub struct Colour {
    pub gamma: Option<ScaledFloat>,
    pub chromaticities: Option<SourceChromaticities>,
    pub srgb: Option<SrgbRenderingIntent>,
    /// The `cICP` chunk, which HDR files have.
    pub code_points: Option<[u8; 4]>,
}

impl Colour {
    /// Whether the curve is other than the one that every format assumes.
    pub fn is_unusual(self) -> bool {
        const SRGB_CURVE: u8 = 13;
        self.code_points.is_some_and(|codes| codes[1] != SRGB_CURVE)
            || (self.srgb.is_none()
                && self.gamma.is_some_and(|gamma| (gamma.into_value() * 2.2 - 1.0).abs() > 0.02))
    }
}
