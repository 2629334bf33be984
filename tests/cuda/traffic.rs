//! Launches, bytes, instructions and f64 operations, counted by executing the kernels on the benchmark's workloads.

use crate::common::*;
use crate::compilation::figure;
use crate::{instructions, require_emulation};
use tch::{Device, Kind, Tensor, nn};
use tch_guided_filter::diagnostics::cuda::{Cost, Launch, Program, Step, compile, launches, with_slow_f64};
use tch_guided_filter::diagnostics::{census, gradients};
use tch_guided_filter::*;

/// Bytes, f64 operations and instructions a second, from NVIDIA's data sheets for the RTX 4090 and the H100
/// SXM. A fused multiply-add is one operation here, and two there. Each f32 lane takes an instruction a cycle.
const GPUS: [[f64; 3]; 2] = [[1.008e12, 1.29e12 / 2.0, 82.6e12 / 2.0], [3.35e12, 34e12 / 2.0, 67e12 / 2.0]];
/// An H100 has this many.
const MULTIPROCESSORS: u64 = 132;

struct Measured {
    /// With any libtorch op added.
    cost: Cost,
    kernels: Vec<Launch>,
    outputs: f64,
}

fn measure(shapes: &[[i64; 4]], step: bool, forward: impl Fn(&[Tensor]) -> Result<Tensor>) -> Measured {
    require_emulation();
    let images = |shapes: Vec<[i64; 4]>| -> Vec<_> {
        shapes
            .into_iter()
            .zip(1..)
            .map(|(shape, seed)| leaf(&noise(shape, seed).to_kind(Kind::Float)))
            .collect()
    };
    let run_on = |x: &[Tensor]| {
        let output = forward(x)?;
        step.then(|| gradients(&output, &output.detach(), x)).transpose()?;
        Ok(output.numel() as f64)
    };
    // The first run also checks the kernels, and needs few rows.
    run_on(&images(shapes.iter().map(|&[_, channels, _, width]| [1, channels, 12, width]).collect()))
        .unwrap();
    let x = images(shapes.to_vec());

    // Giving a gradient takes some ops on one element, which are not the layer's.
    let view = x[0].view_as(&x[0]);
    let seeding =
        if step { census(|| gradients(&view, &x[0].detach(), &x[..1])).unwrap().1.launches } else { 0 };
    let mut ops = None;
    let (own, kernels) = launches(|| ops = census(|| run_on(&x)).ok());
    let (outputs, ops) = ops.unwrap();
    let cost =
        Cost { launches: own.launches + ops.launches - seeding, bytes: own.bytes + ops.bytes_moved, ..own };
    Measured { cost, kernels, outputs }
}

impl Measured {
    fn bytes(&self) -> f64 {
        self.cost.bytes as f64 / (4.0 * self.outputs)
    }

    /// Prints a row of the table in docs/devices.md, and returns its launches, bytes, instructions and f64 operations.
    /// The workload is `copies` of what was measured, whose planes have nothing to do with each other.
    fn report(&self, name: &str, precision: &str, copies: f64) -> [f64; 4] {
        let Self { cost, kernels, outputs } = self;
        let each: Vec<_> = kernels
            .iter()
            .map(|launch| instructions::of_launch(launch, 90).map(|count| count / outputs))
            .collect();
        let [instructions, operations] =
            [0, 1].map(|kind| each.iter().map(|counts| counts[kind]).sum::<f64>());
        let [consumer, centre] = GPUS.map(|[bytes, f64_rate, issue]| {
            1e6 * copies
                * (cost.bytes as f64 / bytes).max(outputs * (operations / f64_rate).max(instructions / issue))
        });
        let (launches, bytes) = (cost.launches, self.bytes());
        let parts: Vec<_> = kernels
            .iter()
            .zip(each)
            .map(|(launch, [count, _])| format!("{:?} {count:.0}", launch.variant.program))
            .collect();
        println!(
            "| {name} | {precision} | {launches} | {bytes:.1}× | {instructions:.0} | {operations:.0} | {consumer:.0} µs | {centre:.0} µs | {}",
            parts.join(", ")
        );
        [launches as f64, bytes, instructions, operations]
    }
}

/// The launches, bytes, instructions and f64 operations of that row of docs/devices.md.
fn documented(name: &str, precision: &str) -> Vec<f64> {
    let rows = include_str!("../../docs/devices.md")
        .lines()
        .skip_while(|line| !line.starts_with(&format!("| {name} |")));
    let row = rows
        .map(|row| row.split('|').map(str::trim).collect::<Vec<_>>())
        .find(|row| row.get(2) == Some(&precision));
    row.map_or(vec![0.0; 4], |row| {
        row[3..7].iter().map(|cell| cell.trim_end_matches('×').parse().unwrap()).collect()
    })
}

#[test]
fn the_workloads_cost_what_the_manual_says() {
    let (rgb, grey, low, high) = ([1, 3, 512, 512], [1, 1, 512, 512], [1, 1, 256, 256], [1, 1, 2048, 2048]);
    let mut faults = Vec::new();
    let mut check = |name: &str, precision: &str, copies: f64, measured: Measured| {
        let (figures, claims) = (measured.report(name, precision, copies), documented(name, precision));
        // The manual rounds them.
        let agree = figures
            .iter()
            .zip(claims)
            .zip([0.0, 0.05, 0.5, 0.5])
            .all(|((figure, claim), slack)| (figure - claim).abs() <= slack);
        faults.extend((!agree).then(|| format!("{name}, {precision}")));
        figures[2]
    };
    for (name, shapes, copies, step, most_instructions) in [
        ("Per channel, forward", &[grey, grey][..], 12.0, false, 300.0),
        ("Per channel, step", &[grey, grey], 12.0, true, 1100.0),
        ("Joint, step", &[rgb, grey], 4.0, true, f64::INFINITY),
        ("Upsampling, forward", &[low, low, high], 3.0, false, 57.0),
        ("Upsampling, step", &[low, low, high], 3.0, true, f64::INFINITY),
    ] {
        let at = |precision| {
            measure(shapes, step, |x| {
                let filter = GuidedFilter::new(8, 1e-2)?.with_precision(precision);
                match x {
                    [a, b, c] => FastGuidedFilter::new(1, 1e-2)?.with_precision(precision).forward(a, b, c),
                    _ if shapes[0] == rgb => {
                        filter.with_mode(Mode::Joint).with_border(Border::Reflect).forward(&x[0], &x[1])
                    }
                    _ => filter.forward(&x[0], &x[1]),
                }
            })
        };
        check(name, "`Double`", copies, at(Precision::Double));
        if shapes.len() == 2 {
            check(name, "`Double`, in pairs", copies, with_slow_f64(|| at(Precision::Double)));
        }
        assert!(check(name, "`Single`", copies, at(Precision::Single)) <= most_instructions, "{name}");
    }

    let layer = GuidedUpsamplerConfig::new(21).build(&nn::VarStore::new(Device::Cpu).root()).unwrap();
    for (name, step) in [("`GuidedUpsampler`, forward", false), ("`GuidedUpsampler`, step", true)] {
        check(
            name,
            "Its own",
            1.0,
            measure(&[[1, 3, 512, 512], [1, 21, 64, 64]], step, |x| layer.forward(&x[0], &x[1])),
        );
    }
    let layer = GuidedUpsamplerConfig::pretrained().build(&nn::VarStore::new(Device::Cpu).root()).unwrap();
    for (name, step) in [("Pretrained, forward", false), ("Pretrained, step", true)] {
        let measured = measure(&[[1, 3, 512, 512], [1, 21, 64, 64]], step, |x| layer.forward(&x[0], &x[1]));
        check(name, "f32", 1.0, measured);
    }
    assert!(faults.is_empty(), "docs/devices.md has other figures for {faults:?}");
}

#[test]
#[ignore = "slow: scripts/check-cuda --all runs it"]
fn in_a_decoder_the_upsamplers_large_kernels_fill_a_gpu_and_use_the_sectors_that_they_move() {
    let layer = GuidedUpsamplerConfig::pretrained().build(&nn::VarStore::new(Device::Cpu).root()).unwrap();
    let last = |x: &Tensor| x.permute([0, 2, 3, 1]).contiguous().permute([0, 3, 1, 2]);
    let mut faults = Vec::new();
    // A sample has its own blocks, so one stands for a batch.
    for (batch, channels, cells, pixels, is_last) in [
        (8, 21, 64, 512, false),
        (8, 21, 64, 512, true),
        (8, 1, 256, 1024, false),
        (1, 384, 32, 448, false),
        (1, 384, 32, 448, true),
    ] {
        let measured = measure(&[[1, 3, pixels, pixels], [1, channels, cells, cells]], true, |x| {
            layer.forward(&x[0], &if is_last { last(&x[1]) } else { x[1].shallow_clone() })
        });
        measured.report(&format!("{channels} channels, last: {is_last}"), "f32", batch as f64);
        for Launch { variant, cost, .. } in &measured.kernels {
            use Step::*;
            let Program::Enlarging(step) = variant.program else { panic!("{variant:?}") };
            let (log, used) =
                (compile(*variant, 90).unwrap().log, cost.bytes as f64 / (32 * cost.sectors) as f64);
            let [registers, spills] = [" registers", " bytes spill stores"].map(|what| figure(&log, what));
            let line = format!(
                "{step:?}: {} blocks, {registers} registers, {spills} spilled, {used:.2} of each sector",
                batch * cost.blocks
            );
            println!("    {line}");
            let is_large =
                ![Standards, Fits, Lines, ToWindows, ToCoarse, ToLow, Totals, ToStandards].contains(&step);
            let fits = batch * cost.blocks >= 2 * MULTIPROCESSORS && registers <= 128 && used >= 0.75;
            faults.extend((spills > 0 || (is_large && !fits)).then_some(line));
        }
    }
    assert!(faults.is_empty(), "{faults:#?}");
}

#[test]
fn the_backward_pass_looks_for_spoiled_results_only_after_a_nan() {
    let looks = |spoil: f64| {
        let measured = measure(&[[1, 1, 40, 64]; 2], true, |x| {
            let input = x[1].index_fill(3, &Tensor::from_slice(&[9i64]), spoil);
            GuidedFilter::new(2, 1e-2)?.forward(&x[0], &input)
        });
        !measured
            .kernels
            .iter()
            .find(|launch| launch.variant.program == Program::Spoiled)
            .unwrap()
            .turns
            .is_empty()
    };
    assert_eq!([looks(0.5), looks(f64::NAN), looks(0.5)], [false, true, false]);
}

#[test]
fn small_images_and_wide_windows_fill_a_large_gpu_and_the_cost_of_any_radius_is_bounded() {
    let (frame, mut all_hold) = ([1, 1, 1080, 1920], true);
    for (shape, radius, bound, blocks) in [
        ([16, 3, 64, 64], 8, 22.6, 2 * MULTIPROCESSORS),
        (frame, 1, 13.0, 4 * MULTIPROCESSORS),
        (frame, 8, 17.0, 4 * MULTIPROCESSORS),
        (frame, 32, 22.0, MULTIPROCESSORS),
        (frame, 96, 50.0, MULTIPROCESSORS),
        (frame, 97, 102.5, 2 * MULTIPROCESSORS),
        (frame, 500, 85.0, 0),
        (frame, 5000, 51.6, 0),
    ] {
        let measured =
            measure(&[shape; 2], false, |x| GuidedFilter::new(radius, 1e-2)?.forward(&x[0], &x[1]));
        let in_blocks = |launch: &Launch| launch.warps * 32 / u64::from(launch.variant.threads());
        let (moved, fewest) = (measured.bytes(), measured.kernels.iter().map(in_blocks).min().unwrap());
        println!(
            "{shape:?}, r = {radius}: {} launches of {fewest} blocks or more, {moved:.1}×",
            measured.cost.launches
        );
        all_hold &= moved <= bound && fewest >= blocks;
    }
    assert!(all_hold);
}

#[test]
fn the_count_is_right_where_it_is_known() {
    // One block reads and writes each pixel once.
    let cost = measure(&[[1, 1, 8, 50]], false, |x| box_mean(&x[0], 3)).cost;
    assert_eq!((cost.launches, cost.blocks, cost.bytes), (1, 1, 2 * 4 * 8 * 50));
    // Two bands each also read three rows of the other.
    let Measured { cost, kernels, .. } = measure(&[[1, 1, 16, 50]], false, |x| box_mean(&x[0], 3));
    assert_eq!((cost.blocks, cost.bytes), (2, 4 * (2 * 16 + 6) * 50));
    // Each has four warps, which take one tile, walk down its 8 rows, and sum the first window in 4 steps of two rows.
    let narrow = kernels[0].turns.iter().filter(|turns| turns.0.starts_with("narrow"));
    assert_eq!(narrow.map(|turns| *turns.1).collect::<Vec<_>>(), [4 * 2, 4 * 16, 4 * 2 * 4]);
}
