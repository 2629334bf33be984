//! Telling from a map's values what it holds.

use super::{Picture, Samples, Zero};
use tch::Tensor;
use tch_guided_filter::Result;

/// What a map holds, which decides how it may be enlarged.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Content {
    /// Distances or disparities, which may have holes.
    Depth,
    /// How much of each pixel is selected.
    Mask,
    /// Classes, which must not be blended.
    Labels,
    /// A network's raw output, with a channel for each class.
    Logits,
}

/// No picture has more channels than this.
const MOST_COLOURS: i64 = 4;
/// No map of classes is taken to have more of them.
const MOST_CLASSES: usize = 64;
/// A mask's value is on or off if it lies within this share of an end of its range.
const NEAR_AN_END: f32 = 0.06;

impl Picture {
    /// What the picture holds, if its values show that. Those of a colour photograph do not, and nor do a few flat grey
    /// levels, which may be classes or depth.
    ///
    /// # Errors
    /// If libtorch fails.
    pub fn content(&self) -> Result<Option<Content>> {
        let is_float = self.samples == Samples::Float;
        if is_float && self.pixels.size()[1] > MOST_COLOURS && self.metadata.tiff.is_none() {
            return Ok(Some(Content::Logits));
        }
        let Some(levels) = Levels::of(self)? else {
            let is_drawn = self.has_palette() || (!is_float && has_two_colours(&self.pixels)?);
            return Ok(is_drawn.then_some(Content::Labels));
        };
        if !is_float && levels.distinct.len() == 1 && self.opacity()?.is_some() {
            return Ok(Some(Content::Mask));
        }
        if self.samples == Samples::U16 && levels.distinct == [0.0] {
            return Ok(Some(Content::Depth));
        }
        let content =
            if is_float { levels.of_floats(self.metadata.tiff.is_some()) } else { levels.of_integers() };
        // A grey palette may be no more than a way to store depth.
        Ok(if self.has_palette() && content != Some(Content::Depth) {
            Some(Content::Labels)
        } else {
            content
        })
    }

    /// Whether it has flat regions of small numbers, which no mask has.
    ///
    /// # Errors
    /// If libtorch fails.
    pub fn has_class_numbers(&self) -> Result<bool> {
        let Some(levels) = Levels::of(self)?.filter(|_| self.samples != Samples::Float) else {
            return Ok(false);
        };
        Ok(levels.are_class_numbers())
    }
}

fn has_two_colours(pixels: &Tensor) -> Result<bool> {
    let colours = pixels.f_transpose(0, 1)?.f_flatten(1, 3)?;
    let is_first = colours.f_eq_tensor(&colours.f_narrow(1, 0, 1)?)?.f_all_dim(0, false)?;
    let others = colours.f_index_select(1, &is_first.f_logical_not()?.f_nonzero()?.f_squeeze_dim(1)?)?;
    Ok(others.numel() > 0 && others.f_allclose(&others.f_narrow(1, 0, 1)?, 0.0, 0.0, false)?)
}

/// The numbers that a grey picture stores, with NaN where it has none.
struct Levels {
    values: Vec<f32>,
    width: usize,
    /// In rising order.
    distinct: Vec<f32>,
}

impl Levels {
    fn of(picture: &Picture) -> Result<Option<Self>> {
        if !picture.is_grey()? {
            return Ok(None);
        }
        let values: Vec<f32> = picture.to_depth_with(Zero::Value)?.f_flatten(0, -1)?.try_into()?;
        let mut distinct: Vec<_> = values.iter().copied().filter(|value| !value.is_nan()).collect();
        distinct.sort_unstable_by(f32::total_cmp);
        distinct.dedup();
        Ok(Some(Self { values, width: picture.extent()[1] as usize, distinct }))
    }

    /// A raster's floats may be heights, which can be negative.
    fn of_floats(&self, is_raster: bool) -> Option<Content> {
        match self.distinct[..] {
            [0.0] | [1.0] | [0.0, 1.0] | [0.0, 255.0] => Some(Content::Mask),
            [least, .., most] if least >= 0.0 && most <= 1.0 && self.share_at_the_ends(1.0) >= 0.75 => {
                Some(Content::Mask)
            }
            // One negative value may mark holes. Many may be logits.
            [_, second, .., most] if second < 0.0 && most > 0.0 && !is_raster => None,
            // An argmax that was saved as floats.
            [0.0, ..] if self.distinct.iter().all(|value| value.fract() == 0.0) && self.has_flat_middle() => {
                None
            }
            _ => Some(Content::Depth),
        }
    }

    fn of_integers(&self) -> Option<Content> {
        let is_wide = self.distinct.last().is_some_and(|&most| most > 255.0);
        match self.distinct[..] {
            [0.0 | 1.0 | 255.0] | [0.0, 1.0 | 255.0 | 65535.0] => return Some(Content::Mask),
            [_, _] if !is_wide => return Some(Content::Labels),
            [] | [_] | [_, _] => return Some(Content::Depth),
            _ => {}
        }
        let at_the_ends = self.share_at_the_ends(if is_wide { 65535.0 } else { 255.0 });
        if at_the_ends >= 0.75 && !self.has_flat_middle() && !self.are_class_numbers() {
            return Some(Content::Mask);
        }
        let is_mostly_zero = self.share_of(|value| value == 0.0) > 0.5;
        (is_wide || (at_the_ends < 0.5 && !is_mostly_zero && self.has_slopes())).then_some(Content::Depth)
    }

    /// The largest may be the number for pixels that have no class. A faint mask has small numbers too, but no regions of them.
    fn are_class_numbers(&self) -> bool {
        let [_, .., second, most] = self.distinct[..] else { return false };
        second < MOST_CLASSES as f32 && (most == 255.0 || self.has_flat_middle())
    }

    fn share_of(&self, holds: impl Fn(f32) -> bool) -> f64 {
        share(self.values.iter().filter(|value| !value.is_nan()).map(|&value| holds(value)))
    }

    /// The share of the values that are off or on, if `top` is on. It is 0 unless there are some of each.
    fn share_at_the_ends(&self, top: f32) -> f64 {
        let off = self.share_of(|value| value <= NEAR_AN_END * top);
        let on = self.share_of(|value| value >= (1.0 - NEAR_AN_END) * top);
        if off > 0.0 && on > 0.1 * (1.0 - off) { off + on } else { 0.0 }
    }

    /// Each value, with those to its right and below it.
    fn corners(&self) -> impl Iterator<Item = [f32; 3]> {
        let rows = self.values.chunks(self.width);
        let pairs = rows.clone().zip(rows.skip(1));
        let corners = pairs
            .flat_map(|(row, next)| row.windows(2).zip(next).map(|(pair, &below)| [pair[0], pair[1], below]));
        corners.filter(|corner| corner.iter().all(|value| !value.is_nan()))
    }

    /// Whether there are few values, and those between the two extremes form regions. In a mask they only line the edges.
    fn has_flat_middle(&self) -> bool {
        let [least, .., most] = self.distinct[..] else { return false };
        let middle = self.corners().filter(|corner| corner[0] > least && corner[0] < most);
        self.distinct.len() <= MOST_CLASSES
            && share(middle.map(|[own, right, below]| own == right && own == below)) >= 0.15
    }

    /// Whether neighbours differ as on a slope: nearly all of them, or else by small steps. Classes are flat, and then jump.
    fn has_slopes(&self) -> bool {
        let count = self.distinct.len();
        let steps =
            || self.corners().flat_map(|[own, right, below]| [(own - right).abs(), (own - below).abs()]);
        let is_varied = count > (self.values.len() / 4).min(MOST_CLASSES / 2);
        let small = (1 + count / 32) as f32;
        let gentle = share(steps().filter(|&step| step > 0.0).map(|step| step <= small));
        // Among few classes, those that touch often have neighbouring numbers.
        let is_gentle = if count > MOST_CLASSES / 2 { gentle >= 0.5 } else { count > 8 && gentle >= 0.85 };
        is_gentle || (is_varied && share(steps().map(|step| step > 0.0)) >= 0.4)
    }
}

/// The share that is true, or 0 if there are none.
fn share(flags: impl Iterator<Item = bool>) -> f64 {
    let (true_ones, all) =
        flags.fold((0, 0), |(true_ones, all), flag| (true_ones + u64::from(flag), all + 1));
    true_ones as f64 / all.max(1u64) as f64
}
