//! Filling holes without inventing values.

use crate::helpers::cast::Cast;
use crate::helpers::host::any;
use crate::helpers::resize::area;
use crate::helpers::shape::{crop, extent};
use crate::layers::check;
use crate::{Error, Result};
use tch::Tensor;

/// Fills each non-finite pixel of `image` with the value of a known pixel nearby, choosing the one
/// most like it in `guide`. Values are copied, never mixed, so a hole on an edge does not smear it.
///
/// This looks at the data to see when it is done, so it waits for the device.
///
/// # Shapes
/// `image` is `[N, C, H, W]`, and `guide` is `[N or 1, G, h, w]`: the same view, at any size.
///
/// # Errors
/// If the shapes are not these, the devices differ, or an image has no finite pixel.
pub fn fill_holes(image: &Tensor, guide: &Tensor) -> Result<Tensor> {
    check::image("image", image)?;
    check::companion("guide", guide, image)?;
    let mut holes = image.f_isfinite()?.f_all_dim(1, true)?.f_logical_not()?;
    if !any(&holes)? {
        return Ok(image.shallow_clone());
    }
    if any(&holes.f_flatten(1, 3)?.f_all_dim(1, false)?)? {
        return Err(Error::argument("the map", "all holes", "known in at least one pixel"));
    }
    let (channels, [height, width]) = (image.size()[1], extent(image));
    let guide = area(&guide.f_detach()?, [height, width])?
        .cast(image.kind())?
        .f_nan_to_num(0.0, 0.0, 0.0)?
        .f_expand([image.size()[0], -1, -1, -1], false)?;
    // Each value travels with the colour of the pixel that it came from.
    let mut carried = Tensor::f_cat(&[&image.f_masked_fill(&holes, 0)?, &guide], 1)?;
    for round in 0.. {
        // Steps of 1, 1, 2, 2, 4, … reach everywhere in a logarithmic number of rounds.
        let step = (1i64 << (round / 2).min(30)).min(height.max(width));
        let padded =
            Tensor::f_cat(&[&carried, &holes.cast(image.kind())?], 1)?.f_replication_pad2d([step; 4])?;
        let mut best = holes.cast(image.kind())?.f_masked_fill(&holes, f64::INFINITY)?.f_sub_scalar(1)?;
        for (y, x) in [(0, 1), (1, 0), (1, 2), (2, 1), (0, 0), (0, 2), (2, 0), (2, 2)] {
            let parts =
                crop(&padded, [y * step, x * step], [height, width])?.f_split(carried.size()[1], 1)?;
            let colour = parts[0].f_narrow(1, channels, guide.size()[1])?.f_detach()?;
            let unlike = colour
                .f_sub(&guide)?
                .f_abs()?
                .f_amax([1], true)?
                .f_nan_to_num(None, None, None)?
                .f_masked_fill(&parts[1].f_ne(0)?, f64::INFINITY)?;
            carried = parts[0].f_where_self(&unlike.f_lt_tensor(&best)?, &carried)?;
            best = best.f_minimum(&unlike)?;
        }
        holes = best.f_isinf()?;
        if !any(&holes)? {
            break;
        }
    }
    Ok(carried.f_narrow(1, 0, channels)?)
}
