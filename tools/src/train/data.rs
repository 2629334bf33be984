//! Training data. A sample is a pure function of the seed and its number, which is all the state
//! that the data order has.

use super::camera::{Shot, truth};
use super::degrade::degrade;
use super::pairs::{Pair, Pairs};
use super::random::{Random, Stream};
use super::scenes::Style;
use super::{Launch, Options, Scenes, fingerprint};
use crate::io::Reader;
use crate::networks::{Architecture, DeepGuidedFilter};
use std::path::Path;
use std::sync::{Mutex, PoisonError};
use tch::{Device, Tensor};
use tch_guided_filter::imaging::fill_holes;
use tch_guided_filter::internal::{any, bicubic, extent};
use tch_guided_filter::{Error, Result};

/// Where training samples come from. Pairs are read from disk as they are needed.
pub struct Data(Source);

enum Source {
    Scenes(Scenes),
    Pairs(Vec<Pair>),
}

impl Data {
    /// Generated scenes, for a depth model.
    pub fn scenes(scenes: Scenes) -> Self {
        Self(Source::Scenes(scenes))
    }

    /// [`Pairs`] of files that are read the usual way.
    ///
    /// # Errors
    /// If a folder cannot be read, or a file has no partner or two.
    pub fn pairs(inputs: impl AsRef<Path>, targets: impl AsRef<Path>) -> Result<Self> {
        Pairs::new(inputs, targets, Reader::default()).map(Self::from)
    }
}

impl From<Pairs> for Data {
    fn from(pairs: Pairs) -> Self {
        Self(Source::Pairs(pairs.0))
    }
}

pub struct Batch {
    /// The photograph at full size.
    pub image: Tensor,
    /// The low-resolution depth or photograph. For a sensor model it is the planes of a [`Shot`].
    pub low: Tensor,
    /// NaN where unknown.
    pub target: Tensor,
}

impl Batch {
    pub fn to_device(&self, device: Device) -> Result<Self> {
        Ok(Self {
            image: self.image.f_to_device(device)?,
            low: self.low.f_to_device(device)?,
            target: self.target.f_to_device(device)?,
        })
    }
}

/// Data split for training and validation.
pub struct Loader {
    source: Source,
    pub options: Options,
    launch: Launch,
    /// The pairs in a shuffled order. The first `held_out` are for validation.
    order: Vec<usize>,
    held_out: usize,
    /// The latest epoch, and the order of the training pairs in it.
    epoch: Mutex<Option<(u64, Vec<usize>)>>,
}

impl Loader {
    /// The least and most samples in a validation pass.
    const VALIDATION_SAMPLES: [usize; 2] = [16, 128];

    /// Reads every pair once, so that a bad file is named now and not in mid-run.
    pub fn new(Data(source): Data, options: &Options, launch: &Launch) -> Result<Self> {
        let depth = options.is_depth();
        let count = match &source {
            Source::Scenes(_) if depth => 0,
            Source::Scenes(_) => {
                return Err(Error::argument(
                    "an operator's data",
                    "generated scenes",
                    "folders of inputs and targets",
                ));
            }
            Source::Pairs(pairs) if pairs.len() < 2 => {
                return Err(Error::argument(
                    "the number of pairs",
                    pairs.len(),
                    "at least 2, since one is held out for validation",
                ));
            }
            Source::Pairs(pairs) => {
                pairs.iter().try_for_each(|pair| {
                    pair.load(depth, if depth { options.crop as i64 } else { 2 }).map(drop)
                })?;
                pairs.len()
            }
        };
        let held_out =
            ((count as f64 * options.validation_share).round() as usize).min(count.saturating_sub(1)).max(1);
        Ok(Self {
            source,
            options: options.clone(),
            launch: launch.clone(),
            order: Random::new(options.seed, Stream::Split, 0).permutation(count),
            held_out,
            epoch: Mutex::new(None),
        })
    }

    /// The hash of every file's content.
    pub fn content(&self) -> Result<u64> {
        match &self.source {
            Source::Scenes(scenes) => Ok(scenes.content),
            Source::Pairs(pairs) => {
                fingerprint::of_files(pairs.iter().flat_map(|pair| [&*pair.input, &*pair.target]))
            }
        }
    }

    /// What the data is, in words that a resumed run compares.
    pub fn description(&self) -> String {
        let (files, reader) = match &self.source {
            Source::Scenes(scenes) => {
                (format!("scenes with {} textures", scenes.texture_count()), scenes.reader)
            }
            Source::Pairs(pairs) => {
                let names = fingerprint::of_bytes(pairs.iter().flat_map(|pair| pair.stem.bytes().chain([0])));
                (format!("{} pairs, names {names:016x}", pairs.len()), pairs[0].reader)
            }
        };
        if reader.alpha_is_data { files + ", with alpha as data" } else { files }
    }

    /// This rank's share of the batch for `step`.
    pub fn training(&self, step: u64) -> Result<Batch> {
        let size = self.options.batch_size as u64;
        let pair = |index: u64| {
            let pool = &self.order[self.held_out..];
            let (number, mut latest) =
                (index / pool.len() as u64, self.epoch.lock().unwrap_or_else(PoisonError::into_inner));
            latest.take_if(|(kept, _)| *kept != number);
            let shuffle =
                || (number, Random::new(self.options.seed, Stream::Order, number).permutation(pool.len()));
            pool[latest.get_or_insert_with(shuffle).1[(index % pool.len() as u64) as usize]]
        };
        let share = self.launch.share(self.options.batch_size);
        self.batch(self.options.seed, step * size + share.start..step * size + share.end, &pair)
    }

    /// The same samples every time, none of which is trained on. The ranks take their batches in turns.
    pub fn validation(&self) -> impl Iterator<Item = Result<Batch>> {
        let [least, most] = Self::VALIDATION_SAMPLES;
        let count = if self.order.is_empty() { most } else { self.held_out.clamp(least, most) } as u64;
        let Launch { rank, world_size, .. } = self.launch;
        let size = self.options.batch_size.div_ceil(world_size);
        (0..count).step_by(size).skip(rank).step_by(world_size).map(move |first| {
            self.batch(!self.options.seed, first..count.min(first + size as u64), &|index| {
                self.order[index as usize % self.held_out]
            })
        })
    }

    fn batch(&self, seed: u64, indices: std::ops::Range<u64>, pair: &dyn Fn(u64) -> usize) -> Result<Batch> {
        let mut parts = [Vec::new(), Vec::new(), Vec::new()];
        for index in indices {
            let mut random = Random::new(seed, Stream::Sample, index);
            let (image, target) = match &self.source {
                Source::Scenes(scenes) => self.generate(scenes, seed, index, &mut random)?,
                Source::Pairs(pairs) => self.crop(&pairs[pair(index)], &mut random)?,
            };
            let sample = self.observe(image, target, &mut random)?;
            parts.iter_mut().zip(sample).for_each(|(part, sample)| part.push(sample));
        }
        let [image, low, target] = parts.map(|part| Tensor::f_cat(&part, 0));
        Ok(Batch { image: image?, low: low?, target: target? })
    }

    /// A photograph and its true depth.
    fn generate(
        &self,
        scenes: &Scenes,
        seed: u64,
        index: u64,
        random: &mut Random,
    ) -> Result<(Tensor, Tensor)> {
        let draw = |style| scenes.styled(seed, index..index + 1, self.options.crop, style);
        if self.options.architecture.is_sensor() {
            truth::generate(draw, random)
        } else {
            draw(Style::default())
        }
    }

    /// The image, the low-resolution input and the target of one sample.
    fn observe(&self, image: Tensor, target: Tensor, random: &mut Random) -> Result<[Tensor; 3]> {
        if let Architecture::Operator { low_size, .. } = self.options.architecture {
            let low = DeepGuidedFilter::shrink(&image, low_size)?;
            return Ok([image, low, target]);
        }
        let all_holes = !any(&target.f_isfinite()?)?;
        let filled = if all_holes { target.f_zeros_like()? } else { fill_holes(&target, &image)? };
        if !self.options.architecture.is_sensor() {
            return Ok([image, degrade(&filled, &self.options, random)?, target]);
        }
        let Shot { photo, planes, target } = Shot::take(&image, &target, &filled, random)?;
        Ok([photo, planes, target])
    }

    /// A random, randomly flipped square of a pair. Depth is cropped pixel for pixel and scaled to
    /// the unit range. An operator depends on the whole picture, so most of that is taken and resized.
    fn crop(&self, pair: &Pair, random: &mut Random) -> Result<(Tensor, Tensor)> {
        let (depth, crop) = (self.options.is_depth(), self.options.crop as i64);
        let loaded = pair.load(depth, if depth { crop } else { 2 })?;
        let [height, width] = extent(&loaded.input);
        let side =
            if depth { crop } else { (height.min(width) as f32 * random.uniform(0.75, 1.0)).ceil() as i64 };
        let [top, left] = [height, width].map(|len| random.below((len - side + 1) as usize) as i64);
        let flips: Vec<_> = [2, 3].into_iter().filter(|_| random.chance(0.5)).collect();
        let cut = |image: &Tensor| -> Result<Tensor> {
            Ok(bicubic(&image.f_narrow(2, top, side)?.f_narrow(3, left, side)?, [crop; 2])?.f_flip(&flips)?)
        };

        let mut target = cut(&loaded.target)?;
        if depth {
            let known = loaded.target.f_masked_select(&loaded.target.f_isfinite()?)?;
            target = target
                .f_sub(&known.f_min()?)?
                .f_div(&known.f_max()?.f_sub(&known.f_min()?)?.f_clamp_min(1e-12)?)?;
        }
        Ok((cut(&loaded.input)?, target))
    }
}
