//! Launch plans: which pass runs a window, and how planes are cut into tiles.
//!
//! A plan depends on the sizes of one plane alone, so a result does not depend on the batch.

use super::arguments::{Axis, Taps, Tiling, border_number};
use super::variant::{FEWER_THREADS, MORE_THREADS, MOST_FEATURES, Pass, THREADS, Variant};
use crate::{Alignment, Border, Window};

/// The rows of a tile. At r = 8 a 1080p plane is then 612 blocks, which is several for each
/// multiprocessor of the largest GPUs.
pub const BAND: i64 = 32;

/// Planes of up to this many pixels get bands a quarter as high, or a batch of them would leave most of a GPU idle.
const SMALL_PLANE: i64 = 128 * 128;

/// Both directions of `window` over an image of `size`.
pub fn axes(window: Window, size: [i64; 2], mean: bool) -> [Axis; 2] {
    [0, 1].map(|axis| {
        let (len, radius) = (size[axis] as usize, window.radii[axis + 1]);
        // With one pixel, reflection repeats it as the symmetric border does.
        let period = if len == 1 { 2 } else { window.border.period(len) };
        let (whole, turns, radius) = match window.border {
            Border::Shrink => (radius.min(len - 1), 0, radius.min(len - 1)),
            _ => (radius, radius / period, radius % period),
        };
        let inverse_side = if mean { 1.0 / (2.0 * whole as f64 + 1.0) } else { 1.0 };
        Axis { len: len as i32, radius: radius as i32, turns: turns as f64, inverse_side }
    })
}

/// The pass for these axes. A narrow block spends `2r` of its columns on the margin, and with more
/// than three quarters spent so the wide pass moves fewer bytes.
pub fn choose_pass([y, x]: [Axis; 2], features: u8, double: bool) -> Pass {
    let roomy = x.radius as u32 <= THREADS / 8 || !Variant::takes_more_threads(features, double);
    let threads = match features {
        ..=MOST_FEATURES if roomy => THREADS,
        ..=MOST_FEATURES => MORE_THREADS,
        _ => FEWER_THREADS,
    };
    if y.turns == 0.0 && x.turns == 0.0 && x.radius as u32 <= threads * 3 / 8 {
        Pass::Narrow(threads)
    } else {
        Pass::Wide
    }
}

/// The positions of a row that a wide pass sums, as in axis.cuh.
pub fn extended(x: Axis, border: i32) -> i64 {
    let margin = if border == border_number(Border::Shrink) { 0 } else { x.radius };
    i64::from(x.len + 2 * margin + if x.turns > 0.0 { x.len } else { 0 })
}

/// The tiles of a window pass over `[batch, channels]` planes.
pub fn window_tiling(variant: Variant, planes: [i64; 2], [y, x]: [Axis; 2], border: i32) -> Tiling {
    let (size, radius) = ([y.len, x.len].map(i64::from), i64::from(y.radius));
    // A tile reads `2r` rows before its first output, so it is at least as high, or half that in a small plane.
    let band = match size[0] * size[1] {
        _ if y.turns > 0.0 => size[0],
        ..=SMALL_PLANE => radius.max(BAND / 4),
        _ => BAND.max(2 * radius),
    };
    let (threads, columns) = (variant.threads(), variant.columns());
    let strip = match variant.pass {
        Pass::Prefix => return tiling(planes, [size[0], extended(x, border)], [1, threads.into()]),
        Pass::Wide => threads,
        _ => (threads - 2 * (x.radius as u32).div_ceil(columns)) * columns,
    };
    tiling(planes, size, [band, strip.into()])
}

/// Cuts planes of `size` into tiles of at most `most` rows and columns.
pub fn tiling([batch, channels]: [i64; 2], size: [i64; 2], most: [i64; 2]) -> Tiling {
    let [bands, strips] = [0, 1].map(|axis| (size[axis] + most[axis] - 1) / most[axis]);
    let [height, width] = [0, 1].map(|axis| most[axis].min(size[axis]) as i32);
    Tiling {
        tiles: batch * channels * bands * strips,
        channels,
        bands: bands as i32,
        strips: strips as i32,
        height,
        width,
    }
}

/// Both directions of an interpolation from `source` to `target` pixels.
pub fn taps(source: [i64; 2], target: [i64; 2], alignment: Alignment) -> [Taps; 2] {
    [0, 1].map(|axis| {
        let (source, target) = (source[axis], target[axis]);
        let (step, start, denominator) = match alignment {
            Alignment::Corners => (source - 1, 0, (target - 1).max(1)),
            Alignment::HalfPixel => (2 * source, source - target, 2 * target),
        };
        Taps {
            source: source as i32,
            target: target as i32,
            step,
            start,
            denominator,
            inverse_denominator: 1.0 / denominator as f64,
        }
    })
}
