//! Our weight files: safetensors whose metadata holds a format version. docs/tools/weight-files.md has the format.

use super::tensors::{Tensors, from_bytes};
use crate::atomic;
use crate::tensors::bytes_of;
use safetensors::tensor::{Dtype, SafeTensors, TensorView};
use std::collections::HashMap;
use std::path::Path;
use tch::Kind;
use tch_guided_filter::{Error, Result};

const FORMAT: &str = "tch-guided-filter";
const VERSION: u32 = 1;

const KINDS: [(Dtype, Kind); 5] = [
    (Dtype::F32, Kind::Float),
    (Dtype::F64, Kind::Double),
    (Dtype::F16, Kind::Half),
    (Dtype::BF16, Kind::BFloat16),
    (Dtype::I64, Kind::Int64),
];

/// The contents of a weight file.
#[derive(Default)]
pub struct Weights {
    pub tensors: Tensors,
    metadata: HashMap<String, String>,
}

impl Weights {
    pub fn new(tensors: Tensors) -> Self {
        Self { tensors, metadata: HashMap::new() }
    }

    /// Reads a safetensors file, or one written by `torch.save`.
    pub fn read(path: &Path) -> Result<Self> {
        let bytes = std::fs::read(path).map_err(|cause| Error::file(path, cause))?;
        // A safetensors file is an eight-byte length, then a JSON object.
        if bytes.get(8) == Some(&b'{') {
            Self::parse(&bytes, path)
        } else {
            super::pytorch::read(path).map(Self::new)
        }
    }

    pub fn parse(bytes: &[u8], path: &Path) -> Result<Self> {
        let damaged = |cause| Error::file(path, format!("the weight file is truncated or damaged: {cause}"));
        let metadata =
            SafeTensors::read_metadata(bytes).map_err(damaged)?.1.metadata().clone().unwrap_or_default();
        if metadata.get("format").is_some_and(|format| format == FORMAT) {
            let version = metadata.get("format_version").map_or("missing", String::as_str);
            if !version.parse().is_ok_and(|version: u32| (1..=VERSION).contains(&version)) {
                return Err(Error::file(
                    path,
                    format!(
                        "its format version is {version}, but this release reads up to {VERSION}; upgrade tch-guided-filter"
                    ),
                ));
            }
        }
        let mut tensors = Tensors::new();
        for (name, view) in SafeTensors::deserialize(bytes).map_err(damaged)?.iter() {
            let kind = KINDS.iter().find(|(dtype, _)| *dtype == view.dtype());
            let (_, kind) = kind.ok_or_else(|| {
                Error::file(path, format!("tensor {name} is {:?}, but must be floating-point", view.dtype()))
            })?;
            tensors.insert(name.to_owned(), from_bytes(view.data(), view.shape(), *kind)?);
        }
        Ok(Self { tensors, metadata })
    }

    pub fn write(&self, path: &Path) -> Result<()> {
        let mut parts = Vec::new();
        for (name, tensor) in &self.tensors {
            let (dtype, _) = KINDS
                .into_iter()
                .find(|(_, kind)| *kind == tensor.kind())
                .ok_or(Error::NotFloat { name: "a weight", kind: tensor.kind() })?;
            let shape: Vec<_> = tensor.size().iter().map(|&len| len as usize).collect();
            parts.push((name, dtype, shape, bytes_of(tensor)?));
        }
        let mut metadata = self.metadata.clone();
        metadata.extend([("format".into(), FORMAT.into()), ("format_version".into(), VERSION.to_string())]);
        let views = parts
            .iter()
            .map(|(name, dtype, shape, bytes)| Ok((*name, TensorView::new(*dtype, shape.clone(), bytes)?)));
        let bytes = views
            .collect::<Result<Vec<_>, _>>()
            .and_then(|views| safetensors::serialize(views, Some(metadata)));
        atomic::write_bytes(path, &bytes.map_err(|cause| Error::file(path, cause))?)
    }

    /// Stores `value` in the metadata as JSON.
    pub fn set(&mut self, key: &'static str, value: &impl serde::Serialize) -> Result<()> {
        let text = serde_json::to_string(value)
            .map_err(|cause| Error::argument(key, cause, "representable as JSON"))?;
        self.metadata.insert(key.into(), text);
        Ok(())
    }

    /// Reads a value that [`Self::set`] stored.
    pub fn get<T: serde::de::DeserializeOwned>(&self, key: &str, path: &Path) -> Result<Option<T>> {
        let value = self.metadata.get(key).map(|text| serde_json::from_str(text)).transpose();
        value.map_err(|cause| Error::file(path, format!("its {key} is not understood: {cause}")))
    }
}
