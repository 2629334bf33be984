//! The pretrained upsampler, against its formula in f64.

use super::oracle::{Grid, Oracle};
use super::{dot, noise, singles};
use tch_guided_filter_kernels::{Border, EnlargeTask, Finite, Kernels, Mode, Placement, Task, View, ViewMut};

/// The image, the coarse map and the parameters.
type Operands = [Grid; 3];

/// Bilinear samples of `grid` at the `place` of each along an axis.
fn sampled(grid: &Grid, size: [usize; 2], place: impl Fn(usize, f64) -> f64) -> Grid {
    Grid::from_fn([grid.size[0], grid.size[1], size[0], size[1]], |[n, c, y, x]| {
        let [y, x] = [(0, y), (1, x)].map(|(axis, at)| {
            (place(axis, at as f64 + 0.5) - 0.5).clamp(0.0, (grid.size[2 + axis] - 1) as f64)
        });
        let row = |y: f64| {
            linear(
                grid.at([n, c, y as usize, x as usize]),
                grid.at([n, c, y as usize, x.ceil() as usize]),
                x.fract(),
            )
        };
        linear(row(y), row(y.ceil()), y.fract())
    })
}

fn linear(first: f64, second: f64, share: f64) -> f64 {
    first + share * (second - first)
}

/// The 3×3 pixels around one, row by row. The edges repeat.
fn around(grid: &Grid, [n, c, y, x]: [usize; 4]) -> [f64; 9] {
    let near = |at: usize, k: usize, len: usize| (at + k).clamp(1, len) - 1;
    std::array::from_fn(|k| grid.at([n, c, near(y, k / 3, grid.size[2]), near(x, k % 3, grid.size[3])]))
}

fn mean(values: impl IntoIterator<Item = f64>) -> f64 {
    let values: Vec<_> = values.into_iter().collect();
    values.iter().sum::<f64>() / values.len() as f64
}

fn covariance(a: [f64; 9], b: [f64; 9]) -> f64 {
    mean((0..9).map(|k| (a[k] - mean(a)) * (b[k] - mean(b))))
}

/// The numbers after the learned ones. They differ from the file's, so none can be built into a kernel.
const FENCE: f64 = 1.5;
const DEVIATIONS: f64 = 1.25;
const CONTRAST: f64 = 0.375;
const SOFT_LIMIT: f64 = 0.25;
const GUIDE_EPS: f64 = 0.125;
const MASKED: f64 = 4.0;
const GATE: f64 = 0.0625;
const FLAT: f64 = 0.00390625;
const OWN_WEIGHT: f64 = 2.5;

/// A band's mean and deviation.
fn statistics(image: &Grid, n: usize, band: usize) -> [f64; 2] {
    let place = |k: usize, len: usize| {
        let from_end = ((k.min(43 - k) as f64 + 0.5) * len as f64 / 44.0) as usize;
        if k < 22 { from_end } else { len - 1 - from_end }
    };
    let sample = |k: usize| image.at([n, band, place(k / 44, image.size[2]), place(k % 44, image.size[3])]);
    let (mut kept, mut between): (Vec<_>, _) = ((0..44 * 44).map(sample).collect(), [f64::MIN, f64::MAX]);
    kept.retain(|value| value.is_finite());
    for _ in 0..2 {
        let group = |group: usize| {
            let members = (0..44 * 44).filter(move |k| k / 44 % 4 * 4 + k % 4 == group);
            members.map(sample).filter(move |&value| between[0] < value && value < between[1])
        };
        let low = (0..16).map(|k| group(k).fold(f64::INFINITY, f64::min)).fold(f64::NEG_INFINITY, f64::max);
        let high = (0..16).map(|k| group(k).fold(f64::NEG_INFINITY, f64::max)).fold(f64::INFINITY, f64::min);
        kept.retain(|value| {
            high <= low || (value - (low + high) / 2.0).abs() <= (FENCE + 0.5) * (high - low)
        });
        between = [low, high];
    }
    let centre = mean(kept.iter().copied());
    [centre, mean(kept.iter().map(|value| (value - centre).powi(2))).sqrt()]
}

/// The guide, with so many pixels on this `extent` of the image. `w` are the parameters.
fn guide(image: &Grid, w: &[f64], extent: [f64; 4], [height, width]: [usize; 2]) -> Grid {
    let [batch, bands, rows, columns] = image.size;
    let all: Vec<_> =
        (0..batch * bands).map(|plane| statistics(image, plane / bands, plane % bands)).collect();
    let standard = |at @ [n, band, ..]: [usize; 4]| {
        let (value, [centre, deviation]) = (image.at(at), all[n * bands + band]);
        if value.is_finite() { ((value - centre) / deviation).clamp(-DEVIATIONS, DEVIATIONS) } else { 0.0 }
    };
    let under = |axis: usize, at: usize, count: usize, len: usize| -> Vec<_> {
        let step = extent[2 + axis] / count as f64;
        let [from, to] =
            [-0.5, 0.5].map(|side| extent[axis] + (at as f64 + 0.5) * step + side * step.max(1.0));
        let share = |pixel: f64| (to.min(pixel + 1.0) - from.max(pixel)) / (to - from);
        (from.floor() as i64..to.ceil() as i64)
            .map(|k| (k.clamp(0, len as i64 - 1) as usize, share(k as f64)))
            .collect()
    };
    let members = |colour: usize| match bands {
        1 => vec![0],
        3 => vec![colour],
        7 => [vec![0, 1, 6], vec![2, 3], vec![4, 5]][colour].clone(),
        _ => unimplemented!(),
    };
    let colours = Grid::from_fn([batch, 3, height, width], |[n, colour, y, x]| {
        let mut sum = 0.0;
        for (row, down) in under(0, y, height, rows) {
            for (column, across) in under(1, x, width, columns) {
                sum += down
                    * across
                    * members(colour).iter().map(|&band| standard([n, band, row, column])).sum::<f64>();
            }
        }
        sum / (bands / 3).max(1) as f64
    });
    let unlimited = Grid::from_fn([batch, 4, height, width], |[n, j, y, x]| {
        let rgb = [0, 1, 2].map(|c| colours.at([n, c, y, x]));
        let unit = |k: usize| {
            (w[48 + k] + w[3 * k] * rgb[0] + w[3 * k + 1] * rgb[1] + w[3 * k + 2] * rgb[2]).max(0.0)
        };
        w[128 + j]
            + rgb.get(j).unwrap_or(&0.0) * CONTRAST
            + (0..16).map(|k| w[64 + 16 * j + k] * unit(k)).sum::<f64>()
    });
    let raw = Grid::from_fn(unlimited.size, |at @ [n, _, y, x]| {
        unlimited.at(at)
            / (SOFT_LIMIT + (0..4).map(|j| unlimited.at([n, j, y, x]).powi(2)).sum::<f64>()).sqrt()
    });
    let a = Grid::from_fn([batch, 1, height, width], |[n, _, y, x]| {
        let variance: f64 =
            (0..4).map(|j| around(&raw, [n, j, y, x])).map(|pixels| covariance(pixels, pixels)).sum();
        variance / (variance + GUIDE_EPS)
    });
    let b = Grid::from_fn(raw.size, |at| mean(around(&raw, at)) * (1.0 - a.at(at)));
    Grid::from_fn(raw.size, |at| mean(around(&a, at)) * raw.at(at) + mean(around(&b, at)))
}

/// Each cell's four slopes, its offset and its two bounds.
fn lines(low: &Grid, coarse: &Grid, w: &[f64], area: f64) -> Vec<Grid> {
    let p = Grid::from_fn(coarse.size, |at| if coarse.at(at).is_finite() { coarse.at(at) } else { 0.0 });
    let is_on = |at| around(coarse, at).iter().all(|&cell| cell > -MASKED && cell < 1e15);
    let eps = Grid::from_fn([1, 4, 1, 1], |[_, j, ..]| w[132 + j].exp());
    let fit = Oracle::of([1; 2], Border::Symmetric, Mode::Joint).coefficients(low, &p, &eps, None);
    let gate = Grid::from_fn(p.size, |at @ [.., y, x]| {
        let (d, is_inside) = (around(&p, at), |at: usize, len: usize| f64::from(at > 0 && at + 1 < len));
        let bend = is_inside(x, p.size[3]) * (d[3] - 2.0 * d[4] + d[5]).powi(2)
            + is_inside(y, p.size[2]) * (d[1] - 2.0 * d[4] + d[7]).powi(2)
            + (d[0] - d[2] - d[6] + d[8]).powi(2);
        let tilt = (d[5] - d[3]).powi(2) + (d[7] - d[1]).powi(2);
        if is_on(at) && bend > 1e-20 { bend / (bend + GATE * tilt) } else { 0.0 }
    });
    let value = |at @ [n, _, y, x]: [usize; 4]| {
        let (cells, features) = (around(&p, at), [0, 1, 2, 3].map(|j| around(low, [n, j, y, x])));
        let sum = |term: &dyn Fn(usize) -> f64| (0..4).map(term).sum::<f64>();
        let explained =
            sum(&|j| fit[j].at(at) * covariance(features[j], cells)) / covariance(cells, cells).max(1e-20);
        let (contrast, fitted) = (
            sum(&|j| covariance(features[j], features[j])),
            fit[4].at(at) + sum(&|j| fit[j].at(at) * features[j][4]),
        );
        let share = (1.0 - 1.0 / area) * contrast / (contrast + FLAT) * (1.0 - explained.powi(2));
        linear(p.at(at), fitted, w[137] * gate.at(at) * share)
    };
    let weights = [1.0, OWN_WEIGHT, 1.0].map(|weight| weight / (OWN_WEIGHT + 2.0));
    let averaged = |a: &Grid| {
        let gated = Grid::from_fn(p.size, |at| w[136] * gate.at(at) * a.at(at));
        Grid::from_fn(p.size, |at| {
            (0..9).map(|k| weights[k / 3] * weights[k % 3] * around(&gated, at)[k]).sum()
        })
    };
    let mut maps: Vec<_> = fit[..4].iter().map(averaged).collect();
    let offset = |at @ [n, _, y, x]: [usize; 4]| {
        value(at) - (0..4).map(|j| maps[j].at(at) * low.at([n, j, y, x])).sum::<f64>()
    };
    maps.push(Grid::from_fn(p.size, offset));
    for pick in [f64::min, f64::max] {
        maps.push(Grid::from_fn(p.size, |at| {
            if is_on(at) { around(&p, at).into_iter().fold(p.at(at), pick) } else { p.at(at) }
        }));
    }
    maps
}

/// The coarse map covers `extent`, and the guide has so many `parts` along a cell.
fn expected([image, coarse, w]: &Operands, extent: [f64; 4], parts: [usize; 2], size: [usize; 2]) -> Grid {
    let [batch, _, rows, columns] = coarse.size;
    let fine = [rows * parts[0], columns * parts[1]];
    let guide = guide(image, &w.data, extent, fine);
    let low = Grid::from_fn([batch, 4, rows, columns], |[n, j, y, x]| {
        mean(
            (0..parts[0] * parts[1])
                .map(|k| guide.at([n, j, y * parts[0] + k / parts[1], x * parts[1] + k % parts[1]])),
        )
    });
    let maps = lines(&low, coarse, &w.data, (parts[0] * parts[1]) as f64);
    let maps: Vec<_> = maps.iter().map(|map| map.resize(fine[0], fine[1], false)).collect();
    let q = Grid::from_fn(maps[0].size, |at @ [n, _, y, x]| {
        let value = maps[4].at(at) + (0..4).map(|j| maps[j].at(at) * guide.at([n, j, y, x])).sum::<f64>();
        value.max(maps[5].at(at)).min(maps[6].at(at))
    });

    let share = |axis: usize, at: f64| {
        (at * image.size[2 + axis] as f64 / size[axis] as f64 - extent[axis]) / extent[2 + axis]
    };
    let holes = Grid::from_fn(coarse.size, |at| f64::from(!coarse.at(at).is_finite()));
    let holes = sampled(&holes, size, |axis, at| share(axis, at) * coarse.size[2 + axis] as f64);
    let output = sampled(&q, size, |axis, at| share(axis, at) * fine[axis] as f64);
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

/// Noise. The image has a pixel that is not finite, one far out and a band of fill values. The map has a masked cell, a
/// lone hole and a block of them.
pub fn operands(
    [bands, height, width]: [usize; 3],
    cells @ [batch, channels, rows, columns]: [usize; 4],
) -> Operands {
    let (mut image, mut coarse) = (noise([batch, bands, height, width], 0.7), noise(cells, 1.1));
    let mut parameters = noise([1, 1, 1, EnlargeTask::PARAMETERS], 2.3);
    parameters.data.iter_mut().for_each(|value| *value -= 0.5);
    parameters.data[132..138].copy_from_slice(&[-4.5, -5.0, -4.0, -5.5, 0.75, 0.25]);
    parameters.data[138..].copy_from_slice(&[
        FENCE, DEVIATIONS, CONTRAST, SOFT_LIMIT, GUIDE_EPS, MASKED, GATE, FLAT, OWN_WEIGHT,
    ]);
    let put = |grid: &mut Grid, at, value| {
        let index = grid.flat(at);
        grid.data[index] = value;
    };
    (0..height / 3 * width).for_each(|k| put(&mut image, [0, 0, k / width, k % width], -9999.0));
    put(&mut image, [0, 0, height - 1, 2], f64::NAN);
    put(&mut image, [batch - 1, bands - 1, height - 1, 0], 50.0);
    if rows.min(columns) > 5 {
        (0..12).for_each(|k| put(&mut coarse, [0, 0, k / 4, k % 4], f64::NAN));
        put(&mut coarse, [batch - 1, channels - 1, 4, 5], f64::NAN);
        put(&mut coarse, [0, 1, 5, 1], -5.0);
    }
    [image, coarse, parameters]
}

pub fn agree_with_the_formula(kernels: &[Kernels]) {
    let placed = |size, extent, detail| Placement { size, extent, detail, corners: false };
    for (bands @ [_, height, width], cells, parts, placement) in [
        // Several tiles along each axis, several groups of channels, one cell, a grid that leaves the image, one that is
        // mostly outside it, and a map that is larger.
        ([3, 100, 14], [1, 2, 100, 7], [1, 2], Placement::default()),
        ([1, 18, 280], [1, 2, 6, 140], [3, 2], Placement::default()),
        ([7, 48, 77], [2, 17, 6, 7], [5, 7], Placement::default()),
        ([3, 9, 300], [1, 1, 1, 1], [9, 149], placed(None, None, Some(150))),
        ([3, 31, 45], [1, 3, 7, 6], [3, 7], placed(Some([70, 19]), Some([3.25, -9.5, 22.0, 67.0]), None)),
        ([3, 12, 16], [1, 2, 30, 24], [4, 3], placed(None, Some([-60.0, -3.0, 120.0, 72.0]), None)),
        ([3, 20, 24], [1, 2, 25, 31], [1, 1], Placement::default()),
    ] {
        let image = [height, width];
        let (operands, size) = (operands(bands, cells), placement.size.unwrap_or(image));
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
            // The fill values must stay equal to each other.
            let moves = direction.data.iter_mut().zip(&operands[index].data);
            moves.for_each(|(by, &value)| *by = if value == -9999.0 { 0.0 } else { *by - 0.5 });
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
