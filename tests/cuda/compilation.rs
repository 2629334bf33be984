//! NVRTC on every variant.

use crate::common::*;
use crate::in_parallel;
use std::collections::BTreeMap;
use tch::Kind;
use tch_guided_filter::diagnostics::cuda::{Variant, compile, record, with_slow_f64};
use tch_guided_filter::*;

/// The number just before `what` in the assembler's report, which leaves out some zeros.
pub fn figure(log: &str, what: &str) -> u32 {
    log.split_once(what)
        .map_or(0, |(before, _)| before.split_whitespace().next_back().unwrap().parse().unwrap())
}

#[test]
#[ignore = "slow: scripts/check-cuda --all runs it"]
fn every_variant_compiles_within_the_limits_of_each_gpu() {
    let (variants, mut faults) = (Variant::all(), Vec::new());
    for capability in [75, 86, 90, 120] {
        let figures = in_parallel(&variants, |&variant| {
            let image = compile(variant, capability).unwrap_or_else(|fault| panic!("{variant:?}: {fault}"));
            assert!(
                image.code.starts_with(b"\x7fELF") && !image.log.contains("warning"),
                "{variant:?}: {}",
                image.log
            );
            [" registers", " bytes smem", " bytes spill stores", " bytes stack frame"]
                .map(|what| figure(&image.log, what))
        });
        for (variant, &[registers, shared, spills, stack]) in variants.iter().zip(&figures) {
            // These limits are the same for all four.
            let fits = (1..=255).contains(&registers)
                && registers * variant.threads() <= 65_536
                && shared <= 48 << 10;
            // There the widest packed backward pass needs three registers more than a thread can have.
            let most_spilled = if capability == 120 { 16 } else { 0 };
            if !fits || (variant.features <= 3 && spills.max(stack) > most_spilled) {
                faults.push(format!("sm_{capability} {variant:?}: {registers} registers, {shared} shared, {spills} spilled, {stack} stack"));
            }
        }
        let [registers, shared, spills] =
            [0, 1, 2].map(|index| figures.iter().map(|row| row[index]).max().unwrap());
        println!(
            "sm_{capability}: {} variants, at most {registers} registers, {shared} bytes shared, {spills} spilled",
            variants.len()
        );
        assert!(faults.is_empty(), "{}", faults.join("\n"));
    }
}

#[test]
fn a_newer_gpu_gets_ptx_and_an_older_one_an_error() {
    let variant = Variant::all()[0];
    assert!(
        String::from_utf8(compile(variant, 990).unwrap().code).unwrap().contains(".entry guided_filter_")
    );
    assert!(compile(variant, 61).err().unwrap().contains("does not compile for sm_61"));
}

/// scripts/check-cuda runs this with each release of NVRTC that users have.
#[test]
fn a_variant_of_every_program_and_pass_compiles() {
    // The last of each name has the most options, and pairs of f32 have code of their own.
    let key = |variant: Variant| (variant.name(), variant.source().contains("pair.cuh"));
    let narrow = Variant::all().into_iter().filter(|variant| variant.features <= 4);
    let variants: Vec<_> = BTreeMap::from_iter(narrow.map(|each| (key(each), each))).into_values().collect();
    assert!(variants.len() > 40);
    in_parallel(&variants, |&variant| {
        let image = compile(variant, 86).unwrap_or_else(|fault| panic!("{variant:?}: {fault}"));
        assert!(image.code.starts_with(b"\x7fELF") && !image.log.contains("warning"), "{}", image.log);
    });
}

#[test]
fn the_usual_calls_launch_only_the_usual_variants() {
    crate::require_emulation();
    let steps = || {
        for (guides, width) in [(1, 32), (3, 32), (3, 31)] {
            let image = |channels, height| leaf(&noise([1, channels, height, width], 1).to_kind(Kind::Float));
            let (guide, input) = (image(guides, 20), image(1, 20));
            let filter = GuidedFilter::new(4, 1e-2).unwrap().with_mode(Mode::Joint);
            let fast = FastGuidedFilter::new(1, 1e-2).unwrap().with_mode(Mode::Joint);
            let outputs = [
                filter.forward(&guide, &input),
                fast.forward(&guide, &input, &image(guides, 40)),
                guided_upsample(&guide, &image(2, 5)),
            ];
            outputs.into_iter().for_each(|output| output.unwrap().sum(None).backward());
        }
    };
    for (capability, launches) in [(90, record(steps)), (86, with_slow_f64(|| record(steps)))] {
        let usual = Variant::usual(capability);
        assert!(launches.len() > 50);
        launches.iter().for_each(|launch| assert!(usual.contains(&launch.variant), "{:?}", launch.variant));
    }
}
