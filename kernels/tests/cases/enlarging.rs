//! The pretrained upsampler, against its formula in f64.

use super::oracle::{Grid, Oracle};
use super::{dot, noise, singles};
use tch_guided_filter_kernels::{Border, EnlargeTask, Finite, Kernels, Mode, Placement, Task, View, ViewMut};

/// The image, the coarse map and the parameters.
type Operands = [Grid; 3];

/// Bilinear samples of `grid` at the `place` of each along an axis. `mix` takes two values and the second's share.
fn sampled(
    grid: &Grid,
    size: [usize; 2],
    place: impl Fn(usize, f64) -> f64,
    mix: fn(f64, f64, f64) -> f64,
) -> Grid {
    Grid::from_fn([grid.size[0], grid.size[1], size[0], size[1]], |[n, c, y, x]| {
        let [y, x] = [(0, y), (1, x)].map(|(axis, at)| {
            (place(axis, at as f64 + 0.5) - 0.5).clamp(0.0, (grid.size[2 + axis] - 1) as f64)
        });
        let row = |y: f64| {
            mix(
                grid.at([n, c, y as usize, x as usize]),
                grid.at([n, c, y as usize, x.ceil() as usize]),
                x.fract(),
            )
        };
        mix(row(y), row(y.ceil()), y.fract())
    })
}

fn linear(first: f64, second: f64, share: f64) -> f64 {
    first + share * (second - first)
}

/// The cells within `radius` of one.
fn around(size: [usize; 4], [n, c, y, x]: [usize; 4], radius: usize) -> impl Iterator<Item = [usize; 4]> {
    let span = move |at: usize, len: usize| at.saturating_sub(radius)..len.min(at + radius + 1);
    span(y, size[2]).flat_map(move |y| span(x, size[3]).map(move |x| [n, c, y, x]))
}

/// The coarse map covers `extent`, and the guide has so many `parts` along a cell.
fn expected([image, coarse, w]: &Operands, extent: [f64; 4], parts: [usize; 2], size: [usize; 2]) -> Grid {
    let ([batch, _, rows, columns], w) = (coarse.size, &w.data);
    let (fine, planes) =
        ([rows * parts[0], columns * parts[1]], image.data.chunks(image.size[2] * image.size[3]));
    let standard = planes.flat_map(|plane| {
        let mean = plane.iter().sum::<f64>() / plane.len() as f64;
        let deviation = (plane.iter().map(|value| (value - mean).powi(2)).sum::<f64>() / plane.len() as f64
            + 1e-8)
            .sqrt();
        plane.iter().map(move |value| (value - mean) / deviation)
    });
    let standard = Grid { size: image.size, data: standard.collect() };
    let colours =
        sampled(&standard, fine, |axis, at| extent[axis] + at * extent[2 + axis] / fine[axis] as f64, linear);
    let unlimited = Grid::from_fn([batch, 4, fine[0], fine[1]], |[n, j, y, x]| {
        let rgb = [0, 1, 2].map(|c| colours.at([n, c, y, x]));
        let unit = |k: usize| {
            (w[48 + k] + w[3 * k] * rgb[0] + w[3 * k + 1] * rgb[1] + w[3 * k + 2] * rgb[2]).max(0.0)
        };
        w[128 + j]
            + rgb.get(j).unwrap_or(&0.0) / 4.0
            + (0..16).map(|k| w[64 + 16 * j + k] * unit(k)).sum::<f64>()
    });
    let guide = Grid::from_fn(unlimited.size, |[n, j, y, x]| {
        unlimited.at([n, j, y, x])
            / (0.1 + (0..4).map(|j| unlimited.at([n, j, y, x]).powi(2)).sum::<f64>()).sqrt()
    });
    let low = Grid::from_fn([batch, 4, rows, columns], |[n, j, y, x]| {
        let pixels = (0..parts[0] * parts[1])
            .map(|k| guide.at([n, j, y * parts[0] + k / parts[1], x * parts[1] + k % parts[1]]));
        pixels.sum::<f64>() / (parts[0] * parts[1]) as f64
    });

    let extreme = |at, radius, pick: fn(f64, f64) -> f64| {
        around(coarse.size, at, radius)
            .map(|at| coarse.at(at))
            .filter(|value| value.is_finite())
            .reduce(pick)
            .unwrap_or(0.0)
    };
    let middle = |at| (extreme(at, 2, f64::min) + extreme(at, 2, f64::max)) / 2.0;
    let p =
        Grid::from_fn(coarse.size, |at| if coarse.at(at).is_finite() { coarse.at(at) } else { middle(at) });
    let eps = Grid::from_fn([1, 4, 1, 1], |[_, j, ..]| w[132 + j].exp());
    let averaged = |map: &Grid| {
        Grid::from_fn(p.size, |at| {
            let weight = |other: [usize; 4]| {
                [2, 3].map(|dim| if other[dim] == at[dim] { 3.0 } else { 1.0 }).iter().product::<f64>()
            };
            around(p.size, at, 1).map(|other| weight(other) * map.at(other)).sum::<f64>()
                / around(p.size, at, 1).map(weight).sum::<f64>()
        })
    };
    let fit: Vec<_> = Oracle::of([1; 2], Border::Shrink, Mode::Joint)
        .coefficients(&low, &p, &eps, None)
        .iter()
        .map(averaged)
        .collect();
    let mean = averaged(&Oracle::of([1; 2], Border::Shrink, Mode::Joint).boxed(&p, true, None));
    let (gain, smoothing) = (w[136], w[137]);
    let offset = Grid::from_fn(p.size, |at @ [n, _, y, x]| {
        let explained = (0..4).map(|j| fit[j].at(at) * low.at([n, j, y, x])).sum::<f64>();
        linear(p.at(at), explained + fit[4].at(at) + 0.3 * (p.at(at) - mean.at(at)), smoothing)
            - gain * explained
    });
    let [least, largest] = [f64::min, f64::max].map(|pick| Grid::from_fn(p.size, |at| extreme(at, 1, pick)));
    let maps = [&fit[0], &fit[1], &fit[2], &fit[3], &offset, &least, &largest]
        .map(|map| map.resize(fine[0], fine[1], false));
    let q = Grid::from_fn(maps[0].size, |at @ [n, _, y, x]| {
        let value =
            maps[4].at(at) + gain * (0..4).map(|j| maps[j].at(at) * guide.at([n, j, y, x])).sum::<f64>();
        value.max(maps[5].at(at)).min(maps[6].at(at))
    });

    let share = |axis: usize, at: f64| {
        (at * image.size[2 + axis] as f64 / size[axis] as f64 - extent[axis]) / extent[2 + axis]
    };
    let holes = Grid::from_fn(p.size, |at| f64::from(!coarse.at(at).is_finite()));
    let holes = sampled(&holes, size, |axis, at| share(axis, at) * p.size[2 + axis] as f64, linear);
    let output = sampled(&q, size, |axis, at| share(axis, at) * fine[axis] as f64, linear);
    Grid::from_fn(output.size, |at| if holes.at(at) > 1e-9 { f64::NAN } else { output.at(at) })
}

/// The output, and the three gradients.
pub fn results(kernels: Kernels, operands: &Operands, placement: Placement, grad: &Grid) -> [Grid; 4] {
    let (samples, mut room) =
        (operands.each_ref().map(singles), [grad, &operands[0], &operands[1], &operands[2]].map(singles));
    let [image, coarse, parameters] = [0, 1, 2].map(|k| View::new(&samples[k], &operands[k].size).unwrap());
    let task = &Task::Enlarge(EnlargeTask {
        image,
        coarse,
        parameters,
        placement,
        statistics: None,
        classes: false,
    });
    let mut sizes = [grad.size, operands[0].size, operands[1].size, operands[2].size].into_iter().cycle();
    let [output, guide, input, weights] =
        room.each_mut().map(|room| ViewMut::new(room, &sizes.next().unwrap()).ok());
    kernels.forward(task, output.unwrap(), &Finite::default()).unwrap();
    kernels
        .backward(
            task,
            &Finite::default(),
            View::new(&singles(grad), &grad.size).unwrap(),
            [guide, input, None, weights].into(),
        )
        .unwrap();
    room.map(|samples| Grid {
        size: sizes.next().unwrap(),
        data: samples.into_iter().map(f64::from).collect(),
    })
}

/// Noise, with a lone hole and a block of them.
pub fn operands(image: [usize; 2], cells @ [batch, _, rows, columns]: [usize; 4]) -> Operands {
    let (mut coarse, mut parameters) = (noise(cells, 1.1), noise([1, 1, 1, EnlargeTask::PARAMETERS], 2.3));
    parameters.data.iter_mut().for_each(|value| *value -= 0.5);
    parameters.data[132..].copy_from_slice(&[-4.5, -5.0, -4.0, -5.5, 0.75, 0.25]);
    if rows.min(columns) > 5 {
        for at in around(cells, [0, 0, 0, 1], 3).chain([[batch - 1, cells[1] - 1, 4, 5]]) {
            let index = coarse.flat(at);
            coarse.data[index] = f64::NAN;
        }
    }
    [noise([batch, 3, image[0], image[1]], 0.7), coarse, parameters]
}

pub fn agree_with_the_formula(kernels: &[Kernels]) {
    for (image, cells, parts, placement) in [
        // Several tiles along each axis, several groups of channels, one cell, and a grid that leaves the image.
        ([54, 140], [1, 2, 18, 70], [3, 2], Placement::default()),
        ([48, 70], [2, 17, 6, 7], [4, 5], Placement::default()),
        ([9, 300], [1, 1, 1, 1], [5, 150], Placement::default()),
        (
            [31, 45],
            [1, 3, 7, 6],
            [4, 6],
            Placement { size: Some([70, 19]), extent: Some([3.25, -9.5, 22.0, 67.0]), corners: false },
        ),
    ] {
        let (operands, size) = (operands(image, cells), placement.size.unwrap_or(image));
        let expected = |operands: &Operands| {
            expected(
                operands,
                placement.extent.unwrap_or([0.0, 0.0, image[0] as f64, image[1] as f64]),
                parts,
                size,
            )
        };
        let (wanted, grad) = (expected(&operands), noise([cells[0], cells[1], size[0], size[1]], 1.9));
        let slopes = [0, 1, 2].map(|index| {
            let mut direction = noise(operands[index].size, 3.7);
            direction.data.iter_mut().for_each(|value| *value -= 0.5);
            let [ahead, behind] = [1e-7, -1e-7].map(|step| {
                let mut moved = operands.clone();
                moved[index].data.iter_mut().zip(&direction.data).for_each(|(value, by)| *value += step * by);
                expected(&moved).data
            });
            let changes = ahead
                .iter()
                .zip(behind)
                .zip(&grad.data)
                .map(|((ahead, behind), grad)| (ahead - behind) * grad);
            (direction, changes.filter(|change| !change.is_nan()).sum::<f64>() / 2e-7)
        });
        for &kernels in kernels {
            let [output, gradients @ ..] = results(kernels, &operands, placement, &grad);
            let errors = output
                .data
                .iter()
                .zip(&wanted.data)
                .map(|(a, b)| if a.is_nan() && b.is_nan() { 0.0 } else { (a - b).abs() });
            let error = errors.max_by(f64::total_cmp).unwrap();
            assert!(error < 3e-6, "{cells:?}: {error:e}");
            for (index, (gradient, (direction, slope))) in gradients.iter().zip(&slopes).enumerate() {
                let error =
                    (dot(gradient, direction) - slope).abs() / dot(gradient, gradient).sqrt().max(1.0);
                assert!(error < 1e-4, "gradient {index} of {cells:?}: {error:e}");
            }
        }
    }
}
