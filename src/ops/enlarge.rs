//! The pretrained upsampler as one autograd node.

use super::nodes::stored_like;
use crate::backends::fused;
use crate::bridge::{self, Function, Gradients, view};
use crate::helpers::storage::Storage;
use crate::{Backend, Result};
use kernels::{EnlargeTask, Finite, Placement, Task, cuda};
use tch::{Kind, Tensor};

/// Whether the kernels are worth asking to enlarge `coarse`.
pub fn has_kernels(backend: Backend, coarse: &Tensor) -> bool {
    let is_usable = |device| !cuda::runs_on(device) || cuda::is_usable(&bridge::Libtorch, device);
    backend == Backend::Auto
        && !bridge::is_tracing()
        && bridge::device(coarse.device()).is_some_and(is_usable)
}

/// The options of an [`EnlargeTask`]. Its inputs are the image, the coarse map and the parameters.
pub struct Enlarging<F> {
    pub placement: Placement,
    pub statistics: Option<[[f64; 3]; 2]>,
    pub classes: bool,
    /// The same in plain ops, for what the kernels decline, and for a backward pass that is itself differentiated.
    pub twin: F,
}

impl<F> Enlarging<F> {
    fn task<'a>(&self, inputs: &'a [Tensor]) -> Result<Task<'a>> {
        let (&Self { placement, statistics, classes, .. }, image, coarse) =
            (self, view(&inputs[0])?, view(&inputs[1])?);
        Ok(Task::Enlarge(EnlargeTask {
            image,
            coarse,
            parameters: view(&inputs[2])?,
            placement,
            statistics,
            classes,
        }))
    }
}

impl<F: Fn(&[Tensor]) -> Result<Tensor> + Send + Sync + 'static> Function for Enlarging<F> {
    fn forward(&self, inputs: &[Tensor]) -> Result<Tensor> {
        let storage = if self.classes { Storage::planar(Kind::Int64) } else { Storage::of(&inputs[1]) };
        fused::forward(&self.task(inputs)?, &inputs[1], storage, &Finite::default())?
            .map_or_else(|| (self.twin)(inputs), Ok)
    }

    fn backward(&self, inputs: &[Tensor], grad: &Tensor, needed: &[bool]) -> Result<Gradients> {
        let (has_graph, wanted) =
            (bridge::grad_enabled(), |index: usize| needed[index].then_some(&inputs[index]));
        let operands = [wanted(0), wanted(1), None, wanted(2)];
        if !has_graph
            && let Some([image, coarse, _, parameters]) =
                fused::backward(&self.task(inputs)?, &Finite::default(), grad, operands)?
        {
            return stored_like(inputs, [image, coarse, parameters]);
        }
        tch::with_grad(|| {
            // Each input gets a node of its own, since `grad` or another input may have been computed from it.
            let own = inputs.iter().map(|input| input.f_view_as(input)).collect::<Result<Vec<_>, _>>()?;
            let wanted: Vec<_> =
                own.iter().zip(needed).filter_map(|(input, &needed)| needed.then_some(input)).collect();
            let product = (self.twin)(&own)?.f_mul(grad)?.f_sum(None)?;
            let mut found = Tensor::f_run_backward(&[product], &wanted, has_graph, has_graph)?.into_iter();
            Ok(needed.iter().map(|&needed| needed.then(|| found.next()).flatten()).collect())
        })
    }
}
