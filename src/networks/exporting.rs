//! Exporting a [`Model`].

use super::DepthUpsampler;
use super::model::{Model, Network, USUAL_RATIO};
use crate::export::{export_onnx_named, export_torchscript};
use crate::imaging::DepthOptions;
use crate::{Error, Result};
use std::path::Path;
use tch::Tensor;

impl Model {
    /// Writes a TorchScript module for images of `height` × `width` and any batch size. An operator
    /// takes `(image)`, and a depth model `(depth, photo)`. A sensor model's depth has an eighth of
    /// the size, and NaN in its holes. See [`export_torchscript`].
    ///
    /// # Errors
    /// If the size is not a positive multiple of a depth model's scale, or the file cannot be written.
    pub fn export(&self, path: impl AsRef<Path>, size: [usize; 2]) -> Result<()> {
        self.trace(path.as_ref(), size, None)
    }

    /// [`Self::export`] for a sensor model, with depth of another size.
    ///
    /// # Errors
    /// As [`Self::export`], and if this is another kind of model.
    pub fn export_sensor(
        &self,
        path: impl AsRef<Path>,
        size: [usize; 2],
        depth_size: [usize; 2],
    ) -> Result<()> {
        if !self.architecture().is_sensor() {
            return Err(Error::argument(
                "the model",
                format!("{:?}", self.architecture()),
                "a sensor model to take a depth size",
            ));
        }
        self.trace(path.as_ref(), size, Some(depth_size))
    }

    /// Writes an ONNX model for images of `height` × `width` and any batch size. See
    /// [`export_onnx`](super::export_onnx).
    ///
    /// An operator takes `image`, and gives what [`Self::apply`] does as `output`. A depth model takes
    /// `depth` and `photo`, and gives what [`Self::upsample_depth`] does. The depth has `depth_size`, or
    /// else the size over the model's scale, which is 8 for a sensor model. Only a sensor model takes
    /// holes, as NaN.
    ///
    /// # Errors
    /// As [`Self::export`], and if an operator is given a depth size.
    pub fn export_onnx(
        &self,
        path: impl AsRef<Path>,
        size: [usize; 2],
        depth_size: Option<[usize; 2]>,
    ) -> Result<()> {
        let (inputs, store) = (self.examples(size, depth_size)?, Some(self.store()));
        match &inputs[..] {
            [depth, photo] => {
                export_onnx_named(path, store, &[("depth", depth), ("photo", photo)], "output", |x| {
                    self.upsample_depth(&x[0], &x[1], DepthOptions::new())
                })
            }
            _ if depth_size.is_some() => {
                Err(Error::argument("the model", "an image operator", "a depth model to take a depth size"))
            }
            _ => export_onnx_named(path, store, &[("image", &inputs[0])], "output", |x| self.apply(&x[0])),
        }
    }

    fn examples(&self, size: [usize; 2], depth_size: Option<[usize; 2]>) -> Result<Vec<Tensor>> {
        let zeros = |channels, [height, width]: [usize; 2], multiple: usize| {
            if [height, width].iter().any(|len| !(1..1 << 20).contains(len) || len % multiple != 0) {
                return Err(Error::argument(
                    "the size",
                    format!("{width}x{height}"),
                    format!("positive multiples of {multiple}"),
                ));
            }
            Ok(Tensor::f_zeros(
                [1, channels, height as i64, width as i64],
                (self.store().kind(), self.store().device()),
            )?)
        };
        let scale = self.depth().map(DepthUpsampler::scale).ok();
        let mut inputs = vec![zeros(3, size, scale.filter(|_| depth_size.is_none()).unwrap_or(1))?];
        if self.operator().is_err() {
            inputs.insert(
                0,
                zeros(
                    1,
                    depth_size.unwrap_or(size.map(|len| len.div_ceil(scale.unwrap_or(USUAL_RATIO)))),
                    1,
                )?,
            );
        }
        Ok(inputs)
    }

    fn trace(&self, path: &Path, size: [usize; 2], depth_size: Option<[usize; 2]>) -> Result<()> {
        let inputs = self.examples(size, depth_size)?;
        export_torchscript(path, Some(self.store()), &inputs, |x| match self.network() {
            Network::Operator(_) => self.apply(&x[0]),
            Network::Depth(network) => network.forward(&x[0], &x[1]),
            Network::Sensor(network) => network.forward(&x[0], None, &x[1]),
        })
    }
}
