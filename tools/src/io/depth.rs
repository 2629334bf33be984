//! Pictures as depth maps, whose units must survive.

use super::{Format, Picture, Samples, tiff};
use tch::Tensor;
use tch_guided_filter::{Error, Result};

/// The largest 16-bit value stands apart if the rest is under this share of it, and any other if it is this
/// many times the rest.
const APART: (f64, f64) = (0.95, 8.0);

/// What 0 means in a depth map.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Zero {
    /// The camera measured nothing there.
    Hole,
    /// It is a depth like any other, such as the sky in a disparity map.
    Value,
}

impl Picture {
    /// The picture as depth in its file's own units, with NaN in the holes: values that are not
    /// finite, transparent, nodata, or 0 if [`Self::usual_zero`] says so.
    ///
    /// # Errors
    /// If it has channels that differ, as a colour-mapped depth image does.
    pub fn to_depth(&self) -> Result<Tensor> {
        self.to_depth_with(self.usual_zero())
    }

    /// What 0 means in depth of this kind: a hole in an integer file that declares no nodata value,
    /// and otherwise a value.
    pub fn usual_zero(&self) -> Zero {
        if self.samples == Samples::Float || self.metadata.nodata.is_some() {
            Zero::Value
        } else {
            Zero::Hole
        }
    }

    /// [`Self::to_depth`] with a given meaning of 0.
    ///
    /// # Errors
    /// As [`Self::to_depth`].
    pub fn to_depth_with(&self, zero: Zero) -> Result<Tensor> {
        let first = self.pixels.f_narrow(1, 0, 1)?;
        if !self.is_grey()? {
            return Err(Error::argument("the depth map", "in colour", "one channel of values"));
        }
        let mut holes = first.f_isfinite()?.f_logical_not()?;
        if let Some(alpha) = self.varying_alpha()? {
            holes = holes.f_logical_or(&alpha.f_eq(0)?)?;
        }
        if let Some(nodata) = self.nodata_mask()? {
            holes = holes.f_logical_or(&nodata.f_narrow(1, 0, 1)?)?;
        }
        let values = self.numbers(&first)?;
        if zero == Zero::Hole {
            holes = holes.f_logical_or(&values.f_eq(0)?)?;
        }
        Ok(values.f_masked_fill(&holes, f64::NAN)?)
    }

    /// Whether this is one channel of floats, most of which are exactly 0. That is how sparse depth is often
    /// stored, and it then needs [`Zero::Hole`].
    ///
    /// # Errors
    /// If libtorch fails.
    pub fn is_mostly_float_zeros(&self) -> Result<bool> {
        let is_plain =
            self.samples == Samples::Float && self.pixels.size()[1] == 1 && self.metadata.nodata != Some(0.0);
        Ok(is_plain && 2 * self.pixels.f_eq(0)?.f_sum(None)?.f_int64_value(&[])? > self.pixels.numel() as i64)
    }

    /// A stored value that stands apart from the other depths, as a camera's mark for invalid pixels does:
    /// the largest that 16 bits hold, one that is many times the rest, or the only negative one.
    ///
    /// # Errors
    /// As [`Self::to_depth`].
    pub fn likely_nodata(&self) -> Result<Option<f64>> {
        let depth = self.to_depth_with(Zero::Hole)?;
        let known = depth.f_masked_select(&depth.f_isfinite()?)?;
        // The largest value, and the next one.
        let top = |values: &Tensor| -> Result<[f64; 2]> {
            let most = |values: &Tensor| {
                if values.numel() == 0 { Ok(f64::NAN) } else { values.f_max()?.f_double_value(&[]) }
            };
            let first = most(values)?;
            Ok([first, most(&values.f_masked_select(&values.f_lt(first)?)?)?])
        };
        let ([most, next], [least, next_least]) = (top(&known)?, top(&known.f_neg()?)?.map(|value| -value));
        let is_full = [32767.0, 65535.0].contains(&most) && next < APART.0 * most;
        let high = (is_full || (next > 0.0 && most > APART.1 * next)).then_some(most);
        Ok(high.or((least < 0.0 && (next_least > 0.0 || least < APART.1 * next_least)).then_some(least)))
    }

    /// The way back from [`Self::to_depth_with`]: a picture of `depth`, of any size, that keeps this
    /// one's units when it is written as `format`. Where 0 means a hole, nothing rounds to 0.
    ///
    /// # Errors
    /// If `format` cannot hold those units.
    pub fn with_depth(&self, depth: &Tensor, zero: Zero, format: Format) -> Result<Self> {
        let samples = self.depth_samples(format)?;
        let depth = match (samples, zero) {
            (Samples::Float, _) | (_, Zero::Value) => depth.shallow_clone(),
            _ if self.has_wide_range() => depth.f_masked_fill(&depth.f_abs()?.f_lt(1)?, 1)?,
            _ => depth.f_clamp_min(1)?,
        };
        Ok(Self { profile: None, ..self.with_numbers(&depth, self.nodata_number()?, samples)? })
    }

    /// [`Self::with_depth`] of a `depth` whose NaN are holes. They get this picture's nodata value. Without one
    /// they are NaN in a float file, and otherwise 0 if that means a hole, or else `nodata`. No other pixel gets
    /// that value.
    ///
    /// # Errors
    /// As [`Self::with_depth`], and if `format` cannot hold any of those values.
    pub fn with_gaps(&self, depth: &Tensor, zero: Zero, nodata: Option<f64>, format: Format) -> Result<Self> {
        let (mut picture, declared) = (self.with_depth(depth, zero, format)?, self.nodata_number()?);
        if let Samples::Integer { full_scale } = picture.samples {
            let [least, most] =
                if format == Format::Tiff { tiff::range(&picture) } else { [0.0, full_scale] };
            let choices = [declared, (zero == Zero::Hole).then_some(0.0), nodata].into_iter().flatten();
            let holds = |value: &f64| value.round().clamp(least, most) == *value && format != Format::Jpeg;
            let Some(hole) = choices.clone().find(holds) else {
                let given = choices
                    .last()
                    .map_or("missing, since 0 is a depth here".into(), |value| value.to_string());
                let whole = format!(
                    "a whole number from {least} to {most}, given as `nodata`; or write .exr, .pfm or .npy"
                );
                let needed =
                    if format == Format::Jpeg { "exact, and JPEG would blur it; write .png" } else { &whole };
                return Err(Error::argument("the value for holes", given, needed));
            };
            picture.metadata.nodata = Some(hole / full_scale);
        }
        picture.mark_nodata(&depth.f_isnan()?)?;
        // 0 needs no tag to be read as a hole.
        picture
            .metadata
            .nodata
            .take_if(|hole| declared.is_none() && (*hole == 0.0 || format != Format::Tiff));
        Ok(picture)
    }

    /// How `format` stores this picture's values with their units unchanged.
    ///
    /// # Errors
    /// If it cannot.
    pub fn depth_samples(&self, format: Format) -> Result<Samples> {
        let levels = match self.samples {
            Samples::Integer { full_scale } if full_scale > 1.0 && !self.has_wide_range() => {
                [Samples::U8, Samples::U16].into_iter().find(|levels| full_scale <= levels.full_scale())
            }
            _ => None,
        };
        Ok(match (format, levels) {
            (Format::Tiff, _) if self.has_wide_range() => self.samples,
            (Format::Png | Format::Tiff | Format::Pnm, Some(levels)) => levels,
            (Format::Jpeg | Format::WebP | Format::Bmp, Some(Samples::U8)) => Samples::U8,
            _ if format.holds_floats() && format != Format::Hdr => Samples::Float,
            _ => {
                let png = if levels.is_some() { ", or .png" } else { "" };
                let needed =
                    format!("one that holds this depth in its own units: .tiff, .exr, .pfm or .npy{png}");
                return Err(Error::argument("the output format", format!("{format:?}"), needed));
            }
        })
    }
}
