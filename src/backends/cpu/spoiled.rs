//! Finds the results that a non-finite pixel reaches, as one bit for each pixel.

use super::grid::workers;
use super::planes::{Image, Plane, volume};
use crate::backends::primitives::{FitTask, Operands, Product};
use crate::options::Window;
use crate::{Result, bridge};
use std::sync::Mutex;
use tch::Tensor;

/// The rows in one thread's share of a search.
const BAND: usize = 64;

/// The pixels of one plane. Each row starts a new word.
#[derive(Clone)]
struct Bits {
    words: Vec<u64>,
    size: [usize; 3],
}

/// The spoiled pixels of each of an input's planes.
pub struct Spoiled {
    planes: Vec<Bits>,
    channels: usize,
}

impl Spoiled {
    pub fn of_box(input: &Tensor, window: Window) -> Result<Self> {
        let mut planes = non_finite(input)?;
        planes.iter_mut().for_each(|plane| plane.dilate(window));
        Ok(Self { planes, channels: input.size()[1] as usize })
    }

    /// On the CPU the layers have checked the weights and eps, so only the guide and the input can be bad.
    pub fn of_fit(task: &FitTask) -> Result<Self> {
        let Operands { guide, input, weights, .. } = task.operands;
        let (guides, inputs) = (non_finite(guide)?, non_finite(input)?);
        let (features, weights) =
            (task.plan.mode.features(guide.size()[1]) as usize, weights.map(Image::new).transpose()?);
        let [guide_channels, channels] = [guide, input].map(|image| image.size()[1] as usize);
        let (window, filtered) =
            (task.plan.window.times(task.product.stages()), task.product == Product::Filtered);
        let planes = bridge::parallel_map(inputs.len(), workers(input.numel()), |index| {
            let (n, mut bits) = (index / channels, inputs[index].clone());
            let guides = &guides
                [n * guide_channels + if features == 1 { index % guide_channels } else { 0 }..][..features];
            guides.iter().for_each(|guide| bits.include(guide));
            if let Some(weights) = weights {
                let weights = weights.plane(n, 0);
                bits.retain(|pixel| weights.get(pixel) != 0.0);
            }
            bits.dilate(window);
            // Whatever its weight, a pixel's own output needs its guide.
            guides.iter().filter(|_| filtered).for_each(|guide| bits.include(guide));
            bits
        })?;
        Ok(Self { planes, channels })
    }

    /// Sets the spoiled pixels of the first `maps` channels of a new tensor, which repeat the input's.
    pub fn fill(&self, tensor: Tensor, maps: usize, value: f64) -> Result<Tensor> {
        let image = Image::new(&tensor)?;
        bridge::parallel_for(image.size[0] * maps, workers(tensor.numel()), &|index| {
            let (n, map) = (index / maps, index % maps);
            let plane = image.plane(n, map);
            // SAFETY: nothing else has the tensor, and each plane is taken once.
            self.planes[n * self.channels + map % self.channels]
                .each(|_, pixel| unsafe { plane.set(pixel, value) });
        })?;
        Ok(tensor)
    }
}

fn non_finite(tensor: &Tensor) -> Result<Vec<Bits>> {
    let (image, size @ [frames, height, width]) = (Image::new(tensor)?, volume(tensor));
    let (row_words, channels) = (width.div_ceil(64), image.size[1]);
    let mut planes =
        vec![Bits { words: vec![0; frames * height * row_words], size }; image.size[0] * channels];
    let bands = planes.iter_mut().enumerate().flat_map(|(index, bits)| {
        let plane: Plane = image.plane(index / channels, index % channels);
        bits.words
            .chunks_mut(BAND * row_words)
            .enumerate()
            .map(move |(band, words)| Mutex::new((plane, band, words)))
    });
    let bands: Vec<_> = bands.collect();
    bridge::parallel_for(bands.len(), workers(tensor.numel() / 8), &|index| {
        let Ok(mut share) = bands[index].lock() else { return };
        let (plane, band, words) = &mut *share;
        for (row, words) in (*band * BAND..).zip(words.chunks_mut(row_words)) {
            plane.mark_non_finite(row / height, row % height, words);
        }
    })?;
    Ok(planes)
}

impl Bits {
    fn include(&mut self, other: &Self) {
        self.words.iter_mut().zip(&other.words).for_each(|(word, other)| *word |= other);
    }

    /// Visits the index of each set bit, and its pixel.
    fn each(&self, mut visit: impl FnMut(usize, [usize; 3])) {
        let [_, height, width] = self.size;
        for (row, words) in self.words.chunks(width.div_ceil(64)).enumerate() {
            let (frame, y) = (row / height, row % height);
            for (index, mut word) in words.iter().copied().enumerate() {
                while word != 0 {
                    let x = 64 * index + word.trailing_zeros() as usize;
                    if x < width {
                        visit(64 * row * words.len() + x, [frame, y, x]);
                    }
                    word &= word - 1;
                }
            }
        }
    }

    fn retain(&mut self, keep: impl Fn([usize; 3]) -> bool) {
        self.clone().each(|bit, pixel| self.words[bit / 64] &= !(u64::from(!keep(pixel)) << (bit % 64)));
    }

    /// Sets every pixel whose window holds a set one. A mirrored copy is never nearer than its
    /// original, so cut windows serve every border.
    fn dilate(&mut self, window: Window) {
        let [frames, height, width] = self.size;
        let row_words = width.div_ceil(64);
        let mut before = Vec::new();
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
