//! Window passes, and the tasks that are one: the box filter and what prepares a fit.

use super::arguments::{Arguments, View, border_number, extent, size4};
use super::launcher::Launcher;
use super::tiling::{axes, extended, window_tiling};
use super::variant::{Pass, Program};
use crate::finite::Flag;
use crate::{Border, BoxTask, Finite, Memory, Result, View as Image, Window};
use std::sync::Mutex;
use std::sync::atomic::{AtomicI64, Ordering};

/// Arguments with the geometry of `window` over `image`.
pub fn geometry<'a>(window: Window, image: Image, mean: bool) -> Arguments<'a> {
    let [y, x] = axes(window, extent(image), mean);
    Arguments { y, x, border: border_number(window.border), mean: mean.into(), ..Arguments::default() }
}

/// The windows that hold all that a bad pixel reaches after `stages` box filters. A mirrored copy is
/// never nearer than its original, so cut windows serve every border.
pub fn reach(window: Window, stages: usize) -> Window {
    Window { border: Border::Shrink, ..window.times(stages) }
}

impl Launcher<'_> {
    /// Runs `program` over `[batch, channels]` planes.
    ///
    /// # Safety
    /// As [`Launcher::launch`].
    pub unsafe fn window(
        &self,
        program: Program,
        full: bool,
        planes: [i64; 2],
        arguments: Arguments,
    ) -> Result<()> {
        let pass = self.build.passes[usize::from(program == Program::Spoiled)];
        let launch = |pass, prefix| {
            let variant = self.build.variant(program, pass, full);
            let tiling = window_tiling(variant, planes, [arguments.y, arguments.x], arguments.border);
            // SAFETY: the caller's promise, and `prefix` has a map for each of the program's planes.
            unsafe { self.launch(variant, &Arguments { tiling, prefix, ..arguments }) }
        };
        if pass != Pass::Wide {
            return launch(pass, View::default());
        }
        let maps = 2 * (self.planes(program, full) + 1);
        let size =
            [planes[0], maps * planes[1], arguments.y.len.into(), extended(arguments.x, arguments.border)];
        let totals = self.buffer(size, self.build.variant(program, pass, full).working())?;
        launch(Pass::Prefix, View::maps(totals.view(), planes[1]))?;
        launch(Pass::Wide, View::maps(totals.view(), planes[1]))
    }

    /// The `PLANES` of `program`.
    pub fn planes(&self, program: Program, full: bool) -> i64 {
        let features = i64::from(self.build.features);
        let (coefficients, guide_moments) = (features + 1, features + features * (features + 1) / 2);
        match program {
            Program::Spoiled => 0,
            Program::Solve => guide_moments + coefficients,
            Program::SolveBackward => guide_moments + coefficients * (1 + i64::from(full)),
            Program::ApplyBackward if full => {
                coefficients + guide_moments + features + i64::from(self.build.weighted)
            }
            Program::Apply | Program::ApplyBackward => coefficients,
            _ => 1,
        }
    }

    /// The results that a bad pixel of `operands` reaches within `window`, as a byte each, and the memory
    /// that holds them. Nothing is written if their flag is clear.
    ///
    /// # Safety
    /// The guide, the input, eps and the weights of `operands` must go with `input`.
    pub unsafe fn spoiled(
        &self,
        window: Window,
        input: Image,
        operands: Arguments,
    ) -> Result<(Box<dyn Memory>, View<'static>)> {
        let size @ [batch, channels, ..] = size4(input);
        let mut memory = self.host.allocate(self.device, size.iter().product::<i64>() as usize)?;
        let mask = View::bytes(memory.address(), size);
        let Arguments { y, x, border, .. } = geometry(window, input, false);
        // SAFETY: the caller's promise, and the output is new.
        unsafe {
            self.window(
                Program::Spoiled,
                false,
                [batch, channels],
                Arguments { y, x, border, mean: 0, output: mask, ..operands },
            )
        }?;
        Ok((memory, mask))
    }

    /// # Safety
    /// As [`Backend`](crate::backend::Backend) promises, and nothing else may be using the results.
    pub unsafe fn box_backward(
        &self,
        task: &BoxTask,
        grad: Image,
        to: Image,
        flag: Option<Flag>,
    ) -> Result<()> {
        let operands = Arguments { input: View::image(task.input), ..Arguments::default().flagged(flag) };
        // SAFETY: with no features and no weights, only the input is read. The rest is the caller's promise.
        unsafe {
            let (_memory, spoiled) = self.spoiled(reach(task.window, 1), task.input, operands)?;
            self.boxed(
                &BoxTask { input: grad, boxing: task.boxing.transposed(), ..*task },
                to,
                Arguments { spoiled, ..operands },
            )
        }
    }

    /// `others` has the flag, and in a backward pass the mask.
    ///
    /// # Safety
    /// As [`Backend`](crate::backend::Backend) promises, and nothing else may be using the results.
    pub unsafe fn boxed(&self, task: &BoxTask, output: Image, others: Arguments) -> Result<()> {
        let (Arguments { y, x, border, mean, .. }, [batch, channels, ..]) =
            (geometry(task.window, output, task.boxing.mean), size4(output));
        let (input, output, adjoint) =
            (View::image(task.input), View::image(output), task.boxing.adjoint.into());
        // SAFETY: the images and the mask have one size.
        unsafe {
            self.window(
                Program::Box,
                false,
                [batch, channels],
                Arguments { input, output, adjoint, y, x, border, mean, ..others },
            )
        }
    }

    /// Runs a forward pass with the flag of `finite`, or with a new one, whose token no earlier call has had.
    pub fn with_flag(&self, finite: &Finite, forward: impl FnOnce(Option<Flag>) -> Result<()>) -> Result<()> {
        static NEXT: AtomicI64 = AtomicI64::new(0x5ca1_ab1e_0000_0000);
        if finite.flag.get().is_some() {
            return forward(finite.flag_on(self.device));
        }
        let mut memory = self.host.allocate(self.device, size_of::<i64>())?;
        let flag = Flag {
            device: self.device,
            address: memory.address().expose_provenance(),
            token: NEXT.fetch_add(1, Ordering::Relaxed),
        };
        forward(Some(flag)).map(|()| drop(finite.flag.set((flag, Some(Mutex::new(memory))))))
    }
}
