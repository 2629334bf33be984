//! The true depth of a generated scene. In real data sets that comes from a camera too, so its edges are
//! soft, and miss the photograph's. A network that never meets such truth overrules good samples.

use super::fields::{blur, noise};
use super::optics::warp;
use crate::train::random::Random;
use crate::train::scenes::Style;
use tch::Tensor;
use tch_guided_filter::Result;
use tch_guided_filter::internal::{extent, highest};

/// A photograph and its nearness, from a function that draws a scene in a style.
pub fn generate(
    draw: impl FnOnce(Style) -> Result<(Tensor, Tensor)>,
    random: &mut Random,
) -> Result<(Tensor, Tensor)> {
    let style = style(random);
    let (photo, nearness) = draw(style)?;
    // Real scenes with large, smooth objects mostly come with such truth, and cluttered ones with a better.
    let is_captured = !style.is_plain && random.chance(if style.zoom > 1.0 { 0.7 } else { 0.25 });
    Ok((photo, if is_captured { captured(nearness, random)? } else { nearness }))
}

fn style(random: &mut Random) -> Style {
    let is_flat = random.chance(0.08);
    let is_plain = random.chance(if is_flat { 0.5 } else { 0.03 });
    Style {
        is_flat,
        is_plain,
        // A real camera's photograph has many pixels for each object.
        zoom: if random.chance(if is_flat { 0.7 } else { 0.55 }) { random.scale(1.2, 3.0) } else { 1.0 },
        looseness: if random.chance(0.5) { random.uniform(0.0, 1.0) } else { 0.0 },
        prints: if random.chance(0.4) { random.uniform(0.3, 0.7) } else { 0.22 },
        unseen: if !is_plain && random.chance(0.15) { random.uniform(0.1, 0.5) } else { 0.0 },
        steepness: if random.chance(0.3) { random.scale(1.0, 3.0) } else { 1.0 },
        ground: if !is_flat && random.chance(0.25) { random.scale(5e-4, 4e-3) } else { 0.0 },
    }
}

/// `nearness` as a good camera beside the photograph's would record it.
fn captured(mut nearness: Tensor, random: &mut Random) -> Result<Tensor> {
    if random.chance(0.4) {
        nearness = highest(&nearness, random.scale(1.0, 3.5) as i64)?;
    }
    let (size, shift) = (extent(&nearness), if random.chance(0.22) { 2.2 } else { 0.5 });
    let wander = (random.scale(0.3, 2.0), random.scale(25.0, 120.0));
    let fraying = (random.scale(0.1, 1.0), random.scale(3.0, 16.0));
    let mut offsets = || -> Result<Tensor> {
        let mut waves = |(height, grain): (f32, f32)| {
            Result::<_>::Ok(noise(random, size, grain)?.f_mul_scalar(f64::from(height))?)
        };
        Ok(waves(wander)?.f_add(&waves(fraying)?)?.f_add_scalar(f64::from(shift * random.normal()))?)
    };
    nearness = warp(&nearness, [offsets()?, offsets()?])?;
    if random.chance(0.7) { blur(&nearness, random.scale(0.5, 2.5)) } else { Ok(nearness) }
}
