//! Enlarges a folder of coarse masks or logits to the sizes of their photographs, in batches.
//!
//!     scripts/cargo run --release --example batched_inference -- --photos photos --maps masks --output sharp
//!
//! Without `--maps` it smooths the photographs. With no folder at all it enlarges masks of the sample photographs, and
//! prints its throughput. It has not been run on a GPU.
//!
//! The work goes through four stages, each on threads of its own:
//!
//!     decode (several) → gather into batches (one) → compute (one for each device) → write (several)
//!
//! The channels between them hold little, so memory does not grow with the number of files.

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::Parser;
use image::codecs::jpeg::JpegEncoder;
use image::{ColorType, DynamicImage, GrayImage, ImageDecoder, ImageFormat, ImageReader, RgbImage};
use std::collections::{BTreeMap, HashMap, HashSet};
use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{BufReader, Cursor};
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::time::Instant;
use tch::{Device, Kind, Tensor};
use tch_guided_filter::{DeviceChoice, GuidedFilter, Mode, Precision, Runtime, guided_upsample};

#[derive(Parser)]
struct Arguments {
    /// A folder of photographs, which are smoothed unless --maps is given
    #[arg(long, requires = "output")]
    photos: Option<PathBuf>,
    /// A folder of 8-bit masks, or of float logits as .npy, named like the photographs
    #[arg(long, requires = "photos")]
    maps: Option<PathBuf>,
    /// The folder for the results [default without --photos: target/batched_inference]
    #[arg(short, long)]
    output: Option<PathBuf>,
    /// auto takes every GPU, or else the CPU; cpu, cuda, cuda:N or mps takes that one
    #[arg(long, default_value = "auto")]
    device: DeviceChoice,
    /// Send and compute in f16, where the values fit
    #[arg(long)]
    half: bool,
    /// The most photographs in a batch
    #[arg(long, default_value_t = 4, value_parser = clap::value_parser!(u32).range(1..))]
    batch_size: u32,
    /// How many batches to time, without --photos
    #[arg(long, default_value_t = 16)]
    batches: usize,
}

/// The files of one result.
#[derive(Clone)]
struct Files {
    photo: PathBuf,
    map: Option<PathBuf>,
    output: PathBuf,
}

/// Those files in memory. Each tensor is `[1, C, H, W]`.
struct Decoded {
    files: Files,
    photo: Tensor,
    map: Option<Tensor>,
}

/// A result on the CPU, as `[1, C, H, W]`.
struct Computed {
    files: Files,
    result: Tensor,
}

static SKIPPED: AtomicUsize = AtomicUsize::new(0);
static INTERRUPTED: AtomicBool = AtomicBool::new(false);

fn main() -> Result<()> {
    let arguments = Arguments::parse();
    // After Ctrl-C no more files are started, and those under way are finished.
    ctrlc::set_handler(|| INTERRUPTED.store(true, Relaxed))?;
    let gpus = Runtime::detect().cuda_devices;
    let devices: Vec<_> = match arguments.device {
        DeviceChoice::Auto if gpus > 0 => (0..gpus).map(Device::Cuda).collect(),
        choice => vec![choice.resolve()?],
    };
    let output = arguments.output.as_deref().unwrap_or(Path::new("target/batched_inference"));
    fs::create_dir_all(output).with_context(|| format!("cannot make {}", output.display()))?;
    let all_files = match &arguments.photos {
        Some(photos) => pair(photos, arguments.maps.as_deref(), output)?,
        None => samples(output, arguments.batches * arguments.batch_size as usize)?,
    };

    let start = Instant::now();
    let written = run(all_files, &devices, &arguments);
    let rate = written as f64 / start.elapsed().as_secs_f64();
    println!("Wrote {written} results to {}, at {rate:.1} a second on {devices:?}", output.display());
    ensure!(!INTERRUPTED.load(Relaxed), "interrupted");
    ensure!(SKIPPED.load(Relaxed) == 0, "{} of the files were skipped", SKIPPED.load(Relaxed));
    Ok(())
}

/// Runs the four stages, and returns how many results were written.
fn run(all_files: Vec<Files>, devices: &[Device], arguments: &Arguments) -> usize {
    let helpers = std::thread::available_parallelism().map_or(1, |cores| cores.get().min(8));
    let (to_gather, decoded) = sync_channel(0);
    let (to_compute, batches) = sync_channel(1);
    let (to_write, computed) = sync_channel::<Computed>(arguments.batch_size as usize);
    let waiting = Mutex::new(all_files.into_iter().take_while(|_| !INTERRUPTED.load(Relaxed)));
    let (batches, computed) = (Mutex::new(batches.into_iter()), Mutex::new(computed.into_iter()));
    let (waiting, batches, computed, written) = (&waiting, &batches, &computed, &AtomicUsize::new(0));

    // Each stage ends when the last sender to it is dropped.
    std::thread::scope(|scope| {
        for to_gather in vec![to_gather; helpers] {
            scope.spawn(move || {
                while let Some(files) = next(waiting) {
                    match decode(&files, arguments.half) {
                        Ok(decoded) => drop(to_gather.send(decoded)),
                        Err(error) => skip(files.input(), &error),
                    }
                }
            });
        }
        scope.spawn(move || gather(decoded, arguments.batch_size as usize, to_compute));
        for (&device, to_write) in devices.iter().zip(vec![to_write; devices.len()]) {
            scope.spawn(move || {
                while let Some(batch) = next::<Vec<Decoded>>(batches) {
                    match compute(&batch, device, arguments.half) {
                        Ok(results) => {
                            for (Decoded { files, .. }, result) in batch.into_iter().zip(results) {
                                drop(to_write.send(Computed { files, result }));
                            }
                        }
                        Err(error) => batch.iter().for_each(|each| skip(each.files.input(), &error)),
                    }
                }
            });
        }
        for helper in 0..helpers {
            scope.spawn(move || {
                while let Some(Computed { files, result }) = next(computed) {
                    match write(&result, &files.output, helper) {
                        Ok(()) => _ = written.fetch_add(1, Relaxed),
                        Err(error) => skip(files.input(), &error),
                    }
                }
            });
        }
    });
    written.load(Relaxed)
}

/// The next item of a queue that several threads share.
fn next<T>(queue: &Mutex<impl Iterator<Item = T>>) -> Option<T> {
    queue.lock().ok()?.next()
}

fn skip(path: &Path, error: &anyhow::Error) {
    SKIPPED.fetch_add(1, Relaxed);
    eprintln!("skipped {}: {error:#}", path.display());
}

/// Sends on batches whose tensors have one shape and kind.
fn gather(decoded: Receiver<Decoded>, batch_size: usize, to_compute: SyncSender<Vec<Decoded>>) {
    let mut groups: HashMap<_, Vec<Decoded>> = HashMap::new();
    for each in decoded {
        let form = |tensor: &Tensor| (tensor.size(), tensor.kind());
        let key = (form(&each.photo), each.map.as_ref().map(form));
        groups.entry(key.clone()).or_default().push(each);
        // Among many sizes a batch may never fill, so none waits once too many are held.
        let held: usize = groups.values().map(Vec::len).sum();
        if groups[&key].len() == batch_size || held > 2 * batch_size {
            drop(to_compute.send(groups.remove(&key).unwrap_or_default()));
        }
    }
    groups.into_values().for_each(|batch| drop(to_compute.send(batch)));
}

/// This is where the layers run.
fn compute(batch: &[Decoded], device: Device, half: bool) -> Result<Vec<Tensor>> {
    // Gradient mode belongs to the thread.
    let _guard = tch::no_grad_guard();
    let photos = send(batch.iter().map(|each| &each.photo).collect(), device)?;
    let results = if batch[0].map.is_some() {
        let maps = send(batch.iter().filter_map(|each| each.map.as_ref()).collect(), device)?;
        guided_upsample(&photos, &maps)?
    } else {
        let (kind, precision) =
            if half { (Kind::Half, Precision::Single) } else { (Kind::Float, Precision::Double) };
        let photos = photos.f_to_kind(kind)?.f_div_scalar(255)?;
        let filter = GuidedFilter::new(8, 1e-2)?.with_mode(Mode::Joint).with_precision(precision);
        filter.forward(&photos, &photos)?.f_mul_scalar(255)?
    };
    // Images come back as bytes, which are a quarter as much to copy.
    let is_image = !is_array(&batch[0].files.output);
    let results =
        if is_image { results.f_round()?.f_clamp(0, 255)?.f_to_kind(Kind::Uint8)? } else { results };
    Ok(results.f_to_device(Device::Cpu)?.f_split(1, 0)?)
}

/// One batch on `device`. From pinned memory the copy is faster, and this thread does not wait for it.
fn send(tensors: Vec<&Tensor>, device: Device) -> Result<Tensor> {
    let batch = Tensor::f_cat(&tensors, 0)?;
    let batch = if device.is_cuda() { batch.f_pin_memory(device)? } else { batch };
    Ok(batch.f_to_device_(device, batch.kind(), device.is_cuda(), false)?)
}

// Finding the files

impl Files {
    /// The one that the result is named after.
    fn input(&self) -> &Path {
        self.map.as_deref().unwrap_or(&self.photo)
    }
}

/// Each map with the photograph of the same name, or else each photograph alone.
fn pair(photos: &Path, maps: Option<&Path>, output: &Path) -> Result<Vec<Files>> {
    for folder in [Some(photos), maps].into_iter().flatten() {
        let folder = folder.canonicalize().with_context(|| format!("cannot read {}", folder.display()))?;
        ensure!(
            folder != output.canonicalize()?,
            "the results would replace the inputs; give --output a folder of its own"
        );
    }
    let named = |photo: PathBuf, map: Option<PathBuf>| {
        let output = output.join(map.as_ref().unwrap_or(&photo).file_name().unwrap_or_default());
        Files { photo, map, output }
    };
    let mut photos = by_stem(photos)?;
    let mut all_files = Vec::new();
    if let Some(maps) = maps {
        for (stem, maps) in by_stem(maps)? {
            let partners = photos.remove(&stem).unwrap_or_default();
            for map in maps {
                match &partners[..] {
                    [photo] => all_files.push(named(photo.clone(), Some(map))),
                    _ => skip(
                        &map,
                        &anyhow!("it needs one photograph of its name, and has {}", partners.len()),
                    ),
                }
            }
        }
        photos.values().flatten().for_each(|photo| skip(photo, &anyhow!("no map has its name")));
    } else {
        all_files.extend(photos.into_values().flatten().map(|photo| named(photo, None)));
    }

    // An input may be a link into the output folder.
    let inputs = all_files.iter().flat_map(|files| [&files.photo, files.input()]);
    let inputs: HashSet<_> = inputs.filter_map(|path| path.canonicalize().ok()).collect();
    let replaces = |files: &&Files| files.output.canonicalize().is_ok_and(|path| inputs.contains(&path));
    if let Some(files) = all_files.iter().find(replaces) {
        bail!("{} is an input; give --output a folder of its own", files.output.display());
    }
    Ok(all_files)
}

/// The files of a folder that are not hidden, by their names without the extension.
fn by_stem(folder: &Path) -> Result<BTreeMap<OsString, Vec<PathBuf>>> {
    let mut files: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for entry in fs::read_dir(folder)? {
        let path = entry?.path();
        let stem = path.file_stem().unwrap_or_default().to_ascii_lowercase();
        if !path.is_dir() && !stem.as_encoded_bytes().starts_with(b".") {
            files.entry(stem).or_default().push(path);
        }
    }
    Ok(files)
}

/// Makes coarse masks of the warm colours in the sample photographs, and returns them over and over, `count` in all.
fn samples(output: &Path, count: usize) -> Result<Vec<Files>> {
    let folder = std::env::var_os("GUIDED_FILTER_SAMPLES")
        .context("give --photos, or run this through scripts/cargo")?;
    fs::create_dir_all(output.join("coarse"))?;
    let mut all_files = Vec::new();
    for name in ["astronaut.png", "chelsea.png", "coffee.png", "motorcycle_left.png"] {
        let (photo, map) = (Path::new(&folder).join(name), output.join("coarse").join(name));
        let pixels = tensor_of(&read_image(&photo)?)?.f_to_kind(Kind::Float)?;
        let is_warm = pixels.f_narrow(1, 0, 1)?.f_sub(&pixels.f_narrow(1, 2, 1)?)?.f_gt(60)?;
        let coarse =
            is_warm.f_to_kind(Kind::Float)?.f_adaptive_avg_pool2d(size_of(&pixels).map(|len| len / 16))?;
        write(&coarse.f_mul_scalar(255)?.f_round()?.f_to_kind(Kind::Uint8)?, &map, 0)?;
        all_files.push(Files { photo, map: Some(map), output: output.join(name) });
    }
    Ok(all_files.into_iter().cycle().take(count).collect())
}

// Reading

/// The command reads many more kinds of file.
const USE_THE_COMMAND: &str = "use `guided-filter upsample` with --content";

fn decode(files: &Files, half: bool) -> Result<Decoded> {
    let image = read_image(&files.photo).with_context(|| format!("cannot read {}", files.photo.display()))?;
    let photo = tensor_of(&image)?;
    let Some(path) = &files.map else {
        let is_plain = matches!(image.color(), ColorType::L8 | ColorType::Rgb8);
        ensure!(is_plain, "it is not 8-bit grey or RGB; use `guided-filter smooth`");
        return Ok(Decoded { files: files.clone(), photo, map: None });
    };
    let mut map = if is_array(path) { read_logits(path, size_of(&photo))? } else { read_mask(path)? };
    let [rows, columns] = size_of(&map);
    ensure!(
        shows_the_view([rows, columns], size_of(&photo)),
        "it is {columns}x{rows}, and its photograph has another shape once it is upright; crop or rotate it"
    );
    let largest = map.f_nan_to_num(0.0, 0.0, 0.0)?.f_abs()?.f_max()?.f_double_value(&[])?;
    if half && largest <= half::f16::MAX.to_f64() {
        map = map.f_to_kind(Kind::Half)?;
    }
    Ok(Decoded { files: files.clone(), photo, map: Some(map) })
}

/// The image, turned upright as its EXIF says.
fn read_image(path: &Path) -> Result<DynamicImage> {
    let mut decoder = ImageReader::open(path)?.with_guessed_format()?.into_decoder()?;
    let orientation = decoder.orientation()?;
    let mut image = DynamicImage::from_decoder(decoder)?;
    image.apply_orientation(orientation);
    Ok(image)
}

/// Bytes stay bytes, which are a quarter as much to send. A guide may be on any scale, so deeper images keep all their bits.
fn tensor_of(image: &DynamicImage) -> Result<Tensor> {
    let values = match image.color() {
        ColorType::L8 | ColorType::La8 => Tensor::f_from_slice(&image.to_luma8())?,
        ColorType::Rgb8 | ColorType::Rgba8 => Tensor::f_from_slice(&image.to_rgb8())?,
        _ => Tensor::f_from_slice(&image.to_rgb32f())?,
    };
    Ok(values.f_view([1, image.height().into(), image.width().into(), -1])?.f_permute([0, 3, 1, 2])?)
}

/// The mask in its own range: 0 to 255, or 0 to 1.
fn read_mask(path: &Path) -> Result<Tensor> {
    let image = read_image(path)?;
    let pixels = tensor_of(&image)?;
    let mask = pixels.f_narrow(1, 0, 1)?;
    let is_grey = pixels.f_equal(&mask.f_expand_as(&pixels)?)?;
    let is_plain = matches!(image.color(), ColorType::L8 | ColorType::Rgb8);
    ensure!(is_grey && is_plain, "it is not an 8-bit grey mask; {USE_THE_COMMAND}");
    ensure!(
        !has_classes(&image.to_luma8()),
        "it looks like classes or depth, and not like a mask; {USE_THE_COMMAND}"
    );
    Ok(mask.f_to_kind(Kind::Float)?)
}

/// A mask is off or on, and takes other values only along its edges. Class numbers and depth fill whole regions with them.
fn has_classes(mask: &GrayImage) -> bool {
    let levels: HashSet<u8> = mask.iter().copied().collect();
    let largest = levels.iter().copied().max().unwrap_or(0);
    if largest < 128 || levels.len() <= 2 {
        return !matches!(largest, 0 | 1 | 255);
    }
    // Among classes, 255 marks the pixels that have none.
    if levels.iter().all(|&level| level < 64 || level == 255) {
        return true;
    }
    let (mut between, mut flat) = (0, 0);
    for (x, y, pixel) in mask.enumerate_pixels().filter(|(_, _, pixel)| (1..255).contains(&pixel[0])) {
        let neighbours = [mask.get_pixel_checked(x + 1, y), mask.get_pixel_checked(x, y + 1)];
        between += 1;
        flat += usize::from(neighbours == [Some(pixel); 2]);
    }
    levels.len() <= 64 && 6 * flat > between
}

fn read_logits(path: &Path, view: [i64; 2]) -> Result<Tensor> {
    let array = npyz::NpyFile::new(BufReader::new(File::open(path)?))?;
    let (shape, order) = (array.shape().to_vec(), array.order());
    let values = match array.dtype().descr().trim_matches(['\'', '<', '>']) {
        "f2" => Tensor::f_from_slice(&array.into_vec::<half::f16>()?)?,
        "f4" => Tensor::f_from_slice(&array.into_vec::<f32>()?)?,
        "f8" => Tensor::f_from_slice(&array.into_vec::<f64>()?)?,
        _ => bail!("it does not hold floats, as logits do; {USE_THE_COMMAND}"),
    };
    let size = match shape[..] {
        [rows, columns] => [1, 1, rows, columns],
        [channels, rows, columns] | [1, channels, rows, columns] => [1, channels, rows, columns],
        _ => bail!("its shape is {shape:?}, but must be [C, h, w]; {USE_THE_COMMAND}"),
    };
    let [_, channels, rows, columns] = size.map(|len| len as i64);
    let logits = match order {
        npyz::Order::C => values.f_view([1, channels, rows, columns])?,
        npyz::Order::Fortran => values.f_view([1, columns, rows, channels])?.f_transpose(1, 3)?,
    };
    let logits = logits.f_to_kind(Kind::Float)?;

    // Neighbouring cells are more alike than neighbouring channels.
    let roughness = |dim| -> Result<f64> {
        let steps = logits.f_slice(dim, 1, None, 1)?.f_sub(&logits.f_slice(dim, None, -1, 1)?)?;
        Ok(steps.f_abs()?.f_nan_to_num(0.0, 0.0, 0.0)?.f_mean(None)?.f_double_value(&[])?)
    };
    let may_be_last = shows_the_view([channels, rows], view);
    let is_last =
        may_be_last && (!shows_the_view([rows, columns], view) || roughness(3)? > 1.5 * roughness(1)?);
    ensure!(!is_last, "in shape {shape:?} its channels seem to come last; {USE_THE_COMMAND}");
    Ok(logits)
}

/// Whether a network may have made a map of this size from the whole photograph: it has that shape, or is square.
fn shows_the_view(map: [i64; 2], photo: [i64; 2]) -> bool {
    let ([rows, columns], [height, width]) = (map.map(|len| len as f64), photo.map(|len| len as f64));
    let stretch = (columns / rows * height / width).ln().abs();
    rows == columns || stretch <= 0.1 + 1.0 / rows.max(4.0) + 1.0 / columns.max(4.0)
}

fn size_of(image: &Tensor) -> [i64; 2] {
    [image.size()[2], image.size()[3]]
}

fn is_array(path: &Path) -> bool {
    path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("npy"))
}

// Writing

/// Writes a hidden file, and then renames it, so that no result is ever half there. Each `writer` has a name of its own.
fn write(result: &Tensor, path: &Path, writer: usize) -> Result<()> {
    let partial = path.with_file_name(format!(".partial-{}-{writer}", std::process::id()));
    let attempt = || -> Result<()> {
        if is_array(path) {
            result.f_to_kind(Kind::Float)?.f_contiguous()?.write_npy(&partial)?;
        } else {
            fs::write(&partial, encoded(result, ImageFormat::from_path(path)?)?)?;
        }
        Ok(fs::rename(&partial, path)?)
    };
    attempt()
        .inspect_err(|_| drop(fs::remove_file(&partial)))
        .with_context(|| format!("cannot write {}", path.display()))
}

/// The file of a grey or RGB image of bytes.
fn encoded(pixels: &Tensor, format: ImageFormat) -> Result<Vec<u8>> {
    let [height, width] = size_of(pixels).map(|len| len as u32);
    let bytes = Vec::try_from(pixels.f_permute([0, 2, 3, 1])?.f_flatten(0, -1)?)?;
    let image = match pixels.size()[1] {
        1 => GrayImage::from_vec(width, height, bytes).map(DynamicImage::from),
        _ => RgbImage::from_vec(width, height, bytes).map(DynamicImage::from),
    };
    let (image, mut file) = (image.context("the result is neither grey nor RGB")?, Cursor::new(Vec::new()));
    match format {
        ImageFormat::Jpeg => image.write_with_encoder(JpegEncoder::new_with_quality(&mut file, 95))?,
        _ => image.write_to(&mut file, format)?,
    }
    Ok(file.into_inner())
}
