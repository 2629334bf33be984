//! NVRTC on every variant.

use crate::in_parallel;
use tch_guided_filter::diagnostics::cuda::{Variant, compile};

/// The number just before `what` in the assembler's report, which leaves out some zeros.
fn figure(log: &str, what: &str) -> u32 {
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
            if !fits || (variant.features <= 3 && spills + stack > 0) {
                faults.push(format!("sm_{capability} {variant:?}: {registers} registers, {shared} shared, {spills} spilled, {stack} stack"));
            }
        }
        let [registers, shared, spills] =
            [0, 1, 2].map(|index| figures.iter().map(|row| row[index]).max().unwrap());
        println!(
            "sm_{capability}: {} variants, at most {registers} registers, {shared} bytes shared, {spills} spilled",
            variants.len()
        );
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

#[test]
fn a_newer_gpu_gets_ptx_and_an_older_one_an_error() {
    let variant = Variant::all()[0];
    assert!(String::from_utf8(compile(variant, 990).unwrap().code).unwrap().contains(".entry kernel"));
    assert!(compile(variant, 61).err().unwrap().contains("does not compile for sm_61"));
}
