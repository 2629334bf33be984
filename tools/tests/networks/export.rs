//! Traces, on inputs and batch sizes other than the traced ones.

use crate::common::*;
use crate::oracle::{Oracle, scalar};
use crate::{architectures, inputs, run, scrambled};
use tch::{CModule, Kind, Tensor};
use tch_guided_filter::*;
use tch_guided_filter_tools::networks::*;

fn trace(
    path: impl AsRef<std::path::Path>,
    store: Option<&tch::nn::VarStore>,
    inputs: &[Tensor],
    forward: impl Fn(&[Tensor]) -> Result<Tensor>,
) -> Result<()> {
    export(path, store, &Vec::from_iter(inputs.iter().map(|input| ("", input))), "", forward)
}

#[test]
fn the_extension_must_name_a_format() {
    let folder = tempfile::tempdir().unwrap();
    let (path, model) = (folder.path().join("x.bin"), scrambled(Architecture::SensorV2));
    assert!(model.export_to(&path, [16, 24], None).unwrap_err().to_string().contains(".onnx or .pt"));
}

#[test]
fn traced_layers_compute_the_filter() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("layer.pt");
    for (mode, border) in [(Mode::PerChannel, Border::Shrink), (Mode::Joint, Border::Reflect)] {
        let oracle = Oracle::of([2; 2], border, mode);
        let filter = GuidedFilter::new(2, 1e-2).unwrap().with_mode(mode).with_border(border);
        let fast = FastGuidedFilter::new(2, 1e-2).unwrap().with_mode(mode).with_border(border);
        let make = |batch, seed| {
            [[1, 3, 7, 9], [batch, 3, 7, 9], [1, 3, 15, 20], [batch, 1, 7, 9]]
                .into_iter()
                .zip(seed..)
                .map(|(shape, seed)| noise(shape, seed))
                .collect::<Vec<_>>()
        };
        let check = |forward: &dyn Fn(&[Tensor]) -> Result<Tensor>,
                     expected: &dyn Fn(&[Tensor]) -> Tensor| {
            for traced_batch in [1, 2] {
                trace(&path, None, &make(traced_batch, 1), forward).unwrap();
                let x = make(3, 10);
                assert_close(&CModule::load(&path).unwrap().forward_ts(&x).unwrap(), &expected(&x), 1e-9);
            }
        };
        check(&|x| filter.forward(&x[0], &x[1]), &|x| oracle.filter(&x[0], &x[1], 1e-2));
        check(&|x| filter.clone().with_subsample(2).forward(&x[1], &x[1]), &|x| {
            oracle.subsampled(&x[1], &x[1], 1e-2, 2)
        });
        check(&|x| fast.forward(&x[0], &x[1], &x[2]), &|x| {
            oracle.upsample([&x[0], &x[1], &x[2]], &scalar(1e-2), None, false, true)
        });
        check(&|x| filter.forward_with(&x[0], &x[1], Extras::new().with_weights(&x[3])), &|x| {
            oracle.weighted(&x[0], &x[1], &scalar(1e-2), Some(&x[3]))
        });
    }
}

#[test]
fn a_trace_keeps_the_values_that_the_function_makes_from_a_slice() {
    let folder = tempfile::tempdir().unwrap();
    let (path, x) = (folder.path().join("literal.pt"), [Tensor::from_slice(&[1.0, 2.0])]);
    trace(&path, None, &x, |x| {
        let (mut mean, mut sum) = (Tensor::from_slice(&[0.5, 0.0]), Tensor::zeros(2, tch::kind::DOUBLE_CPU));
        mean += 1;
        sum += &x[0];
        Ok((sum - mean) * Tensor::from(4.0))
    })
    .unwrap();
    let module = CModule::load(&path).unwrap();
    for _ in 0..2 {
        assert_eq!(Vec::<f64>::try_from(module.forward_ts(&x).unwrap()).unwrap(), [-2.0, 4.0]);
    }
}

#[test]
fn traced_networks_keep_their_parameters_and_can_be_trained() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("network.pt");
    for model in architectures().into_iter().map(scrambled) {
        model.export_to(&path, [16, 24], None).unwrap();
        let (module, x) = (CModule::load_on_device(&path, device()).unwrap(), inputs(&model, 3, 5));
        let (traced, direct) = (module.forward_ts(&x).unwrap(), run(&model, &x));
        assert_close(&traced, &direct, 1e-4);

        traced.sum(Kind::Float).backward();
        direct.sum(Kind::Float).backward();
        let (parameters, variables) = (module.named_parameters().unwrap(), model.store().variables());
        assert_eq!(parameters.len(), model.store().trainable_variables().len());
        let scale = model
            .store()
            .trainable_variables()
            .iter()
            .map(|variable| largest(&variable.grad()))
            .fold(0.0, f64::max);
        parameters.iter().for_each(|(name, parameter)| {
            assert_close(&parameter.grad(), &variables[name].grad(), 1e-3 * scale)
        });
    }
}

#[test]
fn a_trace_uses_f64_only_on_a_device_that_has_it() {
    let (folder, x) = (tempfile::tempdir().unwrap(), noise([1, 1, 40, 150], 1).to_kind(Kind::Float));
    let [double, single] = [Precision::Double, Precision::Single].map(|precision| {
        let (filter, path) =
            (GuidedFilter::new(2, 1e-4).unwrap().with_precision(precision), folder.path().join("x.pt"));
        trace(&path, None, &[x.copy()], |x| filter.forward(&x[0], &x[0])).unwrap();
        CModule::load(&path).unwrap()
    });

    // The meta device stands in for MPS. There both traces work in f32. TorchScript rewrites a module after its first
    // run, so the two are compared at the same age.
    let moved = |module: &CModule, x: &Tensor| {
        diagnostics::census(|| Ok(module.forward_ts(&[x])?)).unwrap().1.bytes_moved
    };
    let meta = diagnostics::to_meta(&x).unwrap();
    let [wide, narrow] = [&double, &single].map(|module| moved(module, &meta));
    assert!(wide < narrow * 11 / 10, "{wide} and {narrow}");
    assert!(moved(&double, &x) > moved(&single, &x) * 3 / 2);

    let expected = Oracle::of([2; 2], Border::Shrink, Mode::PerChannel).filter(&x, &x, 1e-4);
    assert_close(&double.forward_ts(&[&x]).unwrap(), &expected, 3e-8);
}

#[test]
fn a_failed_trace_reports_its_cause_and_leaves_nothing() {
    let (folder, filter) = (tempfile::tempdir().unwrap(), GuidedFilter::new(1, 1e-2).unwrap());
    let x = noise([1, 1, 4, 4], 1);
    let result = trace(folder.path().join("x.pt"), None, &[x.get(0)], |x| filter.forward(&x[0], &x[0]));
    assert!(matches!(result, Err(Error::Rank { .. })));
    assert_eq!(std::fs::read_dir(folder.path()).unwrap().count(), 0);
    assert_eq!(filter.route(&x, &x, Extras::new()).unwrap(), fused_route());
}

#[test]
fn a_trace_refuses_the_sizes_that_it_would_get_wrong() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("x.pt");
    type Network = fn(&Tensor) -> Tensor;
    let cases: [(Network, [bool; 2]); 3] = [
        (|x| x.exp(), [true, true]),
        (|x| x / x.size()[3], [true, false]),
        (|x| x.view([x.size()[0], 2, -1]).softmax(2, None), [false, true]),
    ];
    for (network, free) in cases {
        trace(&path, None, &[noise([1, 2, 4, 4], 1)], |x| Ok(network(&x[0]))).unwrap();
        let module = CModule::load(&path).unwrap();
        for (shape, is_free) in [([1, 2, 4, 4], true), ([3, 2, 4, 4], free[0]), ([1, 2, 5, 7], free[1])] {
            let x = noise(shape, 2);
            match module.forward_ts(&[&x]) {
                Ok(output) => {
                    assert!(is_free && output.allclose(&network(&x), 0.0, 1e-12, false), "{shape:?}")
                }
                Err(error) => {
                    assert!(!is_free && error.to_string().contains("export again"), "{shape:?}: {error}")
                }
            }
        }
    }
}
