//! Runs one task on one thread, for benches/instructions.py to count: `counted WORK ROWS`.

use tch_guided_filter_kernels::*;

const WIDTH: usize = 1024;

fn main() -> Result<()> {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let [work, rows] = &arguments[..] else { return Ok(()) };
    let (rows, has) = (rows.parse().unwrap_or(0), |word| work.contains(word));
    // Whatever the rows, so that making them cancels in a difference.
    let samples: Vec<_> = (0..4 * 256 * WIDTH).map(|index| (index * 37 % 101) as f32 / 101.0).collect();
    let image = |first: usize, channels: usize, ratio: usize| {
        let size = [1, channels, rows / ratio, WIDTH / ratio];
        View::new(&samples[first..][..size.iter().product()], &size)
    };
    let (guide, single) = (image(0, if has("Grey") { 1 } else { 3 }, 1)?, has("Single"));
    let task = if has("guided_upsample") {
        let parameters = View::new(&samples[..EnlargeTask::PARAMETERS], &[1, 1, 1, EnlargeTask::PARAMETERS])?;
        let (coarse, placement) = (image(1, 24, 8)?, Placement::default());
        Task::Enlarge(EnlargeTask {
            image: guide,
            coarse,
            parameters,
            placement,
            statistics: None,
            classes: false,
        })
    } else {
        Task::Fit(FitTask { mode: Mode::Joint, single, ..FitTask::new(guide, image(1, 1, 1)?, 8, 1e-2) })
    };
    let (kernels, finite, size) = (Kernels::new(&Threads(1)), Finite::default(), task.output().size);
    let mut output = vec![0f32; size.iter().product()];
    kernels.forward(&task, ViewMut::new(&mut output, &size)?, &finite)?;
    if has("step") {
        let mut room = kernels
            .gradient_shapes(&task)?
            .each()
            .map(|shape| shape.map(|shape| (vec![0f32; shape.size.iter().product()], shape.size)));
        let to = room
            .each_mut()
            .map(|each| each.as_mut().and_then(|(samples, size)| ViewMut::new(samples, size).ok()));
        kernels.backward(&task, &finite, View::new(&output, &size)?, to.into())?;
    }
    Ok(())
}
