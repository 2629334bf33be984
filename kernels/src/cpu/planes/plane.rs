//! Views of any kind and strides as planes.

use super::access::{prefetch_line, put_run, run};
use crate::cpu::sample::Sample;
use crate::{Kind, View, ViewMut};
use std::marker::PhantomData;

/// Evaluates `$body` with `$T` as the sample type of `$kind`.
macro_rules! typed {
    ($kind:expr, |$T:ident| $body:expr) => {
        match $kind {
            Kind::Float => typed!(f32, $T, $body),
            Kind::Double => typed!(f64, $T, $body),
            Kind::Half => typed!(half::f16, $T, $body),
            Kind::BFloat16 => typed!(half::bf16, $T, $body),
            Kind::Byte | Kind::Int64 => unreachable!(),
        }
    };
    ($type:ty, $T:ident, $body:expr) => {{
        type $T = $type;
        $body
    }};
}
pub(crate) use typed;

/// A plane that is read. Nothing writes to it meanwhile, so it can lend slices.
pub type Plane<'a> = Strided<'a, false>;
/// A plane that is written. Several threads hold it, so each write is unsafe.
pub type PlaneMut<'a> = Strided<'a, true>;

/// One channel of one sample.
#[derive(Clone, Copy)]
pub struct Strided<'a, const WRITTEN: bool> {
    data: *mut u8,
    pub kind: Kind,
    /// The size of a sample.
    pub(super) bytes: usize,
    /// Frames, rows and columns. Strides are in samples.
    pub size: [usize; 3],
    pub(super) stride: [usize; 3],
    /// Whether rows are runs of f32, which is worth code of its own everywhere.
    pub(super) plain: bool,
    view: PhantomData<&'a ()>,
}

// SAFETY: a plane is only written through unsafe methods, whose callers keep their parts disjoint.
unsafe impl<const WRITTEN: bool> Send for Strided<'_, WRITTEN> {}
// SAFETY: as above.
unsafe impl<const WRITTEN: bool> Sync for Strided<'_, WRITTEN> {}

impl<'a> View<'a> {
    pub(crate) fn plane(&self, sample: usize, channel: usize) -> Plane<'a> {
        Strided::of(self, sample, channel)
    }
}

impl ViewMut<'_> {
    pub(crate) fn plane(&self, sample: usize, channel: usize) -> PlaneMut<'_> {
        Strided::of(&self.0, sample, channel)
    }
}

impl<const WRITTEN: bool> Strided<'_, WRITTEN> {
    /// A batch or a channel count of 1 serves every index.
    fn of(view: &View, sample: usize, channel: usize) -> Self {
        let (&View { data, kind, size, stride: [across, down, stride @ ..], .. }, bytes) =
            (view, view.kind.bytes());
        let data = data.wrapping_add((sample % size[0] * across + channel % size[1] * down) * bytes);
        let plain = kind == Kind::Float && stride[2] == 1;
        Self { data, kind, bytes, size: view.volume(), stride, plain, view: PhantomData }
    }

    pub fn is_plain(&self) -> bool {
        self.plain
    }

    /// Where a pixel lies, and the bytes from there to the next. It is only for hints.
    #[inline(always)]
    pub fn address(&self, y: usize, x: usize) -> (*const u8, usize) {
        (
            self.data.wrapping_add((y * self.stride[1] + x * self.stride[2]) * self.bytes),
            self.stride[2] * self.bytes,
        )
    }

    /// Hints that the line at `start` will be wanted `rows` further down.
    #[inline(always)]
    pub(super) fn prefetch<T>(&self, start: *const T, rows: usize) {
        prefetch_line(start.wrapping_add(rows * self.stride[1]), self.stride[2]);
    }

    /// The address of a pixel, which is valid if the pixel is in the plane.
    #[inline(always)]
    pub(super) fn at<T>(&self, frame: usize, y: usize, x: usize) -> *mut T {
        self.data.cast::<T>().wrapping_add(frame * self.stride[0] + y * self.stride[1] + x * self.stride[2])
    }

    #[inline(always)]
    pub(super) fn check(&self, frame: usize, y: usize, columns: usize) {
        assert!(frame < self.size[0] && y < self.size[1] && columns <= self.size[2]);
    }
}

impl Plane<'_> {
    /// This plane, repeated to `size` along the axes on which it has one pixel.
    pub fn spread(self, size: [usize; 3]) -> Self {
        assert!((0..3).all(|axis| self.size[axis] == size[axis] || self.stride[axis] == 0));
        Self { size, ..self }
    }

    pub fn is_double(&self) -> bool {
        self.kind == Kind::Double
    }

    pub fn get(&self, [frame, y, x]: [usize; 3]) -> f64 {
        self.check(frame, y, x + 1);
        // SAFETY: the pixel is in the plane.
        typed!(self.kind, |T| unsafe { run(self.at::<T>(frame, y, x), 1) }[0].to_f64())
    }

    /// Sets a bit of `bits` for each pixel of a row that is not finite.
    pub fn mark_non_finite(&self, frame: usize, y: usize, bits: &mut [u64]) {
        self.check(frame, y, 0);
        let ([.., width], [.., step]) = (self.size, self.stride);
        typed!(self.kind, |T| {
            // SAFETY: this runs from the row's first sample to its last.
            let row = unsafe { run(self.at::<T>(frame, y, 0), (width - 1) * step + 1) };
            if row.iter().fold(false, |any, sample| any | !Sample::is_finite(*sample)) {
                (0..width)
                    .for_each(|x| bits[x / 64] |= u64::from(!Sample::is_finite(row[x * step])) << (x % 64));
            }
        })
    }
}

impl PlaneMut<'_> {
    /// # Safety
    /// Nothing else may be using the pixel.
    pub unsafe fn set(&self, [frame, y, x]: [usize; 3], value: f64) {
        self.check(frame, y, x + 1);
        // SAFETY: the pixel is in the plane, and is the caller's.
        typed!(self.kind, |T| unsafe { put_run(self.at::<T>(frame, y, x), &[Sample::from_f64(value)]) })
    }

    /// Copies a plane of the same size and kind.
    ///
    /// # Safety
    /// Nothing else may be using this plane.
    pub unsafe fn copy_from(&self, other: &Plane) {
        assert!(self.size == other.size && self.kind == other.kind);
        let [frames, height, width] = self.size;
        let len = if [self.stride[2], other.stride[2]] == [1; 2] { width } else { 1 };
        for (frame, y) in (0..frames * height).map(|row| (row / height, row % height)) {
            typed!(self.kind, |T| for x in (0..width).step_by(len) {
                // SAFETY: both runs are in their planes, and one is the caller's.
                unsafe { put_run(self.at::<T>(frame, y, x), run(other.at(frame, y, x), len)) }
            })
        }
    }
}
