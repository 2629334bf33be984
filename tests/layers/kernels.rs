//! The fused kernels with their options mixed, on images of several tiles. The reference is the tensor
//! backend in f64, which shares no arithmetic with them, and which the other tests hold to the oracle.

use crate::BORDERS;
use crate::common::*;
use crate::oracle::Oracle;
use tch::{Kind, Tensor};
use tch_guided_filter::diagnostics::gradients;
use tch_guided_filter::*;

/// The first cases have guides whose width is compiled in, and the rest wider ones.
const NARROW: usize = 64;
const CASES: usize = 84;

/// One mix of options. Its number seeds the choices.
#[derive(Debug, Clone, Copy)]
struct Case(usize);

impl Case {
    fn pick<T: Copy, const N: usize>(self, salt: usize, choices: [T; N]) -> T {
        choices[(values(&noise([1, 1, 1, 8], (self.0 * 64 + salt) as u64))[7] * N as f64) as usize]
    }

    /// Guide, input, full-size guide, weights and eps, which f32 holds exactly.
    fn tensors(self) -> [Tensor; 5] {
        // 13 channels are more than the CPU kernels take at a time.
        let (guides, channels) = match self.0 {
            ..NARROW => self.pick(0, [(1, 1), (1, 13), (2, 1), (3, 1), (3, 13), (4, 2)]),
            _ => self.pick(0, [(5, 1), (5, 13), (8, 2), (11, 1)]),
        };
        let size: &[i64] = match self.0 % 4 {
            3 => self.pick(1, [&[27, 9, 21][..], &[3, 70, 83]]),
            _ => self.pick(1, [&[141, 130][..], &[9, 1601], &[803, 17]]),
        };
        let image = |channels: i64, size: &[i64], seed| {
            let flat = noise([1, channels, 1, size.iter().product()], seed).to_kind(Kind::Float);
            flat.view(&[&[1, channels], size].concat()[..]).to_kind(Kind::Double)
        };
        let high = [size[0] * 5 / 2, size[1] * 3 / 2];
        let x =
            [image(guides, size, 1), image(channels, size, 2), image(guides, &high, 3), image(1, size, 4)];
        for (image, place) in x[..2].iter().zip([2, 3]).filter(|_| self.pick(2, [false, false, true])) {
            let _ = image.view(-1).get(size.iter().product::<i64>() * place / 4 + 5).fill_(f64::NAN);
        }
        let [guide, input, high, weights] = x;
        [guide, input, high, weights + 0.125, (image(1, size, 5) + 1.0) / 64.0]
    }

    /// The output and every gradient.
    fn run(self, backend: Backend, precision: Precision, kind: Kind) -> Vec<Tensor> {
        let x = self.tensors().map(|x| leaf(&x.to_kind(kind).to_device(device())));
        let oracle = Oracle::of(self.pick(3, [[1, 1], [8, 8], [3, 7]]), self.pick(4, BORDERS), Mode::Joint);
        let (mut extras, mut leaves) = (Extras::new(), vec![&x[0], &x[1]]);
        if self.pick(5, [false, true]) {
            extras = extras.with_weights(&x[3]);
            leaves.push(&x[3]);
        }
        if self.pick(6, [false, false, true]) {
            extras = extras.with_eps(&x[4]);
            leaves.push(&x[4]);
        }
        let output = match self.0 % 4 {
            2 => {
                leaves.push(&x[2]);
                let layer = oracle.fast_layer(2e-2, backend).with_averaging(self.pick(7, [false, true]));
                layer.with_precision(precision).forward_with(&x[0], &x[1], &x[2], extras)
            }
            3 => GuidedFilter3d::new([self.pick(7, [0, 1, 2]), oracle.radii[0], oracle.radii[1]], 2e-2)
                .unwrap()
                .with_mode(Mode::Joint)
                .with_border(oracle.border)
                .with_backend(backend)
                .with_precision(precision)
                .forward_with(&x[0], &x[1], extras),
            _ => oracle
                .layer(2e-2, backend)
                .with_precision(precision)
                .with_subsample(self.pick(7, [1, 1, 1, 2]))
                .forward_with(&x[0], &x[1], extras),
        }
        .unwrap();
        let probe = noise([1, 1, 1, output.numel() as i64], 6).to_kind(Kind::Float).view_as(&output) - 0.5;
        let leaves: Vec<_> = leaves.into_iter().map(Tensor::shallow_clone).collect();
        let mut results = gradients(&output, &probe.to_kind(kind).to_device(device()), &leaves).unwrap();
        results.insert(0, output.detach());
        results
    }
}

/// Holds each result's error, as a share of its largest value, under `bound`.
fn check(precision: Precision, kind: Kind, bound: f64) {
    let mut worst = 0f64;
    for case in (0..CASES).map(Case) {
        let expected = case.run(Backend::Tensor, Precision::Double, Kind::Double);
        each_backend(|backend| {
            if backend == Backend::Tensor {
                return;
            }
            for (index, (actual, expected)) in
                case.run(backend, precision, kind).iter().zip(&expected).enumerate()
            {
                assert!(
                    index == 0 || largest(actual).is_finite(),
                    "{case:?}: gradient {index} is not finite"
                );
                assert!(actual.isnan().equal(&expected.isnan()), "{case:?}, result {index}");
                let error = largest(&(actual - expected).nan_to_num(0.0, None, None))
                    / largest(&expected.nan_to_num(0.0, None, None));
                assert!(
                    error < bound,
                    "{case:?}, result {index}, {:?}: {error:e}",
                    diagnostics::instructions()
                );
                worst = worst.max(error);
            }
        });
    }
    println!("{precision:?} precision, {kind:?}: {worst:.1e}");
}

#[test]
fn in_f64_they_agree_to_rounding() {
    check(Precision::Double, Kind::Double, 1e-11);
}

#[test]
fn on_f32_images_they_agree_to_its_rounding() {
    check(Precision::Double, Kind::Float, 6e-7);
}

#[test]
fn in_single_precision_they_stay_close() {
    // On CUDA a video with 11 guide channels is fitted by libtorch's ops, and its eps gets an error of 3.1e-5.
    check(Precision::Single, Kind::Float, if emulated() { 3.2e-5 } else { 3e-5 });
}

#[test]
fn single_precision_keeps_f64_on_the_cpu_where_eps_is_too_small_for_it() {
    let image = noise([1, 1, 20, 20], 1).to_kind(Kind::Float) / 4;
    let same = |eps: f64| {
        let layer = GuidedFilter::new(2, eps).unwrap();
        let double = layer.forward(&image, &image).unwrap();
        layer.with_precision(Precision::Single).forward(&image, &image).unwrap().equal(&double)
    };
    assert_eq!([same(1e-5), same(9e-6)], [false, !emulated()]);
}
