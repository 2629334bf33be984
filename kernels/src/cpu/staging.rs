//! Planar copies of images whose pixels lie far apart along a row, as those of a transposed image or of many interleaved
//! channels do. The windows read each row several times, so one copy in cache-sized blocks costs less.

use super::grid::workers;
use crate::host::Buffer;
use crate::{Device, Host, Result, View, ViewMut};

/// Up to this stride the kernels pick a row's pixels out of whole vectors.
const NEAR: usize = 4;
/// Smaller images stay in the cache whatever their strides.
const SMALL: usize = 1 << 14;
/// The columns of a block, and its length along the dimension that the image has innermost.
const BLOCK: [usize; 2] = [64, 256];

/// Room for a planar copy of `view`, if it is worth one. Dimensions that repeat are left out.
pub fn room(host: &dyn Host, view: View) -> Result<Option<Buffer>> {
    let size = std::array::from_fn(|dim| if view.stride[dim] == 0 { 1 } else { view.size[dim] });
    let is_worth = view.stride[4] > NEAR && size.iter().product::<usize>() >= SMALL && innermost(view) != 4;
    is_worth.then(|| host.buffer(Device::Cpu, size, view.kind)).transpose()
}

/// The same, filled.
pub fn planar(host: &dyn Host, view: View) -> Result<Option<Buffer>> {
    let mut buffer = room(host, view)?;
    if let Some(buffer) = &mut buffer {
        copy(host, view, &buffer.view_mut())?;
    }
    Ok(buffer)
}

/// `view`, or its `copy` if it has one.
pub fn staged<'a>(view: View<'a>, copy: &'a Option<Buffer>) -> View<'a> {
    let mut staged = copy.as_ref().map_or(view, Buffer::view);
    staged.size = view.size;
    staged
}

fn innermost(view: View) -> usize {
    (0..5).filter(|&dim| view.stride[dim] > 0).min_by_key(|&dim| view.stride[dim]).unwrap_or(4)
}

/// Fills `to` from an image of its kind, and at least its size. One of the two is planar.
pub fn copy(host: &dyn Host, from: View, to: &ViewMut) -> Result<()> {
    assert!(from.kind == to.0.kind && (0..5).all(|dim| to.0.size[dim] <= from.size[dim]));
    let (inner, size) = (innermost(from).min(innermost(to.0)), to.0.size);
    // A job takes whole rows, and a block along the inner dimension, which counts fastest.
    let order = [inner].into_iter().chain((0..4).rev().filter(|&dim| dim != inner));
    let steps = |dim: usize| if dim == inner { size[dim].div_ceil(BLOCK[1]) } else { size[dim] };
    host.for_each((0..4).map(steps).product(), workers(size.iter().product::<usize>() / 8), &|mut job| {
        let (mut starts, mut len) = ([0; 2], 0);
        for dim in order.clone() {
            let index = job % steps(dim) * if dim == inner { BLOCK[1] } else { 1 };
            (job, len) = (job / steps(dim), if dim == inner { BLOCK[1].min(size[dim] - index) } else { len });
            starts = [starts[0] + index * from.stride[dim], starts[1] + index * to.0.stride[dim]];
        }
        let rows = match from.kind.bytes() {
            2 => copy_rows::<u16>,
            4 => copy_rows::<u32>,
            _ => copy_rows::<u64>,
        };
        // SAFETY: these rows are in both images, and each job has its own.
        unsafe { rows([from, to.0], starts, inner, len) };
        Ok(())
    })
}

/// # Safety
/// `len` rows from these `starts`, along dimension `inner`, must be in both images. Nothing else may use those of the second.
unsafe fn copy_rows<T: Copy>([from, to]: [View; 2], starts: [usize; 2], inner: usize, len: usize) {
    let (source, target, width) = (from.data.cast::<T>(), to.data.cast::<T>(), to.size[4]);
    let steps = [from.stride[4], to.stride[4]];
    for left in (0..width).step_by(BLOCK[0]) {
        for row in 0..len {
            let firsts = [starts[0] + row * from.stride[inner], starts[1] + row * to.stride[inner]];
            for x in left..width.min(left + BLOCK[0]) {
                // SAFETY: the caller's promise.
                unsafe {
                    target.add(firsts[1] + x * steps[1]).write(source.add(firsts[0] + x * steps[0]).read())
                };
            }
        }
    }
}
