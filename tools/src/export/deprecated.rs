//! The earlier ways to export, which write their format whatever the extension.

use super::{onnx, torchscript};
use std::path::Path;
use tch::{Tensor, nn};
use tch_guided_filter::Result;

#[doc(hidden)]
#[deprecated(note = "use `networks::export`")]
pub fn export_onnx(
    path: impl AsRef<Path>,
    store: Option<&nn::VarStore>,
    inputs: &[Tensor],
    forward: impl Fn(&[Tensor]) -> Result<Tensor>,
) -> Result<()> {
    let name = |index| if inputs.len() == 1 { "input".to_owned() } else { format!("input_{index}") };
    let names: Vec<_> = (0..inputs.len()).map(name).collect();
    let named: Vec<_> = names.iter().map(String::as_str).zip(inputs).collect();
    onnx::write(path.as_ref(), store, &named, "output", forward)
}

#[doc(hidden)]
#[deprecated(note = "use `networks::export`")]
pub fn export_onnx_named(
    path: impl AsRef<Path>,
    store: Option<&nn::VarStore>,
    inputs: &[(&str, &Tensor)],
    output: &str,
    forward: impl Fn(&[Tensor]) -> Result<Tensor>,
) -> Result<()> {
    onnx::write(path.as_ref(), store, inputs, output, forward)
}

#[doc(hidden)]
#[deprecated(note = "use `networks::export`")]
pub fn export_torchscript(
    path: impl AsRef<Path>,
    store: Option<&nn::VarStore>,
    inputs: &[Tensor],
    forward: impl Fn(&[Tensor]) -> Result<Tensor>,
) -> Result<()> {
    torchscript::write(path.as_ref(), store, &Vec::from_iter(inputs), forward)
}
