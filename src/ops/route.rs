//! The one place that picks a backend.

use super::nodes::{Implementation, LinearBoxNode, Node};
use crate::backends::fused::Fused;
use crate::backends::primitives::{Eps, Operands, Plan};
use crate::backends::tensor::TensorOps;
use crate::options::Window;
use crate::{Backend, Mode, Precision, Route, bridge};
use kernels::{LEAST_SINGLE_EPS, cpu, cuda};
use tch::{Device, Kind, Tensor};

static TENSOR: TensorOps = TensorOps(None);
static HYBRID: TensorOps = TensorOps(Some(|plan, boxing, planes| {
    bridge::apply(LinearBoxNode { plan, boxing, backend: &Fused }, &[planes])
}));

/// What a layer asks for.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Request {
    pub window: Window,
    pub mode: Mode,
    pub backend: Backend,
    pub precision: Precision,
}

/// How one call is computed.
#[derive(Clone, Copy)]
pub struct Call {
    pub route: Route,
    pub(super) plan: Plan,
    /// Runs box filters and shrinking.
    pub(super) kernels: Implementation,
    /// Runs fits, which the CUDA kernels take for narrower guides only.
    pub(super) fitter: Implementation,
    pub(super) upsampler: Implementation,
    differentiable: Implementation,
}

impl Call {
    /// Chooses for windows over `pixels`, which is the size of `operands` unless they are shrunk first.
    /// `images` are any further tensors that the call reads.
    pub fn new(request: Request, operands: Operands, pixels: &[i64], images: &[&Tensor]) -> Self {
        let (Request { window, mode, backend, precision }, Operands { guide, input, .. }) =
            (request, operands);
        let (device, features, flat) = (input.device(), mode.features(guide.size()[1]), pixels.len() == 2);
        let free = bridge::device(device).filter(|_| backend == Backend::Auto && !bridge::is_tracing());
        // A video's frames are also filtered as the rows of one image.
        let sizes = [input].into_iter().chain(images.iter().copied()).flat_map(Tensor::size);
        let sizes: Vec<_> = sizes.chain((!flat).then(|| pixels[1..].iter().product())).collect();

        let (route, kernels, differentiable, covered): (_, Implementation, Implementation, _) = if free
            .is_some_and(|device| cuda::is_usable(&bridge::Libtorch, device))
            && cuda::covers_size(&sizes)
        {
            let weighted = operands.weights.is_some();
            let fits = flat && cuda::covers_fit(features, weighted, window, [pixels[0], pixels[1]]);
            (Route::Cuda, &Fused, &HYBRID, [fits, cuda::covers_upsampling(features)])
        } else if free.is_some_and(|device| !cuda::runs_on(device))
            && cpu::covers_window(window, pixels.iter().map(|&len| len as usize))
        {
            (Route::Fused, &Fused, &HYBRID, [true; 2])
        } else {
            (Route::Tensor, &TENSOR, &TENSOR, [true; 2])
        };

        let on_mps = device == Device::Mps && !bridge::is_meta(input);
        let any_double = [guide, input].iter().chain(images).any(|image| image.kind() == Kind::Double);
        let single = on_mps
            || (precision == Precision::Single
                && !any_double
                && (route != Route::Fused || takes_single(operands.eps)));
        let [fitter, upsampler] = covered.map(|covered| if covered { kernels } else { differentiable });
        Self {
            route: if covered[0] { route } else { Route::Hybrid },
            plan: Plan { window, mode, working: if single { Kind::Float } else { Kind::Double } },
            kernels,
            fitter,
            upsampler,
            differentiable,
        }
    }

    pub(super) fn node(&self, backend: Implementation) -> Node {
        Node::new(self.plan, backend, self.differentiable)
    }
}

/// Whether the CPU's f32 kernels are accurate enough for `eps`.
fn takes_single(eps: Eps) -> bool {
    let least = match eps {
        Eps::Fixed(eps) => Ok(eps),
        Eps::Tensor(eps) => eps.f_detach().and_then(|eps| eps.f_min()?.f_double_value(&[])),
    };
    least.is_ok_and(|least| least as f32 >= LEAST_SINGLE_EPS)
}
