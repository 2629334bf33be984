//! Images in memory that the caller owns.

use crate::{Error, Result};
use half::{bf16, f16};
use std::marker::PhantomData;

/// The type of a sample.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[allow(missing_docs, reason = "the floats are f16, bf16, f32 and f64")]
pub enum Kind {
    Half,
    BFloat16,
    Float,
    Double,
    /// Only for the image of an [`EnlargeTask`](crate::EnlargeTask).
    Byte,
    /// Only for its classes.
    Int64,
}

impl Kind {
    /// The size of a sample.
    pub fn bytes(self) -> usize {
        [2, 2, 4, 8, 1, 8][self as usize]
    }

    pub(crate) fn is_float(self) -> bool {
        !matches!(self, Self::Byte | Self::Int64)
    }
}

/// A type of [`Kind`].
///
/// # Safety
/// The type must have the size, the alignment and the encoding of its kind.
pub unsafe trait Element: bytemuck::Pod {
    /// Which it is.
    const KIND: Kind;
}

macro_rules! elements {
    ($($type:ty: $kind:ident),*) => {$(
        // SAFETY: the kind is named after this type.
        unsafe impl Element for $type {
            const KIND: Kind = Kind::$kind;
        }
    )*};
}
elements!(f16: Half, bf16: BFloat16, f32: Float, f64: Double, u8: Byte, i64: Int64);

/// Where memory is.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Device {
    /// Main memory.
    Cpu,
    /// The primary context of the GPU with this index.
    Cuda(usize),
}

/// Images to read: `[N, C, H, W]`, or `[N, C, T, H, W]` for videos, with any strides.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct View<'a> {
    pub(crate) data: *mut u8,
    pub(crate) kind: Kind,
    pub(crate) device: Device,
    /// Always with `T`.
    pub(crate) size: [usize; 5],
    /// In samples, and 0 where the size is 1, so that such a dimension serves every index.
    pub(crate) stride: [usize; 5],
    memory: PhantomData<&'a ()>,
}

// SAFETY: a view is a shared borrow of plain numbers.
unsafe impl Send for View<'_> {}
// SAFETY: as above.
unsafe impl Sync for View<'_> {}

/// Images to write.
#[derive(Debug)]
pub struct ViewMut<'a>(pub(crate) View<'a>, pub(crate) PhantomData<&'a mut ()>);

impl<'a> View<'a> {
    /// Dense images, whose last dimension is innermost.
    ///
    /// # Errors
    /// As [`Self::strided`].
    pub fn new<T: Element>(samples: &'a [T], size: &[usize]) -> Result<Self> {
        Self::strided(samples, size, &dense(size))
    }

    /// Images with these strides, in samples. A stride of 0 repeats.
    ///
    /// # Errors
    /// If there are not 4 or 5 sizes and as many strides, a size is 0, or a sample lies beyond the slice.
    pub fn strided<T: Element>(samples: &'a [T], size: &[usize], stride: &[usize]) -> Result<Self> {
        Self::over(samples.as_ptr().cast_mut(), samples.len(), size, stride)
    }

    /// Images at an address, on any device.
    ///
    /// # Safety
    /// Every sample that the sizes and strides reach must be initialised memory of `device`, in one
    /// allocation. It must stay so, and unchanged, for `'a`, and on a GPU until the queued kernels have run.
    ///
    /// # Errors
    /// If there are not 4 or 5 sizes and as many strides, a size is 0, or `data` is null or misaligned.
    pub unsafe fn from_raw(
        data: *const u8,
        kind: Kind,
        device: Device,
        size: &[usize],
        stride: &[usize],
    ) -> Result<Self> {
        let (Some(size), Some(mut stride)) =
            (with_frames(size), with_frames(stride).filter(|_| stride.len() == size.len()))
        else {
            return Err(Error::argument("a view's size and stride", (size, stride), "4 or 5 numbers each"));
        };
        if size.contains(&0)
            || size.iter().try_fold(8isize, |all, &len| all.checked_mul(len.try_into().ok()?)).is_none()
        {
            return Err(Error::argument("a view's size", size, "at least 1 each, and fit in memory"));
        }
        if data.is_null() || !data.addr().is_multiple_of(kind.bytes()) {
            return Err(Error::argument("a view's address", data, "aligned, and not null"));
        }
        stride.iter_mut().zip(size).for_each(|(stride, len)| *stride *= usize::from(len > 1));
        Ok(Self { data: data.cast_mut(), kind, device, size, stride, memory: PhantomData })
    }

    fn over<T: Element>(data: *mut T, len: usize, size: &[usize], stride: &[usize]) -> Result<Self> {
        // SAFETY: the callers have borrowed `len` samples, and the view is dropped if it needs more.
        let view = unsafe { Self::from_raw(data.cast(), T::KIND, Device::Cpu, size, stride) }?;
        let needed = view.span();
        if len < needed {
            Err(Error::argument("a slice's length", len, format!("at least {needed}")))
        } else {
            Ok(view)
        }
    }

    /// The samples from the first to the last.
    pub(crate) fn span(&self) -> usize {
        let reaches = self.size.iter().zip(self.stride).map(|(len, stride)| (len - 1).saturating_mul(stride));
        reaches.fold(1, usize::saturating_add)
    }

    /// The frames, rows and columns.
    pub(crate) fn volume(&self) -> [usize; 3] {
        [self.size[2], self.size[3], self.size[4]]
    }

    /// The size of so many channels with this view's batch and pixels.
    pub(crate) fn with_channels(&self, channels: usize) -> [usize; 5] {
        [self.size[0], channels, self.size[2], self.size[3], self.size[4]]
    }
}

impl<'a> ViewMut<'a> {
    /// As [`View::new`].
    ///
    /// # Errors
    /// As [`Self::strided`].
    pub fn new<T: Element>(samples: &'a mut [T], size: &[usize]) -> Result<Self> {
        Self::strided(samples, size, &dense(size))
    }

    /// As [`View::strided`].
    ///
    /// # Errors
    /// As that, or if the strides let two pixels share a sample.
    pub fn strided<T: Element>(samples: &'a mut [T], size: &[usize], stride: &[usize]) -> Result<Self> {
        Self::distinct(View::over(samples.as_mut_ptr(), samples.len(), size, stride)?)
    }

    /// Images at an address, on any device.
    ///
    /// # Safety
    /// As [`View::from_raw`], except that the samples need not be initialised. Nothing else may read or write them.
    ///
    /// # Errors
    /// As that, or if the strides let two pixels share a sample.
    pub unsafe fn from_raw(
        data: *mut u8,
        kind: Kind,
        device: Device,
        size: &[usize],
        stride: &[usize],
    ) -> Result<Self> {
        // SAFETY: passed on to the caller. The kernels read only what they have written.
        Self::distinct(unsafe { View::from_raw(data, kind, device, size, stride) }?)
    }

    fn distinct(view: View<'a>) -> Result<Self> {
        let mut dims: [_; 5] = std::array::from_fn(|dim| (view.stride[dim], view.size[dim]));
        dims.sort_unstable();
        let nested = |span: usize, &(stride, len): &(usize, usize)| {
            (len == 1 || stride >= span).then(|| span.saturating_add((len - 1).saturating_mul(stride)))
        };
        let overlap =
            || Error::argument("an output's stride", view.stride, "such that no two pixels overlap");
        dims.iter().try_fold(1, nested).map(|_| Self(view, PhantomData)).ok_or_else(overlap)
    }
}

fn with_frames(dims: &[usize]) -> Option<[usize; 5]> {
    if let [n, c, h, w] = *dims { Some([n, c, 1, h, w]) } else { dims.try_into().ok() }
}

/// The strides of a dense array.
pub(crate) fn dense(size: &[usize]) -> Vec<usize> {
    (1..=size.len())
        .map(|dim| size[dim..].iter().fold(1, |all: usize, &len| all.saturating_mul(len)))
        .collect()
}

pub(crate) fn floats(view: &View) -> Result<()> {
    view.kind
        .is_float()
        .then_some(())
        .ok_or_else(|| Error::argument("a view's kind", view.kind, "one of floats"))
}

/// Checks that `view` has the size `full`, or 1 where it `may_repeat`.
pub(crate) fn fits(name: &'static str, view: &View, full: [usize; 5], may_repeat: [bool; 5]) -> Result<()> {
    if (0..5).all(|dim| view.size[dim] == full[dim] || (may_repeat[dim] && view.size[dim] == 1)) {
        return Ok(());
    }
    let sizes = full
        .iter()
        .zip(may_repeat)
        .map(|(&len, may)| format!("{len}{}", if may && len > 1 { " or 1" } else { "" }));
    Err(Error::argument(name, view.size, format!("[{}]", sizes.collect::<Vec<_>>().join(", "))))
}
