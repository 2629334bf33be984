//! Helpers that the test binaries share.
#![allow(dead_code, reason = "each binary uses its own part")]

use std::path::PathBuf;
use tch::{Device, Kind, Tensor, nn};
use tch_guided_filter::diagnostics::{InstructionSet, with_instructions};
use tch_guided_filter::{Backend, DeviceChoice, GuidedFilter, Mode, Result, Route};

/// The device under test: `GUIDED_FILTER_TEST_DEVICE`, or the CPU. A missing one fails the test.
pub fn device() -> Device {
    let name = std::env::var("GUIDED_FILTER_TEST_DEVICE").unwrap_or("cpu".into());
    name.parse::<DeviceChoice>().and_then(DeviceChoice::resolve).unwrap_or_else(|error| panic!("{error}"))
}

pub fn test_data(path: &str) -> PathBuf {
    PathBuf::from(
        std::env::var_os("GUIDED_FILTER_TEST_DATA")
            .expect("set GUIDED_FILTER_TEST_DATA to the test data folder"),
    )
    .join(path)
}

pub fn sample(name: &str) -> PathBuf {
    PathBuf::from(std::env::var_os("GUIDED_FILTER_SAMPLES").expect("run the tests through scripts/cargo"))
        .join(name)
}

pub fn fixture(name: &str) -> PathBuf {
    PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(name)
}

/// Whether CPU tensors go to the CUDA kernels, as they do in scripts/check-cuda.
pub fn emulated() -> bool {
    std::env::var("GUIDED_FILTER_EMULATE_CUDA").is_ok_and(|value| value == "1" || value == "fused")
}

/// The route of an ordinary call on a CPU tensor.
pub fn fused_route() -> Route {
    if emulated() { Route::Cuda } else { Route::Fused }
}

/// Runs `test` on the tensor backend, and on the automatic one with each instruction set. Under emulation it
/// runs on the CUDA kernels. Afterwards it checks the route, so kernels that were given up fail the test too.
pub fn each_backend(mut test: impl FnMut(Backend)) {
    let mut run = |backend, route| {
        test(backend);
        let (image, filter) =
            (random([1, 3, 4, 4], 1), GuidedFilter::new(1, 1e-2).unwrap().with_backend(backend));
        assert_eq!(filter.with_mode(Mode::Joint).route(&image, &image, Default::default()).unwrap(), route);
    };
    if emulated() {
        return run(Backend::Auto, Route::Cuda);
    }
    run(Backend::Tensor, Route::Tensor);
    for set in InstructionSet::available() {
        with_instructions(set, || {
            run(Backend::Auto, if device().is_cuda() { Route::Cuda } else { Route::Fused })
        });
    }
}

/// Uniform f64 values in [0, 1) on the CPU. libtorch's generator is shared between tests, so it is
/// not used.
pub fn noise(shape: [i64; 4], seed: u64) -> Tensor {
    let mut state = seed.wrapping_mul(0x9e37_79b9_7f4a_7c15) | 1;
    let values = (0..shape.iter().product()).map(|_| {
        state ^= state << 13;
        state ^= state >> 7;
        state ^= state << 17;
        (state >> 11) as f64 / (1u64 << 53) as f64
    });
    Tensor::from_slice(&values.collect::<Vec<_>>()).view(shape)
}

/// [`noise`] on the device under test.
pub fn random(shape: [i64; 4], seed: u64) -> Tensor {
    noise(shape, seed).to_device(device())
}

pub fn leaf(tensor: &Tensor) -> Tensor {
    tensor.detach().copy().set_requires_grad(true)
}

pub fn values(tensor: &Tensor) -> Vec<f64> {
    Vec::try_from(tensor.detach().to_device(Device::Cpu).to_kind(Kind::Double).flatten(0, -1)).unwrap()
}

pub fn largest(tensor: &Tensor) -> f64 {
    tensor.abs().max().double_value(&[])
}

pub fn rmse(a: &Tensor, b: &Tensor) -> f64 {
    (a - b).square().mean(Kind::Double).sqrt().double_value(&[])
}

#[track_caller]
pub fn assert_close(actual: &Tensor, expected: &Tensor, tolerance: f64) {
    assert_eq!(actual.size(), expected.size());
    let wide = |tensor: &Tensor| tensor.to_device(Device::Cpu).to_kind(Kind::Double);
    let error = largest(&(wide(actual) - wide(expected)));
    assert!(error <= tolerance, "the largest error is {error:e}, above {tolerance:e}");
}

/// Compares the gradient with respect to each of `inputs`, which are f64 leaves that `function`
/// reads, with central differences along random directions.
#[track_caller]
pub fn check_gradients(inputs: &[Tensor], function: impl Fn() -> Tensor) {
    let like = |tensor: &Tensor, seed| {
        (noise([1, 1, 1, tensor.numel() as i64], seed) - 0.5).view_as(tensor).to_device(tensor.device())
    };
    let output = function();
    let probe = like(&output, 90);
    let loss = || (function() * &probe).sum(Kind::Double);
    let gradients = Tensor::run_backward(&[loss()], inputs, false, false);
    for (index, (input, gradient)) in inputs.iter().zip(gradients).enumerate() {
        for seed in 91..94 {
            let (direction, step) = (like(input, seed), 1e-6);
            let original = input.detach().copy();
            let at = |offset: f64| {
                input.detach().copy_(&(&original + &direction * offset));
                loss().double_value(&[])
            };
            let numeric = (at(step) - at(-step)) / (2.0 * step);
            input.detach().copy_(&original);
            let analytic = (&gradient * &direction).sum(Kind::Double).double_value(&[]);
            assert!(
                (numeric - analytic).abs() <= 1e-6 * (1.0 + numeric.abs()),
                "input {index}: {analytic} against a finite difference of {numeric}"
            );
        }
    }
}

/// Replaces every weight with seeded noise around a working value, so that no part is idle.
pub fn scramble(store: &nn::VarStore) {
    for (name, tensor) in store.variables() {
        let seed = name.bytes().fold(0u64, |hash, byte| hash.wrapping_mul(31).wrapping_add(byte.into()));
        let noise =
            (noise([1, 1, 1, tensor.numel() as i64], seed) - 0.5).view_as(&tensor).to_device(tensor.device());
        let fan_in = tensor.size()[1..].iter().product::<i64>() as f64;
        let centre = match name.rsplit('.').next().unwrap() {
            "log_eps" => -6.0,
            "w_0" | "running_var" => 1.0,
            _ if name.contains("box_filter") || name.ends_with("bn.weight") => 1.0,
            _ if name == "lr.18.bias" => 0.5,
            _ => 0.0,
        };
        tensor.detach().copy_(&(noise * if tensor.dim() == 4 { 1.5 / fan_in.sqrt() } else { 0.2 } + centre));
    }
}

/// A layer in f64, with scrambled weights.
pub fn wide_store<T>(build: impl FnOnce(&nn::Path) -> Result<T>) -> (nn::VarStore, T) {
    let mut store = nn::VarStore::new(device());
    let layer = build(&store.root()).unwrap();
    store.double();
    scramble(&store);
    (store, layer)
}
