//! Exporting a [`Model`].

use super::model::{Model, Network, USUAL_RATIO};
use crate::export::{Format, export};
use std::path::Path;
use tch::Tensor;
use tch_guided_filter::imaging::DepthOptions;
use tch_guided_filter::{Error, Result};

impl Model {
    /// Writes the model for images of `[height, width]` and any batch size, in the format of the extension.
    /// See [`export()`].
    ///
    /// An operator takes `image`, and gives what [`Self::apply`] does as `output`. A depth model takes
    /// `depth` and `photo`. The depth has `depth_size`, or else the size over the model's scale, which is 8
    /// for a sensor model. Only a sensor model takes holes, as NaN.
    ///
    /// For depth, ONNX is for inference, and gives what [`Self::upsample_depth`] does. TorchScript is for
    /// training, and holds the network alone, without the steps before and after it.
    ///
    /// # Errors
    /// If the size is not a positive multiple of a depth model's scale, or the file cannot be written. Also
    /// if a depth size is given to an operator, or for TorchScript to any but a sensor model.
    pub fn export_to(
        &self,
        path: impl AsRef<Path>,
        size: [i64; 2],
        depth_size: Option<[i64; 2]>,
    ) -> Result<()> {
        let format = Format::of(path.as_ref())?;
        let (architecture, is_operator) = (self.architecture(), self.operator().is_ok());
        if depth_size.is_some() && format == Format::TorchScript && !architecture.is_sensor() {
            return Err(Error::argument(
                "the model",
                format!("{architecture:?}"),
                "a sensor model to take a depth size",
            ));
        }
        if depth_size.is_some() && is_operator {
            return Err(Error::argument(
                "the model",
                "an image operator",
                "a depth model to take a depth size",
            ));
        }
        let examples = self.examples(size, depth_size)?;
        let names = if is_operator { &["image"][..] } else { &["depth", "photo"] };
        let inputs: Vec<_> = names.iter().copied().zip(&examples).collect();
        export(path, Some(self.store()), &inputs, "output", |x| match (self.network(), format) {
            (Network::Operator(_), _) => self.apply(&x[0]),
            (_, Format::Onnx) => self.upsample_depth(&x[0], &x[1], DepthOptions::new()),
            (Network::Depth(network), _) => network.forward(&x[0], &x[1]),
            (Network::Sensor(network), _) => network.forward(&x[0], None, &x[1]),
        })
    }

    fn examples(&self, size: [i64; 2], depth_size: Option<[i64; 2]>) -> Result<Vec<Tensor>> {
        let zeros = |channels, [height, width]: [i64; 2], multiple: i64| {
            if [height, width].iter().any(|len| !(1..1 << 20).contains(len) || len % multiple != 0) {
                return Err(Error::argument(
                    "the size",
                    format!("{width}x{height}"),
                    format!("positive multiples of {multiple}"),
                ));
            }
            Ok(Tensor::f_zeros([1, channels, height, width], (self.store().kind(), self.store().device()))?)
        };
        let scale = self.depth().map(|network| network.scale() as i64).ok();
        let mut inputs = vec![zeros(3, size, scale.filter(|_| depth_size.is_none()).unwrap_or(1))?];
        if self.operator().is_err() {
            let ratio = scale.unwrap_or(USUAL_RATIO as i64);
            let usual = size.map(|len| (len + ratio - 1) / ratio);
            inputs.insert(0, zeros(1, depth_size.unwrap_or(usual), 1)?);
        }
        Ok(inputs)
    }
}
