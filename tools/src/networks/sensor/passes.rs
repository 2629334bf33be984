//! Running the sensor network on images of any size and ratio.

use super::SensorUpsampler;
use super::antialias::antialias;
use super::bounds::confine;
use super::consistency::reconcile;
use super::measurement::{Measurement, lay_out_apart};
use super::registration::Offset;
use tch::Tensor;
use tch_guided_filter::internal::{bicubic, extent, in_tiles, size_ratio, to_batch_of};
use tch_guided_filter::{Error, Result};

/// The largest ratio that the network takes in one pass.
const LARGEST_RATIO: f64 = 12.0;
/// Beyond that, a first pass enlarges by this much, along a shrunken photograph.
const FIRST_RATIO: i64 = 8;
/// With fewer samples along a side, an offset cannot be told from where the samples happen to fall.
const LEAST_SIDE: i64 = 16;

pub fn upsample(
    network: &SensorUpsampler,
    depth: &Tensor,
    confidence: Option<&Tensor>,
    photo: &Tensor,
) -> Result<Tensor> {
    network.check(depth, photo)?;
    let size = extent(photo);
    if size_ratio(size, extent(depth)) > LARGEST_RATIO {
        let middle = [0, 1].map(|axis| (extent(depth)[axis] * FIRST_RATIO).min(size[axis]));
        let enlarged = upsample(network, depth, confidence, &bicubic(photo, middle)?)?;
        return upsample(network, &enlarged, None, photo);
    }
    let measurement = Measurement::new(depth, confidence)?;
    if measurement.weights.f_amax([2, 3], true)?.f_min()?.f_double_value(&[])? == 0.0 {
        return Err(Error::argument("the map", "all holes", "known in at least one pixel"));
    }
    let photo = to_batch_of(photo, depth)?;
    let run = |photo: &Tensor| {
        let high = reconcile(refine_in_tiles(network, &measurement, photo)?, &measurement, photo)?;
        confine(high, &measurement, photo)
    };
    // A map of full size has been registered already, and its samples must stay where they are.
    if network.is_legacy() || size == extent(depth) || extent(depth).iter().any(|&len| len < LEAST_SIDE) {
        return measurement.to_units(&run(&photo)?);
    }
    let offset = Offset::find(&measurement, &photo)?;
    measurement.to_units(&offset.to_photograph(&run(&offset.to_camera(&photo)?)?)?)
}

fn refine_in_tiles(network: &SensorUpsampler, measurement: &Measurement, photo: &Tensor) -> Result<Tensor> {
    let is_enlarged = extent(photo) != extent(&measurement.depth);
    let [smooth, nearest, samples, rows, columns] =
        lay_out_apart(&measurement.depth, &measurement.weights, extent(photo))?;
    in_tiles([&smooth, &nearest, &samples, &rows, &columns, photo], |[planes @ .., photo]| {
        let high = network.refine(&Tensor::f_cat(&planes, 1)?, &photo, None)?;
        if is_enlarged { antialias(high) } else { Ok(high) }
    })
}
