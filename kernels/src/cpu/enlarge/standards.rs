//! The mean and the deviation of each band of the image, and how the bands make three colours.

use super::network::Parameters;
use crate::cpu::lanes::Real;
use crate::cpu::planes::Plane;
use crate::heap::table;
use crate::{EnlargeTask, Host, Result};
use std::ops::{Range, RangeInclusive};

const SAMPLES: usize = EnlargeTask::SAMPLES;
const GROUPS: usize = EnlargeTask::GROUPS;
const ANY: RangeInclusive<f64> = f64::MIN..=f64::MAX;

type Samples = [[f64; SAMPLES]; SAMPLES];

#[derive(Clone)]
pub struct Standard {
    pub mean: f64,
    /// One over the deviation. If that is 0, this is huge, and every other value is as far from the mean as any can be.
    pub scale: f64,
    /// The samples that count, and how many they are. None do if the statistics are given.
    pub inliers: RangeInclusive<f64>,
    pub count: f64,
    pub is_flat: bool,
}

/// The rows, or the columns, of the samples. They lie alike from either end.
pub fn places(len: usize) -> [usize; SAMPLES] {
    let from_start = |k: usize| (2 * k + 1) * len / (2 * SAMPLES);
    std::array::from_fn(
        |k| if k < SAMPLES / 2 { from_start(k) } else { len - 1 - from_start(SAMPLES - 1 - k) },
    )
}

/// They are rounded as the kernel rounds every pixel.
pub fn samples<R: Real>(plane: &Plane) -> Samples {
    let (columns, mut samples) = (places(plane.size[2]), [[0.0; SAMPLES]; SAMPLES]);
    for (y, row) in places(plane.size[1]).into_iter().zip(&mut samples) {
        plane.read_columns(y, &columns, row);
        row.iter_mut().for_each(|value| *value = R::of(*value).to_f64());
    }
    samples
}

/// For each band of each sample.
pub fn standards<R: Real>(
    host: &dyn Host,
    task: &EnlargeTask,
    parameters: &Parameters<R>,
) -> Result<Vec<Standard>> {
    let [batch, bands, ..] = task.image.size;
    let Some([means, deviations]) = task.statistics else {
        return host.map(batch * bands, batch * bands / 8, &|plane| {
            let samples = samples::<R>(&task.image.plane(plane / bands, plane % bands));
            Ok(Standard::new(&samples, parameters.fence.to_f64()))
        });
    };
    table(batch * bands, |plane| {
        let (mean, deviation) = (means[plane % bands % 3], deviations[plane % bands % 3]);
        Standard { mean, scale: deviation.recip(), inliers: ANY, count: 0.0, is_flat: false }
    })
}

/// The lowest and the highest value that every group reaches, of those that lie strictly `within` two.
fn bulk(samples: &Samples, [above, below]: [f64; 2]) -> [f64; 2] {
    let (mut least, mut largest) = ([[f64::INFINITY; GROUPS]; GROUPS], [[f64::NEG_INFINITY; GROUPS]; GROUPS]);
    for (y, row) in samples.iter().enumerate() {
        let (least, largest) = (&mut least[y % GROUPS], &mut largest[y % GROUPS]);
        for values in row.as_chunks::<GROUPS>().0 {
            for (x, &value) in values.iter().enumerate() {
                let counts = (value > above) & (value < below);
                least[x] = if counts & (value < least[x]) { value } else { least[x] };
                largest[x] = if counts & (value > largest[x]) { value } else { largest[x] };
            }
        }
    }
    let extreme = |groups: &[f64], pick: fn(f64, f64) -> f64| groups.iter().copied().fold(groups[0], pick);
    [extreme(least.as_flattened(), f64::max), extreme(largest.as_flattened(), f64::min)]
}

impl Standard {
    fn new(samples: &Samples, fence: f64) -> Self {
        // A large area of one fill value is an end of the first bulk, so the second leaves it out.
        let first = bulk(samples, [f64::NEG_INFINITY, f64::INFINITY]);
        let mut inliers = ANY;
        for [low, high] in [first, bulk(samples, first)].into_iter().filter(|[low, high]| high > low) {
            let slack = fence * (high - low);
            inliers = inliers.start().max(low - slack)..=inliers.end().min(high + slack);
        }
        let counted = || samples.as_flattened().iter().filter(|value| inliers.contains(value));
        // The sums are about one of the values, so the mean of equal ones is exact.
        let origin = counted().next().copied().unwrap_or(0.0);
        let (mut count, mut sum, mut squares) = (0f64, 0.0, 0.0);
        for gap in counted().map(|value| value - origin) {
            (count, sum, squares) = (count + 1.0, sum + gap, squares + gap * gap);
        }
        let gap = sum / count.max(1.0);
        let variance = squares / count.max(1.0) - gap * gap;
        let is_flat = variance <= 0.0;
        let scale = if is_flat { EnlargeTask::HUGE } else { variance.sqrt().recip() };
        Self { mean: origin + gap, scale, inliers, count, is_flat }
    }
}

/// The colours that one of so many `bands` adds to, and its weight. Each colour is the mean of a third of the bands, or
/// is the first if there are under three. The one or two that are left, such as alpha, add to a colour each.
pub fn colours_of(band: usize, bands: usize) -> (Range<usize>, f64) {
    let each = bands / 3;
    let shared = (3 * each).max(1);
    let colours = match band.checked_sub(shared) {
        Some(left) => left..left + 1,
        None if each == 0 => 0..3,
        None => band / each..band / each + 1,
    };
    (colours, 1.0 / each.max(1) as f64)
}
