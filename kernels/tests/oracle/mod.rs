//! The filter from its definition: every window is visited pixel by pixel, in f64, with centred
//! moments and pivoted elimination. It shares no code or method with the library.
#![allow(dead_code, reason = "each binary uses its own part")]

use super::{Border, Mode};

#[derive(Clone)]
pub struct Grid {
    pub size: [usize; 4],
    pub data: Vec<f64>,
}

impl Grid {
    pub fn from_fn(size: [usize; 4], mut value: impl FnMut([usize; 4]) -> f64) -> Self {
        let [n, c, h, w] = size;
        Self {
            size,
            data: (0..n * c * h * w)
                .map(|i| value([i / (c * h * w), i / (h * w) % c, i / w % h, i % w]))
                .collect(),
        }
    }

    /// Dimensions of size 1 broadcast.
    pub fn flat(&self, index: [usize; 4]) -> usize {
        index.iter().zip(self.size).fold(0, |flat, (index, len)| flat * len + index % len)
    }

    pub fn at(&self, index: [usize; 4]) -> f64 {
        self.data[self.flat(index)]
    }

    pub fn resize(&self, height: usize, width: usize, corners: bool) -> Self {
        let taps = |pixel: usize, from: usize, to: usize| {
            let (pixel, from, to) = (pixel as f64, from as f64, to as f64);
            let at = if corners {
                pixel * (from - 1.0) / (to - 1.0).max(1.0)
            } else {
                (pixel + 0.5) * from / to - 0.5
            };
            let at = at.clamp(0.0, from - 1.0);
            [(at.floor() as usize, 1.0 - at.fract()), (at.ceil() as usize, at.fract())]
        };
        Self::from_fn([self.size[0], self.size[1], height, width], |[n, c, y, x]| {
            let row = |y| {
                taps(x, self.size[3], width)
                    .map(|(x, weight)| weight * self.at([n, c, y, x]))
                    .iter()
                    .sum::<f64>()
            };
            taps(y, self.size[2], height).map(|(y, weight)| weight * row(y)).iter().sum()
        })
    }
}

#[derive(Debug, Clone, Copy)]
pub struct Oracle {
    /// Along the rows and the columns.
    pub radii: [usize; 2],
    pub border: Border,
    pub mode: Mode,
    pub frames: Frames,
}

/// The oracle for a video, whose frames it is given one below the other.
#[derive(Debug, Clone, Copy)]
pub struct Frames {
    pub count: usize,
    pub radius: usize,
}

impl Frames {
    pub const ONE: Self = Self { count: 1, radius: 0 };
}

impl Oracle {
    pub fn of(radii: [usize; 2], border: Border, mode: Mode) -> Self {
        Self { radii, border, mode, frames: Frames::ONE }
    }

    /// The pixels in the window around `centre`, with how often the border repeats each.
    fn line(&self, centre: usize, len: usize, radius: usize) -> Vec<(usize, f64)> {
        let (last, edge) = (len as i64 - 1, i64::from(self.border == Border::Symmetric));
        let mut counts = std::collections::BTreeMap::new();
        for mut at in centre as i64 - radius as i64..=(centre + radius) as i64 {
            if self.border == Border::Shrink && !(0..=last).contains(&at) {
                continue;
            }
            while last > 0 && !(0..=last).contains(&at) {
                at = if at < 0 { -at - edge } else { 2 * last + edge - at };
            }
            *counts.entry(at.clamp(0, last) as usize).or_insert(0.0) += 1.0;
        }
        counts.into_iter().collect()
    }

    fn window(
        &self,
        [n, _, y, x]: [usize; 4],
        size: [usize; 4],
        weights: Option<&Grid>,
    ) -> Vec<(usize, usize, f64)> {
        let columns = self.line(x, size[3], self.radii[1]);
        let height = size[2] / self.frames.count;
        let rows = self.line(y % height, height, self.radii[0]);
        let frames = self.line(y / height, self.frames.count, self.frames.radius);
        let rows =
            frames.into_iter().flat_map(|(t, a)| rows.iter().map(move |&(y, b)| (t * height + y, a * b)));
        let pixels = rows.flat_map(|(y, a)| columns.iter().map(move |&(x, b)| (y, x, a * b)));
        pixels
            .map(|(y, x, count)| (y, x, count * weights.map_or(1.0, |w| w.at([n, 0, y, x]))))
            .filter(|pixel| pixel.2 != 0.0)
            .collect()
    }

    pub fn boxed(&self, image: &Grid, mean: bool, weights: Option<&Grid>) -> Grid {
        Grid::from_fn(image.size, |index @ [n, c, ..]| {
            let window = self.window(index, image.size, weights);
            let total: f64 = if mean { window.iter().map(|pixel| pixel.2).sum() } else { 1.0 };
            window.iter().map(|&(y, x, weight)| weight / total * image.at([n, c, y, x])).sum()
        })
    }

    fn features(&self, guide: &Grid, channel: usize) -> Vec<usize> {
        if self.mode == Mode::Joint { (0..guide.size[1]).collect() } else { vec![channel] }
    }

    /// The maps of `a`, one for each feature, and of `b`.
    pub fn coefficients(&self, guide: &Grid, input: &Grid, eps: &Grid, weights: Option<&Grid>) -> Vec<Grid> {
        let mut fits = Vec::new();
        Grid::from_fn(input.size, |index @ [n, c, y, x]| {
            let (window, features) = (self.window(index, input.size, weights), self.features(guide, c));
            let (side, total) = (features.len(), window.iter().map(|pixel| pixel.2).sum::<f64>());
            let variable = |k: usize, y, x| {
                if k < side { guide.at([n, features[k], y, x]) } else { input.at([n, c, y, x]) }
            };
            let mean = |value: &dyn Fn(usize, usize) -> f64| {
                window.iter().map(|&(y, x, weight)| weight / total * value(y, x)).sum::<f64>()
            };
            let means: Vec<_> = (0..=side).map(|k| mean(&|y, x| variable(k, y, x))).collect();
            let entry = |j: usize, k: usize| {
                mean(&|y, x| (variable(j, y, x) - means[j]) * (variable(k, y, x) - means[k]))
                    + if j == k { eps.at([n, features[j], y, x]) } else { 0.0 }
            };
            let mut fit = solve((0..side).map(|j| (0..=side).map(|k| entry(j, k)).collect()).collect());
            fit.push(means[side] - fit.iter().zip(&means).map(|(a, mean)| a * mean).sum::<f64>());
            fits.push(fit);
            0.0
        });
        (0..fits[0].len())
            .map(|k| Grid { size: input.size, data: fits.iter().map(|fit| fit[k]).collect() })
            .collect()
    }

    pub fn applied(&self, maps: &[Grid], guide: &Grid) -> Grid {
        let offset = &maps[maps.len() - 1];
        let pixel = |index @ [n, c, y, x]: [usize; 4]| {
            offset.at(index)
                + self
                    .features(guide, c)
                    .iter()
                    .zip(maps)
                    .map(|(&k, a)| a.at(index) * guide.at([n, k, y, x]))
                    .sum::<f64>()
        };
        Grid::from_fn(offset.size, pixel)
    }

    pub fn filtered(&self, guide: &Grid, input: &Grid, eps: &Grid, weights: Option<&Grid>) -> Grid {
        let maps = self.coefficients(guide, input, eps, weights);
        self.applied(&maps.iter().map(|map| self.boxed(map, true, weights)).collect::<Vec<_>>(), guide)
    }
}

/// Solves the system whose augmented matrix is `rows`.
fn solve(mut rows: Vec<Vec<f64>>) -> Vec<f64> {
    let side = rows.len();
    for k in 0..side {
        let best = (k..side).max_by(|&a, &b| rows[a][k].abs().total_cmp(&rows[b][k].abs())).unwrap();
        rows.swap(k, best);
        let pivot = rows[k].clone();
        for (_, row) in rows.iter_mut().enumerate().filter(|(j, _)| *j != k) {
            let factor = row[k] / pivot[k];
            row.iter_mut().zip(&pivot).for_each(|(value, pivot)| *value -= factor * pivot);
        }
    }
    (0..side).map(|k| rows[k][side] / rows[k][k]).collect()
}
