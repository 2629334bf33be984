//! The CPU kernels, with every instruction set that this processor has.

mod cases;

use tch_guided_filter_kernels::*;

fn each_set() -> Vec<Kernels<'static>> {
    InstructionSet::available()
        .into_iter()
        .map(|set| Kernels::new(&Threads(2)).with_instructions(set))
        .collect()
}

#[test]
fn outputs_and_gradients_agree_with_the_oracle() {
    cases::agree_with_the_oracle(&each_set());
}

#[test]
fn a_nan_spoils_only_the_outputs_within_two_radii() {
    each_set().into_iter().for_each(cases::keep_a_nan_local);
}

#[test]
fn neither_threads_nor_strides_change_a_bit() {
    let (size, planar) = ([1, 2, 150, 130], cases::noise([1, 2, 150, 130], 0.7).data);
    let interleaved: Vec<_> =
        (0..planar.len()).map(|index| planar[index % 2 * 150 * 130 + index / 2]).collect();
    let filter = |image: View, threads| {
        let (task, mut output) = (Task::Fit(FitTask::new(image, image, 4, 0.01)), vec![0f64; planar.len()]);
        Kernels::new(&Threads(threads))
            .forward(&task, ViewMut::new(&mut output, &size).unwrap(), &Finite::default())
            .unwrap();
        output
    };
    let strided = View::strided(&interleaved, &size, &[0, 1, 260, 2]).unwrap();
    assert_eq!(filter(View::new(&planar, &size).unwrap(), 1), filter(strided, 3));
}

#[test]
fn views_that_do_not_fit_are_refused() {
    let (samples, room) = (&[0f32; 24], &mut [0f32; 24]);
    let image = |size: [usize; 4]| View::new(samples, &size).unwrap();
    let forward = |task: FitTask, size: [usize; 4]| {
        Kernels::new(&Threads(1)).forward(
            &Task::Fit(task),
            ViewMut::new(&mut [0f32; 48], &size)?,
            &Finite::default(),
        )
    };
    let (size, wide) = ([1, 3, 2, 4], Window::new([0, 9, 9], Border::Reflect));
    let task = FitTask::new(image(size), image(size), 1, 0.1);
    for (outcome, cause) in [
        (View::new(samples, &[1, 1, 5, 5]).map(drop), "must be at least 25"),
        (View::strided(samples, &[2; 4], &[usize::MAX; 4]).map(drop), "a slice's length"),
        (View::new(samples, &[4, 6]).map(drop), "4 or 5 numbers"),
        (View::new(samples, &[1, 0, 4, 6]).map(drop), "at least 1 each"),
        (ViewMut::strided(room, &[1, 1, 4, 6], &[0, 0, 3, 1]).map(drop), "overlap"),
        (forward(task, [1, 3, 4, 2]), "the output's size"),
        (forward(FitTask { guide: image([1, 2, 2, 4]), ..task }, size), "must be [1, 3 or 1, 1, 2, 4]"),
        (forward(FitTask { eps: Eps::Fixed(0.0), ..task }, size), "eps is 0.0"),
        (forward(FitTask { eps: Eps::Each(image([2, 1, 1, 1])), ..task }, size), "the size of eps"),
        (
            forward(FitTask { product: Product::Coefficients { averaged: true }, ..task }, [1, 6, 2, 4]),
            "must be Double",
        ),
        (forward(FitTask { window: wide, ..task }, size), "no kernel"),
    ] {
        let message = outcome.unwrap_err().to_string();
        assert!(message.contains(cause), "{message}");
    }
}
