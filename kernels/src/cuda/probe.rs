//! The small problem on which kernels must match the tensor backend before they are used.

use super::launcher::{Build, Launcher};
use crate::backends::primitives::{
    AllFinite, BoxTask, Boxing, Eps, FitTask, Operands, Plan, Primitives, Product, UpsampleTask,
};
use crate::backends::tensor::TensorOps;
use crate::bridge::Gradients;
use crate::helpers::host::agree;
use crate::helpers::pattern::noise;
use crate::helpers::storage::Storage;
use crate::options::Window;
use crate::{Alignment, Border, Mode, Result};
use tch::{Device, Kind, Tensor};

/// Several bands and strips of tiles, for the larger blocks too, and rows of whole packs.
const SIZE: [i64; 2] = [35, 260];
const SMALL: [i64; 2] = [9, 133];

/// A primitive. A backward pass has the gradients that it needs.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Primitive {
    Box { backward: bool },
    Fit { product: Product, needed: Option<[bool; 4]> },
    Upsample { needed: Option<[bool; 2]>, shared: bool },
    Shrink { backward: bool },
}

/// All that two calls must share to launch the same kernels, on the same kinds.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Probe {
    pub primitive: Primitive,
    pub build: Build,
    pub border: Border,
    /// Those of the guide and of the input or output.
    pub kinds: [Kind; 2],
}

impl Probe {
    /// How the kernels' results differ from the tensor backend's, if they do. This waits for the device.
    pub fn mismatch(&self, kernels: &Launcher, device: Device) -> Result<Option<String>> {
        let _guard = tch::no_grad_guard();
        let (actual, expected) = (self.run(kernels, device)?, self.run(&TensorOps(None), Device::Cpu)?);
        for (actual, expected) in actual.iter().zip(&expected) {
            let (Some(actual), Some(expected)) = (actual, expected) else { continue };
            let tolerance = match actual.kind() {
                Kind::Half | Kind::BFloat16 => 1e-2,
                _ if !self.build.double => 1e-3,
                Kind::Float => 1e-6,
                _ => 1e-9,
            };
            if !agree(actual, expected, tolerance)? {
                return Ok(Some(format!(
                    "{:?} differs from the tensor backend on a small input",
                    self.primitive
                )));
            }
        }
        Ok(None)
    }

    fn run(&self, backend: &dyn Primitives, device: Device) -> Result<Gradients> {
        let (Build { features, double, weighted, .. }, [guide_kind, kind]) = (self.build, self.kinds);
        let (features, working) = (i64::from(features), if double { Kind::Double } else { Kind::Float });
        let packing = self.build.passes[0].packing();
        let radius = packing.map_or(3, |packing| packing.radius.into());
        let plan = Plan {
            window: Window { radii: [0, 2, radius], border: self.border },
            mode: Mode::Joint,
            working,
        };
        let pattern = |channels: i64, [height, width]: [i64; 2], kind, seed: f64| -> Result<Tensor> {
            let values = noise([2, channels, height, width], seed)?.f_mul_scalar(0.4)?.f_add_scalar(0.5)?;
            Ok(values.f_to_kind(kind)?.f_to_device(device)?)
        };
        let with_nan = |image: Tensor| -> Result<Tensor> {
            let _ = image.f_select(0, 1)?.f_select(1, 4)?.f_select(1, 9)?.f_fill_(f64::NAN)?;
            Ok(image)
        };
        let (guide, input) =
            (pattern(features.max(1), SIZE, guide_kind, 0.7)?, with_nan(pattern(2, SIZE, kind, 1.1)?)?);
        let (grad, finite) = (pattern(2, SIZE, kind, 1.9)?, &AllFinite::default());
        let maps = 2 * (features + 1) + i64::from(weighted);

        let output = match self.primitive {
            Primitive::Box { backward } => {
                let task = BoxTask { plan, boxing: Boxing::MEAN, input: &input, finite };
                if backward { backend.box_filter_backward(&task, &grad) } else { backend.box_filter(&task) }
            }
            Primitive::Fit { product, needed } => {
                let (eps, weights) = (pattern(1, [1, 1], working, 2.3)?, pattern(1, SIZE, working, 2.9)?);
                let operands = Operands {
                    guide: &guide,
                    input: &input,
                    eps: if packing.is_some() { Eps::Fixed(0.1) } else { Eps::Tensor(&eps) },
                    weights: weighted.then_some(&weights),
                };
                let task = FitTask { plan, product, operands, finite };
                match needed {
                    Some(needed) if product == Product::Filtered => {
                        return backend.fit_backward(&task, &grad, needed);
                    }
                    Some(needed) => {
                        return backend.fit_backward(&task, &pattern(maps, SIZE, working, 1.9)?, needed);
                    }
                    None => backend.fit(&task),
                }
            }
            Primitive::Upsample { needed, shared } => {
                let channels = 1 + i64::from(shared);
                let (maps, grad) =
                    (channels * (features + 1) + i64::from(weighted), grad.f_narrow(1, 0, channels)?);
                let (coefficients, output) = (&pattern(maps, SMALL, working, 3.1)?, Storage::planar(kind));
                let task = UpsampleTask {
                    plan,
                    alignment: Alignment::HalfPixel,
                    coefficients,
                    weighted,
                    guide: &guide,
                    output,
                    finite,
                };
                let Some(needed) = needed else { return Ok(vec![Some(backend.upsample(&task)?)]) };
                return backend.upsample_backward(&task, &grad, needed);
            }
            Primitive::Shrink { backward: true } => {
                backend.shrink_backward(plan, &grad, &pattern(2, SMALL, working, 3.1)?)
            }
            Primitive::Shrink { backward: false } => backend.shrink(plan, &grad, SMALL),
        };
        Ok(vec![Some(output?)])
    }
}

impl Primitives for Launcher<'_> {
    fn box_filter(&self, task: &BoxTask) -> Result<Tensor> {
        self.box_filter(task)
    }
    fn box_filter_backward(&self, task: &BoxTask, grad: &Tensor) -> Result<Tensor> {
        self.box_filter_backward(task, grad)
    }
    fn fit(&self, task: &FitTask) -> Result<Tensor> {
        self.fit(task)
    }
    fn fit_backward(&self, task: &FitTask, grad: &Tensor, needed: [bool; 4]) -> Result<Gradients> {
        self.fit_backward(task, grad, needed)
    }
    fn upsample(&self, task: &UpsampleTask) -> Result<Tensor> {
        self.upsample(task)
    }
    fn upsample_backward(&self, task: &UpsampleTask, grad: &Tensor, needed: [bool; 2]) -> Result<Gradients> {
        self.upsample_backward(task, grad, needed)
    }
    fn shrink(&self, _: Plan, image: &Tensor, size: [i64; 2]) -> Result<Tensor> {
        self.shrink(image, size)
    }
    fn shrink_backward(&self, _: Plan, image: &Tensor, grad: &Tensor) -> Result<Tensor> {
        self.shrink_backward(image, grad)
    }
}
