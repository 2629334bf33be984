//! Tensors by name, as every kind of weight file holds them.

use crate::tensors::all;
use std::collections::BTreeMap;
use std::path::Path;
use tch::{Kind, Tensor};
use tch_guided_filter::{Error, Result};

pub type Tensors = BTreeMap<String, Tensor>;

pub fn from_bytes(bytes: &[u8], shape: &[usize], kind: Kind) -> Result<Tensor> {
    Ok(Tensor::f_from_data_size(bytes, &shape.iter().map(|&len| len as i64).collect::<Vec<_>>(), kind)?)
}

/// Copies each of `targets` from the tensor of its name in `source`, which came from `path`.
pub fn restore(targets: &Tensors, source: &Tensors, path: &Path) -> Result<()> {
    for (name, target) in targets {
        let tensor =
            source.get(name).ok_or_else(|| Error::file(path, format!("tensor {name} is missing")))?;
        if tensor.size() != target.size() {
            return Err(Error::file(
                path,
                format!("tensor {name} has shape {:?}, but must have {:?}", tensor.size(), target.size()),
            ));
        }
        if !all(&tensor.f_isfinite()?)? {
            return Err(Error::file(path, format!("tensor {name} holds values that are not finite")));
        }
        target.f_detach()?.f_copy_(tensor)?;
    }
    Ok(())
}

/// A short account of `names`: for each first word, the start that all of its names share.
pub fn groups<'a>(names: impl IntoIterator<Item = &'a String>) -> Vec<String> {
    let mut groups: BTreeMap<&str, (Vec<&str>, usize)> = BTreeMap::new();
    for name in names {
        let words: Vec<_> = name.split('.').collect();
        let (shared, count) = groups.entry(words[0]).or_insert((words.clone(), 0));
        shared.truncate(shared.iter().zip(&words).take_while(|(a, b)| a == b).count());
        *count += 1;
    }
    groups.into_values().map(|(shared, count)| shared.join(".") + if count > 1 { ".*" } else { "" }).collect()
}
