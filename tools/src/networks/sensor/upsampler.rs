//! The public face of the sensor networks.

use super::measurement::Measurement;
use super::pyramid::LEVELS;
use super::{legacy, network};
use tch::{Kind, Tensor, nn};
use tch_guided_filter::Result;
use tch_guided_filter::internal::{Cast, Conv, check, crop, extent, to_batch_of};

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
/// use tch_guided_filter_tools::networks::SensorUpsampler;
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
pub struct SensorUpsampler(Version);

#[derive(Debug)]
enum Version {
    Legacy(legacy::network::Network),
    V2(network::Network),
}

impl SensorUpsampler {
    /// Makes the network of `depth-sensor`, with its parameters under `path`.
    ///
    /// # Errors
    /// If libtorch fails.
    pub fn new(path: &nn::Path) -> Result<Self> {
        Ok(Self(Version::V2(network::Network::new(path)?)))
    }

    /// Makes the first sensor network, for the weight files that were trained with it.
    pub(crate) fn legacy(path: &nn::Path) -> Result<Self> {
        Ok(Self(Version::Legacy(legacy::network::Network::new(path)?)))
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

    pub(super) fn is_legacy(&self) -> bool {
        matches!(self.0, Version::Legacy(_))
    }

    pub(super) fn check(&self, depth: &Tensor, photo: &Tensor) -> Result<()> {
        check::channels("depth", depth, &[1])?;
        check::companion("photo", photo, depth)?;
        check::channels("photo", photo, &[1, 3])?;
        self.first_layer().check_device("depth", depth)
    }

    /// The depth, from `planes` that [`Measurement::lay_out`] made. The convolutions run in `kind`,
    /// or else in that of the weights.
    pub(crate) fn refine(&self, planes: &Tensor, photo: &Tensor, kind: Option<Kind>) -> Result<Tensor> {
        let size = extent(planes);
        let [below, right] = size.map(|len| (-len).rem_euclid(1 << LEVELS));
        let pad = |image: &Tensor| {
            if below + right == 0 {
                Ok(image.shallow_clone())
            } else {
                image.f_replication_pad2d([0, right, 0, below])
            }
        };
        let photo = pad(&photo.cast(planes.kind())?)?.f_expand([-1, 3, -1, -1], false)?;
        let (planes, photo) = (pad(planes)?, to_batch_of(&photo, planes)?);
        let kind = kind.unwrap_or(self.first_layer().weight.kind());
        let depth = match &self.0 {
            Version::Legacy(network) => network.forward(&planes, &photo, kind),
            Version::V2(network) => network.forward(&planes, &photo, kind),
        }?;
        crop(&depth, [0; 2], size)
    }

    fn first_layer(&self) -> &Conv {
        match &self.0 {
            Version::Legacy(network) => network.first_layer(),
            Version::V2(network) => network.first_layer(),
        }
    }
}
