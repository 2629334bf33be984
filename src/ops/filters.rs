//! The layers' work, as chains of nodes.

use super::nodes::{BoxNode, FitNode, ShrinkNode, UpsampleNode};
use super::route::Call;
use crate::backends::primitives::{Boxing, Eps, Operands, Product};
use crate::helpers::finite::clean;
use crate::helpers::shape::{convert_pair, to_batch_of};
use crate::helpers::storage::Storage;
use crate::{Alignment, Result, bridge};
use tch::Tensor;

impl Call {
    pub fn box_filter(&self, input: &Tensor, mean: bool) -> Result<Tensor> {
        bridge::apply(BoxNode(self.node(self.kernels), Boxing { mean, adjoint: false }), &[input])
    }

    pub fn filter(&self, operands: Operands) -> Result<Tensor> {
        self.fit(Product::Filtered, operands)
    }

    /// [`Product::Coefficients`]
    pub fn coefficients(&self, operands: Operands, averaged: bool) -> Result<Tensor> {
        self.fit(Product::Coefficients { averaged }, operands)
    }

    /// Fits at the resolution of `low`, and applies the fit to `guide`.
    pub fn fit_and_upsample(
        &self,
        low: Operands,
        averaged: bool,
        guide: &Tensor,
        alignment: Alignment,
        output: Storage,
    ) -> Result<Tensor> {
        let coefficients = self.coefficients(low, averaged)?;
        self.upsample(&coefficients, low.weights.is_some(), guide, alignment, output)
    }

    /// `up(a)·I + up(b)`, from coefficients as [`Product::Coefficients`] has them.
    pub fn upsample(
        &self,
        coefficients: &Tensor,
        weighted: bool,
        guide: &Tensor,
        alignment: Alignment,
        output: Storage,
    ) -> Result<Tensor> {
        let node = UpsampleNode { node: self.node(self.upsampler), alignment, weighted, output };
        bridge::apply(node, &[coefficients, &to_batch_of(guide, coefficients)?])
    }

    /// [`Self::filter`], fitted on images that are shrunk to `size`.
    pub fn filter_subsampled(&self, full: Operands, size: [i64; 2]) -> Result<Tensor> {
        let shrink =
            |image: &Tensor, size| bridge::apply(ShrinkNode(self.node(self.kernels), size), &[image]);
        let weights = full.weights.map(|weights| shrink(weights, size)).transpose()?;
        let (guide, input) = convert_pair(full.guide, full.input, |image| {
            let (Some(full), Some(low)) = (full.weights, &weights) else { return shrink(image, size) };
            // Shrinking is one more mean, so it is weighted too.
            let (image, bad) = clean(image)?;
            let weighted = self.plan.widen(&image)?.f_mul(&self.plan.widen(full)?)?;
            let weighted = weighted.f_masked_fill(&bad.f_logical_and(&full.f_ne(0)?)?, f64::NAN)?;
            // A NaN would reach the weights' gradient through the division.
            let (sums, spoiled) = clean(&shrink(&weighted, size)?)?;
            Ok(sums.f_div(&low.f_masked_fill(&low.f_eq(0)?, 1)?)?.f_masked_fill(&spoiled, f64::NAN)?)
        })?;
        let map = full.eps.tensor().filter(|_| full.eps.is_map());
        let map = map
            .map(|eps| shrink(eps, [0, 1].map(|axis| eps.size()[2 + axis].min(size[axis]))))
            .transpose()?;
        let eps = map.as_ref().map_or(full.eps, Eps::Tensor);
        let low = Operands { guide: &guide, input: &input, eps, weights: weights.as_ref() };
        self.fit_and_upsample(low, true, full.guide, Alignment::HalfPixel, Storage::of(full.input))
    }

    fn fit(&self, product: Product, Operands { guide, input, eps, weights }: Operands) -> Result<Tensor> {
        let guide = to_batch_of(guide, input)?;
        let (fixed_eps, eps) = match eps {
            Eps::Fixed(eps) => (Some(eps), None),
            Eps::Tensor(eps) if eps.dim() == input.dim() => (None, Some(eps.shallow_clone())),
            Eps::Tensor(eps) => (None, Some(eps.f_reshape(vec![1; input.dim()])?)),
        };
        let inputs: Vec<_> = [&guide, input].into_iter().chain(&eps).chain(weights).collect();
        bridge::apply(FitNode { node: self.node(self.fitter), product, fixed_eps }, &inputs)
    }
}

/// What windows of one pixel, or an empty batch, come to: the input, where it has weight.
pub fn unfiltered(Operands { guide, input, eps, weights }: Operands) -> Result<Tensor> {
    let known = weights.map(|weights| input.f_masked_fill(&weights.f_eq(0)?, 0)).transpose()?;
    let output = depending_on(
        known.as_ref().unwrap_or(input),
        [Some(guide), weights, eps.tensor()].into_iter().flatten(),
    )?;
    Storage::of(input).hold(&output)
}

/// A copy of `output` whose graph gives `others` a gradient of zero, where they would get none.
pub fn depending_on<'a>(output: &Tensor, others: impl IntoIterator<Item = &'a Tensor>) -> Result<Tensor> {
    let nothing = |other: &Tensor| other.f_unsqueeze(0)?.f_narrow(0, 0, 0)?.f_sum(output.kind());
    Ok(others.into_iter().try_fold(output.shallow_clone(), |output, other| output.f_add(&nothing(other)?))?)
}
