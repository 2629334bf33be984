//! Times one call for `scripts/bench --against`, which also builds this file inside an earlier commit. So it
//! uses only what 1caf70f has. It is asked and answers as worker.rs does.

use anyhow::{Context, Result};
use serde_json::{Value, json};
use std::collections::BTreeMap;
use std::time::Instant;
use tch::Tensor;
use tch_guided_filter::diagnostics::gradients;
use tch_guided_filter::*;

fn call(request: &Value, x: &BTreeMap<String, Tensor>) -> Result<()> {
    let [radius, subsample] =
        ["radius", "subsample"].map(|name| request[name].as_u64().unwrap_or(1) as usize);
    let eps = request["eps"].as_f64().context("no eps")?;
    let mode = if request["joint"] == true { Mode::Joint } else { Mode::PerChannel };
    let precision = if request["single"] == true { Precision::Single } else { Precision::Double };
    let border = [Border::Reflect, Border::Symmetric]
        .into_iter()
        .find(|border| request["border"] == format!("{border:?}").to_lowercase());
    let extras = x.get("weights").map_or(Extras::new(), |weights| Extras::new().with_weights(weights));
    let extras = x.get("eps").map_or(extras, |eps| extras.with_eps(eps));
    let output = match x.get("high") {
        Some(high) => FastGuidedFilter::new(radius, eps)?
            .with_mode(mode)
            .with_precision(precision)
            .forward_with(&x["guide"], &x["input"], high, extras),
        None => GuidedFilter::new(radius, eps)?
            .with_mode(mode)
            .with_border(border.unwrap_or_default())
            .with_precision(precision)
            .with_subsample(subsample)
            .forward_with(&x["guide"], &x["input"], extras),
    }?;
    let leaves: Vec<_> = x.values().filter(|x| x.requires_grad()).map(Tensor::shallow_clone).collect();
    x.get("grad").map(|grad| gradients(&output, grad, &leaves)).transpose()?;
    Ok(())
}

fn main() -> Result<()> {
    let Some(request) = std::env::args().nth(1).filter(|argument| argument.starts_with('{')) else {
        return Ok(());
    };
    let request: Value = serde_json::from_str(&request)?;
    tch::set_num_threads(request["threads"].as_i64().context("no threads")? as i32);
    let prepare = |(name, x): (String, Tensor)| {
        let last = request["channels_last"] == true;
        let x = if last { x.permute([0, 2, 3, 1]).contiguous().permute([0, 3, 1, 2]) } else { x };
        let leaf = request["step"] == true && ["guide", "input", "high"].contains(&name.as_str());
        (name, x.set_requires_grad(leaf))
    };
    let x = Tensor::read_safetensors(request["inputs"].as_str().context("no inputs")?)?
        .into_iter()
        .map(prepare)
        .collect();
    let time = || -> Result<f64> {
        let start = Instant::now();
        call(&request, &x)?;
        Ok(start.elapsed().as_secs_f64())
    };
    println!("{{}}");
    for line in std::io::stdin().lines() {
        let (mut warm_up, count): (f64, usize) = serde_json::from_str(&line?)?;
        while warm_up > 0.0 {
            warm_up -= time()?;
        }
        println!("{}", json!((0..count).map(|_| time()).collect::<Result<Vec<_>>>()?));
    }
    Ok(())
}
