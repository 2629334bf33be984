//! The guide: the image's statistics, the network, and its mean over each cell.

use super::tiles::{Taps, reach};
use super::vectors::{aligned, all, each, load, mix, padded, row_of, store, total, vectors};
use crate::cpu::grid::{part, workers};
use crate::cpu::lanes::{LINE, Lanes, Number, Two, enter};
use crate::cpu::planes::Plane;
use crate::cpu::scratch::{Arena, Scratch};
use crate::heap::table;
use crate::{EnlargeTask, Host, Result};
use bytemuck::{Pod, Zeroable};
use std::ops::Range;

pub const FEATURES: usize = 4;
pub const UNITS: usize = 16;

/// [`EnlargeTask::PARAMETERS`], or their gradients.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Parameters<T> {
    pub to_units: [[T; 3]; UNITS],
    pub unit_biases: [T; UNITS],
    pub to_features: [[T; UNITS]; FEATURES],
    pub feature_biases: [T; FEATURES],
    pub log_eps: [T; FEATURES],
    pub gain: T,
    pub smoothing: T,
}

// SAFETY: values of one plain type, with no padding between them.
unsafe impl<T: Pod> Zeroable for Parameters<T> {}
// SAFETY: as above.
unsafe impl<T: Pod> Pod for Parameters<T> {}

impl Parameters<f32> {
    #[inline(always)]
    pub fn unit<V: Number>(&self, unit: usize, colours: &[V; 3]) -> V {
        let mut sum = all::<V>(self.unit_biases[unit]);
        for colour in 0..3 {
            sum = sum.plus(all(self.to_units[unit][colour]), colours[colour]);
        }
        V::zeroed().max(sum)
    }

    /// The guide of standardised `colours`, and what has scaled it to limit its length.
    #[inline(always)]
    pub fn features<V: Number>(&self, colours: &[V; 3]) -> ([V; FEATURES], V) {
        let mut sums = [V::zeroed(); FEATURES];
        for j in 0..FEATURES {
            sums[j] = all(self.feature_biases[j]);
            if j < 3 {
                sums[j] = sums[j].plus(V::constant(EnlargeTask::CONTRAST), colours[j]);
            }
        }
        for unit in 0..UNITS {
            let value = self.unit(unit, colours);
            for j in 0..FEATURES {
                sums[j] = sums[j].plus(all(self.to_features[j][unit]), value);
            }
        }
        let mut square = V::constant(EnlargeTask::SOFT_LIMIT);
        for sum in sums {
            square = square.plus(sum, sum);
        }
        let scale = each(square, f32::sqrt).recip();
        for sum in &mut sums {
            *sum = *sum * scale;
        }
        (sums, scale)
    }
}

/// What standardises a colour: its mean, and one over its deviation.
pub type Standard = [f32; 2];

/// What all tiles share.
pub struct Guide<'a> {
    pub task: &'a EnlargeTask<'a>,
    pub taps: Taps,
    pub parameters: Parameters<f32>,
    /// For each sample.
    pub standards: Vec<[Standard; 3]>,
    /// The cell means of each row of each sample, one feature after another.
    means: Vec<Vec<f32>>,
}

impl<'a> Guide<'a> {
    pub fn new<V: Lanes>(host: &dyn Host, task: &'a EnlargeTask) -> Result<Self> {
        let mut values = [0.0; EnlargeTask::PARAMETERS];
        task.parameters.plane(0, 0).read_singles::<V>(0, 0, &mut values);
        let (parameters, standards) = (bytemuck::cast(values), standards::<V>(host, task)?);
        let mut guide =
            Self { task, taps: Taps::new(task.grid())?, parameters, standards, means: Vec::new() };
        let [rows, _] = guide.cells();
        guide.means = host.map(task.coarse.size[0] * rows, guide.workers(), &|row| {
            guide.cell_means::<V>(row / rows, row % rows)
        })?;
        Ok(guide)
    }

    #[inline(always)]
    pub fn cells(&self) -> [usize; 2] {
        [self.task.coarse.size[3], self.task.coarse.size[4]]
    }

    /// The threads that a pass over the guide is worth.
    pub fn workers(&self) -> usize {
        workers(
            self.task.coarse.size[0] * self.taps.guide_in_image[0].len() * self.taps.guide_in_image[1].len(),
        )
    }

    /// A row of one feature's cell means.
    pub fn means(&self, n: usize, y: usize, feature: usize) -> &[f32] {
        let [rows, columns] = self.cells();
        &self.means[n * rows + y][feature * columns..][..columns]
    }

    fn cell_means<V: Lanes>(&self, n: usize, cell_row: usize) -> Result<Vec<f32>> {
        let ([high, wide], [_, cells]) = (self.taps.grid.parts(), self.cells());
        let (mut means, strips) =
            (table(FEATURES * cells, |_| 0.0)?, (cells * wide).div_ceil(1024).min(cells));
        for strip in (0..strips).map(|strip| part(cells, strips, strip)) {
            let columns = strip.start * wide..strip.end * wide;
            let (len, room) = (columns.len(), padded(columns.len()));
            let mut scratch = Scratch::new(Colours::bytes(self, &columns) + 4 * FEATURES * room)?;
            let arena = &mut scratch.arena();
            let (mut colours, sums) =
                (Colours::new(self, n, columns, arena), arena.zeroed::<f32>(FEATURES * room));
            for y in cell_row * high..(cell_row + 1) * high {
                colours.features::<V>(y, sums, true);
            }
            let share = 1.0 / (high * wide) as f32;
            for (sums, means) in sums.chunks(room).zip(means.chunks_mut(cells)) {
                for (mean, sums) in means[strip.clone()].iter_mut().zip(sums[..len].chunks_exact(wide)) {
                    *mean = sums.iter().sum::<f32>() * share;
                }
            }
        }
        Ok(means)
    }
}

/// Some columns of the standardised image, at the guide's pixels.
pub struct Colours<'a> {
    guide: &'a Guide<'a>,
    n: usize,
    columns: Range<usize>,
    /// Two rows of the image, and their mix.
    pixels: &'a mut [f32],
    /// The row that was read last, one colour after another.
    row: &'a mut [f32],
}

impl<'a> Colours<'a> {
    pub fn bytes(guide: &Guide, columns: &Range<usize>) -> usize {
        4 * (3 * padded(reach(&guide.taps.guide_in_image[1][columns.clone()]).len())
            + 3 * padded(columns.len()))
    }

    pub fn new<'b: 'a>(guide: &'a Guide, n: usize, columns: Range<usize>, arena: &mut Arena<'b>) -> Self {
        let pixels = arena.zeroed(3 * padded(reach(&guide.taps.guide_in_image[1][columns.clone()]).len()));
        Self { guide, n, pixels, row: arena.zeroed(3 * padded(columns.len())), columns }
    }

    #[inline(always)]
    pub fn read<V: Lanes>(&mut self, y: usize) {
        let Guide { task, taps, .. } = self.guide;
        let (down, across) = (taps.guide_in_image[0][y], &taps.guide_in_image[1][self.columns.clone()]);
        let (source, samples) = (reach(across), taps.grid.guide_in_image[1]);
        let is_halved = (2 * samples.count, samples.start, samples.step) == (samples.among, 0.0, 2.0);
        let (upper, rest) = self.pixels.split_at_mut(padded(source.len()));
        let (lower, mixed) = rest.split_at_mut(padded(source.len()));
        for (colour, row) in self.row.chunks_mut(padded(across.len())).enumerate() {
            let (plane, [mean, scale]) =
                (task.image.plane(self.n, colour), self.guide.standards[self.n][colour]);
            let above = row_of::<V>(&plane, down.first as usize, source.clone(), upper);
            let below = if down.share > 0.0 {
                row_of::<V>(&plane, down.second as usize, source.clone(), lower)
            } else {
                above
            };
            let to = aligned::<V>(if samples.is_identity() { row } else { mixed });
            for (to, (above, below)) in to.iter_mut().zip(vectors::<V>(above).zip(vectors::<V>(below))) {
                *to = (mix(above.if_finite(above), below.if_finite(below), all(down.share)) - all(mean))
                    * all(scale);
            }
            if is_halved {
                for (value, [left, right]) in row.iter_mut().zip(mixed[..source.len()].as_chunks().0) {
                    *value = 0.5 * (left + right);
                }
            } else if !samples.is_identity() {
                for (value, tap) in row.iter_mut().zip(across) {
                    let [left, right] = tap.from(source.start);
                    *value = mixed[left] + tap.share * (mixed[right] - mixed[left]);
                }
            }
        }
    }

    #[inline(always)]
    pub fn at<V: Number>(&self, x: usize) -> [V; 3] {
        let room = padded(self.columns.len());
        [load(self.row, x), load(self.row, room + x), load(self.row, 2 * room + x)]
    }

    /// Writes, or adds, row `y` of the guide to `rows`, one padded feature after another.
    pub fn features<V: Lanes>(&mut self, y: usize, rows: &mut [f32], add: bool) {
        enter!(V, || {
            self.read::<V>(y);
            let room = padded(self.columns.len());
            for x in (0..self.columns.len()).step_by(2 * V::N) {
                let (features, _) = self.guide.parameters.features::<Two<V>>(&self.at(x));
                for j in 0..FEATURES {
                    store(
                        rows,
                        j * room + x,
                        if add { features[j] + load(rows, j * room + x) } else { features[j] },
                    );
                }
            }
        })
    }
}

fn standards<V: Lanes>(host: &dyn Host, task: &EnlargeTask) -> Result<Vec<[Standard; 3]>> {
    let [batch, _, _, height, width] = task.image.size;
    if let Some([means, deviations]) = task.statistics {
        return table(batch, |_| {
            [0, 1, 2].map(|colour| [means[colour] as f32, deviations[colour].recip() as f32])
        });
    }
    let bands = (height * width).div_ceil(1 << 16).min(height);
    let parts = host.map(batch * 3 * bands, workers(batch * height * width / 4), &|job| {
        let (plane, mut moments) = (task.image.plane(job / bands / 3, job / bands % 3), Moments::default());
        let mut pixels = [0.0; RUN];
        for y in part(height, bands, job % bands) {
            for x in (0..width).step_by(RUN) {
                moments = moments.joined(Moments::of::<V>(&plane, y, x..width.min(x + RUN), &mut pixels));
            }
        }
        Ok(moments)
    })?;
    table(batch, |n| {
        [0, 1, 2].map(|colour| {
            let Moments { count, mean, squares } = parts[(3 * n + colour) * bands..][..bands]
                .iter()
                .copied()
                .fold(Moments::default(), Moments::joined);
            [mean as f32, (squares / count + EnlargeTask::LEAST_VARIANCE).sqrt().recip() as f32]
        })
    })
}

/// The pixels that are summed in f32.
const RUN: usize = 1024;

/// Those of some pixels. The squares are about their mean.
#[derive(Clone, Copy, Default)]
struct Moments {
    count: f64,
    mean: f64,
    squares: f64,
}

impl Moments {
    fn of<V: Lanes>(plane: &Plane, y: usize, columns: Range<usize>, pixels: &mut [f32; RUN]) -> Self {
        let (len, count) = (columns.len(), columns.len() as f64);
        let (lines, rest) = row_of::<V>(plane, y, columns, pixels)[..len].as_chunks::<LINE>();
        // The sums are about the first pixel, so more of that add nothing to them.
        let first = Some(lines.first().map_or_else(|| rest[0], |line| line[0]))
            .filter(|first| first.is_finite())
            .unwrap_or(0.0);
        let mut last = [first; LINE];
        last[..rest.len()].copy_from_slice(rest);
        let [sum, squares] = enter!(V, || {
            let (mut sum, mut squares) = (V::zeroed(), V::zeroed());
            for lines in [lines, &[last]] {
                for pixel in vectors::<V>(lines.as_flattened()) {
                    let gap = pixel.if_finite(pixel) - all(first);
                    (sum, squares) = (sum + gap, squares + gap * gap);
                }
            }
            [total(sum), total(squares)]
        });
        Self { count, mean: f64::from(first) + sum / count, squares: (squares - sum * sum / count).max(0.0) }
    }

    fn joined(self, other: Self) -> Self {
        let (count, gap) = (self.count + other.count, other.mean - self.mean);
        let squares = self.squares + other.squares + gap * gap * self.count * other.count / count;
        Self { count, mean: self.mean + gap * other.count / count, squares }
    }
}
