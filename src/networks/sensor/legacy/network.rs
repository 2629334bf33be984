//! The encoder and decoder that the stages form.

use super::pyramid::{DEPTH, Pyramid, SURROUNDINGS};
use super::stage::{Shape, Stage, to_features};
use crate::helpers::cast::Cast;
use crate::helpers::convolution::Conv;
use crate::helpers::shape::{extent, to_batch_of};
use crate::layers::check;
use crate::networks::contrast::local_contrast;
use crate::networks::sensor::measurement::Measurement;
use crate::{Result, box_mean};
use tch::{Kind, Tensor, nn};

/// The stages that work at 1/2, 1/4, 1/8 and 1/16 of the output's size.
const STAGES: [Shape; DEPTH] = [
    Shape { width: 32, inner: 16, blocks: [0, 1] },
    Shape { width: 48, inner: 32, blocks: [1, 1] },
    Shape { width: 64, inner: 48, blocks: [1, 2] },
    Shape { width: 64, inner: 32, blocks: [1, 2] },
];

/// Brings a real camera's depth to the size of a photograph, along that photograph's edges.
///
/// The depth may be blurred, noisy, misaligned, full of holes or just sparse points, and the
/// ratio of the sizes is free. The network is told none of this, and its cost follows the output's
/// pixels. It sees only differences of depth, divided by their local spread, so units do not matter.
///
/// [`Model::upsample_depth`](crate::networks::Model::upsample_depth) adds tiles, very large ratios
/// and limits on overshoot. Use this type to put the network inside one of your own.
///
/// ```
/// use tch::{Device, Tensor, kind::FLOAT_CPU, nn};
/// use tch_guided_filter::networks::SensorUpsampler;
///
/// let store = nn::VarStore::new(Device::Cpu);
/// let network = SensorUpsampler::new(&store.root())?;
/// // A wall at 2.5 m with a hole in it comes back whole.
/// let wall = Tensor::from_slice(&[2.5, 2.5, f32::NAN, 2.5, 2.5, 2.5]).view([1, 1, 2, 3]);
/// let high = network.forward(&wall, None, &Tensor::rand([1, 3, 15, 22], FLOAT_CPU))?;
/// assert!(high.equal(&Tensor::full([1, 1, 15, 22], 2.5, FLOAT_CPU)));
/// # Ok::<(), tch_guided_filter::Error>(())
/// ```
#[derive(Debug)]
pub struct SensorUpsampler {
    /// Finest first.
    stages: Vec<Stage>,
    /// Reads the mean features of a wide area, which tell what kind of camera this is.
    context: Conv,
}

impl SensorUpsampler {
    /// Makes the network, with its parameters under `path`.
    ///
    /// # Errors
    /// If libtorch fails.
    pub fn new(path: &nn::Path) -> Result<Self> {
        let stage = |level: usize| {
            let finer = level.checked_sub(1).map(|finer| STAGES[finer].width);
            Stage::new(&(path / "levels" / level), STAGES[level], finer)
        };
        let width = STAGES[DEPTH - 1].width;
        Ok(Self {
            stages: (0..DEPTH).map(stage).collect::<Result<_>>()?,
            context: Conv::new(&(path / "context"), [width, width, 1], true, nn::Init::Const(0.0))?,
        })
    }

    /// Upsamples `depth`. A sample is ignored if it is not finite or its confidence is 0. A map with
    /// no other sample gives NaN.
    ///
    /// # Shapes
    /// - `depth`: `[N, 1, h, w]`, in any units
    /// - `confidence`: `[N or 1, 1, h, w]`, in any units, where larger values count for more
    /// - `photo`: `[N or 1, 1 or 3, H, W]`, in [0, 1]
    /// - output: `[N, 1, H, W]`, in the units of `depth`
    ///
    /// # Errors
    /// If the shapes are not these, a device is not the weights', or a confidence is negative.
    pub fn forward(&self, depth: &Tensor, confidence: Option<&Tensor>, photo: &Tensor) -> Result<Tensor> {
        self.check(depth, photo)?;
        let measurement = Measurement::new(depth, confidence)?;
        let planes = measurement.lay_out(extent(photo))?;
        measurement.to_units(&self.refine(&planes, photo, None)?)
    }

    pub(crate) fn check(&self, depth: &Tensor, photo: &Tensor) -> Result<()> {
        check::channels("depth", depth, &[1])?;
        check::companion("photo", photo, depth)?;
        check::channels("photo", photo, &[1, 3])?;
        self.stages[0].first_layer().check_device("depth", depth)
    }

    /// The depth, from `planes` that [`Measurement::lay_out`] made. The convolutions run in `kind`,
    /// or else in that of the weights.
    pub(crate) fn refine(&self, planes: &Tensor, photo: &Tensor, kind: Option<Kind>) -> Result<Tensor> {
        let [height, width] = extent(planes);
        let [below, right] = [height, width].map(|len| (-len).rem_euclid(1 << DEPTH));
        let pad = |image: &Tensor| {
            if below + right == 0 {
                Ok(image.shallow_clone())
            } else {
                image.f_replication_pad2d([0, right, 0, below])
            }
        };
        let photo = pad(&photo.cast(planes.kind())?)?.f_expand([-1, 3, -1, -1], false)?;
        let pyramid = Pyramid::new(&pad(planes)?, &to_batch_of(&photo, planes)?)?;
        let mut features = self.encode(&pyramid, kind.unwrap_or(self.context.weight.kind()))?;

        let (mut depth, mut hidden) = (pyramid.levels[DEPTH].depth.shallow_clone(), None);
        for (level, stage) in self.stages.iter().enumerate().rev() {
            let own = features.remove(level);
            let carried = hidden.map_or_else(|| self.context(&own, &pyramid), Ok)?;
            let levels = [level, level + 1].map(|level| &pyramid.levels[level]);
            (depth, hidden) = stage.decode(&depth, &own.f_add(&carried)?, levels, &pyramid.reliefs[level])?;
        }
        Ok(depth.f_narrow(2, 0, height)?.f_narrow(3, 0, width)?)
    }

    /// The features of every stage.
    fn encode(&self, pyramid: &Pyramid, kind: Kind) -> Result<Vec<Tensor>> {
        let mut finer = to_features(&local_contrast(&pyramid.levels[0].photo)?.f_pixel_unshuffle(2)?, kind)?;
        let mut features = Vec::new();
        for (level, stage) in self.stages.iter().enumerate() {
            features.push(stage.encode(&finer, &pyramid.evidence(level)?)?);
            finer = features[level].f_relu()?;
        }
        Ok(features)
    }

    /// Blur and misregistration show only at edges, so the mean is weighted by the relief.
    fn context(&self, features: &Tensor, pyramid: &Pyramid) -> Result<Tensor> {
        let weights = &pyramid.reliefs[DEPTH - 1].local;
        let sums = box_mean(&features.f_relu()?.cast(weights.kind())?.f_mul(weights)?, SURROUNDINGS)?;
        let mean = sums.f_div(&box_mean(weights, SURROUNDINGS)?)?;
        self.context.forward_like(&to_features(&mean, features.kind())?)
    }
}
