//! Every task and every gradient against the oracle, on whichever kernels are given.

pub mod enlarging;
#[path = "../oracle/mod.rs"]
mod oracle;

use oracle::{Grid, Oracle};
use tch_guided_filter_kernels::*;

/// Values from 0.1 to 0.9 that f32 holds exactly.
pub fn noise(size: [usize; 4], seed: f64) -> Grid {
    let mut index = 0f64;
    Grid::from_fn(size, |_| {
        index += 1.0;
        f64::from((0.5 + 0.4 * (index * index * seed).sin()) as f32)
    })
}

/// A call, from the operands that can have a gradient: the guide, the input, eps and the weights.
#[allow(clippy::type_complexity)]
struct Case {
    operands: [Option<Grid>; 4],
    task: Box<dyn for<'a> Fn([Option<View<'a>>; 4], bool) -> Task<'a>>,
    expected: Box<dyn Fn(&[Option<Grid>; 4]) -> Grid>,
}

fn filter(guides: usize, channels: usize, mode: Mode, border: Border, extras: bool) -> Case {
    sized_filter([guides, channels, 11, 36], [2, 3], mode, border, extras)
}

fn sized_filter(
    [guides, channels, height, width]: [usize; 4],
    radii: [usize; 2],
    mode: Mode,
    border: Border,
    extras: bool,
) -> Case {
    let (oracle, window) = (Oracle::of(radii, border, mode), Window::new([0, radii[0], radii[1]], border));
    let image = |channels, seed| noise([2, channels, height, width], seed);
    let [eps, weights] =
        [noise([1, guides, 1, 1], 2.3), noise([1, 1, height, width], 2.9)].map(|grid| extras.then_some(grid));
    Case {
        operands: [Some(image(guides, 0.7)), Some(image(channels, 1.1)), eps, weights],
        task: Box::new(move |[guide, input, eps, weights], single| {
            let plain = FitTask::new(guide.unwrap(), input.unwrap(), 0, 0.01);
            let weights =
                weights.map(|values| Weights { values, largest: View::new(&[0.9f32], &[1; 4]).unwrap() });
            Task::Fit(FitTask {
                eps: eps.map_or(plain.eps, Eps::Each),
                weights,
                window,
                mode,
                single,
                ..plain
            })
        }),
        expected: Box::new(move |[guide, input, eps, weights]| {
            let fixed = Grid::from_fn([1; 4], |_| 0.01);
            oracle.filtered(
                guide.as_ref().unwrap(),
                input.as_ref().unwrap(),
                eps.as_ref().unwrap_or(&fixed),
                weights.as_ref(),
            )
        }),
    }
}

fn upsampling(guides: usize, channels: usize, alignment: Alignment) -> Case {
    let (mode, size) = (Mode::Joint, [2, channels, 5, 7]);
    Case {
        operands: [
            Some(noise([2, guides, 19, 36], 0.7)),
            Some(noise([2, (guides + 1) * channels, 5, 7], 1.1)),
            None,
            None,
        ],
        task: Box::new(move |[guide, coefficients, ..], single| {
            Task::Upsample(UpsampleTask {
                coefficients: coefficients.unwrap(),
                weighted: false,
                guide: guide.unwrap(),
                mode,
                alignment,
                single,
            })
        }),
        expected: Box::new(move |[guide, coefficients, ..]| {
            let map = |k: usize| {
                Grid::from_fn(size, |[n, c, y, x]| {
                    coefficients.as_ref().unwrap().at([n, k * channels + c, y, x])
                })
            };
            let maps: Vec<_> =
                (0..=guides).map(|k| map(k).resize(19, 36, alignment == Alignment::Corners)).collect();
            Oracle::of([0; 2], Border::Shrink, mode).applied(&maps, guide.as_ref().unwrap())
        }),
    }
}

/// The box filter of `p`, or its `a` and `b`, in windows of 4×6.
fn even(fits: bool) -> Case {
    let (window, size) =
        (Window { even: [false, true, true], ..Window::new([0, 2, 3], Border::Shrink) }, [1, 1, 21, 37]);
    Case {
        operands: [fits.then(|| noise(size, 0.7)), Some(noise(size, 1.1)), None, None],
        task: Box::new(move |[guide, input, ..], single| match guide {
            Some(guide) => {
                let product = Product::Coefficients { averaged: false };
                Task::Fit(FitTask { window, product, single, ..FitTask::new(guide, input.unwrap(), 0, 0.01) })
            }
            None => Task::Box(BoxTask { input: input.unwrap(), window, boxing: Boxing::MEAN, single }),
        }),
        expected: Box::new(move |[guide, input, ..]| {
            let (i, p) = (guide.as_ref().or(input.as_ref()).unwrap(), input.as_ref().unwrap());
            Grid::from_fn([1, 1 + usize::from(fits), 21, 37], |[_, map, y, x]| {
                let rows = y.saturating_sub(1)..(y + 3).min(21);
                let pixels: Vec<_> = rows
                    .flat_map(|y| (x.saturating_sub(2)..(x + 4).min(37)).map(move |x| [0, 0, y, x]))
                    .collect();
                let mean = |value: &dyn Fn(f64, f64) -> f64| {
                    pixels.iter().map(|&at| value(i.at(at), p.at(at))).sum::<f64>() / pixels.len() as f64
                };
                let (mean_i, mean_p) = (mean(&|i, _| i), mean(&|_, p| p));
                let a =
                    mean(&|i, p| (i - mean_i) * (p - mean_p)) / (mean(&|i, _| (i - mean_i).powi(2)) + 0.01);
                if fits { [a, mean_p - a * mean_i][map] } else { mean_p }
            })
        }),
    }
}

fn cases() -> Vec<Case> {
    let (window, alone) =
        (Window::new([0, 4, 1], Border::Reflect), || [None, Some(noise([1, 2, 21, 37], 1.1)), None, None]);
    vec![
        filter(2, 2, Mode::PerChannel, Border::Shrink, false),
        filter(1, 10, Mode::PerChannel, Border::Symmetric, false),
        filter(3, 2, Mode::Joint, Border::Reflect, false),
        filter(2, 3, Mode::Joint, Border::Shrink, true),
        filter(5, 1, Mode::Joint, Border::Shrink, false),
        sized_filter([1, 1, 5, 7], [8, 8], Mode::Joint, Border::Reflect, false),
        sized_filter([2, 1, 3, 70], [1, 17], Mode::Joint, Border::Symmetric, false),
        sized_filter([1, 1, 130, 131], [1, 1], Mode::Joint, Border::Shrink, false),
        upsampling(1, 1, Alignment::Corners),
        upsampling(4, 9, Alignment::HalfPixel),
        Case {
            operands: alone(),
            task: Box::new(move |[_, input, ..], single| {
                Task::Box(BoxTask { input: input.unwrap(), window, boxing: Boxing::MEAN, single })
            }),
            expected: Box::new(|x| {
                Oracle::of([4, 1], Border::Reflect, Mode::Joint).boxed(x[1].as_ref().unwrap(), true, None)
            }),
        },
        Case {
            operands: alone(),
            task: Box::new(|[_, input, ..], single| {
                Task::Shrink(ShrinkTask { input: input.unwrap(), size: [8, 17], single })
            }),
            expected: Box::new(|x| x[1].as_ref().unwrap().resize(8, 17, false)),
        },
    ]
}

fn singles(grid: &Grid) -> Vec<f32> {
    grid.data.iter().map(|&value| value as f32).collect()
}

/// The output, and then each gradient, summed to its operand's size.
fn results(kernels: Kernels, case: &Case, grad: &Grid, single: bool) -> Vec<Grid> {
    let samples = case.operands.each_ref().map(|grid| grid.as_ref().map(|grid| (singles(grid), grid.size)));
    let task = (case.task)(
        samples.each_ref().map(|each| each.as_ref().map(|(samples, size)| View::new(samples, size).unwrap())),
        single,
    );
    let (finite, Shape { size, kind }) = (Finite::default(), task.output());
    let (mut narrow, mut wide) = (singles(grad), grad.data.clone());
    let output =
        if kind == Kind::Double { ViewMut::new(&mut wide, &size) } else { ViewMut::new(&mut narrow, &size) };
    kernels.forward(&task, output.unwrap(), &finite).unwrap();
    let output = if kind == Kind::Double { wide } else { narrow.into_iter().map(f64::from).collect() };

    let shapes = kernels.gradient_shapes(&task).unwrap();
    let mut room = shapes
        .each()
        .map(|shape| shape.map(|shape| (vec![f32::NAN; shape.size.iter().product()], shape.size)));
    let to =
        room.each_mut().map(|each| each.as_mut().map(|(samples, size)| ViewMut::new(samples, size).unwrap()));
    kernels.backward(&task, &finite, View::new(&singles(grad), &grad.size).unwrap(), to.into()).unwrap();
    let summed = room.iter().flatten().zip(case.operands.iter().flatten()).map(
        |((shares, [n, c, _, h, w]), operand)| {
            let (mut sums, mut shares) = (Grid::from_fn(operand.size, |_| 0.0), shares.iter());
            Grid::from_fn([*n, *c, *h, *w], |index| {
                sums.data[operand.flat(index)] += f64::from(*shares.next().unwrap());
                0.0
            });
            sums
        },
    );
    [Grid { size: grad.size, data: output }].into_iter().chain(summed).collect()
}

fn dot(a: &Grid, b: &Grid) -> f64 {
    a.data.iter().zip(&b.data).map(|(a, b)| a * b).sum()
}

/// Each gradient is held to the oracle's central difference along a direction of noise.
pub fn agree_with_the_oracle(kernels: &[Kernels]) {
    enlarging::agree_with_the_formula(kernels);
    let only_on_the_cpu: Vec<_> =
        [false, true].into_iter().filter(|_| !cuda::runs_on(Device::Cpu)).map(even).collect();
    for (number, case) in cases().iter().chain(&only_on_the_cpu).enumerate() {
        let expected = (case.expected)(&case.operands);
        let grad = noise(expected.size, 1.9);
        let slope = |(index, operand): (usize, &Option<Grid>)| {
            let mut direction = noise(operand.as_ref()?.size, 3.7);
            direction.data.iter_mut().for_each(|value| *value -= 0.5);
            let [ahead, behind] = [1e-5, -1e-5].map(|step| {
                let mut moved = case.operands.clone();
                moved[index]
                    .iter_mut()
                    .flat_map(|grid| &mut grid.data)
                    .zip(&direction.data)
                    .for_each(|(value, by)| *value += step * by);
                dot(&(case.expected)(&moved), &grad)
            });
            Some((direction, (ahead - behind) / 2e-5))
        };
        let slopes: Vec<_> = case.operands.iter().enumerate().filter_map(slope).collect();
        for (&kernels, (single, tolerance)) in
            kernels.iter().flat_map(|kernels| [(kernels, (false, 2e-7)), (kernels, (true, 2e-5))])
        {
            let results = results(kernels, case, &grad, single);
            let error = results[0]
                .data
                .iter()
                .zip(&expected.data)
                .map(|(a, b)| (a - b).abs())
                .max_by(f64::total_cmp)
                .unwrap();
            assert!(error < tolerance, "case {number}, single {single}: {error:e}");
            for (gradient, (direction, slope)) in results[1..].iter().zip(&slopes) {
                let error = (dot(gradient, direction) - slope).abs() / dot(gradient, gradient).sqrt();
                assert!(error < 2.0 * tolerance, "a gradient of case {number}, single {single}: {error:e}");
            }
        }
    }
}

pub fn keep_a_nan_local(kernels: Kernels) {
    let mut case = filter(1, 1, Mode::PerChannel, Border::Shrink, false);
    case.operands[1].as_mut().unwrap().data[5 * 36 + 20] = f64::NAN;
    let results = results(kernels, &case, &noise([2, 1, 11, 36], 1.9), false);
    let reached = Grid::from_fn(results[0].size, |[n, _, y, x]| {
        f64::from(n == 0 && y.abs_diff(5) <= 4 && x.abs_diff(20) <= 6)
    });
    assert!(
        results[0].data.iter().zip(reached.data).all(|(value, reached)| value.is_nan() == (reached == 1.0))
    );
    assert!(results[1..].iter().flat_map(|gradient| &gradient.data).all(|value| value.is_finite()));
}
