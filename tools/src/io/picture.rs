//! An image in memory, with what its file said about it.

use super::palette::Indexed;
use super::tiff::Number;
use super::{Metadata, Samples};
use crate::tensors::all;
use tch::Tensor;
use tch_guided_filter::Result;
use tch_guided_filter::imaging::linear_to_srgb;
use tch_guided_filter::internal::{FAINTEST, any, clean, fill_gaps};

/// An image, or a batch from an `.npy` file, with what is needed to write it back as it came.
///
/// ```
/// use tch::Tensor;
/// use tch_guided_filter_tools::io::{Picture, Samples};
///
/// let folder = tempfile::tempdir()?;
/// let path = folder.path().join("grey.png");
/// Picture::new(Tensor::from_slice(&[0.5f32, 1.7]).view([1, 1, 1, 2]), Samples::U8).write(&path)?;
/// let stored = Picture::read(&path)?.pixels * 255;
/// assert_eq!(Vec::<f32>::try_from(stored.round().view(2))?, [128., 255.]);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug)]
#[non_exhaustive]
pub struct Picture {
    /// `[N, C, H, W]` in f32, without alpha.
    pub pixels: Tensor,
    /// `[N, 1, H, W]`, not premultiplied.
    pub alpha: Option<Tensor>,
    /// How the samples were stored, and will be where the format allows.
    pub samples: Samples,
    /// The ICC colour profile.
    pub profile: Option<Vec<u8>>,
    /// The rest of what the file said.
    pub metadata: Metadata,
    /// What the pixels were looked up from, in a file with a palette.
    pub(super) indexed: Option<Indexed>,
}

impl Picture {
    /// A picture with no alpha, profile or metadata.
    pub fn new(pixels: Tensor, samples: Samples) -> Self {
        Self { pixels, alpha: None, samples, profile: None, metadata: Metadata::default(), indexed: None }
    }

    /// Other pixels of the same view, with all that this picture came with. If their size differs,
    /// georeferencing is rescaled on writing, and the alpha must be replaced.
    #[must_use]
    pub fn with_pixels(&self, pixels: Tensor) -> Self {
        let alpha = self.alpha.as_ref().map(Tensor::shallow_clone);
        Self {
            pixels,
            alpha,
            samples: self.samples,
            profile: self.profile.clone(),
            metadata: self.metadata.clone(),
            indexed: None,
        }
    }

    /// Another quantity of the same view, such as a matte. It keeps only the bit depth and the
    /// georeferencing.
    #[must_use]
    pub fn with_map(&self, values: Tensor) -> Self {
        Self { metadata: self.metadata.placement(), ..Self::new(values, self.samples) }
    }

    /// This picture with another alpha. What that hides adds no light to a composite.
    #[must_use]
    pub fn with_alpha(mut self, alpha: Tensor) -> Self {
        (self.alpha, self.metadata.glows) = (Some(alpha), false);
        self
    }

    /// The part of this picture that `matte` selects, in the colours of `foreground`, to be passed on. Nothing lies under
    /// its transparent pixels, and it does not say where the camera stood.
    ///
    /// # Errors
    /// If the sizes differ from the picture's.
    pub fn cut_out(&self, foreground: &Tensor, matte: &Tensor) -> Result<Self> {
        // What the photograph does not show is not part of it.
        let mut alpha = self.alpha.as_ref().map_or(Ok(matte.shallow_clone()), |own| matte.f_minimum(own))?;
        if let Some(missing) = self.nodata_mask()? {
            alpha = alpha.f_masked_fill(&missing.f_all_dim(1, true)?, 0)?;
        }
        let hidden = alpha.f_lt(FAINTEST)?;
        let mut cutout = self.with_pixels(foreground.f_masked_fill(&hidden, 0)?);
        cutout.metadata.nodata = None;
        cutout.metadata.remove_position();
        Ok(cutout.with_alpha(alpha.f_masked_fill(&hidden, 0)?))
    }

    /// This picture with its alpha as one more channel, for a file that keeps data there, such as infrared.
    ///
    /// # Errors
    /// If libtorch fails.
    pub fn alpha_as_data(mut self) -> Result<Self> {
        let Some(alpha) = self.alpha.take() else { return Ok(self) };
        if std::mem::take(&mut self.metadata.premultiplied) {
            self.pixels = self.pixels.f_mul(&divisor(&alpha)?)?;
        }
        self.pixels = Tensor::f_cat(&[&self.pixels, &alpha], 1)?;
        Ok(self)
    }

    /// The pixels as the models expect them: grey or RGB without further bands, and encoded as sRGB
    /// if the file is linear.
    ///
    /// # Errors
    /// If libtorch fails.
    pub fn to_srgb(&self) -> Result<Tensor> {
        let colours = self.pixels.f_narrow(1, 0, if self.pixels.size()[1] < 3 { 1 } else { 3 })?;
        if self.metadata.linear { linear_to_srgb(&colours) } else { Ok(colours) }
    }

    /// A picture that shares this one's tensors.
    #[must_use]
    pub fn shallow_clone(&self) -> Self {
        Self {
            indexed: self.indexed.as_ref().map(Indexed::shallow_clone),
            ..self.with_pixels(self.pixels.shallow_clone())
        }
    }

    /// The height and width.
    pub fn extent(&self) -> [i64; 2] {
        tch_guided_filter::internal::extent(&self.pixels)
    }

    /// Whether all channels are equal.
    pub(super) fn is_grey(&self) -> Result<bool> {
        Ok(self.pixels.f_allclose(&self.pixels.f_narrow(1, 0, 1)?, 0.0, 0.0, true)?)
    }

    /// The alpha, unless it is the same everywhere.
    ///
    /// # Errors
    /// If libtorch fails.
    pub fn varying_alpha(&self) -> Result<Option<&Tensor>> {
        let Some(alpha) = &self.alpha else { return Ok(None) };
        Ok((!alpha.f_min()?.f_equal(&alpha.f_max()?)?).then_some(alpha))
    }

    /// The alpha, if it says how much of each pixel is seen: it varies, lies in [0, 1], and hides no light.
    ///
    /// # Errors
    /// If libtorch fails.
    pub fn opacity(&self) -> Result<Option<Tensor>> {
        /// Resampling leaves an alpha this far outside its range.
        const RINGING: f64 = 0.1;
        let Some(alpha) = self.varying_alpha()?.filter(|_| !self.metadata.glows) else { return Ok(None) };
        let fits = all(&alpha.f_sub_scalar(0.5)?.f_abs()?.f_le(0.5 + RINGING)?)?;
        Ok(fits.then(|| alpha.f_clamp(0, 1)).transpose()?)
    }

    /// This picture with the colours under alpha 0 replaced by a blend of the visible ones around them. Use
    /// it for a step that takes no weights.
    ///
    /// # Errors
    /// If libtorch fails.
    pub fn without_hidden(&self) -> Result<Self> {
        let Some(alpha) = self.opacity()? else { return Ok(self.shallow_clone()) };
        let (seen, (pixels, bad)) = (alpha.f_gt(0)?, clean(&self.pixels)?);
        let bad = self.nodata_mask()?.map_or(Ok(bad.shallow_clone()), |nodata| nodata.f_logical_or(&bad))?;
        let known = bad.f_logical_not()?.f_logical_and(&seen)?;
        Ok(self.with_pixels(self.pixels.f_where_self(&seen, &fill_gaps(&pixels, &known)?)?))
    }

    /// The profile, if it is for this many colours. One for another space, such as CMYK, no longer applies.
    pub(super) fn profile_for(&self, colours: i64) -> Option<&[u8]> {
        let space: &[u8] = if colours == 1 { b"GRAY" } else { b"RGB " };
        self.profile.as_deref().filter(|profile| profile.get(16..20) == Some(space))
    }

    /// Whether the samples are a TIFF's signed or 32-bit integers, which go beyond [0, 1].
    pub(super) fn has_wide_range(&self) -> bool {
        self.metadata.tiff.as_ref().is_some_and(|details| {
            details.samples == Some(self.samples)
                && (details.number == Number::Signed
                    || (details.number == Number::Unsigned && details.bits > 16))
        })
    }

    /// Divides out the alpha that the file's colours were multiplied by.
    pub(super) fn unmultiply(&mut self) -> Result<()> {
        let Some(alpha) = &self.alpha else { return Ok(()) };
        let hidden = self.pixels.f_ne(0)?.f_logical_and(&alpha.f_le(0)?)?;
        (self.metadata.premultiplied, self.metadata.glows) = (true, any(&hidden)?);
        let straight = self.pixels.f_div(&divisor(alpha)?)?;
        if !straight.f_equal(&self.pixels)? {
            self.metadata.numbering.lost.get_or_insert("multiplied by an alpha");
        }
        self.pixels = straight;
        Ok(())
    }

    /// Splits stored `[N, C, H, W]` samples of any kind and layout. Two or four channels end in alpha.
    pub(super) fn from_stored(stored: &Tensor, samples: Samples) -> Result<Self> {
        let scaled = |first, count| samples.scale(&stored.f_narrow(1, first, count)?);
        let channels = stored.size()[1];
        let alpha = matches!(channels, 2 | 4).then(|| scaled(channels - 1, 1)).transpose()?;
        let pixels = scaled(0, channels - i64::from(alpha.is_some()))?;
        Ok(Self { alpha, ..Self::new(pixels, samples) })
    }
}

/// `alpha`, with 1 where nothing can be divided by it.
fn divisor(alpha: &Tensor) -> Result<Tensor> {
    Ok(alpha.f_masked_fill(&alpha.f_le(0)?, 1)?)
}
