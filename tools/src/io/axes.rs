//! Which axes of an array are its rows, its columns and its channels.

use super::faults::Fallible;
use tch::{Kind, Tensor};

/// The longest end of an array that is taken for channels by its length alone.
const MOST_COLOURS: i64 = 4;

/// `array` as `[N, C, H, W]`. `view` is the height and width of the photograph that it belongs to.
pub fn arranged(array: Tensor, view: Option<[i64; 2]>) -> Fallible<Tensor> {
    let shape = array.size();
    let (batch, is_last) = match shape[..] {
        [_, _] => return Ok(array.f_unsqueeze(0)?.f_unsqueeze(0)?),
        [first, _, last] => {
            let (few_first, few_last) = (first <= MOST_COLOURS, last <= MOST_COLOURS);
            if few_first == few_last && view.is_none() {
                let fix = "save it as [N, C, H, W]";
                return Err(
                    format!("in shape {shape:?} it is unclear which end is the channels; {fix}").into()
                );
            }
            (array.f_unsqueeze(0)?, few_last && !few_first)
        }
        [_, _, _, _] => (array, false),
        _ => {
            let needed = "[H, W], [C, H, W], [H, W, C] or [N, C, H, W]";
            return Err(format!("its shape is {shape:?}, but must be {needed}").into());
        }
    };
    let shown = view.map(|view| has_channels_last(&batch, view)).transpose()?.flatten();
    Ok(if shown.unwrap_or(is_last) { batch.f_permute([0, 3, 1, 2])? } else { batch })
}

/// What the photograph's shape says of that, if anything.
fn has_channels_last(batch: &Tensor, view: [i64; 2]) -> Fallible<Option<bool>> {
    let size = batch.size();
    Ok(match (fits([size[2], size[3]], view), fits([size[1], size[2]], view)) {
        (false, false) => None,
        // Neighbouring cells are more alike than neighbouring channels.
        (true, true) if size[1].min(size[3]) > MOST_COLOURS => {
            Some(roughness(batch, 3)? > 1.5 * roughness(batch, 1)?)
        }
        (true, true) => None,
        (_, last) => Some(last),
    })
}

/// Whether a network may have made a map of this height and width: it has the photograph's shape, or is square.
fn fits(map: [i64; 2], view: [i64; 2]) -> bool {
    let ([height, width], [full_height, full_width]) =
        (map.map(|len| len as f64), view.map(|len| len as f64));
    let stretch = (width / height * full_height / full_width).ln().abs();
    height == width || stretch <= 0.02 + 1.0 / height.max(8.0) + 1.0 / width.max(8.0)
}

/// The mean difference between neighbours along `dim`.
fn roughness(batch: &Tensor, dim: i64) -> Fallible<f64> {
    let steps = batch.f_slice(dim, 1, None, 1)?.f_sub(&batch.f_slice(dim, None, -1, 1)?)?;
    Ok(steps.f_abs()?.f_nan_to_num(0.0, 0.0, 0.0)?.f_mean(Kind::Double)?.f_double_value(&[])?)
}
