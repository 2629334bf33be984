//! Runs jobs through three overlapping stages: decoding, computing in batches, and encoding.
//!
//! The stages hand over directly, so at most one batch is in each and memory is bounded.

use crate::console::{one_line, progress_bar, tell};
use crate::inputs::Inputs;
use crate::outputs::{Job, Request, unreadable};
use crate::sizes::require_same_size;
use crate::sources::{Source, SourceReader};
use anyhow::{Context, Result, anyhow, bail};
use indicatif::ProgressBar;
use std::sync::Mutex;
use std::sync::mpsc::sync_channel;
use tch::{Device, Tensor};
use tch_guided_filter_tools::io::Picture;

/// A batch of several files has at most this many pixels, and this many files.
const BATCH_PIXELS: i64 = 8 << 20;
const BATCH_FILES: usize = 64;

/// A job, and its files without their pixels.
type Origin<'a> = (&'a Job, Vec<Source>);
type Item<'a> = (Origin<'a>, Inputs);

/// What a command does with each job's files, before and after it computes.
pub trait Stages: Sync {
    /// By default the input's pixels, and those of a guide of the same size.
    fn prepare(&self, _: &Job, sources: &[Source]) -> Result<Inputs> {
        sources[1..].iter().try_for_each(|guide| require_same_size(&sources[0].picture.pixels, guide))?;
        Inputs::weighted(sources[0].holed()?, sources)
    }

    /// One picture for each output. By default the first result keeps all that the input came with.
    fn finish(&self, _: &Job, mut results: Vec<Tensor>, sources: &[Source]) -> Result<Vec<Picture>> {
        Ok(vec![sources[0].picture.with_pixels(results.remove(0))])
    }

    /// Whether the outputs are made nodata where the input is.
    fn marks_nodata(&self, _input: &Source) -> bool {
        true
    }
}

/// The default stages.
pub struct Plain;

impl Stages for Plain {}

/// Counts finished files, and names the failed ones.
struct Tally {
    bar: ProgressBar,
    failures: Mutex<Vec<anyhow::Error>>,
    alone: bool,
}

impl Tally {
    fn record(&self, outcome: Result<()>) {
        self.bar.inc(1);
        if let (Err(error), Ok(mut failures)) = (outcome, self.failures.lock()) {
            if !self.alone {
                tell(format_args!("skipped {}", one_line(&error)));
            }
            failures.push(error);
        }
    }
}

/// Plans the outputs, builds the computation with `setup`, and runs every job. A bad file is named
/// and skipped.
pub fn run<F: Fn(&Inputs) -> Result<Vec<Tensor>>>(
    request: Request,
    device: Device,
    stages: &impl Stages,
    setup: impl FnOnce() -> Result<F>,
) -> Result<()> {
    let jobs = &request.plan()?;
    let (work, reader, unreadable) =
        (setup()?, SourceReader::new(request, jobs)?, unreadable(request.inputs)?);
    let (count, alone) = (jobs.len() + unreadable.len(), jobs.len() + unreadable.len() == 1);
    let bar = if alone { ProgressBar::hidden() } else { progress_bar(count as u64) };
    let tally = &Tally { bar, failures: Mutex::default(), alone };
    for path in unreadable {
        tally.record(Err(anyhow!(
            "{}: this format is not supported; convert it to PNG or TIFF",
            path.display()
        )));
    }
    let _guard = tch::no_grad_guard();
    std::thread::scope(|scope| {
        let ((to_compute, decoded), (to_encode, computed)) =
            (sync_channel::<Vec<Item>>(0), sync_channel::<Vec<(Origin, Vec<Tensor>)>>(0));
        scope.spawn(move || {
            let items = jobs
                .iter()
                .filter_map(|job| load(job, &reader, stages).map_err(|error| tally.record(Err(error))).ok());
            group(items, |batch| drop(to_compute.send(batch)));
        });
        scope.spawn(move || {
            for ((job, sources), results) in computed.into_iter().flatten() {
                let pictures =
                    stages.finish(job, results, &sources).with_context(|| job.input.display().to_string());
                tally.record(pictures.and_then(|pictures| {
                    pictures.into_iter().zip(&job.outputs).try_for_each(|(picture, path)| {
                        request.files.write(
                            picture,
                            sources[0].missing.as_ref().filter(|_| stages.marks_nodata(&sources[0])),
                            path,
                        )
                    })
                }));
            }
        });
        for batch in decoded {
            drop(to_encode.send(compute(&work, batch, device, tally)));
        }
    });
    tally.bar.finish_and_clear();
    let mut failures = tally.failures.lock().map_err(|_| anyhow!("a worker failed"))?;
    match failures.pop() {
        Some(error) if alone => Err(error),
        Some(_) => bail!("{} of {} files were skipped", failures.len() + 1, count),
        None => Ok(()),
    }
}

fn load<'a>(job: &'a Job, reader: &SourceReader, stages: &impl Stages) -> Result<Item<'a>> {
    let mut sources = reader.read(job)?;
    let inputs = stages.prepare(job, &sources).with_context(|| job.input.display().to_string())?;
    sources[0].content = inputs.content;
    // Encoding needs only the size of the pixels, and what they came with.
    for Source { picture, .. } in &mut sources {
        picture.pixels = Tensor::from(0f32).f_expand_as(&picture.pixels)?;
    }
    Ok(((job, sources), inputs))
}

/// Gathers inputs of one shape, even when shapes alternate, and hands on the largest group whenever
/// one more would be too much.
fn group<'a>(items: impl Iterator<Item = Item<'a>>, mut send: impl FnMut(Vec<Item<'a>>)) {
    let pixels = |group: &Vec<Item>| group.iter().map(|(_, inputs)| inputs.pixels()).sum::<i64>();
    let mut groups: Vec<Vec<Item>> = Vec::new();
    let mut make_room = |groups: &mut Vec<Vec<Item<'a>>>, needed: i64| {
        groups.sort_by_key(pixels);
        while groups.iter().map(pixels).sum::<i64>() + needed > BATCH_PIXELS
            || groups.iter().map(Vec::len).sum::<usize>() >= BATCH_FILES
        {
            let Some(largest) = groups.pop() else { break };
            send(largest);
        }
    };
    for item in items {
        let size = item.1.pixels();
        make_room(&mut groups, size);
        match groups.iter_mut().find(|group| group[0].1.is_like(&item.1)) {
            Some(group) => group.push(item),
            None => groups.push(vec![item]),
        }
        // The next file is likely to be as large, and need not be decoded to find that it won't fit.
        make_room(&mut groups, size);
    }
    groups.into_iter().for_each(send);
}

/// If a batch fails, its files are tried one by one, so that only the culprit is skipped.
fn compute<'a>(
    work: &impl Fn(&Inputs) -> Result<Vec<Tensor>>,
    batch: Vec<Item<'a>>,
    device: Device,
    tally: &Tally,
) -> Vec<(Origin<'a>, Vec<Tensor>)> {
    let attempt = || -> Result<Vec<Vec<Tensor>>> {
        let parts: Vec<_> = batch.iter().map(|(_, inputs)| inputs).collect();
        let sizes: Vec<_> = parts.iter().map(|part| part.count()).collect();
        let mut results: Vec<_> = parts.iter().map(|_| Vec::new()).collect();
        for output in work(&Inputs::join(&parts, device)?)? {
            let shares = output.f_to_device(Device::Cpu)?.f_split_with_sizes(&sizes, 0)?;
            results.iter_mut().zip(shares).for_each(|(result, share)| result.push(share));
        }
        Ok(results)
    };
    match attempt().map_err(|error| {
        error
            .downcast::<tch::TchError>()
            .map_or_else(|other| other, |torch| tch_guided_filter::Error::from(torch).into())
    }) {
        Ok(results) => batch.into_iter().map(|(origin, _)| origin).zip(results).collect(),
        Err(error) if batch.len() == 1 => {
            tally.record(Err(error.context(batch[0].0.0.input.display().to_string())));
            Vec::new()
        }
        Err(_) => batch.into_iter().flat_map(|item| compute(work, vec![item], device, tally)).collect(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn alternating_sizes_are_batched_within_the_budget() {
        let job = Job { input: "x".into(), outputs: Vec::new() };
        let inputs = |side| Inputs::new(Tensor::from(0f32).expand([1, 3, side, side], false), None);
        let batches = |sides: &[i64]| {
            let mut sizes = Vec::new();
            group(sides.iter().map(|&side| ((&job, Vec::new()), inputs(side))), |batch| {
                sizes.push((batch[0].1.image.size()[2], batch.len()))
            });
            sizes
        };
        assert_eq!(batches(&[8, 9, 8, 9, 8]), [(9, 2), (8, 3)]);
        assert_eq!(batches(&[2048; 5]), [(2048, 2), (2048, 2), (2048, 1)]);
        assert_eq!(batches(&[2800; 2]), [(2800, 1), (2800, 1)]);
        assert_eq!(batches(&[4; 70]), [(4, 64), (4, 6)]);
    }
}
