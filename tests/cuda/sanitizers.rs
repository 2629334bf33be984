//! The kernels under the address and thread sanitizers, whole and with each guard removed in turn.

use crate::common::*;
use crate::{in_parallel, require_emulation};
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};
use tch::{Kind, Tensor};
use tch_guided_filter::diagnostics::cuda::{Pass, Program, Recording, Step, Variant, record};
use tch_guided_filter::*;

/// Each guard in the kernels, and what it becomes: the same, unless its site is the one removed.
const GUARDS: [(&str, &str); 4] = [
    ("__syncthreads(", "BARRIER("),
    ("within(", "WITHIN("),
    ("is_pixel(", "IS_PIXEL("),
    ("at_most(", "AT_MOST("),
];
const SWITCHES: &str = "static int removed;
#define BARRIER(site, ...) (site == removed ? void() : __syncthreads())
#define WITHIN(site, ...) (site == removed || within(__VA_ARGS__))
#define IS_PIXEL(site, index) (site == removed || is_pixel(index))
#define AT_MOST(site, value, limit) (site == removed ? int(value) : at_most(value, limit))
";

/// Small calls that between them run every program, in every pass, over several tiles.
fn calls() {
    let image = |shape, kind| leaf(&(noise(shape, 1) + 0.1).to_kind(kind));
    let step = |output: Result<Tensor>| output.unwrap().sum(Kind::Double).backward();
    let (guide, input, weights, eps) = (
        image([1, 3, 35, 131], Kind::Float),
        image([1, 2, 35, 131], Kind::Half),
        image([1, 1, 35, 131], Kind::Double),
        image([1, 3, 1, 1], Kind::Float),
    );
    let extras = Extras::new().with_weights(&weights).with_eps(&eps);
    let filter = GuidedFilter::new(2, 1e-2).unwrap().with_mode(Mode::Joint);
    step(filter.forward_with(&guide, &input, extras));
    step(filter.clone().with_radii(1, 100).forward(&weights, &input));
    step(
        filter
            .clone()
            .with_radii(3, 20)
            .with_border(Border::Reflect)
            .with_precision(Precision::Single)
            .forward(&guide.detach(), &input),
    );
    step(filter.with_border(Border::Symmetric).with_subsample(3).forward(&weights, &input));
    for border in [Border::Reflect, Border::Symmetric] {
        step(
            BoxFilter::new(0)
                .with_radii(9, 120)
                .with_border(border)
                .mean(&image([1, 1, 3, 131], Kind::BFloat16)),
        );
    }
    let fast = FastGuidedFilter::new(2, 1e-2).unwrap().with_mode(Mode::Joint);
    step(fast.forward_with(&guide, &input, &image([1, 3, 70, 140], Kind::Float), extras));

    // The packed kernels, and a wide guide.
    let (guide, input) = (image([1, 1, 10, 132], Kind::Float), image([1, 1, 10, 132], Kind::Half));
    let filter = GuidedFilter::new(3, 1e-2).unwrap().with_border(Border::Reflect);
    step(filter.forward(&guide, &input));
    step(fast.forward(&guide, &input, &image([1, 1, 37, 260], Kind::Float)));
    let _ = filter.with_mode(Mode::Joint).forward(&image([1, 5, 10, 132], Kind::Float), &input).unwrap();

    // Enlarging, in whole and cut tiles, with a hole, with channels last, and to classes.
    let store = tch::nn::VarStore::new(tch::Device::Cpu);
    let upsampler = GuidedUpsamplerConfig::pretrained().build(&store.root()).unwrap();
    let coarse = leaf(&noise([1, 2, 9, 19], 1).to_kind(Kind::Float).index_fill(
        3,
        &Tensor::from_slice(&[18i64]),
        f64::NAN,
    ));
    step(upsampler.forward(&image([1, 3, 27, 70], Kind::Float), &coarse));
    let last = image([1, 5, 4, 25], Kind::Float).permute([0, 3, 1, 2]);
    let _ = guided_upsample(&image([1, 4, 70, 12], Kind::Float), &last).unwrap();
    let _ = guided_argmax(&(noise([1, 3, 72, 150], 1) * 255).to_kind(Kind::Uint8), &coarse).unwrap();
}

/// Only in a large guide does a block of `ToNetwork` take several turns.
fn with_several_turns() -> Option<Recording> {
    let [image, coarse] =
        [[1, 1, 264, 264], [1, 1, 66, 66]].map(|shape| noise(shape, 1).to_kind(Kind::Float));
    let launches = record(|| guided_upsample(&leaf(&image), &coarse).unwrap().sum(None).backward());
    launches.into_iter().rfind(|launch| launch.variant.program == Program::Enlarging(Step::ToNetwork))
}

/// The source with a switch on each guard. `sites` numbers them by file, line and column.
fn with_switches(variant: Variant, sites: &mut BTreeMap<String, usize>) -> (String, Vec<usize>) {
    let (mut source, mut own, mut file, mut number) = (String::new(), Vec::new(), "", 0);
    let original = variant.source();
    for line in original.lines() {
        number += 1;
        if let Some(name) = line.strip_prefix("#line 1 ") {
            (file, number) = (name.trim_matches('"'), 0);
        }
        let mut line = line.to_owned();
        let defines = ["bool within", "bool is_pixel", "int at_most"].iter().any(|name| line.contains(name));
        for (guard, switch) in GUARDS.into_iter().filter(|_| !defines) {
            let starts_a_name = |line: &str, at: usize| !line[..at].ends_with('_');
            let find = |line: &str| {
                line.match_indices(guard).map(|found| found.0).find(|&at| starts_a_name(line, at))
            };
            while let Some(column) = find(&line) {
                let next = sites.len();
                let site = *sites.entry(format!("{file}:{number}:{column} {guard})")).or_insert(next);
                line.replace_range(column..column + guard.len(), &format!("{switch}{site}, "));
                own.push(site);
            }
        }
        source += &(line + "\n");
    }
    (source, own)
}

/// One variant, built under each sanitizer, with its recorded launches.
struct Replay {
    variant: Variant,
    source: PathBuf,
    sites: Vec<usize>,
    recordings: Vec<PathBuf>,
}

const SANITIZERS: [&str; 2] = ["address,undefined", "thread"];

impl Replay {
    fn binary(&self, sanitizer: &str) -> PathBuf {
        self.source.with_extension(sanitizer)
    }

    fn build(&self, sanitizer: &str) {
        let flags =
            ["-std=c++17", "-O1", "-w", "-pthread", "-fno-strict-aliasing", "-fno-sanitize-recover=all"];
        let mut command = Command::new("c++");
        command
            .args(flags)
            .arg(format!("-fsanitize={sanitizer}"))
            .arg(&self.source)
            .arg("-o")
            .arg(self.binary(sanitizer));
        assert!(command.status().unwrap().success());
    }

    /// Runs with site `removed` gone. Older sanitizers need the addresses not to be randomised.
    fn run(&self, sanitizer: &str, removed: Option<usize>) -> Output {
        let mut command = Command::new("timeout");
        command.args(["60", "setarch", "-R"]).arg(self.binary(sanitizer));
        command.arg(removed.map_or("-1".into(), |site| site.to_string())).args(&self.recordings);
        command
            .env("TSAN_OPTIONS", "halt_on_error=1 symbolize=0")
            .env("ASAN_OPTIONS", "symbolize=0")
            .output()
            .unwrap()
    }
}

fn prepare(folder: &Path, launches: &[Recording], sites: &mut BTreeMap<String, usize>) -> Vec<Replay> {
    let mut replays: Vec<Replay> = Vec::new();
    for (index, launch) in launches.iter().enumerate() {
        let path = folder.join(format!("{index}.launch"));
        std::fs::write(&path, &launch.bytes).unwrap();
        if let Some(replay) = replays.iter_mut().find(|replay| replay.variant == launch.variant) {
            replay.recordings.push(path);
            continue;
        }
        let ((text, own), source) = (with_switches(launch.variant, sites), path.with_extension("cpp"));
        let host = include_str!("../../kernels/src/cuda/host/device.h");
        std::fs::write(&source, [host, SWITCHES, &text, include_str!("replay.h")].concat()).unwrap();
        replays.push(Replay { variant: launch.variant, source, sites: own, recordings: vec![path] });
    }
    replays
}

#[test]
#[ignore = "slow: scripts/check-cuda --all runs it"]
fn the_kernels_are_clean_and_removing_any_guard_is_caught() {
    require_emulation();
    // The first run also checks the kernels.
    calls();
    let (folder, mut sites) = (tempfile::tempdir().unwrap(), BTreeMap::new());
    let mut launches = record(calls);
    launches.extend(with_several_turns());
    let mut replays = prepare(folder.path(), &launches, &mut sites);
    let (all, unpacked) = (Variant::all(), |pass| (!matches!(pass, Pass::Packed(_))).then_some(pass));
    assert!(
        replays.iter().all(|replay| unpacked(replay.variant.pass).is_none() || all.contains(&replay.variant))
    );
    for variant in all {
        assert!(replays.iter().any(|replay| replay.variant.program == variant.program), "{variant:?}");
        assert!(
            replays.iter().any(|replay| unpacked(replay.variant.pass) == unpacked(variant.pass)),
            "{variant:?}"
        );
    }

    in_parallel(&replays, |replay| {
        for sanitizer in SANITIZERS {
            replay.build(sanitizer);
            let output = replay.run(sanitizer, None);
            assert!(
                output.status.success(),
                "{:?}: {}",
                replay.variant,
                String::from_utf8_lossy(&output.stderr)
            );
        }
    });

    // The box filter has most of the guards, and is the quickest to run.
    replays.sort_by_key(|replay| replay.variant.program != Program::Box);
    let sites: Vec<_> = sites.into_iter().collect();
    let verdicts = in_parallel(&sites, |&(ref name, site)| {
        // Without one of across.cuh's guards a loop never ends, and only the thread sanitizer stops it.
        let order = if name.starts_with("across") { [1, 0] } else { [0, 1] };
        order.map(|index| SANITIZERS[index]).into_iter().find(|sanitizer| {
            replays.iter().filter(|replay| replay.sites.contains(&site)).any(|replay| {
                let report = String::from_utf8_lossy(&replay.run(sanitizer, Some(site)).stderr).into_owned();
                report.contains("Sanitizer") || report.contains("runtime error")
            })
        })
    });
    for ((name, _), verdict) in sites.iter().zip(&verdicts) {
        println!("without {name}: {}", verdict.unwrap_or("NOT CAUGHT"));
    }
    assert!(sites.len() > 20 && verdicts.iter().all(Option::is_some));
}
