//! Enlarges a folder of coarse maps to their photographs' sizes, or smooths the photographs, in batches and with a
//! worker for each GPU. With no folder it measures throughput on 1080p frames. It has not been run on a GPU.
//!
//!     scripts/cargo run --release --example batched_inference -- --photos photos --maps masks --output sharp

#[allow(dead_code)]
#[path = "../tools/src/bin/guided-filter/console.rs"]
mod console;

use anyhow::{Context, Result, anyhow, ensure};
use clap::Parser;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Mutex, mpsc::sync_channel};
use std::{collections::HashMap, time::Instant};
use tch::{Device, Kind, Tensor};
use tch_guided_filter::{DeviceChoice, GuidedFilter, Mode, Precision, Runtime, guided_upsample};
use tch_guided_filter_tools::io::{ByStem, Picture, Samples, list_images, list_unreadable_images};

#[derive(Parser)]
struct Arguments {
    /// A folder of photographs, which are smoothed unless --maps is given
    #[arg(long, requires = "output")]
    photos: Option<PathBuf>,
    /// A folder of coarse masks, logits or depth, named like the photographs
    #[arg(long, requires = "photos")]
    maps: Option<PathBuf>,
    /// The folder for the results
    #[arg(short, long, requires = "photos")]
    output: Option<PathBuf>,
    /// auto takes every GPU, or else the CPU; cpu, cuda, cuda:N or mps takes that one
    #[arg(long, default_value = "auto")]
    device: DeviceChoice,
    /// Keep frames in f16, and sum in f32
    #[arg(long)]
    half: bool,
    #[arg(long, default_value_t = 4, value_parser = clap::value_parser!(u32).range(1..))]
    batch_size: u32,
    /// How many batches to time, without --photos
    #[arg(long, default_value_t = 16)]
    batches: usize,
}

/// A file, what its result keeps of it, and the tensors: the photograph, and any map.
struct Job(PathBuf, Picture, Vec<Tensor>);

/// `path` is the map if there is a `photo`.
fn read(path: &Path, photo: Option<&Path>) -> Result<Job> {
    let mut picture = Picture::read(path)?;
    ensure!(picture.pixels.size()[0] == 1, "it holds several pictures; save one in each file");
    let mut x = if let Some(photo) = photo {
        if picture.has_palette() {
            let classes = picture.to_labels()?.f_max()?.f_int64_value(&[])?;
            ensure!(classes < 2, "it holds classes; use `guided-filter upsample --content labels`");
        }
        picture = picture.alpha_as_data()?;
        let holes = picture.nodata_mask()?.unwrap_or_else(|| Tensor::from(false));
        vec![Picture::read(photo)?.to_srgb()?, picture.pixels.f_masked_fill(&holes, f64::NAN)?]
    } else {
        vec![picture.without_hidden()?.pixels]
    };
    // Bytes are a quarter as much to send, and are all that a guide needs.
    if photo.is_some() || picture.samples == Samples::U8 {
        x[0] = (x[0].f_clamp(0, 1)? * 255).f_round()?.f_to_kind(Kind::Uint8)?;
    }
    Ok(Job(path.into(), picture.with_pixels(Tensor::new()), x))
}

fn compute(batch: &[Job], device: Device, half: bool) -> Result<Tensor> {
    let (kind, precision) =
        if half { (Kind::Half, Precision::Single) } else { (Kind::Float, Precision::Double) };
    let send = |slot: usize| -> Result<Tensor> {
        let x = Tensor::f_cat(&batch.iter().map(|job| &job.2[slot]).collect::<Vec<_>>(), 0)?;
        // From pinned memory the copy is faster, and this thread does not wait for it.
        let x = if device.is_cuda() { x.f_pin_memory(device)? } else { x };
        Ok(x.f_to_device_(device, x.kind(), device.is_cuda(), false)?)
    };
    // Gradient mode belongs to the thread.
    let (photos, _guard) = (send(0)?, tch::no_grad_guard());
    let results = if batch[0].2.len() == 2 {
        guided_upsample(&photos, &send(1)?.f_to_kind(kind)?)?
    } else {
        let photos =
            photos.f_to_kind(kind)?.f_div_scalar(if photos.kind() == Kind::Uint8 { 255 } else { 1 })?;
        let filter = GuidedFilter::new(8, 1e-2)?.with_mode(Mode::Joint).with_precision(precision);
        filter.forward(&photos, &photos)?
    };
    Ok(results.f_to_device(Device::Cpu)?)
}

/// Decodes `jobs` on one thread, computes on one for each device, and calls `finish` on this one. The stages hand over
/// directly, so memory does not grow with the jobs.
fn run(
    jobs: impl Iterator<Item = Job> + Send,
    (devices, arguments): (&[Device], &Arguments),
    mut finish: impl FnMut(Job, Result<Tensor>),
) {
    let ((to_compute, decoded), (to_finish, computed)) = (sync_channel::<Vec<Job>>(0), sync_channel(0));
    let (decoded, full) = (&Mutex::new(decoded), arguments.batch_size as usize);
    std::thread::scope(|scope| {
        scope.spawn(move || {
            let mut waiting = HashMap::<Vec<_>, Vec<Job>>::new();
            for job in jobs {
                waiting.entry(job.2.iter().map(|x| (x.size(), x.kind())).collect()).or_default().push(job);
                // Among many sizes a batch may never fill, so the largest goes when too many wait.
                let lengths = || waiting.values().map(Vec::len);
                let least =
                    if lengths().sum::<usize>() < 2 * full { full } else { lengths().max().unwrap_or(0) };
                waiting
                    .extract_if(|_, batch| batch.len() >= least)
                    .for_each(|due| drop(to_compute.send(due.1)));
            }
            waiting.into_values().for_each(|batch| drop(to_compute.send(batch)));
        });
        for (&device, to_finish) in devices.iter().zip(vec![to_finish; devices.len()]) {
            scope.spawn(move || {
                while let Some(batch) = decoded.lock().ok().and_then(|decoded| decoded.recv().ok()) {
                    drop(to_finish.send((compute(&batch, device, arguments.half), batch)));
                }
            });
        }
        for (results, batch) in computed {
            for (index, job) in (0..).zip(batch) {
                finish(
                    job,
                    results.as_ref().map(|all| all.narrow(0, index, 1)).map_err(|error| anyhow!("{error}")),
                );
            }
        }
    });
}

fn measure(workers @ (devices, arguments): (&[Device], &Arguments)) -> Result<()> {
    let frame = Tensor::f_randint(256, [1, 3, 1080, 1920], (Kind::Uint8, Device::Cpu))?;
    let job =
        move || Job(PathBuf::new(), Picture::new(Tensor::new(), Samples::U8), vec![frame.shallow_clone()]);
    // A GPU's first call compiles its kernels.
    devices.iter().try_for_each(|&device| compute(&[job()], device, arguments.half).map(drop))?;
    let (frames, start, mut failure) =
        (arguments.batches * arguments.batch_size as usize, Instant::now(), None);
    run(std::iter::repeat_with(job).take(frames), workers, |_, result| {
        failure = result.err().or(failure.take())
    });
    let (rate, kind) =
        (frames as f64 / start.elapsed().as_secs_f64(), if arguments.half { "Half" } else { "Float" });
    failure.map_or(Ok(()), Err)?;
    console::print(format!(
        "{frames} frames of 1920x1080 in {kind} on {devices:?}: {rate:.1} frames a second"
    ))
}

fn main() -> Result<()> {
    let arguments = &Arguments::parse();
    let devices = match (arguments.device, Runtime::detect().cuda_devices) {
        (DeviceChoice::Auto, count @ 1..) => (0..count).map(Device::Cuda).collect(),
        (choice, _) => vec![choice.resolve()?],
    };
    let (Some(photos), Some(output)) = (&arguments.photos, &arguments.output) else {
        return measure((&devices, arguments));
    };
    let (inputs, maps) = (arguments.maps.as_ref().unwrap_or(photos), arguments.maps.as_ref());
    let (mut files, own) = (list_images(inputs)?, output.canonicalize().ok());
    files.extend(list_unreadable_images(inputs)?);
    let guides = maps.map(|_| ByStem::list(photos)).transpose()?;
    let replaces = [photos, inputs].iter().any(|folder| folder.canonicalize().ok() == own);
    ensure!(!replaces, "the results would replace the inputs; give --output a folder of its own");
    std::fs::create_dir_all(output).with_context(|| format!("cannot make {}", output.display()))?;

    let (bar, skipped) = (console::progress_bar(files.len() as u64), AtomicUsize::new(0));
    let skip = |path: &Path, error| {
        skipped.fetch_add(1, Relaxed);
        let (name, cause) = (format!("{}: ", path.display()), console::one_line(&error));
        console::tell(format!("skipped {name}{}", cause.trim_start_matches(&name)));
    };
    if let Some((guides, maps)) = guides.as_ref().zip(maps.map(ByStem::list).transpose()?) {
        for photo in guides.paths() {
            maps.partners([photo]).map_or_else(|error| skip(photo, error.into()), drop);
        }
    }
    let jobs = bar.wrap_iter(files.iter()).filter_map(|path| {
        let photo = guides.as_ref().map(|guides| guides.partners([path])).transpose().map_err(Into::into);
        let job = photo.and_then(|photo| read(path, photo.as_ref().map(|photo| &*photo[0])));
        job.map_err(|error| skip(path, error)).ok()
    });
    run(jobs, (&devices, arguments), |Job(path, kept, _), result| {
        let write = |pixels: Tensor| {
            let (holes, mut picture) = (pixels.f_isnan()?, kept.with_pixels(pixels.f_to_kind(Kind::Float)?));
            picture.mark_nodata(&holes)?;
            Ok(picture.write(output.join(path.file_name().unwrap_or_default()))?)
        };
        result.and_then(write).unwrap_or_else(|error| skip(&path, error));
    });
    bar.finish_and_clear();
    ensure!(skipped.load(Relaxed) == 0, "{skipped:?} of the files were skipped");
    console::print(format!("Wrote {} files to {}", files.len(), output.display()))
}
