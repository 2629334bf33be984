//! Finds the results that a non-finite pixel reaches, as one bit for each pixel.

use super::grid::workers;
use crate::heap::{room, table};
use crate::host::Buffer;
use crate::{FitTask, Host, Product, Result, Task, View, ViewMut, Window};
use std::sync::{Mutex, PoisonError};

/// The rows in one thread's share of a search.
const BAND: usize = 64;

/// The spoiled pixels of each of an input's planes. Each row starts a new word.
pub struct Spoiled<'a> {
    host: &'a dyn Host,
    words: Vec<u64>,
    channels: usize,
    /// The channels of a product that repeat the input's.
    maps: usize,
    size: [usize; 3],
}

/// Those of one plane.
struct Bits<'a> {
    words: &'a mut [u64],
    size: [usize; 3],
}

impl<'a> Spoiled<'a> {
    /// `None` for an interpolation, which keeps a non-finite pixel local by itself.
    pub fn of(host: &'a dyn Host, task: &Task) -> Result<Option<Self>> {
        match task {
            Task::Box(task) => {
                Self::non_finite(host, task.input)?.change(&|_, mut bits| bits.dilate(task.window)).map(Some)
            }
            Task::Fit(task) => Self::of_fit(host, task).map(Some),
            _ => Ok(None),
        }
    }

    /// On the CPU the caller answers for the weights and eps, so only the guide and the input can be bad.
    fn of_fit(host: &'a dyn Host, task: &FitTask) -> Result<Self> {
        let (guides, inputs) = (Self::non_finite(host, task.guide)?, Self::non_finite(host, task.input)?);
        let (features, weights) = (task.features(), task.weights.map(|weights| weights.values));
        let (window, filtered) =
            (task.window.times(task.product.stages()), task.product == Product::Filtered);
        Self { maps: task.maps(), ..inputs }.change(&|[n, c], mut bits| {
            let guides = (0..features).map(|j| guides.plane(n, if features == 1 { c } else { j }));
            guides.clone().for_each(|guide| bits.include(guide));
            if let Some(weights) = weights {
                let weights = weights.plane(n, 0);
                bits.retain(|pixel| weights.get(pixel) != 0.0);
            }
            bits.dilate(window)?;
            // Whatever its weight, a pixel's own output needs its guide.
            guides.filter(|_| filtered).for_each(|guide| bits.include(guide));
            Ok(())
        })
    }

    /// Sets the spoiled pixels of a product.
    pub fn fill(&self, product: &ViewMut, value: f64) -> Result<()> {
        self.host.for_each(product.0.size[0] * self.maps, workers(product.0.span()), &|index| {
            let (n, map) = (index / self.maps, index % self.maps);
            let plane = product.plane(n, map);
            for (index, &word) in self.plane(n, map).iter().enumerate() {
                // SAFETY: each plane is taken once.
                each_pixel(self.size, index, word, |pixel| unsafe { plane.set(pixel, value) });
            }
            Ok(())
        })
    }

    /// A copy of a product's gradient, with zeros in the spoiled pixels.
    pub fn zeroed(&self, grad: View) -> Result<Buffer> {
        let (mut buffer, [batch, maps, ..]) =
            (self.host.buffer(grad.device, grad.size, grad.kind)?, grad.size);
        let copy = &buffer.view_mut();
        self.host.for_each(batch * maps, workers(copy.0.span() / 8), &|index| {
            // SAFETY: each plane is taken once.
            unsafe {
                copy.plane(index / maps, index % maps).copy_from(&grad.plane(index / maps, index % maps))
            };
            Ok(())
        })?;
        self.fill(copy, 0.0).map(|()| buffer)
    }

    fn non_finite(host: &'a dyn Host, image: View) -> Result<Self> {
        let ([batch, channels, frames, height, width], size) = (image.size, image.volume());
        let row_words = width.div_ceil(64);
        let mut words = table(batch * channels * frames * height * row_words, |_| 0)?;
        let threads = workers(image.size.iter().product::<usize>() / 8);
        each_part(host, &mut words, BAND * row_words, threads, &|band, words| {
            for (row, words) in (band * BAND..).zip(words.chunks_mut(row_words)) {
                let plane = row / (frames * height);
                let plane = image.plane(plane / channels, plane % channels);
                plane.mark_non_finite(row / height % frames, row % height, words);
            }
            Ok(())
        })?;
        Ok(Self { host, words, channels, maps: channels, size })
    }

    fn plane_words(&self) -> usize {
        self.size[0] * self.size[1] * self.size[2].div_ceil(64)
    }

    /// The channels repeat.
    fn plane(&self, n: usize, c: usize) -> &[u64] {
        &self.words[(n * self.channels + c % self.channels) * self.plane_words()..][..self.plane_words()]
    }

    /// Runs `change` on each plane, with its sample and its channel.
    fn change(mut self, change: &(dyn Fn([usize; 2], Bits) -> Result<()> + Sync)) -> Result<Self> {
        let (Self { channels, size, .. }, len, threads) =
            (&self, self.plane_words(), workers(64 * self.words.len()));
        let (channels, size) = (*channels, *size);
        each_part(self.host, &mut self.words, len, threads, &|index, words| {
            change([index / channels, index % channels], Bits { words, size })
        })?;
        Ok(self)
    }
}

/// Runs `work` on each part of `len` words, with its index.
fn each_part(
    host: &dyn Host,
    words: &mut [u64],
    len: usize,
    workers: usize,
    work: &(dyn Fn(usize, &mut [u64]) -> Result<()> + Sync),
) -> Result<()> {
    let (count, parts) = (words.len().div_ceil(len), Mutex::new(words.chunks_mut(len).enumerate()));
    let next = || parts.lock().unwrap_or_else(PoisonError::into_inner).next();
    host.for_each(count, workers, &|_| next().map_or(Ok(()), |(index, words)| work(index, words)))
}

/// Visits the pixel of each set bit of the `word` at `index`, in a plane of `size`.
fn each_pixel(
    [_, height, width]: [usize; 3],
    index: usize,
    mut word: u64,
    mut visit: impl FnMut([usize; 3]),
) {
    while word != 0 {
        let (row, x) =
            (index / width.div_ceil(64), 64 * (index % width.div_ceil(64)) + word.trailing_zeros() as usize);
        if x < width {
            visit([row / height, row % height, x]);
        }
        word &= word - 1;
    }
}

impl Bits<'_> {
    fn include(&mut self, other: &[u64]) {
        self.words.iter_mut().zip(other).for_each(|(word, other)| *word |= other);
    }

    fn retain(&mut self, keep: impl Fn([usize; 3]) -> bool) {
        for (index, word) in self.words.iter_mut().enumerate() {
            each_pixel(self.size, index, *word, |pixel| {
                *word &= !(u64::from(!keep(pixel)) << (pixel[2] % 64))
            });
        }
    }

    /// Sets every pixel whose window holds a set one. A mirrored copy is never nearer than its
    /// original, so cut windows serve every border.
    fn dilate(&mut self, window: Window) -> Result<()> {
        let [frames, height, width] = self.size;
        let row_words = width.div_ceil(64);
        let mut before = room(self.words.len())?;
        for row in self.words.chunks_mut(row_words).filter(|row| row.iter().any(|&word| word != 0)) {
            for step in doublings(window.radii[2], width) {
                row.clone_into(&mut before);
                let word = |index: usize| u128::from(before.get(index).copied().unwrap_or(0));
                let (whole, rest) = (step / 64, step % 64);
                for (index, target) in row.iter_mut().enumerate() {
                    let behind = word(index.wrapping_sub(whole)) << 64 | word(index.wrapping_sub(whole + 1));
                    let ahead = word(index + whole + 1) << 64 | word(index + whole);
                    *target |= (behind << rest >> 64) as u64 | (ahead >> rest) as u64;
                }
            }
        }
        for (radius, len, stride) in
            [(window.radii[1], height, row_words), (window.radii[0], frames, height * row_words)]
        {
            for line in self.words.chunks_mut(len * stride) {
                for shift in doublings(radius, len).map(|step| step * stride) {
                    line.clone_into(&mut before);
                    line[shift..].iter_mut().zip(&before).for_each(|(word, other)| *word |= other);
                    line.iter_mut().zip(&before[shift..]).for_each(|(word, other)| *word |= other);
                }
            }
        }
        Ok(())
    }
}

/// Shifts that together reach every distance up to `radius`, on an axis of `len`.
fn doublings(radius: usize, len: usize) -> impl Iterator<Item = usize> {
    let (radius, mut reach) = (radius.min(len - 1), 0);
    std::iter::from_fn(move || {
        let step = (reach + 1).min(radius - reach);
        reach += step;
        (step > 0).then_some(step)
    })
}
