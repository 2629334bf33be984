//! Upsampling a map of classes.
//!
//! Each class's indicator is enlarged along the guide's edges, and the largest wins. Only the four
//! cells around a pixel are candidates. So the work goes by *slots* and not by classes: cell `(y, x)`
//! has slot `(y mod 3, x mod 3)`, and every 3×3 window holds each slot once at most.

use super::Tuning;
use crate::helpers::cast::Cast;
use crate::helpers::finite::zeroed;
use crate::helpers::resize::area;
use crate::helpers::shape::{corner, dot, extent, to_batch_of};
use crate::layers::{Coefficients, check};
use crate::{Alignment, Backend, Error, Result, bridge};
use tch::{Device, Kind, Tensor};

/// Brings a map of classes to the size of `guide`, with the guide's edges. Every output pixel is a
/// copy of one of the four input pixels around it, so no class is invented.
///
/// Time and memory do not depend on the number of classes. Of `tuning`, only eps applies. Default: 1e-2.
///
/// ```
/// use tch::Tensor;
/// use tch_guided_filter::imaging::{Tuning, upsample_labels};
///
/// // The photograph's edge lies a pixel to the right of the border between the two cells.
/// let labels = Tensor::from_slice(&[7i64, 200]).view([1, 1, 1, 2]);
/// let photo = Tensor::from_slice(&[0f32, 0., 0., 0., 0., 1., 1., 1.]).view([1, 1, 1, 8]);
/// let high = upsample_labels(&labels, &photo, Tuning::new())?;
/// assert_eq!(Vec::<i64>::try_from(high.view(8))?, [7, 7, 7, 7, 7, 200, 200, 200]);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// # Shapes
/// - `labels`: `[N, C, h, w]`, of any kind. `C` is usually 1. With more, each colour is a class
/// - `guide`: `[N or 1, G, H, W]`
/// - output: `[N, C, H, W]`, of the kind of `labels`
///
/// # Errors
/// If the shapes are not these, the devices differ, or `tuning` sets more than eps.
pub fn upsample_labels(labels: &Tensor, guide: &Tensor, tuning: Tuning) -> Result<Tensor> {
    if !labels.defined() || !bridge::is_strided(labels) {
        return Err(Error::argument("labels", "undefined or not dense", "a dense tensor"));
    }
    let numbers = labels.f_detach()?.cast(Kind::Float)?;
    check::image("labels", &numbers)?;
    check::companion("guide", guide, &numbers)?;
    let (eps, device, size) = (tuning.only_eps(1e-2)?, labels.device(), extent(labels));
    let guide = zeroed(&guide.f_detach()?.cast(Kind::Float)?)?;
    let (at_cells, at_pixels) = (slots(size, size, device)?, slots(size, extent(&guide), device)?);
    let mut output = at_pixels[0].classes(labels)?;
    if labels.numel() == 0 {
        return Ok(output);
    }

    // One fit of each slot's indicator. A fit is linear, so a class's is the sum of its slots'.
    let low_guide = area(&guide, size)?;
    let indicators = Tensor::f_cat(&at_cells.iter().map(Slot::is_near).collect::<Result<Vec<_>>>()?, 1)?;
    let indicators = to_batch_of(&indicators.cast(Kind::Float)?, &low_guide)?;
    let eps = corner(&low_guide, None)?.f_full_like(eps)?;
    let slopes = Coefficients::fit(&low_guide, &indicators, &eps, false, Backend::Auto)?.a;
    let classes = at_cells.iter().map(|slot| slot.classes(labels)).collect::<Result<Vec<_>>>()?;

    let mut best = corner(&numbers, None)?.f_full_like(f64::NEG_INFINITY)?;
    for (class, slot) in classes.iter().zip(&at_pixels) {
        let same = classes.iter().map(|other| other.f_isclose(class, 0.0, 0.0, true)?.f_all_dim(1, true));
        let same = Tensor::f_cat(&same.collect::<Result<Vec<_>, _>>()?, 1)?;
        let a = dot(&slopes, &same.f_unsqueeze(2)?)?;
        let own = dot(&indicators, &same)?;
        let mut lines = Coefficients { a, b: own.shallow_clone() };
        // Each cell's line goes through the cell's own value, which keeps thin things.
        lines.b = own.f_sub(&lines.slope_times(&low_guide)?)?;
        let score = lines.apply(&guide, Alignment::HalfPixel, Backend::Auto, &own)?;
        let wins = score.f_gt_tensor(&best)?.f_logical_and(&slot.is_near()?)?;
        (best, output) =
            (score.f_where_self(&wins, &best)?, slot.classes(labels)?.f_where_self(&wins, &output)?);
    }
    Ok(output)
}

/// The nine slots, as the `pixels` that are laid over some `cells` see them.
fn slots(cells: [i64; 2], pixels: [i64; 2], device: Device) -> Result<Vec<Slot>> {
    let axis = |dim: usize, residue| Axis::new(cells[dim], pixels[dim], residue, device);
    (0..9).map(|slot| Ok(Slot { rows: axis(0, slot / 3)?, columns: axis(1, slot % 3)? })).collect()
}

struct Slot {
    rows: Axis,
    columns: Axis,
}

impl Slot {
    /// For each pixel, the class of the closest cell that has this slot.
    fn classes(&self, labels: &Tensor) -> Result<Tensor> {
        Ok(labels.f_detach()?.f_index_select(3, &self.columns.cells)?.f_index_select(2, &self.rows.cells)?)
    }

    /// Whether that cell is one of the four around the pixel.
    fn is_near(&self) -> Result<Tensor> {
        Ok(self.rows.is_near.f_view([1, 1, -1, 1])?.f_logical_and(&self.columns.is_near)?)
    }
}

/// A [`Slot`] along the rows or the columns.
struct Axis {
    cells: Tensor,
    is_near: Tensor,
}

impl Axis {
    fn new(cells: i64, pixels: i64, residue: i64, device: Device) -> Result<Self> {
        let (mut closest, mut is_near) = (Vec::new(), Vec::new());
        // In these units a cell is `2·pixels` long, and every centre is a whole number.
        for centre in (0..pixels).map(|pixel| (2 * pixel + 1) * cells) {
            let before = centre / (2 * pixels) - 1;
            let cell = before + (residue - before).rem_euclid(3);
            closest.push(cell.clamp(0, cells - 1));
            is_near.push((0..cells).contains(&cell) && ((2 * cell + 1) * pixels - centre).abs() < 2 * pixels);
        }
        Ok(Self {
            cells: Tensor::f_from_slice(&closest)?.f_to_device(device)?,
            is_near: Tensor::f_from_slice(&is_near)?.f_to_device(device)?,
        })
    }
}
