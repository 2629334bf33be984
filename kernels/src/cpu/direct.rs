//! Upsampling straight from and to runs of f32.
//!
//! Copying the pixels first, as `upsample.rs` and `gather.rs` do, only pays when they are used many times.
//! Those also take what is left: other kinds and strides, weights, and the end of a row.

use super::features::{ANY, width};
use super::lanes::{LINE, Lanes};
use super::planes::{Plane, PlaneMut};
use super::ramps::{Between, Shares};
use super::resampling::Geometry;
use bytemuck::Zeroable;
use std::ops::Range;

/// The rows that go by together in the forward pass. More would be more streams than the processor follows.
pub const ROWS: usize = 2;

/// How many pixels of each row can be taken here, if the pass uses these planes.
pub fn columns<'a, V: Lanes>(
    geometry: &Geometry<V>,
    mut read: impl Iterator<Item = &'a Plane<'a>>,
    written: &[PlaneMut],
) -> usize {
    let is_direct = geometry.features > 0
        && !geometry.weighted
        && read.all(Plane::is_plain)
        && written.iter().all(PlaneMut::is_plain);
    if is_direct { geometry.columns.taps.len() / LINE * LINE } else { 0 }
}

/// Writes the first `columns` of one or two `rows` of a channel of the group, and returns their sum.
///
/// # Safety
/// `columns` must come from [`columns`], and nothing else may be using these rows of `output`.
#[inline(always)]
pub unsafe fn apply<V: Lanes, const G: usize>(
    between: &Between<V>,
    channel: usize,
    (guide, output): (&[Plane], PlaneMut),
    (rows, heights): (Range<usize>, &[V]),
    columns: usize,
) -> V {
    // A copy of a fixed size lets the planes stay in registers.
    let fixed: [Plane; G] = std::array::from_fn(|j| guide[j]);
    let (features, guide) = (width::<G>(guide.len()), if G == ANY { guide } else { &fixed });
    let (mut total, rows) =
        (V::zeroed(), [(rows.start, heights[0]), (rows.end - 1, heights[rows.len() - 1])]);
    for (x, ramps) in (0..columns).step_by(LINE).zip(between.of_channel(channel, features)) {
        for (y, height) in rows {
            let [mut upper, mut lower] = ramps.offset(0).ends();
            for j in 0..features {
                // SAFETY: the caller's promise.
                let (i, [above, below]) =
                    (unsafe { guide[j].read_plain::<V>(y, x, ROWS) }, ramps.slope(0, j).ends());
                for part in 0..V::PARTS {
                    (upper[part], lower[part]) =
                        (upper[part].plus(above[part], i[part]), lower[part].plus(below[part], i[part]));
                }
            }
            let (mut q, mut sum) = (upper, V::zeroed());
            for part in 0..V::PARTS {
                q[part] = upper[part].plus(lower[part] - upper[part], height);
                sum = if part == 0 { q[0] } else { sum + q[part] };
            }
            total = total + sum;
            // SAFETY: the caller's promise.
            unsafe { output.write_plain::<V>(y, x, ROWS, &q) };
        }
    }
    total
}

/// The backward pass of the first `columns` of some `rows`, for a group of one channel whose outputs were
/// finite. For `G` features from the `first`, it gives `g·I` to the `shares`, and writes `up(a)·g` to any
/// `to_guide`. The last features also give `g`.
///
/// # Safety
/// `columns` must come from [`columns`], and nothing else may be using these rows of `to_guide`.
#[inline(always)]
pub unsafe fn gather<V: Lanes, const G: usize>(
    between: &Between<V>,
    (grad, guide, to_guide): (Plane, &[Plane], &[PlaneMut]),
    (rows, heights): (Range<usize>, &[V]),
    [first, columns]: [usize; 2],
    shares: &mut Shares<V>,
) {
    let (features, zero, ahead) = (guide.len(), V::Line::zeroed(), rows.len());
    let guide = *guide[first..].first_chunk::<G>().expect("the guide has these features");
    let to_guide = to_guide.get(first..).and_then(<[_]>::first_chunk::<G>).copied();
    for (x, ramps) in (0..columns).step_by(LINE).zip(between.of_channel(0, features)) {
        let (mut of_slopes, mut of_offset) = ([[zero; 2]; G], [zero; 2]);
        for (y, &height) in rows.clone().zip(heights) {
            // SAFETY: the caller's promise.
            let (g, mut below) = (unsafe { grad.read_plain::<V>(y, x, ahead) }, zero);
            for part in 0..V::PARTS {
                below[part] = g[part] * height;
                (of_offset[0][part], of_offset[1][part]) =
                    (of_offset[0][part] + g[part], of_offset[1][part] + below[part]);
            }
            for (j, [all, lower]) in of_slopes.iter_mut().enumerate() {
                // SAFETY: as above.
                let i = unsafe { guide[j].read_plain::<V>(y, x, ahead) };
                for part in 0..V::PARTS {
                    (all[part], lower[part]) =
                        (all[part].plus(g[part], i[part]), lower[part].plus(below[part], i[part]));
                }
            }
            let Some(to_guide) = &to_guide else { continue };
            for j in 0..G {
                let mut line = zero;
                for part in 0..V::PARTS {
                    line[part] = g[part] * ramps.slope(0, first + j).at(part, height);
                }
                // SAFETY: as above.
                unsafe { to_guide[j].write_plain::<V>(y, x, ahead, &line) };
            }
        }
        for j in 0..G {
            shares.add(first + j, x, of_slopes[j]);
        }
        if first + G == features {
            shares.add(features, x, of_offset);
        }
    }
}
