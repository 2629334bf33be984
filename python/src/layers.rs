//! What each operator calls.

use crate::arguments::Arguments;
use tch_guided_filter::tch::Tensor;
use tch_guided_filter::{
    BoxFilter, DeviceCheck, DeviceChoice, FastGuidedFilter, GuidedFilter, Result, Runtime, binding,
};

/// The layer with the options that all the filters have. They share the methods' names, but no trait.
macro_rules! windowed {
    ($layer:expr, $x:ident) => {{
        let [rows, columns] = $x.counts("radius")?;
        let layer = $layer.with_radii(rows, columns).with_border($x.border()?);
        layer.with_precision($x.precision()?).with_backend($x.backend()?)
    }};
}

/// Runs the layer of this name in the table of operators.cpp.
pub fn forward(name: &str, x: &Arguments) -> Result<Tensor> {
    match name {
        "box_filter" => {
            let (filter, input) = (windowed!(BoxFilter::new(0), x), x.tensor("input")?);
            if x.flag("mean")? { filter.mean(input) } else { filter.sum(input) }
        }
        "guided_filter" => windowed!(GuidedFilter::new(0, x.number("eps")?)?, x)
            .with_mode(x.mode()?)
            .with_subsample(x.counts("subsample")?[0])
            .forward_with(x.tensor("guide")?, x.tensor("input")?, x.extras()),
        "fast_guided_filter" => windowed!(FastGuidedFilter::new(0, x.number("eps")?)?, x)
            .with_mode(x.mode()?)
            .with_averaging(x.flag("averaged")?)
            .with_alignment(x.alignment()?)
            .forward_with(x.tensor("low_guide")?, x.tensor("low_input")?, x.tensor("guide")?, x.extras()),
        "apply_coefficients" => {
            let (a, b) = (x.tensor("a")?, x.tensor("b")?);
            tch_guided_filter::apply_coefficients(a, b, x.tensor("guide")?, x.alignment()?)
        }
        "learned_moments" => {
            let (guide, input) = (x.tensor("low_guide")?, x.tensor("low_input")?);
            binding::moments(x.tensor("window")?, x.counts("radius")?[0], guide, input)
        }
        "guided_upsampler" => {
            let conv = |weight, bias| -> Result<_> { Ok([x.tensor(weight)?, x.tensor(bias)?]) };
            let guide = [conv("weight0", "bias0")?, conv("weight2", "bias2")?, conv("weight4", "bias4")?];
            let vectors = [x.tensor("log_eps")?, x.tensor("gain")?, x.tensor("smoothing")?];
            binding::upsampler(guide, vectors, x.backend()?)?.forward(x.tensor("image")?, x.tensor("coarse")?)
        }
        _ => unreachable!("there is no layer called {name}"),
    }
}

/// The report on the device of this name, and whether it passed.
pub fn check(device: &str) -> Result<(String, bool)> {
    let check = DeviceCheck::run(device.parse::<DeviceChoice>()?.resolve()?)?;
    Ok((format!("{}\n\n{check}", Runtime::detect()), check.passed()))
}
