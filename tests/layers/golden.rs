//! Outputs and gradients of other implementations.

use crate::common::*;
use crate::oracle::Oracle;
use std::collections::HashMap;
use std::path::Path;
use tch::{Kind, Tensor};
use tch_guided_filter::*;

#[test]
fn the_committed_cases_match() {
    check_cases(&fixture("golden"));
}

#[test]
#[ignore = "needs GUIDED_FILTER_TEST_DATA"]
fn the_larger_cases_match() {
    check_cases(&test_data("golden"));
}

/// The largest error as a share of the largest value. Rounding our results to f32 accounts for 6e-8. OpenCV itself computes in f32.
fn tolerance(source: &str) -> f64 {
    if source.starts_with("OpenCV") { 2e-5 } else { 1e-7 }
}

fn check_cases(folder: &Path) {
    let cases: Vec<serde_json::Value> =
        serde_json::from_slice(&std::fs::read(folder.join("cases.json")).unwrap()).unwrap();
    assert!(cases.len() >= 10);
    for case in cases {
        let file = folder.join(format!("{}.safetensors", case["name"].as_str().unwrap()));
        let golden: HashMap<_, _> = Tensor::read_safetensors(file)
            .unwrap()
            .into_iter()
            .map(|(name, tensor)| (name, tensor.to_device(device())))
            .collect();
        let oracle = Oracle {
            frames: crate::oracle::Frames::ONE,
            radii: [0, 1]
                .map(|axis| case["radii"][axis].as_u64().or(case["radius"].as_u64()).unwrap() as usize),
            mode: if case["mode"] == "joint" { Mode::Joint } else { Mode::PerChannel },
            border: match case["border"].as_str() {
                Some("reflect") => Border::Reflect,
                Some("symmetric") => Border::Symmetric,
                _ => Border::Shrink,
            },
        };
        each_backend(|backend| {
            let names = ["low_guide", "low_input", "guide", "input"]
                .into_iter()
                .filter(|name| golden.contains_key(*name));
            let x: Vec<_> = names.clone().map(|name| leaf(&golden[name])).collect();
            let output = match (case["layer"].as_str().unwrap(), case["eps"].as_f64()) {
                ("box_sum", None) => oracle.box_filter(backend).sum(&x[0]),
                ("GuidedFilter", Some(eps)) => oracle.layer(eps, backend).forward(&x[0], &x[1]),
                ("FastGuidedFilter", Some(eps)) => {
                    oracle.fast_layer(eps, backend).forward(&x[0], &x[1], &x[2])
                }
                other => panic!("unknown case {other:?}"),
            };
            let output = output.unwrap();
            let check = |actual: &Tensor, name: &str| {
                println!("{} {backend:?} {name}", case["name"]);
                assert_close(
                    actual,
                    &golden[name],
                    tolerance(case["source"].as_str().unwrap()) * largest(&golden[name]),
                );
            };
            check(&output, "output");
            if let Some(grad) = golden.get("grad_output") {
                (output * grad).sum(Kind::Double).backward();
                names.zip(&x).for_each(|(name, input)| check(&input.grad(), &format!("grad_{name}")));
            }
        });
    }
}
