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
#[cfg(target_arch = "aarch64")]
fn neon_is_in_use_on_arm() {
    assert_eq!(InstructionSet::requested().unwrap(), InstructionSet::Neon);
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
    let size @ [_, channels, height, width] = [2, 19, 70, 130];
    let planar = cases::noise(size, 0.7).data;
    // The output and the input's gradient, for images that all have these strides.
    let step = |stride: [usize; 4], threads| {
        let place = |index: usize| {
            (0..4)
                .map(|dim| index / size[dim + 1..].iter().product::<usize>() % size[dim] * stride[dim])
                .sum::<usize>()
        };
        let [mut samples, mut output, mut gradient] = [(); 3].map(|()| vec![0.0; planar.len()]);
        planar.iter().enumerate().for_each(|(index, &value)| samples[place(index)] = value);
        let (image, kernels, finite) =
            (View::strided(&samples, &size, &stride).unwrap(), Threads(threads), Finite::default());
        let (task, kernels) = (&Task::Fit(FitTask::new(image, image, 4, 0.01)), Kernels::new(&kernels));
        kernels.forward(task, ViewMut::strided(&mut output, &size, &stride).unwrap(), &finite).unwrap();
        let to =
            Gradients { input: ViewMut::strided(&mut gradient, &size, &stride).ok(), ..Gradients::default() };
        kernels.backward(task, &finite, image, to).unwrap();
        (0..planar.len()).map(|index| [output[place(index)], gradient[place(index)]]).collect::<Vec<_>>()
    };
    let (plane, sample) = (height * width, channels * height * width);
    let wanted = step([sample, plane, width, 1], 1);
    for stride in
        [[1, 2 * plane, 2 * width, 2], [sample, 1, width * channels, channels], [sample, plane, 1, height]]
    {
        assert!(step(stride, 3) == wanted, "{stride:?}");
    }
}

#[test]
fn threads_change_no_bit_of_an_enlargement_or_of_its_gradients() {
    let (operands, grad) =
        (cases::enlarging::operands([3, 160, 300], [2, 19, 40, 75]), cases::noise([2, 19, 160, 300], 1.9));
    let [one, many] = [1, 13].map(|threads| {
        let results = cases::enlarging::results(
            Kernels::new(&Threads(threads)),
            &operands,
            Placement::default(),
            &grad,
        );
        results.map(|grid| grid.data.into_iter().map(f64::to_bits).collect::<Vec<_>>())
    });
    assert!(one == many);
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
        (forward(FitTask { guide: View::new(&[0u8; 24], &size).unwrap(), ..task }, size), "one of floats"),
        (forward(FitTask { window: wide, ..task }, size), "no kernel"),
    ] {
        let message = outcome.unwrap_err().to_string();
        assert!(message.contains(cause), "{message}");
    }
}
