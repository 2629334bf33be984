//! In a process of its own, whose allocator refuses large blocks.

use std::alloc::{GlobalAlloc, Layout, System};
use tch::{Tensor, kind::FLOAT_CPU};
use tch_guided_filter::*;

/// libtorch does not use this allocator, so outputs are not limited.
const LARGEST: usize = 1 << 20;

struct Limited;

// SAFETY: it is the system's allocator, except that it fails more often.
unsafe impl GlobalAlloc for Limited {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promise.
        if layout.size() > LARGEST { std::ptr::null_mut() } else { unsafe { System.alloc(layout) } }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the block came from `System`.
        unsafe { System.dealloc(block, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Limited = Limited;

#[test]
fn scratch_memory_that_cannot_be_had_is_an_error() {
    const LONG: i64 = 300_000;
    let image = |value: f64, size: &[i64]| Tensor::full(1, value, FLOAT_CPU).expand(size, false);
    let (filter, fast) = (GuidedFilter::new(2, 1e-2).unwrap(), FastGuidedFilter::new(1, 1e-2).unwrap());
    let (small, mut outcomes) = (image(0.5, &[1, 1, 2, 2]), Vec::new());
    for size in [[1, 1, 1, LONG], [1, 1, LONG, 1], [1, LONG, 2, 2], [LONG, 1, 2, 2]] {
        let (long, low) = (image(0.5, &size), image(0.5, &[size[0], size[1], 2, 2]));
        outcomes.extend([
            box_mean(&long, 1),
            filter.forward(&long, &long),
            filter.clone().with_mode(Mode::Joint).forward(&long, &long.narrow(1, 0, 1)),
            filter.clone().with_subsample(2).forward(&long, &long),
            fast.forward(&low, &low, &long),
        ]);
    }
    let (video, square) = (image(0.5, &[1, 1, LONG, 1, 1]), image(0.5, &[1, 1, 900, 900]));
    outcomes.push(GuidedFilter3d::new([1; 3], 1e-2).unwrap().forward(&video, &video));
    outcomes.push(GuidedFilter::new(400, 1e-2).unwrap().forward(&square, &square));
    outcomes.push(box_mean(&image(f64::NAN, &[1, 1, 3000, 3000]), 1));
    for (index, outcome) in outcomes.into_iter().enumerate() {
        let error = outcome.err().unwrap_or_else(|| panic!("call {index} found its memory"));
        assert!(
            matches!(error, Error::Torch(_)) && error.to_string().starts_with("out of memory"),
            "{index}: {error}"
        );
    }
    assert!(filter.forward(&small, &small).unwrap().allclose(&small, 1e-6, 0.0, false));
}
