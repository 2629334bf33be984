//! The autograd nodes: one for each primitive. Each saves its inputs alone.

use crate::Alignment;
use crate::Result;
use crate::backends::primitives::{
    BoxTask, Boxing, Eps, Finite, FitTask, Operands, Plan, Primitives, Product, UpsampleTask,
};
use crate::bridge::{self, Function, Gradients};
use crate::helpers::storage::Storage;
use tch::Tensor;

pub type Implementation = &'static dyn Primitives;

/// What every node knows.
pub struct Node {
    plan: Plan,
    backend: Implementation,
    /// Runs a backward pass that is itself being differentiated.
    differentiable: Implementation,
    finite: Finite,
}

impl Node {
    pub fn new(plan: Plan, backend: Implementation, differentiable: Implementation) -> Self {
        Self { plan, backend, differentiable, finite: Finite::default() }
    }

    fn for_backward(&self) -> Implementation {
        if bridge::grad_enabled() { self.differentiable } else { self.backend }
    }
}

/// Stores each gradient as its tensor is stored.
pub(super) fn stored_like(
    inputs: &[Tensor],
    gradients: impl IntoIterator<Item = Option<Tensor>>,
) -> Result<Gradients> {
    let hold =
        |(input, gradient): (_, Option<Tensor>)| gradient.map(|gradient| Storage::of(input).hold(&gradient));
    inputs.iter().zip(gradients).map(hold).map(Option::transpose).collect()
}

pub struct BoxNode(pub Node, pub Boxing);

impl BoxNode {
    fn task<'a>(&'a self, inputs: &'a [Tensor]) -> BoxTask<'a> {
        BoxTask { plan: self.0.plan, boxing: self.1, input: &inputs[0], finite: &self.0.finite }
    }
}

impl Function for BoxNode {
    fn forward(&self, inputs: &[Tensor]) -> Result<Tensor> {
        Storage::of(&inputs[0]).hold(&self.0.backend.box_filter(&self.task(inputs))?)
    }

    fn backward(&self, inputs: &[Tensor], grad: &Tensor, _: &[bool]) -> Result<Gradients> {
        stored_like(inputs, [Some(self.0.for_backward().box_filter_backward(&self.task(inputs), grad)?)])
    }
}

/// A box filter of finite values. Its backward pass is another such node, to any order.
pub struct LinearBoxNode {
    pub plan: Plan,
    pub boxing: Boxing,
    pub backend: Implementation,
}

impl Function for LinearBoxNode {
    fn forward(&self, inputs: &[Tensor]) -> Result<Tensor> {
        let task =
            BoxTask { plan: self.plan, boxing: self.boxing, input: &inputs[0], finite: &Finite::default() };
        Storage::of(&inputs[0]).hold(&self.backend.box_filter(&task)?)
    }

    fn backward(&self, _: &[Tensor], grad: &Tensor, _: &[bool]) -> Result<Gradients> {
        Ok(vec![Some(bridge::apply(Self { boxing: self.boxing.transposed(), ..*self }, &[grad])?)])
    }
}

/// Its inputs are the guide, the input, eps if that is a tensor, and the weights if there are any.
pub struct FitNode {
    pub node: Node,
    pub product: Product,
    pub fixed_eps: Option<f64>,
}

impl FitNode {
    fn task<'a>(&'a self, inputs: &'a [Tensor]) -> FitTask<'a> {
        let eps = self.fixed_eps.map_or_else(|| Eps::Tensor(&inputs[2]), Eps::Fixed);
        let weights = inputs.get(2 + usize::from(self.fixed_eps.is_none()));
        let operands = Operands { guide: &inputs[0], input: &inputs[1], eps, weights };
        FitTask { plan: self.node.plan, product: self.product, operands, finite: &self.node.finite }
    }
}

impl Function for FitNode {
    fn forward(&self, inputs: &[Tensor]) -> Result<Tensor> {
        let product = self.node.backend.fit(&self.task(inputs))?;
        if self.product == Product::Filtered { Storage::of(&inputs[1]).hold(&product) } else { Ok(product) }
    }

    fn backward(&self, inputs: &[Tensor], grad: &Tensor, needed: &[bool]) -> Result<Gradients> {
        // Which of the primitive's four operands each input is.
        let places: &[usize] = if self.fixed_eps.is_some() { &[0, 1, 3] } else { &[0, 1, 2, 3] };
        let mut wanted = [false; 4];
        places.iter().zip(needed).for_each(|(&place, &needed)| wanted[place] = needed);
        let mut gradients = self.node.for_backward().fit_backward(&self.task(inputs), grad, wanted)?;
        stored_like(inputs, places.iter().map(|&place| gradients.get_mut(place)?.take()))
    }
}

/// Its inputs are the coefficients and the guide.
pub struct UpsampleNode {
    pub node: Node,
    pub alignment: Alignment,
    pub weighted: bool,
    pub output: Storage,
}

impl UpsampleNode {
    fn task<'a>(&'a self, inputs: &'a [Tensor]) -> UpsampleTask<'a> {
        let Self { ref node, alignment, weighted, output } = *self;
        let (coefficients, guide) = (&inputs[0], &inputs[1]);
        UpsampleTask {
            plan: node.plan,
            alignment,
            coefficients,
            weighted,
            guide,
            output,
            finite: &node.finite,
        }
    }
}

impl Function for UpsampleNode {
    fn forward(&self, inputs: &[Tensor]) -> Result<Tensor> {
        self.output.hold(&self.node.backend.upsample(&self.task(inputs))?)
    }

    fn backward(&self, inputs: &[Tensor], grad: &Tensor, needed: &[bool]) -> Result<Gradients> {
        stored_like(
            inputs,
            self.node.for_backward().upsample_backward(&self.task(inputs), grad, [needed[0], needed[1]])?,
        )
    }
}

pub struct ShrinkNode(pub Node, pub [i64; 2]);

impl Function for ShrinkNode {
    fn forward(&self, inputs: &[Tensor]) -> Result<Tensor> {
        self.0.backend.shrink(self.0.plan, &inputs[0], self.1)
    }

    fn backward(&self, inputs: &[Tensor], grad: &Tensor, _: &[bool]) -> Result<Gradients> {
        stored_like(inputs, [Some(self.0.for_backward().shrink_backward(self.0.plan, &inputs[0], grad)?)])
    }
}
