//! Window passes, and the primitives that are one: the box filter and what prepares a fit.

use super::arguments::{Arguments, View, border_number};
use super::launcher::Launcher;
use super::tiling::{axes, window_tiling};
use super::variant::{Pass, Program};
use crate::backends::primitives::{BoxTask, Boxing, Flag};
use crate::helpers::shape::{extent, size4};
use crate::helpers::storage::Storage;
use crate::options::Window;
use crate::{Border, Result};
use std::sync::atomic::{AtomicI64, Ordering};
use tch::{Kind, Tensor};

/// Arguments with the geometry of `window` over `image`.
pub fn geometry<'a>(window: Window, image: &Tensor, mean: bool) -> Arguments<'a> {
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
            let variant = self.variant(program, pass, full);
            let tiling = window_tiling(variant, planes, [arguments.y, arguments.x]);
            // SAFETY: the caller's promise, and `prefix` has a map for each of the program's planes.
            unsafe { self.launch(variant, &Arguments { tiling, prefix, ..arguments }) }
        };
        if pass != Pass::Wide {
            return launch(pass, View::default());
        }
        let maps = self.planes(program, full) + 1;
        let size = [planes[0], maps * planes[1], arguments.y.len.into(), i64::from(arguments.x.len) + 1];
        let totals = self.empty(size, Storage::planar(Kind::Double))?;
        launch(Pass::Prefix, View::maps(&totals, planes[1])?)?;
        launch(Pass::Wide, View::maps(&totals, planes[1])?)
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

    /// The results that a bad pixel of `operands` reaches within `window`. Nothing is written if their flag is clear.
    ///
    /// # Safety
    /// The guide, the input, eps and the weights of `operands` must go with `input`.
    pub unsafe fn spoiled(&self, window: Window, input: &Tensor, operands: Arguments) -> Result<Tensor> {
        let size = size4(input)?;
        let (spoiled, Arguments { y, x, border, .. }) =
            (self.empty(size, Storage::planar(Kind::Bool))?, geometry(window, input, false));
        let arguments = Arguments { y, x, border, mean: 0, output: View::image(&spoiled)?, ..operands };
        // SAFETY: the caller's promise, and the output is new.
        unsafe { self.window(Program::Spoiled, false, [size[0], size[1]], arguments) }?;
        Ok(spoiled)
    }

    pub fn box_filter(&self, task: &BoxTask) -> Result<Tensor> {
        let flag = self.new_flag()?;
        let output = self.boxed(task, task.boxing, task.input, flagged(Some(&flag))?)?;
        task.finite.defer_to(flag);
        Ok(output)
    }

    pub fn box_filter_backward(&self, task: &BoxTask, grad: &Tensor) -> Result<Tensor> {
        let flag = task.finite.flag();
        let flagged = flagged(flag.as_ref())?;
        let operands = Arguments { input: View::image(task.input)?, ..flagged };
        // SAFETY: with no features and no weights, only the input is read.
        let spoiled = unsafe { self.spoiled(reach(task.plan.window, 1), task.input, operands) }?;
        self.boxed(
            task,
            task.boxing.transposed(),
            grad,
            Arguments { spoiled: View::image(&spoiled)?, ..flagged },
        )
    }

    /// `others` has the flag, and in a backward pass the mask.
    fn boxed(&self, task: &BoxTask, boxing: Boxing, image: &Tensor, others: Arguments) -> Result<Tensor> {
        let size = size4(image)?;
        let output = self.empty(size, Storage::of(task.input))?;
        let arguments = Arguments {
            input: View::image(image)?,
            output: View::image(&output)?,
            adjoint: boxing.adjoint.into(),
            spoiled: others.spoiled,
            flag: others.flag,
            token: others.token,
            ..geometry(task.plan.window, image, boxing.mean)
        };
        // SAFETY: the images and the mask have one size, and the output is new.
        unsafe { self.window(Program::Box, false, [size[0], size[1]], arguments) }?;
        Ok(output)
    }

    /// A flag for a forward pass, with a token that no earlier call has had.
    pub fn new_flag(&self) -> Result<Flag> {
        static NEXT: AtomicI64 = AtomicI64::new(0x5ca1_ab1e_0000_0000);
        let memory = self.empty([1; 4], Storage::planar(Kind::Int64))?;
        Ok(Flag { memory, token: NEXT.fetch_add(1, Ordering::Relaxed) })
    }
}

/// Arguments that hold `flag` alone.
pub fn flagged(flag: Option<&Flag>) -> Result<Arguments<'_>> {
    let view = View::optional(flag.map(|flag| &flag.memory), View::image)?;
    Ok(Arguments { flag: view, token: flag.map_or(0, |flag| flag.token), ..Arguments::default() })
}
