//! The numbers that define the pretrained upsampler, which `models/upsampler.txt` holds.

use super::upsampling::Weights;
use crate::helpers::cast::at_least_single;
use crate::helpers::convolution::Conv;
use crate::{Result, bridge};
use kernels::{EnlargeTask, cuda};
use std::cell::RefCell;
use std::collections::HashMap;
use std::sync::LazyLock;
use tch::{Device, Kind, Tensor, nn};

/// Each line's name and values.
static LINES: LazyLock<Vec<(&str, Vec<f32>)>> = LazyLock::new(|| {
    let lines = include_str!("../../models/upsampler.txt").lines().filter_map(|line| line.split_once(' '));
    lines
        .map(|(name, values)| (name, values.split(' ').filter_map(|word| word.parse().ok()).collect()))
        .collect()
});

/// The sizes of the first lines, which are learned.
const SIZES: [&[i64]; 7] = [&[16, 3, 1, 1], &[16], &[4, 16, 1, 1], &[4], &[4], &[1], &[1]];

/// One of the numbers that are not learned.
pub fn fixed(name: &str) -> f64 {
    LINES.iter().find(|line| line.0 == name).expect("the file is part of the crate").1[0].into()
}

/// All of the numbers, in one vector.
pub fn all() -> Result<Tensor> {
    Ok(Tensor::f_from_slice(&LINES.iter().flat_map(|line| &line.1).copied().collect::<Vec<_>>())?)
}

/// What `place` makes of the name and the part of `numbers` that each learned line has.
pub fn weights(numbers: &Tensor, mut place: impl FnMut(&str, Tensor) -> Result<Tensor>) -> Result<Weights> {
    let learned = numbers.f_view(-1)?.f_narrow(0, 0, EnlargeTask::LEARNED as i64)?;
    let parts = learned.f_split_with_sizes(SIZES.map(|size| size.iter().product()), 0)?;
    let mut part = |index: usize| place(LINES[index].0, parts[index].f_view(SIZES[index])?);
    let guide = vec![Conv::of(part(0)?, part(1)?), Conv::of(part(2)?, part(3)?)];
    Ok(Weights { guide, log_eps: part(4)?, gain: part(5)?, smoothing: part(6)? })
}

/// The weights as variables under `path`, to fine-tune. `log_eps` gets the row that marks the formula.
pub fn variables(path: &nn::Path) -> Result<Weights> {
    weights(&all()?, |name, values| {
        let values =
            if name == "log_eps" { Tensor::f_stack(&[&values, &values.f_zeros_like()?], 0)? } else { values };
        let mut names = name.split('.');
        let last = names.next_back().unwrap_or(name);
        Ok(names.fold(path.clone(), |path, folder| path / folder).f_var_copy(last, &values)?)
    })
}

/// [`all`] with those `variables` in place of the learned ones.
pub fn with_variables(variables: &Weights, log_eps: &Tensor, coarse: &Tensor) -> Result<Tensor> {
    let fixed = on_device_of(coarse)?.f_slice(0, EnlargeTask::LEARNED as i64, None, 1)?;
    let network = variables.guide.iter().flat_map(Conv::parameters);
    let parts = network.chain([log_eps, &variables.gain, &variables.smoothing, &fixed]);
    Ok(Tensor::f_cat(&parts.map(|part| part.f_reshape(-1)).collect::<Result<Vec<_>, _>>()?, 0)?)
}

/// [`all`] on the device of `coarse`. A GPU keeps them, since copying them would make it wait.
pub fn on_device_of(coarse: &Tensor) -> Result<Tensor> {
    thread_local!(static KEPT: RefCell<HashMap<(Device, Kind), Tensor>> = RefCell::default());
    let (device, kind) = (coarse.device(), at_least_single(coarse.kind()));
    if let Some(kept) = KEPT.with_borrow(|kept| kept.get(&(device, kind)).map(Tensor::shallow_clone)) {
        return Ok(kept);
    }
    let weights = all()?.f_to_kind(kind)?;
    if bridge::is_meta(coarse) {
        return bridge::move_to_meta(&weights).map(|()| weights);
    }
    if bridge::device(device).is_some_and(|own| cuda::is_capturing(&bridge::Libtorch, own)) {
        // A CUDA graph cannot hold a copy from the host, so each weight is filled in. They last only as long as the graph.
        let fill = |value| Tensor::f_full([1], value, (kind, device));
        return Ok(Tensor::f_cat(&weights.iter::<f64>()?.map(fill).collect::<Result<Vec<_>, _>>()?, 0)?);
    }
    let weights = weights.f_to_device(device)?;
    if device.is_cuda() && !bridge::is_tracing() {
        KEPT.with_borrow_mut(|kept| kept.insert((device, kind), weights.shallow_clone()));
    }
    Ok(weights)
}
