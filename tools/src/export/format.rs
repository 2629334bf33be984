//! The choice of a format.

use super::{onnx, torchscript};
use std::path::Path;
use tch::{Tensor, nn};
use tch_guided_filter::{Error, Result};

/// Traces `forward` on example `inputs`, and writes it atomically: as ONNX if `path` ends in `.onnx`, and
/// as TorchScript if it ends in `.pt`. Neither needs this crate to run. docs/tools/export.md has the details.
///
/// - **ONNX** has standard operators only, and computes in f32. Its inputs and its `output` have the given
///   names. The batch size is free, and every other size is that of the examples. An example whose batch
///   is smaller than the others' keeps it, as a guide that a batch shares does.
/// - **TorchScript** takes its inputs in order. The variables in `store` become its parameters, so it can
///   be trained in Python. It raises an error for the sizes that it would get wrong.
///
/// ```
/// use tch::{CModule, Tensor, kind::FLOAT_CPU};
/// use tch_guided_filter::GuidedFilter;
/// use tch_guided_filter_tools::networks::export;
///
/// let (filter, folder) = (GuidedFilter::new(2, 1e-2)?, tempfile::tempdir()?);
/// let (path, example) = (folder.path().join("smooth.pt"), Tensor::zeros([1, 3, 8, 8], FLOAT_CPU));
/// export(&path, None, &[("image", &example)], "output", |x| filter.forward(&x[0], &x[0]))?;
///
/// let images = Tensor::rand([5, 3, 8, 8], FLOAT_CPU);
/// let traced = CModule::load(&path)?.forward_ts(&[&images])?;
/// assert!(traced.allclose(&filter.forward(&images, &images)?, 0., 1e-6, false));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// # Errors
/// If the extension is another, `forward` fails or uses a trainable tensor that is not in `store`, or the
/// file cannot be written. For ONNX also if a name is empty or taken, `forward` works for one batch size
/// only, or it uses an op that has no translation, which the error names.
pub fn export(
    path: impl AsRef<Path>,
    store: Option<&nn::VarStore>,
    inputs: &[(&str, &Tensor)],
    output: &str,
    forward: impl Fn(&[Tensor]) -> Result<Tensor>,
) -> Result<()> {
    let path = path.as_ref();
    match Format::of(path)? {
        Format::Onnx => onnx::write(path, store, inputs, output, forward),
        Format::TorchScript => {
            let inputs: Vec<_> = inputs.iter().map(|input| input.1).collect();
            torchscript::write(path, store, &inputs, forward)
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Format {
    Onnx,
    TorchScript,
}

impl Format {
    pub fn of(path: &Path) -> Result<Self> {
        match path.extension().unwrap_or_default().to_ascii_lowercase().to_str() {
            Some("onnx") => Ok(Self::Onnx),
            Some("pt") => Ok(Self::TorchScript),
            _ => Err(Error::file(path, "unknown output format; end the name in .onnx or .pt")),
        }
    }
}
