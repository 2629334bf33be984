//! Tensors of any kind and strides as planes.

use crate::backends::cpu::hints::{CACHE_LINE, prefetch};
use crate::backends::cpu::lanes::{LINE, Lanes};
use crate::backends::cpu::sample::Sample;
use crate::helpers::storage::Storage;
use crate::{Error, Result, bridge};
use std::marker::PhantomData;
use std::ops::Range;
use tch::{Device, Kind, Tensor};

/// Evaluates `$body` with `$T` as the sample type of `$kind`.
macro_rules! typed {
    ($kind:expr, |$T:ident| $body:expr) => {
        match $kind {
            Kind::Float => typed!(f32, $T, $body),
            Kind::Double => typed!(f64, $T, $body),
            Kind::Half => typed!(half::f16, $T, $body),
            _ => typed!(half::bf16, $T, $body),
        }
    };
    ($type:ty, $T:ident, $body:expr) => {{
        type $T = $type;
        $body
    }};
}
pub(crate) use typed;

/// An `[N, C, H, W]` or `[N, C, T, H, W]` tensor. A dimension of size 1 serves every index.
#[derive(Clone, Copy)]
pub struct Image<'a> {
    first: Plane<'a>,
    /// The sizes and the strides of the batch and the channels.
    pub size: [usize; 2],
    stride: [usize; 2],
}

/// One channel of one sample.
#[derive(Clone, Copy)]
pub struct Plane<'a> {
    data: *mut u8,
    pub kind: Kind,
    /// The size of a sample.
    pub(super) bytes: usize,
    /// Frames, rows and columns. Strides are in samples.
    pub size: [usize; 3],
    pub(super) stride: [usize; 3],
    /// Whether rows are runs of f32, which is worth code of its own everywhere.
    pub(super) plain: bool,
    tensor: PhantomData<&'a ()>,
}

// SAFETY: a plane is only written through unsafe methods, whose callers keep their parts disjoint.
unsafe impl Send for Plane<'_> {}
// SAFETY: as above.
unsafe impl Sync for Plane<'_> {}

/// The frames, rows and columns of a tensor.
pub fn volume(tensor: &Tensor) -> [usize; 3] {
    let size = tensor.size();
    [if size.len() == 5 { size[2] } else { 1 }, size[size.len() - 2], size[size.len() - 1]]
        .map(|len| len as usize)
}

/// A new tensor with the pixels of `like`.
pub fn canvas(like: &Tensor, [batch, channels]: [usize; 2], storage: Storage) -> Result<Tensor> {
    bridge::empty(
        &[&[batch as i64, channels as i64], &like.size()[2..]].concat(),
        storage.kind,
        storage.channels_last,
    )
}

impl<'a> Image<'a> {
    pub fn new(tensor: &'a Tensor) -> Result<Self> {
        Self::broadcast(tensor, volume(tensor))
    }

    /// `tensor`, repeated where needed to `size` frames, rows and columns.
    pub fn broadcast(tensor: &'a Tensor, size: [usize; 3]) -> Result<Self> {
        let (kind, sizes, strides) = (tensor.f_kind()?, tensor.size(), tensor.stride());
        let float = matches!(kind, Kind::Float | Kind::Double | Kind::Half | Kind::BFloat16);
        let fits = volume(tensor).into_iter().zip(size).all(|(own, len)| own == 1 || own == len);
        if !float
            || !fits
            || tensor.device() != Device::Cpu
            || tensor.numel() == 0
            || tensor.data_ptr().is_null()
        {
            return Err(Error::shape(
                "a kernel's argument",
                tensor,
                format!("floating-point data on the CPU for {size:?}"),
            ));
        }
        let step = |dim: usize| if sizes[dim] > 1 { strides[dim] as usize } else { 0 };
        let rank = sizes.len();
        let stride = [if rank == 5 { step(2) } else { 0 }, step(rank - 2), step(rank - 1)];
        let plain = kind == Kind::Float && stride[2] == 1;
        let first = Plane {
            data: tensor.data_ptr().cast(),
            kind,
            bytes: kind.elt_size_in_bytes(),
            size,
            stride,
            plain,
            tensor: PhantomData,
        };
        Ok(Self { first, size: [sizes[0] as usize, sizes[1] as usize], stride: [step(0), step(1)] })
    }

    pub fn plane(&self, sample: usize, channel: usize) -> Plane<'a> {
        let offset = sample % self.size[0] * self.stride[0] + channel % self.size[1] * self.stride[1];
        Plane { data: self.first.data.wrapping_add(offset * self.first.bytes), ..self.first }
    }
}

impl Plane<'_> {
    /// The address of a pixel, which is valid if the pixel is in the plane.
    #[inline(always)]
    pub(super) fn at<T>(&self, frame: usize, y: usize, x: usize) -> *mut T {
        self.data.cast::<T>().wrapping_add(frame * self.stride[0] + y * self.stride[1] + x * self.stride[2])
    }

    #[inline(always)]
    pub(super) fn check(&self, frame: usize, y: usize, columns: usize) {
        assert!(frame < self.size[0] && y < self.size[1] && columns <= self.size[2]);
    }

    pub fn is_double(&self) -> bool {
        self.kind == Kind::Double
    }

    pub fn get(&self, [frame, y, x]: [usize; 3]) -> f64 {
        self.check(frame, y, x + 1);
        // SAFETY: the pixel is in the plane.
        typed!(self.kind, |T| unsafe { *self.at::<T>(frame, y, x) }.to_f64())
    }

    /// # Safety
    /// Nothing else may be using the pixel.
    pub unsafe fn set(&self, [frame, y, x]: [usize; 3], value: f64) {
        self.check(frame, y, x + 1);
        // SAFETY: the pixel is in the plane, and is the caller's.
        typed!(self.kind, |T| unsafe { *self.at::<T>(frame, y, x) = Sample::from_f64(value) })
    }

    /// Sets a bit of `bits` for each pixel of a row that is not finite.
    pub fn mark_non_finite(&self, frame: usize, y: usize, bits: &mut [u64]) {
        self.check(frame, y, 0);
        let ([.., width], [.., step]) = (self.size, self.stride);
        typed!(self.kind, |T| {
            // SAFETY: this runs from the row's first sample to its last.
            let row =
                unsafe { std::slice::from_raw_parts(self.at::<T>(frame, y, 0), (width - 1) * step + 1) };
            if row.iter().fold(false, |any, sample| any | !Sample::is_finite(*sample)) {
                (0..width)
                    .for_each(|x| bits[x / 64] |= u64::from(!Sample::is_finite(row[x * step])) << (x % 64));
            }
        })
    }

    /// Hints that the line at `start` will be wanted `rows` further down.
    #[inline(always)]
    pub(super) fn prefetch<T>(&self, start: *const T, rows: usize) {
        prefetch_line(start.wrapping_add(rows * self.stride[1]), self.stride[2]);
    }
}

/// The samples of a line that starts at `start`, goes in `step`s, and has `after` more pixels after it in its row.
///
/// # Safety
/// The line and those pixels must be in a plane, and nothing may be writing to them.
#[inline(always)]
pub(super) unsafe fn gather<V: Lanes, T: Sample>(start: *const T, step: usize, after: usize) -> [T; LINE] {
    // SAFETY: the caller's promise. Interleaved channels are read up to the pixel after the line.
    unsafe {
        match step {
            1 => start.cast::<[T; LINE]>().read(),
            2 if after > 0 => T::every::<V, 2>(std::slice::from_raw_parts(start, 2 * LINE)),
            3 if after > 0 => T::every::<V, 3>(std::slice::from_raw_parts(start, 3 * LINE)),
            4 if after > 0 => T::every::<V, 4>(std::slice::from_raw_parts(start, 4 * LINE)),
            _ => {
                let mut samples = [T::zeroed(); LINE];
                for k in 0..LINE {
                    samples[k] = *start.add(k * step);
                }
                samples
            }
        }
    }
}

/// Hints at the line that starts at `start`, and goes in `step`s.
#[inline(always)]
pub(super) fn prefetch_line<T>(start: *const T, step: usize) {
    for part in 0..(step * size_of::<T>()).div_ceil(4).min(4) {
        prefetch(start.wrapping_byte_add(CACHE_LINE * part));
    }
}

/// Writes, or adds, the `columns` of a line, the first of which goes to `start`, and the rest in `step`s.
///
/// # Safety
/// Those pixels must be in a plane, and nothing else may be using them.
#[inline(always)]
pub(super) unsafe fn scatter<V: Lanes, T: Sample>(
    start: *mut T,
    step: usize,
    columns: Range<usize>,
    add: bool,
    mut line: V::Line,
) {
    let whole = columns.len() == LINE;
    // SAFETY: the caller's promise.
    unsafe {
        if add {
            let mut before = [T::zeroed(); LINE];
            if whole {
                before = gather::<V, T>(start, step, 0);
            } else {
                for k in columns.clone() {
                    before[k % LINE] = *start.add((k - columns.start) * step);
                }
            }
            let before = T::widen::<V>(before);
            for part in 0..V::PARTS {
                line[part] = line[part] + before[part];
            }
        }
        let samples = T::narrow::<V>(&line);
        if whole && step == 1 {
            start.cast::<[T; LINE]>().write(samples);
        } else if whole {
            for k in 0..LINE {
                *start.add(k * step) = samples[k];
            }
        } else {
            for k in columns.clone() {
                *start.add((k - columns.start) * step) = samples[k % LINE];
            }
        }
    }
}
