//! The mean over each window. Under confidence weights it is `box(w·x) / box(w)`.

use super::boxes::Boxes;
use crate::Result;
use crate::backends::primitives::Plan;
use crate::helpers::shape::pixel_dims;
use tch::Tensor;

pub struct Means<'a> {
    pub boxes: &'a Boxes,
    pub weights: Option<Weights>,
    /// Whether moments are formed as in `merged.rs`.
    pub merges: bool,
}

pub struct Weights {
    pub values: Tensor,
    extended: Tensor,
    /// `1 / box(w)`, with zero in empty windows so that their means are zero.
    pub inverse: Tensor,
    /// The windows that hold no weight.
    pub empty: Tensor,
}

impl<'a> Means<'a> {
    pub fn new(boxes: &'a Boxes, plan: Plan, weights: Option<&Tensor>) -> Result<Self> {
        let Some(weights) = weights else { return Ok(Self { boxes, merges: false, weights: None }) };
        let values = plan.widen(weights)?;
        let largest = values.f_detach()?.f_amax(pixel_dims(weights), true)?;
        let extended = boxes.extend(&values)?;
        let total = boxes.filter_moments(&extended)?;
        let empty = total.f_le_tensor(&largest.f_mul_scalar(plan.least_weight(&weights.size()))?)?;
        let inverse = total.f_masked_fill(&empty, f64::INFINITY)?.f_reciprocal()?;
        Ok(Self { boxes, merges: false, weights: Some(Weights { values, extended, inverse, empty }) })
    }

    /// As [`Boxes::extend`].
    pub fn extend(&self, image: &Tensor) -> Result<Tensor> {
        self.boxes.extend(image)
    }

    /// The means of several groups of tensors.
    pub fn of<const K: usize>(&self, groups: [&[Tensor]; K]) -> Result<[Vec<Tensor>; K]> {
        self.boxes.grouped(groups, |planes| self.mean(&self.extend(planes)?, Boxes::filter))
    }

    /// [`Self::of`], for the images and their products, which are extended already.
    pub fn moments<const K: usize>(&self, groups: [&[Tensor]; K]) -> Result<[Vec<Tensor>; K]> {
        self.boxes.grouped(groups, |planes| self.mean(planes, Boxes::filter_moments))
    }

    fn mean(&self, extended: &Tensor, filter: fn(&Boxes, &Tensor) -> Result<Tensor>) -> Result<Tensor> {
        let Some(weights) = &self.weights else { return filter(self.boxes, extended) };
        Ok(filter(self.boxes, &extended.f_mul(&weights.extended)?)?.f_mul(&weights.inverse)?)
    }
}
