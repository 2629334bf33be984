//! Colour maps, for looking at depth and at errors.

use std::ops::RangeInclusive;
use tch::{Kind, Tensor};
use tch_guided_filter::internal::{check, on_host};
use tch_guided_filter::{Error, Result};

const LEVELS: usize = 256;
/// The grey of a value that is not finite.
const UNKNOWN: f64 = 0.5;

/// A way to show one channel in colour.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Palette {
    /// Turbo, from blue to red, in which small steps of depth stand out.
    Depth,
    /// Inferno, from black to yellow.
    Error,
}

impl Palette {
    /// Colours `values`, with the ends of `range` at the ends of the palette. Values that are not
    /// finite are grey.
    ///
    /// # Shapes
    /// `[N, 1, H, W]` in, and `[N, 3, H, W]` on the CPU out.
    ///
    /// # Errors
    /// If the shape is not this, or the range is not finite or runs backwards.
    pub fn paint(self, values: &Tensor, range: RangeInclusive<f64>) -> Result<Tensor> {
        check::channels("values", values, &[1])?;
        let (least, span) = (*range.start(), range.end() - range.start());
        if !(span.is_finite() && span >= 0.0) {
            return Err(Error::argument(
                "the range",
                format!("{range:?}"),
                "finite, with its lower end first",
            ));
        }
        let gradient = match self {
            Self::Depth => colorous::TURBO,
            Self::Error => colorous::INFERNO,
        };
        let table: Vec<_> =
            (0..LEVELS).flat_map(|level| gradient.eval_rational(level, LEVELS).into_array()).collect();
        let table = Tensor::f_from_slice(&table)?.f_view([-1, 3])?.f_div_scalar(255.0)?;
        let values = on_host(values, Kind::Double)?;
        let shares =
            values.f_sub_scalar(least)?.f_div_scalar(span)?.f_nan_to_num(0.0, 1.0, 0.0)?.f_clamp(0, 1)?;
        let levels = shares.f_mul_scalar((LEVELS - 1) as f64)?.f_round()?.f_to_kind(Kind::Int64)?;
        let colours = table.f_index(&[Some(levels.f_squeeze_dim(1)?)])?.f_permute([0, 3, 1, 2])?;
        Ok(colours.f_masked_fill(&values.f_isfinite()?.f_logical_not()?, UNKNOWN)?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_ends_are_inferno_s_and_holes_are_grey() {
        let values = Tensor::from_slice(&[-9.0, 3.0, f64::NAN]).view([1, 1, 1, 3]);
        let levels =
            Palette::Error.paint(&values, 1.0..=3.0).unwrap().permute([0, 2, 3, 1]).flatten(0, -1) * 255;
        assert_eq!(Vec::<u8>::try_from(levels.round()).unwrap(), [0, 0, 4, 252, 255, 164, 128, 128, 128]);
        assert!(
            Palette::Depth.paint(&values, 3.0..=1.0).unwrap_err().to_string().contains("lower end first")
        );
    }
}
