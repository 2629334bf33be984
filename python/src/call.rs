//! A call as `_library.py` packs it. Every field has 64 bits.

use crate::host::{Scratch, advise_huge_pages};
use kernels::*;
use std::ffi::c_void;

/// An `[N, C, H, W]` tensor, or none if `data` is null.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Image {
    data: *mut u8,
    kind: usize,
    size: [usize; 4],
    stride: [usize; 4],
}

impl Image {
    pub fn given(self) -> Option<Self> {
        (!self.data.is_null()).then_some(self)
    }
}

#[repr(C)]
pub struct Call {
    /// The index of a GPU, or -1.
    pub index: isize,
    pub stream: *mut c_void,
    pub threads: usize,
    /// An i64 on the device, which a forward pass gets as 0.
    pub flag: *mut i64,
    task: usize,
    sides: [usize; 2],
    border: usize,
    eps: f64,
    joint: u64,
    single: u64,
    weighted: u64,
    corners: u64,
    /// For enlarging. Each is all zeros if it is not given.
    extent: [f64; 4],
    statistics: [[f64; 3]; 2],
    detail: f64,
    guide: Image,
    input: Image,
    eps_map: Image,
    weights: Image,
    largest: Image,
    /// In a backward pass, its gradient.
    pub output: Image,
    pub gradients: [Image; 4],
    /// On a GPU. It is null until the call has said how much it needs.
    pub scratch: Scratch,
}

pub fn device(index: isize) -> Device {
    usize::try_from(index).map_or(Device::Cpu, Device::Cuda)
}

fn choice<T: Copy>(name: &'static str, number: usize, choices: &[T]) -> Result<T> {
    let unknown =
        || Error::Argument { name, given: number.to_string(), needed: format!("under {}", choices.len()) };
    choices.get(number).copied().ok_or_else(unknown)
}

const KINDS: [Kind; 6] = [Kind::Half, Kind::BFloat16, Kind::Float, Kind::Double, Kind::Byte, Kind::Int64];

impl Call {
    pub fn device(&self) -> Device {
        device(self.index)
    }

    /// # Safety
    /// The image must be a live tensor of the call's device.
    pub unsafe fn read(&self, image: Image) -> Result<View<'_>> {
        // SAFETY: the caller's promise.
        unsafe {
            View::from_raw(
                image.data,
                choice("a kind", image.kind, &KINDS)?,
                self.device(),
                &image.size,
                &image.stride,
            )
        }
    }

    /// # Safety
    /// As [`Self::read`]. The tensor must be new and dense.
    pub unsafe fn written(&self, image: Image) -> Result<ViewMut<'_>> {
        let kind = choice("a kind", image.kind, &KINDS)?;
        // SAFETY: the caller's promise.
        let view = unsafe { ViewMut::from_raw(image.data, kind, self.device(), &image.size, &image.stride) }?;
        if self.device() == Device::Cpu {
            advise_huge_pages(image.data, image.size.iter().product::<usize>() * kind.bytes());
        }
        Ok(view)
    }

    /// # Safety
    /// As [`Self::read`], for each operand.
    pub unsafe fn task(&self) -> Result<Task<'_>> {
        // SAFETY: the caller's promise.
        let read = |image| unsafe { self.read(image) };
        let (input, single, [rows, columns]) = (read(self.input)?, self.single != 0, self.sides);
        let border =
            choice("the border", self.border, &[Border::Shrink, Border::Reflect, Border::Symmetric])?;
        let window = Window {
            radii: [0, rows / 2, columns / 2],
            border,
            even: [false, rows % 2 == 0, columns % 2 == 0],
        };
        let mode = if self.joint != 0 { Mode::Joint } else { Mode::PerChannel };
        Ok(match self.task {
            0 | 1 => Task::Box(BoxTask {
                input,
                window,
                boxing: Boxing { mean: self.task == 1, adjoint: false },
                single,
            }),
            2 => Task::Shrink(ShrinkTask { input, size: self.sides, single }),
            3 => {
                let alignment = if self.corners != 0 { Alignment::Corners } else { Alignment::HalfPixel };
                Task::Upsample(UpsampleTask {
                    coefficients: input,
                    weighted: self.weighted != 0,
                    guide: read(self.guide)?,
                    mode,
                    alignment,
                    single,
                })
            }
            7 | 8 => {
                let placement = Placement {
                    size: (self.sides != [0; 2]).then_some(self.sides),
                    extent: (self.extent != [0.0; 4]).then_some(self.extent),
                    corners: self.corners != 0,
                    detail: (self.detail != 0.0).then_some(self.detail as usize),
                };
                let statistics = (self.statistics != [[0.0; 3]; 2]).then_some(self.statistics);
                let (image, parameters) = (read(self.guide)?, read(self.weights)?);
                Task::Enlarge(EnlargeTask {
                    image,
                    coarse: input,
                    parameters,
                    placement,
                    statistics,
                    classes: self.task == 8,
                })
            }
            fit => {
                let [alone, averaged] = [false, true].map(|averaged| Product::Coefficients { averaged });
                let product = choice("the fit", fit - 4, &[Product::Filtered, alone, averaged])?;
                let eps = self.eps_map.given().map(read).transpose()?.map_or(Eps::Fixed(self.eps), Eps::Each);
                let weights = self
                    .weights
                    .given()
                    .map(|values| Ok(Weights { values: read(values)?, largest: read(self.largest)? }));
                Task::Fit(FitTask {
                    guide: read(self.guide)?,
                    input,
                    eps,
                    weights: weights.transpose()?,
                    window,
                    mode,
                    product,
                    single,
                })
            }
        })
    }
}
