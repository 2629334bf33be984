//! Checkpoints written by `torch.save`, read without running their code.

use super::tensors::{Tensors, from_bytes};
use super::{Architecture, Variant};
use pytorch_reader::{DType, PytorchReader};
use std::path::Path;
use tch::Kind;
use tch_guided_filter::{Error, Result};

/// The floating-point tensors of a checkpoint, with nested keys joined by dots.
pub fn read(path: &Path) -> Result<Tensors> {
    let damaged = |cause: &dyn std::fmt::Display| {
        Error::file(
            path,
            format!("it is truncated, or is neither safetensors nor a PyTorch checkpoint: {cause}"),
        )
    };
    let mut tensors = Tensors::new();
    for (name, tensor) in PytorchReader::new(path).map_err(|cause| damaged(&cause))?.into_tensors() {
        let kind = match tensor.dtype() {
            DType::F32 => Kind::Float,
            DType::F64 => Kind::Double,
            DType::F16 => Kind::Half,
            DType::BF16 => Kind::BFloat16,
            // Counters such as `num_batches_tracked`.
            _ => continue,
        };
        tensors.insert(
            name,
            from_bytes(&tensor.read().map_err(|cause| damaged(&cause))?, tensor.shape(), kind)?,
        );
    }
    Ok(tensors)
}

/// Finds a network among `tensors` by its keys, and returns its tensors under their own names.
/// Whatever wraps it (`state_dict.`, `module.`) is dropped. The tensors beside it stay in `tensors`.
pub fn recognise(tensors: &mut Tensors, path: &Path) -> Result<(Architecture, Tensors)> {
    // Each network is marked by two keys, so that one missing tensor is reported as just that.
    let marks = [
        (["lr.1.w_0", "lr.4.w_0"], ""),
        (["stages.0.mix.weight", "stages.1.mix.weight"], ""),
        (["13.w_0", "16.w_0"], "lr."),
        (["levels.0.observe.weight", "levels.1.observe.weight"], ""),
        (["scales.0.observe.weight", "scales.1.observe.weight"], ""),
    ];
    let prefixes = |keys: [&str; 2]| {
        let found =
            keys.into_iter().flat_map(|key| tensors.keys().filter_map(move |name| name.strip_suffix(key)));
        found
            .filter(|prefix| prefix.is_empty() || prefix.ends_with('.'))
            .collect::<std::collections::BTreeSet<_>>()
    };
    let Some((found, added)) =
        marks.into_iter().map(|(keys, added)| (prefixes(keys), added)).find(|(found, _)| !found.is_empty())
    else {
        let some: Vec<_> = tensors.keys().take(3).collect();
        return Err(Error::file(
            path,
            format!("it holds no DeepGuidedFilter network or depth upsampler; its keys begin {some:?}"),
        ));
    };
    let preferred = found.iter().find(|prefix| found.len() == 1 || prefix.starts_with("state_dict."));
    let prefix = preferred.map(ToString::to_string).ok_or_else(|| {
        Error::file(
            path,
            format!("it holds several networks, under {found:?}; choose one with `Model::load_part`"),
        )
    })?;
    let own: Tensors = (tensors.extract_if(.., |name, _| name.starts_with(&prefix)))
        .map(|(name, tensor)| (format!("{added}{}", &name[prefix.len()..]), tensor))
        .collect();

    let has = |part: &str| own.keys().any(|name| name.starts_with(part));
    let architecture = match (has("stages."), has("guided_map."), has("gf.")) {
        _ if has("levels.") && has("context.") => Architecture::Sensor,
        _ if has("scales.") => Architecture::SensorV2,
        (true, ..) => Architecture::Depth {
            scale: 4 << (2..4).filter(|level| has(&format!("stages.{level}."))).count(),
        },
        (_, false, false) => Architecture::operator(Variant::Plain),
        (_, true, false) => Architecture::operator(Variant::LearnedGuide),
        (_, false, true) => Architecture::operator(Variant::LearnedFilter),
        (_, true, true) => Architecture::operator(Variant::Both),
    };
    Ok((architecture, own))
}
