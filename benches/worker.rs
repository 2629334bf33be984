//! Runs one workload of this crate in a process of its own, for compare.py. Run `scripts/bench`.
//!
//! It answers its request with one line of JSON. Then for each line `[seconds, count]` on standard input it
//! makes untimed calls for that long and that many timed ones, and answers with their seconds.

use anyhow::{Context, Result};
use serde::Deserialize;
use serde_json::json;
use std::collections::BTreeMap;
use std::time::Instant;
use tch::{Device, Tensor, nn};
use tch_guided_filter::diagnostics::{census, gradients, to_meta};
use tch_guided_filter::imaging::DepthOptions;
use tch_guided_filter::*;
use tch_guided_filter_tools::networks::{Model, Pretrained, export};

/// `Work` and `Setup` in workloads.py, and the files.
#[derive(Deserialize)]
struct Request {
    joint: bool,
    radius: usize,
    frame_radius: usize,
    eps: f64,
    border: String,
    subsample: usize,
    layer: String,
    model: String,
    channels_last: bool,
    transposed: bool,
    step: bool,
    extra_gradients: bool,
    device: String,
    threads: i32,
    backend: String,
    single: bool,
    inputs: String,
    outputs: Option<String>,
    onnx: Option<String>,
    census: bool,
}

/// By the names that `Work.inputs` gives them.
type Tensors = BTreeMap<String, Tensor>;

struct Worker {
    request: Request,
    store: nn::VarStore,
    conv: Option<ConvGuidedFilter>,
    upsampler: Option<GuidedUpsampler>,
    model: Option<Model>,
}

impl Worker {
    fn forward(&self, x: &Tensors) -> tch_guided_filter::Result<Tensor> {
        let Request { radius, eps, .. } = self.request;
        let mode = if self.request.joint { Mode::Joint } else { Mode::PerChannel };
        let border = match self.request.border.as_str() {
            "reflect" => Border::Reflect,
            "symmetric" => Border::Symmetric,
            _ => Border::Shrink,
        };
        let backend = if self.request.backend == "auto" { Backend::Auto } else { Backend::Tensor };
        let precision = if self.request.single { Precision::Single } else { Precision::Double };
        macro_rules! configured {
            ($layer:expr) => {
                $layer.with_mode(mode).with_border(border).with_backend(backend).with_precision(precision)
            };
        }
        let (guide, input) = (&x["guide"], &x["input"]);
        match &self.model {
            Some(model) if model.operator().is_ok() => return model.apply(input),
            Some(model) => return model.upsample_depth(input, guide, DepthOptions::new()),
            None => {}
        }
        if self.request.layer == "argmax" {
            return guided_argmax(guide, input);
        }
        if let Some(upsampler) = &self.upsampler {
            return upsampler.forward(guide, input);
        }
        let extras = x.get("weights").map_or(Extras::new(), |weights| Extras::new().with_weights(weights));
        let extras = x.get("eps").map_or(extras, |eps| extras.with_eps(eps));
        match (x.get("high"), &self.conv) {
            (Some(high), _) if self.request.layer == "coefficients" => {
                apply_coefficients(guide, input, high, Alignment::HalfPixel)
            }
            (Some(high), Some(layer)) => layer.forward_t(guide, input, high, None, false),
            (Some(high), None) => {
                configured!(FastGuidedFilter::new(radius, eps)?).forward_with(guide, input, high, extras)
            }
            _ if input.dim() == 5 => {
                configured!(GuidedFilter3d::new([self.request.frame_radius, radius, radius], eps)?)
                    .forward_with(guide, input, extras)
            }
            _ => configured!(GuidedFilter::new(radius, eps)?)
                .with_subsample(self.request.subsample)
                .forward_with(guide, input, extras),
        }
    }

    /// The output, then in a step the gradients.
    fn run(&self, x: &Tensors) -> tch_guided_filter::Result<Vec<Tensor>> {
        let mut results = vec![self.forward(x)?];
        if let Some(grad) = x.get("grad") {
            let leaves =
                ["guide", "input", "high", "weights", "eps"].into_iter().filter_map(|name| x.get(name));
            let leaves = leaves.filter(|leaf| leaf.requires_grad()).map(Tensor::shallow_clone);
            let leaves: Vec<_> = leaves.chain(self.store.trainable_variables()).collect();
            results.extend(gradients(&results[0], grad, &leaves)?);
        }
        match results[0].device() {
            Device::Cpu => {}
            Device::Cuda(index) => tch::Cuda::synchronize(index as i64),
            _ => drop(results[results.len() - 1].f_flatten(0, -1)?.f_double_value(&[0])?),
        }
        Ok(results)
    }

    /// The first call, with the growth of the resident set over it.
    fn first(&self, x: &Tensors) -> Result<serde_json::Value> {
        // A small call pages in the code, which is not the filter's memory.
        let crop = |x: &Tensor| {
            x.detach().slice(-2, 0, 40, 1).slice(-1, 0, 40, 1).set_requires_grad(x.requires_grad())
        };
        self.run(&map(x, crop))?;
        let before = std::fs::write("/proc/self/clear_refs", "5").ok().and_then(|()| status("VmRSS:"));
        let results = self.run(x)?;
        let peak = before.zip(status("VmHWM:")).map(|(before, peak)| peak - before);
        if let Some(path) = &self.request.outputs {
            let named: Vec<_> = results
                .iter()
                .enumerate()
                .map(|(index, result)| (index.to_string(), result.contiguous()))
                .collect();
            Tensor::write_safetensors(&named, path)?;
        }
        Ok(json!({ "peak": peak }))
    }

    fn export(&self, path: &str, x: &Tensors) -> tch_guided_filter::Result<()> {
        let named: Vec<_> = x.iter().map(|(name, tensor)| (name.as_str(), tensor)).collect();
        export(
            path,
            Some(self.model.as_ref().map_or(&self.store, Model::store)),
            &named,
            "output",
            |inputs| self.forward(&x.keys().cloned().zip(inputs.iter().map(Tensor::shallow_clone)).collect()),
        )
    }

    fn count(&self, x: &Tensors) -> Result<serde_json::Value> {
        // On the meta device the ops are those of a GPU, which cannot look at the pixels.
        let on_meta = |x: &Tensor| to_meta(x).expect("it is dense").set_requires_grad(x.requires_grad());
        let x = &map(x, on_meta);
        let (_, step) = census(|| self.run(x))?;
        let (_, forward) = census(|| self.forward(x))?;
        // Inputs made inside the census count as saved if the graph keeps them alive.
        let (output, kept) = census(|| self.forward(&map(x, |x| x + 0)))?;
        let saved = kept.bytes_alive - 4 * output.numel() as u64;
        Ok(
            json!({ "forward": [forward.launches, forward.bytes_moved], "step": [step.launches, step.bytes_moved], "saved": saved }),
        )
    }
}

fn map(x: &Tensors, change: impl Fn(&Tensor) -> Tensor) -> Tensors {
    x.iter().map(|(name, tensor)| (name.clone(), change(tensor))).collect()
}

/// A figure of this process, in bytes.
fn status(key: &str) -> Option<i64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let kilobytes = status.lines().find_map(|line| line.strip_prefix(key))?.trim_end_matches("kB").trim();
    Some(kilobytes.parse::<i64>().ok()? * 1024)
}

fn main() -> Result<()> {
    let Some(request) = std::env::args().nth(1).filter(|argument| argument.starts_with('{')) else {
        println!("{:?}", diagnostics::InstructionSet::available());
        return Ok(());
    };
    let request: Request = serde_json::from_str(&request)?;
    tch::set_num_threads(request.threads);
    let device = request.device.parse::<DeviceChoice>()?.resolve()?;
    let prepare = |(name, x): (String, Tensor)| {
        let x = if request.transposed {
            x.transpose(2, 3).contiguous().transpose(2, 3)
        } else if request.channels_last {
            x.permute([0, 2, 3, 1]).contiguous().permute([0, 3, 1, 2])
        } else {
            x
        };
        let leaf = request.step
            && name != "grad"
            && !(["upsampler", "pretrained"].contains(&&*request.layer) && name == "guide")
            && (request.extra_gradients || !["weights", "eps"].contains(&name.as_str()));
        (name, x.to_device(device).set_requires_grad(leaf))
    };
    let x: Tensors = Tensor::read_safetensors(&request.inputs)?.into_iter().map(prepare).collect();
    let (store, channels) =
        (nn::VarStore::new(device), x.get("input").context("no input")?.size()[1] as usize);
    let conv = (request.layer == "conv")
        .then(|| ConvGuidedFilterConfig::new(channels).build(&store.root()))
        .transpose()?;
    let upsampler = match &*request.layer {
        "upsampler" => Some(GuidedUpsamplerConfig::new(channels).build(&store.root())?),
        "pretrained" => Some(GuidedUpsamplerConfig::pretrained().build(&store.root())?),
        _ => None,
    };
    let _guard = (!request.step).then(tch::no_grad_guard);

    let model = Pretrained::ALL.iter().find(|model| model.name() == request.model);
    let worker =
        Worker { model: model.map(|model| model.load(device)).transpose()?, request, store, conv, upsampler };
    worker.request.onnx.iter().try_for_each(|path| worker.export(path, &x))?;
    println!("{}", if worker.request.census { worker.count(&x) } else { worker.first(&x) }?);
    for line in std::io::stdin().lines() {
        let (mut warm_up, count): (f64, usize) = serde_json::from_str(&line?)?;
        let time = || {
            let start = Instant::now();
            worker.run(&x).map(drop).map(|()| start.elapsed().as_secs_f64())
        };
        while warm_up > 0.0 {
            warm_up -= time()?;
        }
        println!("{}", json!((0..count).map(|_| time()).collect::<Result<Vec<_>, _>>()?));
    }
    Ok(())
}
