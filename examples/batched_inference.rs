//! Filters batches of 1080p frames without gradients, with one worker for each GPU, and prints the
//! throughput. It has not been run on a GPU.
//!
//!     scripts/cargo run --release --example batched_inference -- --device cpu --half

use anyhow::{Result, anyhow};
use clap::Parser;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Instant;
use tch::{Device, Kind, Tensor};
use tch_guided_filter::{DeviceChoice, GuidedFilter, Mode, Precision, Runtime};

#[derive(Parser)]
struct Arguments {
    /// auto takes every GPU, or else the CPU; cpu, cuda, cuda:N or mps takes that one
    #[arg(long, default_value = "auto")]
    device: DeviceChoice,
    /// Keep frames in f16, and sum in f32 on a GPU
    #[arg(long)]
    half: bool,
    #[arg(long, default_value_t = 4, value_parser = clap::value_parser!(i64).range(1..))]
    batch_size: i64,
    #[arg(long, default_value_t = 16)]
    batches: usize,
}

fn main() -> Result<()> {
    let arguments = Arguments::parse();
    let devices = match (arguments.device, Runtime::detect().cuda_devices) {
        (DeviceChoice::Auto, count @ 1..) => (0..count).map(Device::Cuda).collect(),
        (choice, _) => vec![choice.resolve()?],
    };
    let (kind, precision) =
        if arguments.half { (Kind::Half, Precision::Single) } else { (Kind::Float, Precision::Double) };
    // The layer has no state, so every worker can share it.
    let filter = GuidedFilter::new(8, 1e-2)?.with_mode(Mode::Joint).with_precision(precision);
    let (next, warm) = (AtomicUsize::new(0), std::sync::Barrier::new(devices.len()));

    let work = |device: Device| -> Result<f64> {
        // Gradient mode belongs to the thread, so each worker turns it off for itself.
        let _guard = tch::no_grad_guard();
        // Copying to the device and back is part of the work, and copying back waits for the device.
        let run = |frames: &Tensor| -> Result<Tensor> {
            let frames = frames.f_to_device(device)?;
            Ok(filter.forward(&frames, &frames)?.f_to_device(Device::Cpu)?)
        };
        let frames = Tensor::f_rand([arguments.batch_size, 3, 1080, 1920], (kind, Device::Cpu))
            .map_err(Into::into)
            .and_then(|frames| run(&frames));
        warm.wait();
        let (frames, start) = (frames?, Instant::now());
        while next.fetch_add(1, Ordering::Relaxed) < arguments.batches {
            drop(run(&frames)?);
        }
        Ok(start.elapsed().as_secs_f64())
    };
    let seconds = std::thread::scope(|scope| {
        let workers: Vec<_> = devices.iter().map(|&device| scope.spawn(move || work(device))).collect();
        workers.into_iter().try_fold(0.0, |longest, worker| {
            anyhow::Ok(worker.join().map_err(|_| anyhow!("a worker panicked"))??.max(longest))
        })
    })?;
    let frames = arguments.batches as f64 * arguments.batch_size as f64;
    println!(
        "{frames} frames of 1920x1080 in {kind:?} on {devices:?}: {:.1} frames a second",
        frames / seconds
    );
    Ok(())
}
