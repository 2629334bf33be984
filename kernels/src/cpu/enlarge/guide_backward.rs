//! From the guide's gradient to those of its network and of the image.

use super::guide::{Colours, FEATURES, Guide, Parameters, UNITS};
use super::tiles::readers;
use super::vectors::{all, load, padded, store, total};
use crate::cpu::grid::part;
use crate::cpu::lanes::{Lanes, enter};
use crate::cpu::scratch::Scratch;
use crate::heap::table;
use crate::host::Buffer;
use crate::{EnlargeTask, Host, Result, View, ViewMut};

pub type Totals = [f64; EnlargeTask::PARAMETERS];

pub fn totals<V: Lanes>(parameters: &Parameters<V>) -> Totals {
    let sums: &[V] = bytemuck::cast_slice(std::slice::from_ref(parameters));
    enter!(V, || std::array::from_fn(
        #[inline(always)]
        |index| total(sums[index])
    ))
}

/// For each colour, the sum of its standardised pixels' gradients, and of those times the pixels.
pub type Sums = [[f64; 2]; 3];

/// Adds the network's gradients to `to`, and returns each sample's sums. `pixels` come with the guide's gradient, but for
/// the part that its cell means have in the last planes of `cells`. They leave with that of the standardised colours.
pub fn to_network<V: Lanes>(
    host: &dyn Host,
    guide: &Guide,
    cells: View,
    pixels: &mut Buffer,
    to: &mut Totals,
) -> Result<Vec<Sums>> {
    let (pixels, [high, wide]) = (pixels.view_mut(), guide.taps.grid.parts());
    let [batch, _, _, height, width] = pixels.0.size;
    let (bands, room) = ((height * width).div_ceil(1 << 14).min(height), padded(width));
    let parts = host.map(batch * bands, guide.workers(), &|job| {
        let (n, mut sums) = (job / bands, [[V::zeroed(); 2]; 3]);
        let mut scratch = Scratch::new(
            Colours::bytes(guide, &(0..width)) + 4 * (FEATURES + 1) * room + size_of::<Parameters<V>>(),
        )?;
        let arena = &mut scratch.arena();
        let (mut colours, to) =
            (Colours::new(guide, n, 0..width, arena), &mut arena.zeroed::<Parameters<V>>(1)[0]);
        let (grads, means) = (arena.zeroed::<f32>(FEATURES * room), arena.take::<f32>(width / wide));
        for y in part(height, bands, job % bands) {
            for (j, grads) in grads.chunks_mut(room).enumerate() {
                pixels.0.plane(n, j).read_singles::<V>(y, 0, &mut grads[..width]);
                cells.plane(n, cells.size[1] - FEATURES + j).read_singles::<V>(y / high, 0, means);
                for (grads, mean) in grads.chunks_mut(wide).zip(means.iter()) {
                    let share = mean / (high * wide) as f32;
                    grads.iter_mut().for_each(|grad| *grad += share);
                }
            }
            enter!(V, || {
                colours.read::<V>(y);
                for x in (0..width).step_by(V::N) {
                    let given = [
                        load(grads, x),
                        load(grads, room + x),
                        load(grads, 2 * room + x),
                        load(grads, 3 * room + x),
                    ];
                    let (colours, to_colours) =
                        (colours.at::<V>(x), of_pixels(&guide.parameters, colours.at(x), given, to));
                    for c in 0..3 {
                        sums[c] = [sums[c][0] + to_colours[c], sums[c][1].plus(to_colours[c], colours[c])];
                        store(grads, c * room + x, to_colours[c]);
                    }
                }
            });
            // SAFETY: each job reads and writes its own rows, and holds no slice of them.
            (0..3).for_each(|c| unsafe {
                pixels.plane(n, c).write_singles::<V>(y, 0, false, &grads[c * room..][..width])
            });
        }
        Ok((
            totals(to),
            enter!(V, || sums.map(
                #[inline(always)]
                |[sum, product]| [total(sum), total(product)]
            )),
        ))
    })?;
    parts.iter().for_each(|(shares, _)| to.iter_mut().zip(shares).for_each(|(total, share)| *total += share));
    table(batch, |n| {
        [0, 1, 2]
            .map(|c| [0, 1].map(|k| parts[n * bands..][..bands].iter().map(|(_, sums)| sums[c][k]).sum()))
    })
}

/// The adjoint of [`Parameters::features`]. It adds to `to`, and returns the gradient of the colours.
#[inline(always)]
fn of_pixels<V: Lanes>(
    network: &Parameters<f32>,
    colours: [V; 3],
    mut grads: [V; FEATURES],
    to: &mut Parameters<V>,
) -> [V; 3] {
    let ((features, scale), mut along, mut to_colours) =
        (network.features(&colours), V::zeroed(), [V::zeroed(); 3]);
    for j in 0..FEATURES {
        along = along.plus(grads[j], features[j]);
    }
    for j in 0..FEATURES {
        grads[j] = grads[j].minus(along, features[j]) * scale;
        to.feature_biases[j] = to.feature_biases[j] + grads[j];
    }
    for c in 0..3 {
        to_colours[c] = grads[c] * V::constant(EnlargeTask::CONTRAST);
    }
    for unit in 0..UNITS {
        let (value, mut grad) = (network.unit(unit, &colours), V::zeroed());
        for j in 0..FEATURES {
            to.to_features[j][unit] = to.to_features[j][unit].plus(grads[j], value);
            grad = grad.plus(grads[j], all(network.to_features[j][unit]));
        }
        let grad = grad.if_above(value, V::zeroed());
        to.unit_biases[unit] = to.unit_biases[unit] + grad;
        for c in 0..3 {
            to.to_units[unit][c] = to.to_units[unit][c].plus(grad, colours[c]);
            to_colours[c] = to_colours[c].plus(grad, all(network.to_units[unit][c]));
        }
    }
    to_colours
}

/// Writes the image's gradient, from that of the standardised colours in `grads`.
pub fn to_image<V: Lanes>(
    host: &dyn Host,
    guide: &Guide,
    grads: View,
    sums: &[Sums],
    to: &ViewMut,
) -> Result<()> {
    let ([batch, _, _, height, width], [down, across]) = (to.0.size, &guide.taps.guide_in_image);
    let bands = (height * width).div_ceil(1 << 14).min(height);
    host.for_each(batch * 3 * bands, guide.workers(), &|job| {
        let (n, c) = (job / bands / 3, job / bands % 3);
        let [mean, scale] = guide.standards[n][c];
        // Every pixel also moves the image's own mean and deviation.
        let [shift, stretch] = sums[n][c].map(|sum| {
            if guide.task.statistics.is_some() { 0.0 } else { (sum / (height * width) as f64) as f32 }
        });
        let mut scratch = Scratch::new(8 * width + 4 * across.len())?;
        let arena = &mut scratch.arena();
        let (given, row, pixels) =
            (arena.take::<f32>(across.len()), arena.take::<f32>(width), arena.take::<f32>(width));
        for y in part(height, bands, job % bands) {
            row.fill(0.0);
            for reader in readers(down, y) {
                grads.plane(n, c).read_singles::<V>(reader, 0, given);
                for (tap, grad) in across.iter().zip(given.iter().map(|grad| grad * down[reader].share_of(y)))
                {
                    row[tap.first as usize] += grad * (1.0 - tap.share);
                    row[tap.second as usize] += grad * tap.share;
                }
            }
            guide.task.image.plane(n, c).read_singles::<V>(y, 0, pixels);
            for (grad, pixel) in row.iter_mut().zip(pixels.iter()) {
                *grad = if pixel.is_finite() {
                    scale * (*grad - shift - (pixel - mean) * scale * stretch)
                } else {
                    0.0
                };
            }
            // SAFETY: each job has its own rows.
            unsafe { to.plane(n, c).write_singles::<V>(y, 0, false, row) };
        }
        Ok(())
    })
}
