//! TorchScript export.

use super::probe;
use crate::helpers::atomic;
use crate::{Result, bridge};
use std::path::Path;
use tch::{CModule, Tensor, nn};

/// Traces `forward` on example `inputs`, and writes it atomically as a TorchScript module.
///
/// The filter is recorded as ordinary libtorch ops, so the module needs nothing from this crate.
/// The variables in `store` become its parameters under the same names, so it can be trained in
/// Python and its `state_dict()` loaded back. A trace fixes channel counts and the element type, and
/// often more. So it is tried on another batch size and on another width. If it differs from `forward`
/// there, the module raises an error for any batch size, or any image size, but the examples'.
///
/// ```
/// use tch::{CModule, Tensor, kind::FLOAT_CPU};
/// use tch_guided_filter::{GuidedFilter, networks::export_torchscript};
///
/// let (filter, folder) = (GuidedFilter::new(2, 1e-2)?, tempfile::tempdir()?);
/// let path = folder.path().join("smooth.pt");
/// export_torchscript(&path, None, &[Tensor::zeros([1, 3, 8, 8], FLOAT_CPU)], |x| filter.forward(&x[0], &x[0]))?;
///
/// let images = Tensor::rand([5, 3, 8, 8], FLOAT_CPU);
/// let traced = CModule::load(&path)?.forward_ts(&[&images])?;
/// assert!(traced.allclose(&filter.forward(&images, &images)?, 0., 1e-6, false));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// # Errors
/// If `forward` fails, uses a trainable tensor that is not in `store`, or the file cannot be written.
pub fn export_torchscript(
    path: impl AsRef<Path>,
    store: Option<&nn::VarStore>,
    inputs: &[Tensor],
    forward: impl Fn(&[Tensor]) -> Result<Tensor>,
) -> Result<()> {
    let mut variables: Vec<_> = store.into_iter().flat_map(nn::VarStore::variables).collect();
    variables.sort_by(|a, b| a.0.cmp(&b.0));
    // One example passed twice would be recorded as a single input.
    let inputs = inputs.iter().map(Tensor::f_detach).collect::<Result<Vec<_>, _>>()?;
    let _guard = tch::no_grad_guard();
    let others = [probe::with_twice_the_batch(&inputs)?, probe::with_twice_the_width(&inputs)?];
    let trace = |fixed| bridge::trace(&variables, &inputs, &forward, fixed);
    let bytes = trace([false; 2])?;
    let module = CModule::load_data(&mut &bytes[..])?;
    let holds = |inputs: &[Tensor]| -> Result<bool> {
        let copies = inputs.iter().map(Tensor::f_detach_copy).collect::<Result<Vec<_>, _>>()?;
        let Ok(traced) = module.forward_ts(&copies) else { return Ok(false) };
        bridge::as_traced(&variables, inputs, &forward)
            .map_or(Ok(false), |expected| probe::agree(&traced, &expected))
    };
    let fixed = [!holds(&others[0])?, !holds(&others[1])?];
    atomic::write_bytes(path.as_ref(), &if fixed.contains(&true) { trace(fixed)? } else { bytes })
}
