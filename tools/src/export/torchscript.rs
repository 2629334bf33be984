//! TorchScript export.

use super::probe;
use crate::{atomic, bridge};
use std::path::Path;
use tch::{CModule, Tensor, nn};
use tch_guided_filter::Result;

/// See [`export`](super::export).
pub fn write(
    path: &Path,
    store: Option<&nn::VarStore>,
    inputs: &[&Tensor],
    forward: impl Fn(&[Tensor]) -> Result<Tensor>,
) -> Result<()> {
    let mut variables: Vec<_> = store.into_iter().flat_map(nn::VarStore::variables).collect();
    variables.sort_by(|a, b| a.0.cmp(&b.0));
    // One example passed twice would be recorded as a single input.
    let inputs = inputs.iter().map(|input| input.f_detach()).collect::<Result<Vec<_>, _>>()?;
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
    atomic::write_bytes(path, &if fixed.contains(&true) { trace(fixed)? } else { bytes })
}
