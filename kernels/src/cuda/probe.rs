//! The small problem on which kernels must match the CPU's before they are used.

use super::launcher::{Build, Launcher};
use super::machine::Machine;
use super::shapes::gradient_shapes;
use crate::backend::Backend;
use crate::cpu::{self, Cpu};
use crate::host::Buffer;
use crate::task::working;
use crate::{
    Alignment, Border, BoxTask, Boxing, Device, EnlargeTask, Eps, Error, Finite, FitTask, Gradients, Host,
    InstructionSet, Kind, Memory, Mode, Placement, Product, Result, Shape, ShrinkTask, Task, Threads,
    UpsampleTask, View, Weights, Window,
};
use std::ffi::c_void;
use std::path::PathBuf;

/// Several bands and strips of tiles, for the larger blocks too, and rows of whole packs.
const SIZE: [usize; 2] = [35, 260];
const SMALL: [usize; 2] = [9, 133];

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Primitive {
    Box,
    Fit(Product),
    Upsample { shared: bool },
    Shrink,
    Enlarge { classes: bool },
}

/// All that two calls must share to launch the same kernels, on the same kinds.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Probe {
    pub primitive: Primitive,
    /// The gradients of a backward pass.
    pub needed: Option<[bool; 4]>,
    pub build: Build,
    pub border: Border,
    /// Those of the guide and of the input or output.
    pub kinds: [Kind; 2],
}

/// A host with the machine's memory in place of its own, which may be measured out for the call alone.
struct Checking<'a> {
    host: &'a dyn Host,
    machine: &'a dyn Machine,
}

// SAFETY: the machine's memory is new and aligned, and is freed only after the work on this stream.
unsafe impl Host for Checking<'_> {
    fn on_threads(&self, workers: usize, work: &(dyn Fn() + Sync)) -> Result<()> {
        self.host.on_threads(workers, work)
    }

    fn allocate(&self, _: Device, bytes: usize) -> Result<Box<dyn Memory>> {
        self.machine.allocate(self.host, bytes)
    }

    fn stream(&self, index: usize) -> Result<*mut c_void> {
        self.host.stream(index)
    }

    fn toolkit(&self) -> (i64, Vec<PathBuf>) {
        self.host.toolkit()
    }
}

/// Where a probe runs.
struct Side<'a> {
    host: &'a dyn Host,
    /// That of its memory, unless that is the CPU's.
    machine: Option<&'a dyn Machine>,
    device: Device,
    backend: &'a dyn Backend,
    shapes: fn(&Task) -> Gradients<Shape>,
}

impl Probe {
    /// Fails unless the kernels' results are the CPU's. This waits for the device.
    pub fn compare(&self, launcher: &Launcher) -> Result<()> {
        let cpu = Cpu { host: &Threads(1), set: InstructionSet::widest() };
        let reference = Side {
            host: cpu.host,
            machine: None,
            device: Device::Cpu,
            backend: &cpu,
            shapes: cpu::gradient_shapes,
        };
        let expected = self.run(&reference)?;

        let machine = &*launcher.compiled.machine;
        let host = &Checking { host: launcher.host, machine };
        let actual = self.run(&Side {
            host,
            machine: Some(machine),
            device: launcher.device,
            backend: &Launcher { host, ..*launcher },
            shapes: gradient_shapes,
        })?;
        for ((kind, actual), (other, expected)) in actual.iter().zip(&expected) {
            let share = match std::cmp::min_by_key(kind, other, |kind| kind.bytes()) {
                Kind::Half | Kind::BFloat16 => 1e-2,
                _ if !self.build.double => 1e-3,
                Kind::Float => 1e-6,
                _ => 1e-9,
            };
            let tolerance = share * expected.iter().fold(0f64, |largest, value| largest.max(value.abs()));
            let agrees = |(a, b): &(&f64, &f64)| (*a - *b).abs() <= tolerance || (a.is_nan() && b.is_nan());
            // Rounding can tip a tie between two classes, or a pixel over its bound, where the gradient jumps.
            let tipped = match self.primitive {
                Primitive::Enlarge { classes } if classes || self.needed.is_some() => actual.len() / 200,
                _ => 0,
            };
            if actual.iter().zip(expected).filter(|pair| !agrees(pair)).count() > tipped {
                return Err(Error::Failed(format!(
                    "{:?} differs from the CPU's kernel on a small input",
                    self.primitive
                )));
            }
        }
        Ok(())
    }

    fn run(&self, side: &Side) -> Result<Vec<(Kind, Vec<f64>)>> {
        let (Build { features, double, weighted, passes }, [guide_kind, kind]) = (self.build, self.kinds);
        let (features, single, wide, packing) =
            (usize::from(features), !double, working(!double), passes[0].packing());
        let window = Window::new([0, 2, packing.map_or(3, |packing| packing.radius.into())], self.border);
        let image = |channels, [height, width]: [usize; 2], kind, seed| {
            side.pattern([2, channels, 1, height, width], kind, seed, None)
        };
        let has_nan = matches!(self.primitive, Primitive::Box | Primitive::Fit(_));
        let input = side.pattern([2, 2, 1, SIZE[0], SIZE[1]], kind, 1.1, has_nan.then_some([0, 4, 9]))?;
        let enlarges = matches!(self.primitive, Primitive::Enlarge { .. });
        let channels = 1 + usize::from(self.primitive == Primitive::Upsample { shared: true });
        let (guide, coefficients) = (
            image(if enlarges { 3 } else { features.max(1) }, SIZE, guide_kind, 0.7)?,
            image(channels * (features + 1) + usize::from(weighted), SMALL, wide, 3.1)?,
        );
        let (eps, weights) = (image(1, [1, 1], wide, 2.3)?, image(1, SIZE, wide, 2.9)?);

        // Any parameters serve.
        let parameters = side.pattern([1, 1, 1, 1, EnlargeTask::PARAMETERS], Kind::Float, 4.3, None)?;
        let coarse = side.pattern([2, 3, 1, 5, 33], kind, 3.7, Some([0, 2, 9]))?;

        let (guide, input, mode) = (guide.view(), input.view(), Mode::Joint);
        let task = &match self.primitive {
            Primitive::Box => Task::Box(BoxTask { input, window, boxing: Boxing::MEAN, single }),
            Primitive::Fit(product) => {
                // No window is empty, so any values serve as the largest weights.
                let weights = weighted.then_some(Weights { values: weights.view(), largest: eps.view() });
                let eps = if packing.is_some() { Eps::Fixed(0.1) } else { Eps::Each(eps.view()) };
                Task::Fit(FitTask { guide, input, eps, weights, window, mode, product, single })
            }
            Primitive::Upsample { .. } => Task::Upsample(UpsampleTask {
                coefficients: coefficients.view(),
                weighted,
                guide,
                mode,
                alignment: Alignment::HalfPixel,
                single,
            }),
            Primitive::Shrink => Task::Shrink(ShrinkTask { input, size: SMALL, single }),
            Primitive::Enlarge { classes } => {
                let (coarse, parameters, placement) =
                    (coarse.view(), parameters.view(), Placement::default());
                Task::Enlarge(EnlargeTask {
                    image: guide,
                    coarse,
                    parameters,
                    placement,
                    statistics: None,
                    classes,
                })
            }
        };
        let Shape { size, kind: suited } = task.output();
        let kind = if matches!(task, Task::Upsample(_)) { kind } else { suited };
        let Some(needed) = self.needed else {
            let mut output = side.host.buffer(side.device, size, kind)?;
            side.backend.forward(task, &output.view_mut(), &Finite::default())?;
            return Ok(vec![side.read(&output)?]);
        };
        // A gradient whose rows overlap is not packed, so the kernel that packs one is checked too.
        let grad = side.pattern(size, kind, 1.9, None)?;
        let mut grad_view = grad.view();
        grad_view.stride[3] -= 1;
        let (shapes, mut buffers) = ((side.shapes)(task), [None, None, None, None]);
        for ((buffer, shape), needed) in buffers.iter_mut().zip(shapes.each()).zip(needed) {
            let shape =
                shape.filter(|_| needed).map(|shape| side.host.buffer(side.device, shape.size, shape.kind));
            *buffer = shape.transpose()?;
        }
        let to = Gradients::from(buffers.each_mut().map(|buffer| buffer.as_mut().map(Buffer::view_mut)));
        side.backend.backward(task, &Finite::default(), grad_view, &to)?;
        let mut results =
            buffers.iter().flatten().map(|buffer| side.read(buffer)).collect::<Result<Vec<_>>>()?;
        // The two sides leave different sums over the gradient of eps to their caller.
        if needed[2] {
            let (_, shares) = &mut results[usize::from(needed[0]) + usize::from(needed[1])];
            *shares = shares.chunks(shares.len() / 2).map(|sample| sample.iter().sum()).collect();
        }
        Ok(results)
    }
}

impl Side<'_> {
    /// Fixed values from 0.1 to 0.9 that look random, with a NaN at one pixel of the second channel if asked.
    fn pattern(&self, size: [usize; 5], kind: Kind, seed: f64, nan: Option<[usize; 3]>) -> Result<Buffer> {
        let mut staged = <dyn Host>::buffer(&Threads(1), Device::Cpu, size, kind)?;
        let view = staged.view_mut();
        for index in 0..view.0.span() {
            let (plane, pixel) = locate(size, index);
            let value = if plane[1] == 1 && Some(pixel) == nan {
                f64::NAN
            } else {
                0.5 + 0.4 * ((index * index) as f64 * seed).sin()
            };
            // SAFETY: the buffer is new and dense.
            unsafe {
                match kind {
                    Kind::Byte => view.0.data.add(index).write((255.0 * value) as u8),
                    _ => view.plane(plane[0], plane[1]).set(pixel, value),
                }
            }
        }
        let Some(machine) = self.machine else { return Ok(staged) };
        let buffer = self.host.buffer(self.device, size, kind)?;
        // SAFETY: both are dense, and of one size and kind.
        unsafe { machine.copy(self.host, view.0.data, buffer.view().data, view.0.span() * kind.bytes()) }?;
        Ok(buffer)
    }

    fn read(&self, buffer: &Buffer) -> Result<(Kind, Vec<f64>)> {
        let (View { data, size, kind, .. }, len) = (buffer.view(), buffer.view().span());
        let mut words = vec![0f64; len];
        let (to, bytes) = (words.as_mut_ptr().cast::<u8>(), len * kind.bytes());
        // SAFETY: the buffer is dense, and no kind is wider than a word.
        unsafe {
            match self.machine {
                Some(machine) => machine.copy(self.host, data, to, bytes)?,
                None => to.copy_from_nonoverlapping(data, bytes),
            }
        }
        let mut view = View::new(&words, &size)?;
        view.kind = kind;
        let value = |index| {
            let ([n, c], pixel) = locate(size, index);
            if kind == Kind::Int64 { words[index].to_bits() as f64 } else { view.plane(n, c).get(pixel) }
        };
        Ok((kind, (0..len).map(value).collect()))
    }
}

/// The plane and the pixel of a dense image's sample.
fn locate([_, channels, _, height, width]: [usize; 5], index: usize) -> ([usize; 2], [usize; 3]) {
    let (plane, row) = (index / (height * width), index / width % height);
    ([plane / channels, plane % channels], [0, row, index % width])
}
