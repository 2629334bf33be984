//! Which tasks the kernels take, and the shapes of their gradients.

use super::arguments::{border_number, extent};
use super::launcher::Build;
use super::tiling::{axes, choose_pass, window_tiling};
use super::variant::{MOST_APPLIED, MOST_FEATURES, MOST_FITTED, Pass, Program};
use super::window::reach;
use crate::task::working;
use crate::{Border, BoxTask, FitTask, Gradients, Shape, Task, View, Window};

/// Whether there are kernels that fit to this many guide channels at once, in such windows over `pixels`. They take
/// 4, or 8 without weights and with a radius of up to 24.
pub fn covers_fit(features: i64, weighted: bool, window: Window, pixels: [i64; 2]) -> bool {
    let narrow = || choose_pass(axes(window, pixels, true), MOST_FITTED, true) != Pass::Wide;
    features <= MOST_FEATURES.into() || (features <= MOST_FITTED.into() && !weighted && narrow())
}

/// Whether there are kernels that apply coefficients to this many.
pub fn covers_upsampling(features: i64) -> bool {
    features <= MOST_APPLIED.into()
}

/// Offsets have 64 bits, but positions along one axis have 32, and a mirrored one spans several lengths.
pub fn covers_size(size: &[i64]) -> bool {
    size.iter().all(|&len| len < 1 << 28)
}

pub fn covers(task: &Task) -> bool {
    let sizes = task.operands().each().map(|view| view.map_or([1; 5], |view| view.size));
    let is_flat = |window: Window| window.radii[0] == 0 || window.border == Border::Shrink;
    sizes
        .iter()
        .chain([&task.output().size])
        .all(|size| size[2] == 1 && covers_size(&size.map(|len| len as i64)))
        && match task {
            Task::Box(BoxTask { window, .. }) | Task::Fit(FitTask { window, .. })
                if window.even != [false; 3] =>
            {
                false
            }
            Task::Box(task) => is_flat(task.window),
            Task::Fit(fit) => {
                covers_fit(fit.features() as i64, fit.weights.is_some(), fit.window, extent(fit.input))
            }
            Task::Upsample(task) => covers_upsampling(task.features() as i64),
            Task::Shrink(_) => true,
            Task::Enlarge(task) => super::enlarge::covers(task),
        }
}

pub fn gradient_shapes(task: &Task) -> Gradients<Shape> {
    let (mut shapes, Task::Fit(fit), true) = (task.gradients(), task, covers(task)) else {
        return task.gradients();
    };
    // A sum over turns of channels is not rounded to half precision on the way.
    let is_summed = fit.input.size[1] * fit.features() > fit.guide.size[1];
    if let Some(guide) = shapes.guide.as_mut().filter(|guide| is_summed && guide.kind.bytes() < 4) {
        guide.kind = working(fit.single);
    }
    // Where eps does not change from row to row, each tile gives one sum for all of its rows.
    if let Some(eps) = shapes.eps.as_mut().filter(|_| fit.eps_view().is_some_and(|eps| eps.size[3] == 1)) {
        let build = window_build(fit.window, fit.input, fit.features(), fit.single, None);
        let variant = build.variant(Program::SolveBackward, build.passes[0], true);
        let (axes, border) = (axes(fit.window, extent(fit.input), true), border_number(fit.window.border));
        eps.size[3] = window_tiling(variant, [1, 1], axes, border).bands as usize;
    }
    shapes
}

/// A backward pass has the `stages` of its forward pass.
pub fn window_build(
    window: Window,
    input: View,
    features: usize,
    single: bool,
    stages: Option<usize>,
) -> Build {
    let (features, double) = (features as u8, !single);
    let pass = choose_pass(axes(window, extent(input), true), features, double);
    let spoiled =
        stages.map(|stages| choose_pass(axes(reach(window, stages), extent(input), false), 1, false));
    Build { features, double, weighted: false, passes: [pass, spoiled.unwrap_or(pass)] }
}
