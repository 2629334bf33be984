//! A network together with its weights.

use super::sensor::passes;
use super::tensors::{Tensors, groups, restore};
use super::weights::Weights;
use super::{Architecture, DeepGuidedFilter, DepthUpsampler, SensorUpsampler, pytorch};
use std::path::Path;
use tch::{Device, Tensor, nn};
use tch_guided_filter::imaging::{DepthOptions, upsample_depth_by};
use tch_guided_filter::internal::in_tiles;
use tch_guided_filter::{Error, Result, Statistics};

/// The ratio that a sensor model is exported and scored at, unless another is given.
pub(crate) const USUAL_RATIO: usize = 8;

/// The network of a [`Model`].
#[derive(Debug)]
#[non_exhaustive]
pub enum Network {
    /// Imitates an image operator.
    Operator(DeepGuidedFilter),
    /// Upsamples depth.
    Depth(DepthUpsampler),
    /// Upsamples and completes the depth of real cameras.
    Sensor(SensorUpsampler),
}

/// A network and the store that holds its weights.
///
/// ```
/// use tch::Device;
/// use tch_guided_filter_tools::networks::{Architecture, Model};
///
/// let folder = tempfile::tempdir()?;
/// let path = folder.path().join("depth.safetensors");
/// Model::new(Architecture::Depth { scale: 8 }, Device::Cpu)?.save(&path)?;
/// assert_eq!(Model::load(&path, Device::Cpu)?.depth()?.scale(), 8);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug)]
pub struct Model {
    architecture: Architecture,
    network: Network,
    store: nn::VarStore,
    left_out: Vec<String>,
}

impl Model {
    /// An untrained model.
    ///
    /// # Errors
    /// If the architecture's numbers are out of range.
    pub fn new(architecture: Architecture, device: Device) -> Result<Self> {
        let store = nn::VarStore::new(device);
        let network = match architecture {
            Architecture::Operator { variant, statistics, .. } => {
                Network::Operator(DeepGuidedFilter::new(&store.root(), variant, statistics)?)
            }
            Architecture::Depth { scale } => Network::Depth(DepthUpsampler::new(&store.root(), scale)?),
            Architecture::Sensor => Network::Sensor(SensorUpsampler::legacy(&store.root())?),
            Architecture::SensorV2 => Network::Sensor(SensorUpsampler::new(&store.root())?),
        };
        Ok(Self { architecture, network, store, left_out: Vec::new() })
    }

    /// Loads one of our files, or a PyTorch checkpoint whose network is recognised by its keys. The
    /// format is told from the content, and no code in the file is run. Tensors that lie beside the
    /// network are named by [`Self::left_out`].
    ///
    /// # Errors
    /// If the file is unreadable, truncated or of a newer format, or a tensor is missing, misshapen,
    /// not finite or unexpected. The error names it.
    pub fn load(path: impl AsRef<Path>, device: Device) -> Result<Self> {
        Self::from_weights(Weights::read(path.as_ref())?, path.as_ref(), device)
    }

    /// [`Self::load`] for a checkpoint that holds several networks, such as `model` and `ema`. Only the
    /// tensors whose names hold `part` between dots are looked at.
    ///
    /// # Errors
    /// As [`Self::load`], and if there are none.
    pub fn load_part(path: impl AsRef<Path>, part: &str, device: Device) -> Result<Self> {
        let (path, word) = (path.as_ref(), format!(".{}.", part.trim_matches('.')));
        let mut weights = Weights::read(path)?;
        let groups = groups(weights.tensors.keys()).join(", ");
        weights.tensors.retain(|name, _| format!(".{name}").contains(&word));
        if weights.tensors.is_empty() {
            return Err(Error::file(path, format!("it has no part '{part}'; it holds {groups}")));
        }
        Self::from_weights(weights, path, device)
    }

    pub(crate) fn from_weights(mut weights: Weights, path: &Path, device: Device) -> Result<Self> {
        weights.tensors.retain(|name, _| !name.starts_with("optimiser."));
        let (architecture, mut tensors) = match weights.get("architecture", path)? {
            Some(architecture) => (architecture, std::mem::take(&mut weights.tensors)),
            None => pytorch::recognise(&mut weights.tensors, path)?,
        };
        let mut model = Self::new(architecture, device).map_err(|cause| Error::file(path, cause))?;
        let own = model.tensors();
        restore(&own, &tensors, path)?;
        tensors.retain(|name, _| !own.contains_key(name) && !name.ends_with("num_batches_tracked"));
        // A further layer inside one of our parts means a deeper network, which ours would run wrongly.
        let part = |name: &'_ str| name.split('.').next().map(str::to_owned);
        if let Some(name) = tensors.keys().find(|name| own.keys().any(|key| part(key) == part(name))) {
            return Err(Error::file(path, format!("tensor {name} has no place in {architecture:?}")));
        }
        model.left_out = groups(tensors.keys().chain(weights.tensors.keys()));
        Ok(model)
    }

    /// The tensors that the model's file held besides the network, such as a second network or an
    /// optimiser's state. Many that start alike are named together, as in `ema.*`.
    pub fn left_out(&self) -> &[String] {
        &self.left_out
    }

    /// Writes the weights and the architecture as safetensors, atomically.
    ///
    /// # Errors
    /// If the file cannot be written. An earlier file at `path` is then untouched.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<()> {
        self.weights()?.write(path.as_ref())
    }

    pub(crate) fn weights(&self) -> Result<Weights> {
        let mut weights = Weights::new(self.tensors());
        weights.set("architecture", &self.architecture)?;
        Ok(weights)
    }

    pub(crate) fn tensors(&self) -> Tensors {
        self.store.variables().into_iter().collect()
    }

    /// The same weights in f32, with the norms using other statistics. A depth model has no norms.
    ///
    /// # Errors
    /// If libtorch fails.
    pub fn with_statistics(self, statistics: Statistics) -> Result<Self> {
        let Architecture::Operator { variant, low_size, .. } = self.architecture else { return Ok(self) };
        self.rebuilt(Architecture::Operator { variant, statistics, low_size })
    }

    /// The same operator in f32, with its network running at another short side.
    ///
    /// # Errors
    /// If this is a depth model, or `low_size` is 0.
    pub fn with_low_size(self, low_size: usize) -> Result<Self> {
        match self.architecture {
            Architecture::Operator { variant, statistics, .. } if low_size > 0 => {
                self.rebuilt(Architecture::Operator { variant, statistics, low_size })
            }
            _ => Err(Error::argument("the low size", low_size, "at least 1, and given to an image operator")),
        }
    }

    fn rebuilt(self, architecture: Architecture) -> Result<Self> {
        let mut model = Self { left_out: self.left_out, ..Self::new(architecture, self.store.device())? };
        model.store.copy(&self.store)?;
        Ok(model)
    }

    /// Runs an operator on `[N, 3, H, W]` images, at the low size that it was trained with.
    ///
    /// # Errors
    /// If this is a depth model, and as [`DeepGuidedFilter::apply`].
    pub fn apply(&self, images: &Tensor) -> Result<Tensor> {
        let low_size =
            if let Architecture::Operator { low_size, .. } = self.architecture { low_size } else { 0 };
        self.operator()?.apply(images, low_size, false)
    }

    /// Brings `depth` to the size of `photo`, along that photograph's edges, and fills its holes,
    /// which are the samples that are not finite. Both must show the same field of view.
    ///
    /// Any ratio and any depth model will do, and the units are kept. Large images are done in tiles.
    /// No gradient is recorded: to train through a network, call its own `forward`.
    ///
    /// ```
    /// use tch::{Device, Tensor, kind::FLOAT_CPU};
    /// use tch_guided_filter::imaging::DepthOptions;
    /// use tch_guided_filter_tools::networks::Pretrained;
    ///
    /// // A dark box at 1 m covers the left 27 columns of a white wall at 3 m.
    /// let wall = Tensor::arange(64, FLOAT_CPU).ge(27).to_kind(tch::Kind::Float);
    /// let photo = wall.expand([1, 3, 48, 64], false);
    /// let depth = wall.slice(0, 4, 64, 8).expand([1, 1, 6, 8], false) * 2 + 1;
    ///
    /// let model = Pretrained::DepthSensor.load(Device::Cpu)?;
    /// let high = model.upsample_depth(&depth, &photo, DepthOptions::new().with_sharp_edges(true))?;
    /// assert!(high.allclose(&(wall * 2 + 1), 0., 0.05, false));
    /// # Ok::<(), tch_guided_filter::Error>(())
    /// ```
    ///
    /// # Shapes
    /// `depth` is `[N, 1, h, w]`, `photo` is `[N or 1, 1 or 3, H, W]` in [0, 1], and the output is
    /// `[N, 1, H, W]`.
    ///
    /// # Errors
    /// If this is an operator, the shapes are not these, a device is not the model's, a confidence
    /// is negative, or a map is all holes.
    pub fn upsample_depth(&self, depth: &Tensor, photo: &Tensor, options: DepthOptions) -> Result<Tensor> {
        let _guard = tch::no_grad_guard();
        if let Network::Sensor(network) = &self.network {
            return options
                .around(depth, |depth, confidence| passes::upsample(network, depth, confidence, photo));
        }
        let network = self.depth()?;
        upsample_depth_by(depth, photo, options, network.scale(), |depth, photo| {
            in_tiles([depth, photo], |[depth, photo]| network.forward(&depth, &photo))
        })
    }

    /// The network, if it is an operator.
    ///
    /// # Errors
    /// If it is not.
    pub fn operator(&self) -> Result<&DeepGuidedFilter> {
        match &self.network {
            Network::Operator(network) => Ok(network),
            Network::Depth(_) | Network::Sensor(_) => {
                Err(Error::argument("the model", "a depth upsampler", "an image operator"))
            }
        }
    }

    /// The network, if it is a depth upsampler of a fixed scale.
    ///
    /// # Errors
    /// If it is not.
    pub fn depth(&self) -> Result<&DepthUpsampler> {
        match &self.network {
            Network::Depth(network) => Ok(network),
            Network::Operator(_) => {
                Err(Error::argument("the model", "an image operator", "a depth upsampler"))
            }
            Network::Sensor(_) => Err(Error::argument(
                "the model",
                "a sensor model",
                "one of a fixed scale here; run this one with `Model::upsample_depth`",
            )),
        }
    }

    /// The network, whichever kind it is.
    pub fn network(&self) -> &Network {
        &self.network
    }

    /// What the network is.
    pub fn architecture(&self) -> Architecture {
        self.architecture
    }

    /// The weights, for an optimiser.
    pub fn store(&self) -> &nn::VarStore {
        &self.store
    }

    /// The weights, to freeze them or change their kind or device.
    pub fn store_mut(&mut self) -> &mut nn::VarStore {
        &mut self.store
    }
}
