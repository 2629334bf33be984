//! The measurement and the photograph at each resolution. Nothing here is learned.

use super::places::Places;
use crate::networks::parts::BLOCK;
use crate::networks::planes::{doubled_blocks, to_blocks};
use tch::Tensor;
use tch_guided_filter::internal::{bilinear, extent, halve};
use tch_guided_filter::{Alignment, Extras, GuidedFilter, Mode, Precision, Result, box_mean};

/// How many times the image is halved.
pub const LEVELS: usize = 4;
/// The channels of [`Pyramid::evidence`].
pub const EVIDENCE: i64 = 6 * BLOCK + 1;
/// The radius and eps of the guided filter that fits the samples to the photograph's colours.
const FIT: (usize, f64) = (8, 1e-3);
/// What an interpolated pixel counts for, where a sample counts 1.
const INTERPOLATED: f64 = 2e-4;
/// The least relief, as a share of the depth's range. Anything flatter is rounding.
const LEAST_RELIEF: f64 = 1e-4;
/// The radius, in cells of 8 pixels, of the surroundings that the relief is compared with.
const SURROUNDINGS: usize = 12;
/// The largest difference of depth that the network sees, in multiples of the relief.
const LARGEST_DIFFERENCE: f64 = 8.0;

pub struct Level {
    pub photo: Tensor,
    /// The samples, interpolated without regard to the photograph.
    pub depth: Tensor,
    /// That depth, as the photograph's colours explain it.
    pub fit: Tensor,
    /// The share of the pixel that is no hole.
    pub known: Tensor,
    /// Samples for each full-size pixel.
    pub density: Tensor,
    pub places: Places,
}

impl Level {
    fn halved(&self) -> Result<Self> {
        Ok(Self {
            photo: halve(&self.photo)?,
            depth: halve(&self.depth)?,
            fit: halve(&self.fit)?,
            known: halve(&self.known)?,
            density: halve(&self.density)?,
            places: self.places.halved()?,
        })
    }
}

pub struct Pyramid {
    /// Full size first.
    pub levels: Vec<Level>,
    /// How much the depth varies around each pixel, for every level but the first. It is the unit of all
    /// that the network sees and adds, so a low step is treated like a high one.
    pub reliefs: Vec<Tensor>,
    /// The logarithm of the relief over that of its surroundings, which tells an edge from noise.
    prominence: Tensor,
}

impl Pyramid {
    /// `planes` come from [`lay_out`](super::measurement::lay_out). The sides are multiples of 16.
    pub fn new(planes: &Tensor, photo: &Tensor) -> Result<Self> {
        let [depth, known, density] = [0, 1, 2].map(|channel| planes.f_narrow(1, channel, 1)?.f_contiguous());
        let (depth, known, density) = (depth?, known?, density?);
        let filter =
            GuidedFilter::new(FIT.0, FIT.1)?.with_mode(Mode::Joint).with_precision(Precision::Single);
        let fit = filter.forward_with(
            photo,
            &depth,
            Extras::new().with_weights(&density.f_add_scalar(INTERPOLATED)?),
        )?;
        let mut levels = vec![Level {
            photo: photo.shallow_clone(),
            depth,
            fit,
            known,
            density,
            places: Places::of(planes)?,
        }];
        for level in 0..LEVELS {
            levels.push(levels[level].halved()?);
        }
        let relief = relief(&levels[0].depth, &levels[3].depth)?;
        let resized = |level: &Level| bilinear(&relief, extent(&level.depth), Alignment::HalfPixel);
        let prominence = relief
            .f_div(&box_mean(&relief, SURROUNDINGS)?.f_clamp_min(LEAST_RELIEF)?)?
            .f_log()?
            .f_mul_scalar(0.5)?;
        Ok(Self { prominence, reliefs: levels[1..].iter().map(resized).collect::<Result<_>>()?, levels })
    }

    /// What the encoder is shown of `level`, at the size of the next coarser one.
    pub fn evidence(&self, level: usize) -> Result<Tensor> {
        let (fine, coarse, relief) = (&self.levels[level], &self.levels[level + 1], &self.reliefs[level]);
        // Finer levels hold smaller differences.
        let gain = (1 << (LEVELS - 1 - level)) as f64;
        let (depth, density) = (to_blocks(&fine.depth)?, to_blocks(&fine.density)?);
        let differences = [
            depth.f_sub(&coarse.depth)?.f_mul_scalar_(gain)?,
            depth.f_sub(&doubled_blocks(&coarse.depth)?)?.f_mul_scalar_(2.0 * gain)?,
            to_blocks(&fine.fit)?.f_sub(&depth)?.f_mul_scalar_(2)?,
        ];
        let samples = density.f_mul_scalar((1 << (2 * level)) as f64)?.f_clamp_max_(1)?;
        let parts = [
            in_reliefs(&differences, relief)?,
            samples.f_sqrt()?,
            density.f_sqrt()?,
            to_blocks(&fine.known)?.f_sub_scalar(1)?,
            bilinear(&self.prominence, extent(relief), Alignment::HalfPixel)?,
        ];
        Ok(Tensor::f_cat(&parts, 1)?)
    }
}

/// Differences of depth, joined, in multiples of the relief.
pub fn in_reliefs(differences: &[Tensor], relief: &Tensor) -> Result<Tensor> {
    Ok(Tensor::f_cat(differences, 1)?.f_div_(relief)?.f_clamp_(-LARGEST_DIFFERENCE, LARGEST_DIFFERENCE)?)
}

/// The root mean square, over about 40 pixels, of what the depth at an eighth of the size does not show.
fn relief(full: &Tensor, eighth: &Tensor) -> Result<Tensor> {
    let within = full.f_pixel_unshuffle(8)?.f_sub(eighth)?.f_square()?.f_mean_dim(1, true, None)?;
    let between = eighth.f_sub(&box_mean(eighth, 1)?)?.f_square()?;
    let squares = box_mean(&box_mean(&within.f_add(&between)?, 1)?, 1)?.f_clamp_min(0)?;
    Ok(squares.f_mul_scalar(4)?.f_add_scalar(LEAST_RELIEF.powi(2))?.f_sqrt()?)
}
