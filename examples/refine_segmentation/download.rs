//! Finds the backbone's weights, and downloads them on first use.

use anyhow::{Context, Result, bail, ensure};
use std::env::{var, var_os};
use std::path::{Path, PathBuf};
use std::process::Command;

const FILE: &str = "model.safetensors";

/// The file in `folder`, or else the one in the cache that `scripts/cargo` also uses.
pub fn weights(folder: Option<&Path>) -> Result<PathBuf> {
    let hub = var("HF_ENDPOINT").unwrap_or("https://huggingface.co".into());
    let url = format!("{}/facebook/dinov2-small/resolve/main/{FILE}", hub.trim_end_matches('/'));
    if let Some(folder) = folder {
        let file = if folder.is_file() { folder.to_owned() } else { folder.join(FILE) };
        ensure!(file.is_file(), "there is no {}; save {url} there", file.display());
        return Ok(file);
    }
    let file = cache()?.join("dinov2-small").join(FILE);
    if !file.is_file() {
        eprintln!("Downloading {url} (88 MB) to {}", file.display());
        download(&url, &file).with_context(|| {
            format!(
                "the backbone's weights cannot be had; save {url} in a folder, and give that as --weights"
            )
        })?;
    }
    Ok(file)
}

fn cache() -> Result<PathBuf> {
    let shared =
        var_os("XDG_CACHE_HOME").map(PathBuf::from).or_else(|| Some(std::env::home_dir()?.join(".cache")));
    let own =
        var_os("GUIDED_FILTER_CACHE").map(PathBuf::from).or_else(|| Some(shared?.join("tch-guided-filter")));
    own.context("there is no home folder for the weights; set GUIDED_FILTER_CACHE, or give --weights")
}

/// `curl` spares the crate an HTTP client. The file gets its name only when it is whole.
fn download(url: &str, file: &Path) -> Result<()> {
    let folder = file.parent().context("the cache has no folder")?;
    std::fs::create_dir_all(folder).with_context(|| format!("cannot make {}", folder.display()))?;
    let partial = tempfile::NamedTempFile::new_in(folder)?.into_temp_path();
    let mut curl = Command::new("curl");
    curl.args(["--fail", "--location", "--progress-bar", "--connect-timeout", "30", "--output"])
        .arg(&partial);
    if !curl.args(["--url", url]).status().context("curl is not installed")?.success() {
        bail!("curl failed");
    }
    Ok(partial.persist(file)?)
}
