//! Measures one workload of this crate in a fresh process, for compare.py. Run `scripts/bench`.

use anyhow::{Context, Result};
use serde::Deserialize;
use serde_json::json;
use std::time::Instant;
use tch::{Device, Tensor};
use tch_guided_filter::diagnostics::{census, gradients};
use tch_guided_filter::*;

/// `Work` and `Setup` in workloads.py, and the files.
#[derive(Deserialize)]
struct Request {
    joint: bool,
    radius: usize,
    eps: f64,
    border: String,
    subsample: usize,
    step: bool,
    device: String,
    threads: i32,
    backend: String,
    instructions: Option<String>,
    /// Guide and input, with the full-size guide after them for `FastGuidedFilter`.
    inputs: String,
    outputs: Option<String>,
    census: bool,
}

impl Request {
    fn forward(&self, x: &[Tensor]) -> tch_guided_filter::Result<Tensor> {
        let mode = if self.joint { Mode::Joint } else { Mode::PerChannel };
        let border = match self.border.as_str() {
            "reflect" => Border::Reflect,
            "symmetric" => Border::Symmetric,
            _ => Border::Shrink,
        };
        let backend = if self.backend == "auto" { Backend::Auto } else { Backend::Tensor };
        let precision = if self.backend == "single" { Precision::Single } else { Precision::Double };
        if let [low_guide, low_input, guide] = x {
            let layer = FastGuidedFilter::new(self.radius, self.eps)?.with_mode(mode).with_border(border);
            return layer
                .with_backend(backend)
                .with_precision(precision)
                .forward(low_guide, low_input, guide);
        }
        let layer = GuidedFilter::new(self.radius, self.eps)?
            .with_mode(mode)
            .with_border(border)
            .with_subsample(self.subsample);
        layer.with_backend(backend).with_precision(precision).forward(&x[0], &x[1])
    }

    /// The output, then any gradients. In a step, the last of `x` is the output's gradient.
    fn run(&self, x: &[Tensor]) -> tch_guided_filter::Result<Vec<Tensor>> {
        let (x, grad) = x.split_at(x.len() - usize::from(self.step));
        let mut results = vec![self.forward(x)?];
        if self.step {
            results.extend(gradients(&results[0], &grad[0].detach(), x)?);
        }
        match x[0].device() {
            Device::Cpu => {}
            Device::Cuda(index) => tch::Cuda::synchronize(index as i64),
            _ => drop(results[results.len() - 1].f_double_value(&[0, 0, 0, 0])?),
        }
        Ok(results)
    }

    fn time(&self, x: &[Tensor]) -> Result<serde_json::Value> {
        // A small call pages in the code, which is not the filter's memory.
        self.run(
            &x.iter()
                .map(|x| x.detach().slice(2, 0, 40, 1).slice(3, 0, 40, 1).set_requires_grad(self.step))
                .collect::<Vec<_>>(),
        )?;
        let before = std::fs::write("/proc/self/clear_refs", "5").ok().and_then(|()| status("VmRSS:"));
        let results = self.run(x)?;
        let peak = before.zip(status("VmHWM:")).map(|(before, peak)| peak - before);
        if let Some(path) = &self.outputs {
            Tensor::write_safetensors(
                &results
                    .iter()
                    .enumerate()
                    .map(|(index, result)| (index.to_string(), result.contiguous()))
                    .collect::<Vec<_>>(),
                path,
            )?;
        }
        drop(results);

        let (mut seconds, begun) = (Vec::new(), Instant::now());
        while seconds.len() < 7 || begun.elapsed().as_secs_f64() < 1.0 {
            let start = Instant::now();
            drop(self.run(x)?);
            seconds.push(start.elapsed().as_secs_f64());
        }
        seconds.sort_by(f64::total_cmp);
        Ok(json!({ "seconds": seconds[seconds.len() / 2], "peak": peak }))
    }

    fn count(&self, x: &[Tensor]) -> Result<serde_json::Value> {
        let (_, step) = census(|| self.run(x))?;
        let x = &x[..x.len() - usize::from(self.step)];
        let (_, forward) = census(|| self.forward(x))?;
        // Inputs made inside the census count as saved if the graph keeps them alive.
        let (output, kept) = census(|| self.forward(&x.iter().map(|x| x + 0).collect::<Vec<_>>()))?;
        let saved = kept.bytes_alive - 4 * output.numel() as u64;
        Ok(
            json!({ "forward": [forward.launches, forward.bytes_moved], "step": [step.launches, step.bytes_moved], "saved": saved }),
        )
    }
}

/// A figure of this process, in bytes.
fn status(key: &str) -> Option<i64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    status
        .lines()
        .find_map(|line| line.strip_prefix(key))?
        .trim_end_matches("kB")
        .trim()
        .parse::<i64>()
        .ok()
        .map(|kilobytes| kilobytes * 1024)
}

fn main() -> Result<()> {
    let Some(request) = std::env::args().nth(1).filter(|argument| argument.starts_with('{')) else {
        println!("{:?}", InstructionSet::available());
        return Ok(());
    };
    let request: Request = serde_json::from_str(&request)?;
    tch::set_num_threads(request.threads);
    let device = request.device.parse::<DeviceChoice>()?.resolve()?;
    let mut inputs = Tensor::read_safetensors(&request.inputs)?;
    inputs.sort_by(|a, b| a.0.cmp(&b.0));
    let x: Vec<_> =
        inputs.into_iter().map(|(_, x)| x.to_device(device).set_requires_grad(request.step)).collect();
    let set = match &request.instructions {
        Some(name) => InstructionSet::available()
            .into_iter()
            .find(|set| format!("{set:?}") == *name)
            .context("no such instruction set")?,
        None => InstructionSet::current(),
    };
    println!("{}", set.scope(|| if request.census { request.count(&x) } else { request.time(&x) })??);
    Ok(())
}
