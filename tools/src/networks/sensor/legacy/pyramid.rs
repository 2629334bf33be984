//! What the network is shown at each resolution. Nothing here is learned.

use crate::networks::differences::slopes;
use crate::networks::sensor::places::Places;
use tch::Tensor;
use tch_guided_filter::internal::{bilinear, double, extent, halve};
use tch_guided_filter::{Alignment, Extras, GuidedFilter, Mode, Precision, Result, box_mean};

/// How many times the image is halved.
pub const DEPTH: usize = 4;
/// The channels of [`Pyramid::evidence`].
pub const EVIDENCE: i64 = 4 * 5 + 4;
/// The radius and eps of the two guided filters that fit the samples to the photograph's colours.
const FITS: [(usize, f64); 2] = [(6, 1e-3), (16, 4e-4)];
/// The weight of an interpolated pixel in those fits, where a sample has 1.
const INTERPOLATED_WEIGHT: f64 = 2e-4;
/// The weight of a hole when the depth is halved, where a known pixel has 1.
const HOLE_WEIGHT: f64 = 0.01;
/// The least relief, as a share of the depth's range. Anything flatter is rounding.
const LEAST_RELIEF: f64 = 2e-4;
/// The radius, at the coarsest level, of the surroundings that a place is compared with.
pub const SURROUNDINGS: usize = 6;
/// Differences of depth are shown to the network in multiples of the relief, up to this many.
const LARGEST_DIFFERENCE: f64 = 8.0;
/// Brings the prominence to about unit size.
const PROMINENCE_GAIN: f64 = 0.2;

/// The inputs at one resolution.
pub struct Level {
    pub photo: Tensor,
    /// The mean of the known depth.
    pub depth: Tensor,
    /// The depth as each of [`FITS`] explains it.
    fits: Tensor,
    /// The share of the pixel that is no hole.
    pub known: Tensor,
    /// Samples for each full-size pixel.
    density: Tensor,
    pub places: Places,
    /// The side of a pixel, in output pixels.
    pub pixel: usize,
}

impl Level {
    fn halved(&self) -> Result<Self> {
        let known = halve(&self.known)?;
        let weighted = halve(&self.depth.f_mul(&self.known.f_add_scalar(HOLE_WEIGHT)?)?)?;
        Ok(Self {
            photo: halve(&self.photo)?,
            depth: weighted.f_div(&known.f_add_scalar(HOLE_WEIGHT)?)?,
            fits: halve(&self.fits)?,
            density: halve(&self.density)?,
            known,
            places: self.places.halved()?,
            pixel: 2 * self.pixel,
        })
    }
}

/// How much the depth varies around each pixel, which is the unit of everything that the network
/// sees and adds.
pub struct Relief {
    pub local: Tensor,
    /// That of the surroundings.
    pub wide: Tensor,
}

impl Relief {
    /// Differences of depth in this unit.
    pub fn measure(&self, differences: &[&Tensor]) -> Result<Tensor> {
        Ok(Tensor::f_cat(differences, 1)?
            .f_div(&self.local)?
            .f_clamp(-LARGEST_DIFFERENCE, LARGEST_DIFFERENCE)?)
    }
}

pub struct Pyramid {
    /// Full size first.
    pub levels: Vec<Level>,
    /// For every level but the first.
    pub reliefs: Vec<Relief>,
    /// The logarithm of the relief over that of its surroundings, which tells an edge from noise.
    prominence: Tensor,
}

impl Pyramid {
    /// `planes` come from `lay_out`. The sides are multiples of 16.
    pub fn new(planes: &Tensor, photo: &Tensor) -> Result<Self> {
        let [depth, known, density] = [0, 1, 2].map(|channel| planes.f_narrow(1, channel, 1));
        let (depth, density) = (depth?, density?);
        let weights = density.f_add_scalar(INTERPOLATED_WEIGHT)?;
        let fit = |(radius, eps)| {
            GuidedFilter::new(radius, eps)?
                .with_mode(Mode::Joint)
                .with_precision(Precision::Single)
                .forward_with(photo, &depth, Extras::new().with_weights(&weights))
        };
        let fits = Tensor::f_cat(&[fit(FITS[0])?, fit(FITS[1])?], 1)?;
        let mut levels = vec![Level {
            photo: photo.shallow_clone(),
            depth,
            fits,
            known: known?,
            density,
            places: Places::of(planes)?,
            pixel: 1,
        }];
        for level in 0..DEPTH {
            levels.push(levels[level].halved()?);
        }

        let variance = local_variance(&levels)?;
        let around = box_mean(&variance, 2 * SURROUNDINGS)?.f_clamp_min(LEAST_RELIEF.powi(2))?;
        let (local, wide) = (variance.f_sqrt()?, around.f_sqrt()?);
        let at = |level: &Level| {
            let resize = |map| bilinear(map, extent(&level.depth), Alignment::HalfPixel);
            Ok(Relief { local: resize(&local)?, wide: resize(&wide)? })
        };
        Ok(Self {
            reliefs: levels[1..].iter().map(at).collect::<Result<_>>()?,
            prominence: variance.f_div(&around)?.f_log()?.f_mul_scalar(PROMINENCE_GAIN)?,
            levels,
        })
    }

    /// What `level` adds to the next coarser one, at that one's size: each 2×2 block is four channels.
    pub fn evidence(&self, level: usize) -> Result<Tensor> {
        let (fine, coarse) = (&self.levels[level], &self.levels[level + 1]);
        let blocks = |image: Tensor| image.f_pixel_unshuffle(2);
        // Finer levels hold smaller differences.
        let gain = (1 << (DEPTH - 1 - level)) as f64;
        let [down, across] = slopes(&coarse.depth)?.map(|slope| slope.f_mul_scalar(gain / 4.0));
        let detail = blocks(fine.depth.f_sub(&double(&coarse.depth)?)?.f_mul_scalar(gain)?)?;
        let misfit = blocks(fine.fits.f_sub(&fine.depth)?.f_mul_scalar(2)?)?;
        let count = fine.density.f_mul_scalar((1 << (2 * level)) as f64)?;
        Ok(Tensor::f_cat(
            &[
                self.reliefs[level].measure(&[&detail, &misfit, &down?, &across?])?,
                blocks(count.f_clamp_max(1)?.f_sqrt()?)?,
                blocks(fine.known.f_sub_scalar(1)?)?,
                coarse.density.f_sqrt()?,
                bilinear(&self.prominence, extent(&coarse.depth), Alignment::HalfPixel)?,
            ],
            1,
        )?)
    }
}

/// At an eighth of the size: the squared slope, and the squares of what that size does not show.
fn local_variance(levels: &[Level]) -> Result<Tensor> {
    let (full, eighth) = (&levels[0], &levels[3]);
    let unseen = full.depth.f_sub(&bilinear(&eighth.depth, extent(&full.depth), Alignment::HalfPixel)?)?;
    let within = unseen.f_square()?.f_avg_pool2d([8; 2], [8; 2], [0; 2], false, true, None)?;
    let misfit = eighth.fits.f_sub(&eighth.depth)?.f_square()?.f_mean_dim(1, true, None)?;
    let [down, across] = slopes(&eighth.depth)?;
    let squares =
        down.f_square()?.f_add(&across.f_square()?)?.f_mul_scalar(0.25)?.f_add(&within)?.f_add(&misfit)?;
    Ok(box_mean(&box_mean(&squares, 1)?, 1)?.f_clamp_min(0)?.f_add_scalar(LEAST_RELIEF.powi(2))?)
}
