//! Compares the automatic backend on one device with the tensor backend on the CPU.

use crate::bridge;
use crate::helpers::host::on_host;
use crate::helpers::pattern::noise;
use crate::helpers::resize::bilinear;
use crate::layers::numbers;
use crate::layers::pretrained::enlarge;
use crate::{
    Alignment, Backend, Border, Extras, FastGuidedFilter, GuidedFilter, Mode, Precision, Result, Route,
    UpsampleOptions,
};
use kernels::{Usage, cuda};
use std::fmt;
use std::time::{Duration, Instant};
use tch::{Device, Kind, Tensor};

/// A time is the median of at least this many runs, which take at least this long together.
const RUNS: usize = 3;
const PATIENCE: Duration = Duration::from_millis(100);

#[derive(Clone, Copy)]
struct Case {
    name: &'static str,
    guides: i64,
    radius: usize,
    border: Border,
    precision: Precision,
    kind: Kind,
    weighted: bool,
    subsample: usize,
    upsampling: bool,
    pretrained: bool,
}

const GREY: Case = Case {
    name: "grey guide",
    guides: 1,
    radius: 8,
    border: Border::Shrink,
    precision: Precision::Double,
    kind: Kind::Float,
    weighted: false,
    subsample: 1,
    upsampling: false,
    pretrained: false,
};
const RGB: Case = Case { name: "RGB guide", guides: 3, border: Border::Reflect, ..GREY };
const CASES: [Case; 11] = [
    GREY,
    RGB,
    Case { name: "grey, single precision", precision: Precision::Single, ..GREY },
    Case { name: "RGB, single precision", precision: Precision::Single, ..RGB },
    Case { name: "grey, f16", kind: Kind::Half, ..GREY },
    Case { name: "4 guides, weights", guides: 4, weighted: true, ..RGB },
    Case { name: "grey, r = 40", radius: 40, ..GREY },
    Case { name: "grey, r = 100", radius: 100, border: Border::Symmetric, ..GREY },
    Case { name: "RGB, subsampled by 4", subsample: 4, ..RGB },
    Case { name: "RGB, upsampling by 8", radius: 1, upsampling: true, ..RGB },
    Case { name: "guided_upsample", precision: Precision::Single, pretrained: true, ..RGB },
];

/// How the layers fare on one device. Its `Display` is a report that can be sent as it is.
#[derive(Debug, Clone)]
pub struct DeviceCheck {
    device: Device,
    size: [i64; 2],
    rows: Vec<Row>,
    fault: Option<&'static str>,
    /// Whether the device has kernels, and they have not been turned off.
    has_kernels: bool,
}

#[derive(Debug, Clone)]
struct Row {
    name: &'static str,
    /// The one that both passes have really taken.
    route: Route,
    error: f64,
    tolerance: f64,
    /// The forward pass and the whole step, each on the automatic and on the tensor backend.
    milliseconds: [[f64; 2]; 2],
}

impl DeviceCheck {
    /// Runs the usual kinds of call, and compares their outputs and gradients with those of the tensor backend on the
    /// CPU. It times both backends on the device. On a GPU the images are 1080p.
    ///
    /// # Errors
    /// If libtorch fails.
    pub fn run(device: Device) -> Result<Self> {
        let size = if device == Device::Cpu { [136, 240] } else { [1080, 1920] };
        let rows =
            tch::with_grad(|| CASES.iter().map(|case| case.measure(device, size)).collect::<Result<_>>())?;
        let own = bridge::device(device);
        let has_kernels = own.is_some_and(|own| !cuda::runs_on(own) || cuda::is_enabled());
        Ok(Self { device, size, rows, fault: own.and_then(cuda::fault), has_kernels })
    }

    /// Whether the backends agreed, and the kernels took every call, if the device has any.
    pub fn passed(&self) -> bool {
        self.fault.is_none() && self.agrees() && (!self.has_kernels || self.used_kernels())
    }

    fn agrees(&self) -> bool {
        self.rows.iter().all(|row| row.error <= row.tolerance)
    }

    fn used_kernels(&self) -> bool {
        self.rows.iter().all(|row| matches!(row.route, Route::Fused | Route::Cuda))
    }
}

impl fmt::Display for DeviceCheck {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self { device, size: [height, width], .. } = self;
        writeln!(
            f,
            "{device:?}, {width}x{height}. Times are in ms, with the tensor backend's after the slash."
        )?;
        writeln!(
            f,
            "{:<24}{:<8}{:>10}{:>20}{:>20}",
            "call", "route", "difference", "forward", "forward, backward"
        )?;
        for Row { name, route, error, tolerance, milliseconds } in &self.rows {
            let [forward, step] = milliseconds.map(|[auto, tensor]| format!("{auto:.3} / {tensor:.3}"));
            let verdict = if error <= tolerance { "" } else { "  WRONG" };
            writeln!(
                f,
                "{name:<24}{:<8}{error:>10.1e}{forward:>20}{step:>20}{verdict}",
                format!("{route:?}")
            )?;
        }
        match self.fault {
            Some(fault) => write!(f, "The CUDA kernels were given up: {fault}"),
            None if !self.agrees() => write!(f, "The backends differ."),
            None if !self.has_kernels => {
                write!(f, "No kernel was checked. The plain ops agree with the CPU's.")
            }
            None if !self.used_kernels() => {
                write!(f, "The kernels did not take every call. Is memory short?")
            }
            None => write!(f, "The backends agree."),
        }
    }
}

impl Case {
    fn measure(&self, device: Device, size: [i64; 2]) -> Result<Row> {
        let x = self.arguments(device, size)?;
        let wanted = self.results(Backend::Tensor, &self.arguments(Device::Cpu, size)?, true)?;
        Usage::start();
        let found = bridge::on_this_thread(|| self.results(Backend::Auto, &x, true));
        let route = route(&Usage::finish());
        let mut error = 0f64;
        for (found, wanted) in found?.iter().zip(&wanted) {
            let (found, wanted) = (on_host(found, Kind::Double)?, on_host(wanted, Kind::Double)?);
            // A bound or a rectifier may go the other way at a pixel that is within rounding of it.
            let norm = |x: Tensor| if self.pretrained { x.f_abs()?.f_sum(None) } else { x.f_abs()?.f_max() };
            let share = norm(found.f_sub(&wanted)?)?.f_div(&norm(wanted)?)?.f_double_value(&[])?;
            error = error.max(if share.is_nan() { f64::INFINITY } else { share });
        }
        let mut milliseconds = [[0.0; 2]; 2];
        for (times, step) in milliseconds.iter_mut().zip([false, true]) {
            for (time, backend) in times.iter_mut().zip([Backend::Auto, Backend::Tensor]) {
                // Reading a value of the last result waits for the device.
                *time = median_time(|| {
                    Ok(self
                        .results(backend, &x, step)?
                        .pop()
                        .map(|last| last.f_double_value(&[0; 4]))
                        .transpose()?)
                })?;
            }
        }
        let rough = self.kind == Kind::Half || self.precision == Precision::Single || device == Device::Mps;
        Ok(Row { name: self.name, route, error, tolerance: if rough { 2e-3 } else { 1e-6 }, milliseconds })
    }

    /// The guide and the input, then the weights, the full-size guide or the parameters.
    fn arguments(&self, device: Device, size @ [height, width]: [i64; 2]) -> Result<Vec<Tensor>> {
        let pattern = |channels, seed| Result::<_>::Ok(noise([1, channels, height, width], seed)?.f_abs()?);
        let (guide, input) = (pattern(self.guides, 0.7)?, pattern(1, 1.1)?);
        let shrink = |image: &Tensor| bilinear(image, size.map(|len| len / 8), Alignment::HalfPixel);
        let x = match (self.upsampling, self.weighted) {
            _ if self.pretrained => vec![guide, shrink(&input)?, numbers::all()?.f_view([1, 1, 1, -1])?],
            (true, _) => vec![shrink(&guide)?, shrink(&input)?, guide],
            (_, true) => vec![guide, input, pattern(1, 1.9)?],
            _ => vec![guide, input],
        };
        x.iter()
            .map(|x| Ok(x.f_to_kind(self.kind)?.f_to_device(device)?.f_set_requires_grad(true)?))
            .collect()
    }

    fn extras<'a>(&self, x: &'a [Tensor]) -> Extras<'a> {
        if self.weighted { Extras::new().with_weights(&x[2]) } else { Extras::new() }
    }

    fn filter(&self, backend: Backend) -> Result<GuidedFilter> {
        let filter = GuidedFilter::new(self.radius, 1e-2)?.with_mode(Mode::Joint).with_border(self.border);
        Ok(filter.with_precision(self.precision).with_subsample(self.subsample).with_backend(backend))
    }

    /// The output, and in a `step` the gradients.
    fn results(&self, backend: Backend, x: &[Tensor], step: bool) -> Result<Vec<Tensor>> {
        let output = if self.pretrained {
            enlarge([&x[0], &x[1], &x[2]], UpsampleOptions::new(), backend, false)?
        } else if self.upsampling {
            FastGuidedFilter::new(self.radius, 1e-2)?
                .with_mode(Mode::Joint)
                .with_backend(backend)
                .forward(&x[0], &x[1], &x[2])?
        } else {
            self.filter(backend)?.forward_with(&x[0], &x[1], self.extras(x))?
        };
        let gradients =
            if step { Tensor::f_run_backward(&[output.f_square()?], x, false, false)? } else { Vec::new() };
        Ok([output].into_iter().chain(gradients).collect())
    }
}

/// The route of a case. The kernels cover every case whole, so they are asked for all of its parts or for none.
fn route(usage: &Usage) -> Route {
    match (usage.taken, usage.declined) {
        (0, _) => Route::Tensor,
        (_, 1..) => Route::Hybrid,
        _ if usage.launched.is_empty() => Route::Fused,
        _ => Route::Cuda,
    }
}

fn median_time<T>(work: impl Fn() -> Result<T>) -> Result<f64> {
    let (mut times, begun) = (Vec::new(), Instant::now());
    while times.len() < RUNS || begun.elapsed() < PATIENCE {
        let start = Instant::now();
        work()?;
        times.push(start.elapsed());
    }
    times.sort();
    Ok(times[times.len() / 2].as_secs_f64() * 1e3)
}
