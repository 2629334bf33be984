//! The calls without options, on f32 and half-precision images. They have kernels of their own, on strips.

use crate::BORDERS;
use crate::common::*;
use crate::oracle::Oracle;
use tch::{Kind, Tensor};
use tch_guided_filter::diagnostics::{InstructionSet, gradients, instructions, tiles_on_strips};
use tch_guided_filter::*;

/// The height, the width and the radii: strips shorter than a window, a single axis, and several tiles.
const SIZES: [(i64, i64, [usize; 2]); 10] = [
    (1, 1, [1, 1]),
    (5, 7, [4, 6]),
    (30, 19, [0, 3]),
    (23, 70, [3, 0]),
    (41, 67, [33, 40]),
    (140, 131, [8, 8]),
    (6, 197, [1, 30]),
    (7, 1700, [2, 9]),
    (3, 3100, [1, 2]),
    (800, 9, [5, 2]),
];
/// The guide's and the input's channels. An input of none is the guide itself.
const CHANNELS: [(i64, i64); 8] = [(1, 1), (1, 3), (1, 0), (2, 2), (3, 1), (3, 0), (3, 13), (2, 0)];

/// The output, the gradients of both images, and that of each by itself.
fn results(layer: &GuidedFilter, images: &[Tensor], store: impl Fn(&Tensor) -> Tensor) -> Vec<Tensor> {
    let x: Vec<_> = images.iter().map(|image| store(image).detach().set_requires_grad(true)).collect();
    let run = || layer.forward(&x[0], &x[x.len() - 1]).unwrap();
    let grad = store(&(images[images.len() - 1].flip([2, 3]) - 0.5));
    let wanted = [&x[..], &x[..1], &x[x.len() - 1..]];
    [run()]
        .into_iter()
        .chain(wanted.iter().flat_map(|wanted| gradients(&run(), &grad, wanted).unwrap()))
        .collect()
}

#[test]
fn outputs_and_gradients_are_those_of_the_tensor_backend_in_f64() {
    let last = |x: &Tensor| x.permute([0, 2, 3, 1]).contiguous().permute([0, 3, 1, 2]);
    for (index, ((height, width, radii), (guides, channels))) in
        SIZES.into_iter().flat_map(|size| CHANNELS.map(|channels| (size, channels))).enumerate()
    {
        let counts = [guides, channels].into_iter().filter(|&count| count > 0).zip(1..);
        let images: Vec<_> = counts
            .map(|(count, seed)| (random([1, count, height, width], seed) * 128).round() / 128)
            .collect();
        let oracle = Oracle::of(radii, BORDERS[index % 3], Mode::Joint);
        let expected = results(&oracle.layer(1e-3, Backend::Tensor), &images, Tensor::copy);
        let (kind, bound) = if index % 5 == 4 { (Kind::Half, 1e-3) } else { (Kind::Float, 2e-7) };
        let store = |x: &Tensor| if index % 7 < 2 { last(x) } else { x.copy() }.to_kind(kind);
        // The sums in f32 have vectors of other lengths, and so other strips.
        each_backend(|backend| {
            let single = oracle.layer(1e-3, backend).with_precision(Precision::Single);
            for (actual, expected) in results(&single, &images, store).iter().zip(&expected) {
                assert_close(actual, expected, 1e-3 * largest(expected).max(1.0));
            }
        });
        each_backend(|backend| {
            println!("{oracle:?}, {height}x{width}, {guides} and {channels} channels");
            for (actual, expected) in
                results(&oracle.layer(1e-3, backend), &images, store).iter().zip(&expected)
            {
                assert_close(actual, expected, bound * largest(expected).max(1.0));
            }
        });
    }
}

#[test]
fn the_strips_take_them_with_every_set_but_the_portable_one() {
    // Images this small stay on the calling thread, and are one tile.
    let images = [3, 1].map(|channels| noise([1, channels, 12, 50], 1).to_kind(Kind::Float));
    each_backend(|backend| {
        let layer = Oracle::new(2, Mode::Joint).layer(1e-3, backend);
        // The first call of a CUDA kernel checks it against the CPU's, which may use the strips.
        results(&layer, &images, Tensor::copy);
        let before = tiles_on_strips();
        results(&layer, &images, Tensor::copy);
        let has_strips = instructions() != Some(InstructionSet::Baseline);
        let expected = if has_strips && backend == Backend::Auto && !emulated() { 4 + 3 } else { 0 };
        assert_eq!(tiles_on_strips() - before, expected);
    });
}
