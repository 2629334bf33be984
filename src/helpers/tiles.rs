//! Running a network on a large image piece by piece, so that its memory is bounded.

use crate::Result;
use crate::helpers::shape::{along, extent};
use tch::Tensor;

/// The most pixels that a network is given at once.
const BUDGET: i64 = 1 << 21;
/// The pixels of a tile of a larger image on the CPU, whose own planes need memory too.
const CPU_TILE: i64 = 700_000;
/// The longest side of a tile. The sensor network holds a square matrix of each side.
const LONGEST: i64 = 2560;
/// Neighbouring tiles share this many pixels.
const OVERLAP: i64 = 128;
/// Of those, a tile's outermost are dropped, since it sees too little around them. The rest fade.
const MARGIN: i64 = 40;
/// Tiles start at multiples of this, so that the networks' coarse grids line up.
const GRID: i64 = 16;

/// `network` of `inputs`, which are `[N, C, H / k, W / k]` for any `k` that divides 16. The last has
/// the size of the output.
pub fn in_tiles<const N: usize>(
    inputs: [&Tensor; N],
    network: impl Fn([Tensor; N]) -> Result<Tensor>,
) -> Result<Tensor> {
    let inputs = inputs.map(Tensor::shallow_clone);
    let is_large = extent(&inputs[N - 1]).iter().product::<i64>() > BUDGET;
    let budget = if is_large && inputs[0].device() == tch::Device::Cpu { CPU_TILE } else { BUDGET };
    // Tiles would fix the batch size of a trace.
    if crate::bridge::is_tracing() { network(inputs) } else { within(budget, inputs, &network) }
}

fn within<const N: usize>(
    budget: i64,
    inputs: [Tensor; N],
    network: &dyn Fn([Tensor; N]) -> Result<Tensor>,
) -> Result<Tensor> {
    let (batch, [height, width]) = (inputs[0].size()[0], extent(&inputs[N - 1]));
    if batch * height * width <= budget && height.max(width) <= LONGEST {
        return network(inputs);
    }
    if batch > 1 {
        let count = if height.max(width) > LONGEST { 1 } else { (budget / (height * width)).max(1) };
        let part = |first: i64| within(budget, cut(&inputs, 0, first, count.min(batch - first))?, network);
        let parts = (0..batch).step_by(count as usize).map(part).collect::<Result<Vec<_>>>()?;
        return Ok(Tensor::f_cat(&parts, 0)?);
    }
    // Square tiles have the least overlap, unless the image is a strip.
    let rows = spans(height, budget.isqrt().max(budget / width).min(LONGEST));
    let columns = spans(width, (budget / rows[0].1).clamp(2 * OVERLAP, LONGEST));
    stitch(2, &rows, |top, tall| {
        let band = cut(&inputs, 2, top, tall)?;
        stitch(3, &columns, |left, wide| network(cut(&band, 3, left, wide)?))
    })
}

/// The start and length of the fewest overlapping spans of about `most` that cover `len`.
fn spans(len: i64, most: i64) -> Vec<(i64, i64)> {
    if len <= most {
        return vec![(0, len)];
    }
    let up = |value: i64, divisor: i64| (value + divisor - 1) / divisor;
    let count = up(len - OVERLAP, (most - OVERLAP).max(OVERLAP));
    let stride = up(len - OVERLAP, count * GRID) * GRID;
    let starts = (0..count).map(|index| index * stride).filter(|start| start + OVERLAP < len);
    starts.map(|start| (start, (stride + OVERLAP).min(len - start))).collect()
}

/// The same part of every input. `start` and `len` count in the last one.
fn cut<const N: usize>(inputs: &[Tensor; N], dim: usize, start: i64, len: i64) -> Result<[Tensor; N]> {
    let mut parts = inputs.each_ref().map(Tensor::shallow_clone);
    for part in &mut parts {
        let shrink = inputs[N - 1].size()[dim] / part.size()[dim];
        *part = part.f_narrow(dim as i64, start / shrink, len / shrink)?;
    }
    Ok(parts)
}

/// Joins the results for `spans` along `dim`, fading from each into the next.
fn stitch(dim: i64, spans: &[(i64, i64)], run: impl Fn(i64, i64) -> Result<Tensor>) -> Result<Tensor> {
    let mut parts: Vec<Tensor> = Vec::new();
    for &(start, len) in spans {
        let mut tile = run(start, len)?;
        if let Some(before) = parts.last() {
            let mut shared = before.f_narrow(dim, before.size()[dim as usize] - OVERLAP, OVERLAP)?;
            let fade = Tensor::f_arange(OVERLAP, (tile.kind(), tile.device()))?
                .f_sub_scalar(MARGIN)?
                .f_div_scalar(OVERLAP - 2 * MARGIN)?
                .f_clamp(0, 1)?;
            let _ = shared.f_lerp_tensor_(&tile.f_narrow(dim, 0, OVERLAP)?, &along(&fade, dim)?)?;
            tile = tile.f_narrow(dim, OVERLAP, len - OVERLAP)?;
        }
        parts.push(tile);
    }
    Ok(Tensor::f_cat(&parts, dim)?)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::box_mean;

    #[test]
    fn tiles_stay_near_the_budget_and_give_a_local_function_exactly() {
        let budget = 400 * 400;
        for [batch, height, width] in
            [[1, 900, 1100], [3, 404, 420], [5, 200, 300], [1, 8, 50_000], [1, 30_000, 12]]
        {
            let ramp = |count: i64| Tensor::arange(count, tch::kind::DOUBLE_CPU).square().sin();
            let high = ramp(batch * height * width).view([batch, 1, height, width]);
            let low = ramp(batch * height * width / 16).view([batch, 1, height / 4, width / 4]);
            let local = |[low, high]: [Tensor; 2]| {
                box_mean(&(low.upsample_nearest2d(extent(&high), None, None) + high), MARGIN as usize)
            };
            let tiled = within(budget, [low.copy(), high.copy()], &|tile| {
                assert!(tile[1].numel() as i64 <= budget * 11 / 10, "{:?}", tile[1].size());
                local(tile)
            });
            assert!(tiled.unwrap().allclose(&local([low, high]).unwrap(), 0.0, 1e-12, false));
        }
    }
}
