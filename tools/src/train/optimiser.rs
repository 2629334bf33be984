//! An optimiser whose state can be saved, which `tch`'s cannot.
//!
//! Convolutions with many channels get Muon (Jordan et al., 2024), which steps along the nearest
//! orthogonal matrix to the momentum. Everything else gets Adam.

use crate::networks::tensors::Tensors;
use tch::{Kind, Tensor};
use tch_guided_filter::Result;

const BETAS: [f64; 2] = [0.9, 0.99];
const MUON_MOMENTUM: f64 = 0.95;
const MUON_DECAY: f64 = 0.02;
/// A convolution gets Muon if it has at least this many inputs and outputs.
const MUON_CHANNELS: i64 = 12;
/// The typical size of an element of Adam's update.
const ADAM_SIZE: f64 = 0.2;
/// Keep a zero gradient from dividing by zero.
const ADAM_EPS: f64 = 1e-10;
const MUON_EPS: f64 = 1e-12;
/// The steps of Muon's iteration, and its coefficients of x, x³ and x⁵.
const ITERATIONS: usize = 5;
const QUINTIC: [f64; 3] = [3.4445, -4.775, 2.0315];

struct Parameter {
    name: String,
    value: Tensor,
    momentum: Tensor,
    /// Adam's mean square. Muon has none.
    power: Option<Tensor>,
}

pub struct Optimiser(Vec<Parameter>);

impl Optimiser {
    pub fn new(variables: Tensors) -> Result<Self> {
        let parameter = |(name, value): (String, Tensor)| {
            let matrix = value.dim() == 4 && value.size()[..2].iter().all(|&len| len >= MUON_CHANNELS);
            let power = (!matrix).then(|| value.f_zeros_like()).transpose()?;
            Ok(Parameter { name, momentum: value.f_zeros_like()?, power, value })
        };
        Ok(Self(
            variables
                .into_iter()
                .filter(|(_, value)| value.requires_grad())
                .map(parameter)
                .collect::<Result<_>>()?,
        ))
    }

    /// Handles to the state, by name.
    pub fn state(&self) -> Tensors {
        let slots = self.0.iter().flat_map(|parameter| {
            [("momentum", Some(&parameter.momentum)), ("power", parameter.power.as_ref())]
                .map(|(slot, tensor)| (slot, &parameter.name, tensor))
        });
        slots
            .filter_map(|(slot, name, tensor)| {
                Some((format!("optimiser.{slot}.{name}"), tensor?.shallow_clone()))
            })
            .collect()
    }

    /// Finds the gradients of `loss`, and returns handles to them.
    pub fn differentiate(&mut self, loss: &Tensor) -> Result<Vec<Tensor>> {
        self.0.iter_mut().for_each(|parameter| parameter.value.zero_grad());
        loss.f_backward()?;
        Ok(self.0.iter().map(|parameter| parameter.value.grad()).filter(Tensor::defined).collect())
    }

    /// Makes update number `step` (from 0) along those gradients. If they are not finite, changes
    /// nothing and returns false.
    pub fn update(&mut self, step: u64, rate: f64, clip: f64) -> Result<bool> {
        let _guard = tch::no_grad_guard();
        let mut used: Vec<_> = self
            .0
            .iter_mut()
            .map(|parameter| (parameter.value.grad(), parameter))
            .filter(|(grad, _)| grad.defined())
            .collect();
        let norms = used.iter().map(|(grad, _)| grad.f_norm()).collect::<Result<Vec<_>, _>>()?;
        let norm = Tensor::f_stack(&norms, 0)?.f_norm()?.f_double_value(&[])?;
        if !norm.is_finite() {
            return Ok(false);
        }
        for (grad, parameter) in &mut used {
            let direction = parameter.direction(&grad.f_mul_scalar((clip / norm).min(1.0))?, step)?;
            let _ = parameter.value.f_sub_(&direction.f_mul_scalar(rate)?)?;
        }
        Ok(true)
    }
}

impl Parameter {
    fn direction(&mut self, grad: &Tensor, step: u64) -> Result<Tensor> {
        let Some(power) = &mut self.power else {
            let ahead = grad
                .f_lerp(&self.momentum.f_lerp_(grad, 1.0 - MUON_MOMENTUM)?, MUON_MOMENTUM)?
                .f_flatten(1, 3)?;
            // Scaled to the typical size of an Adam update, so that one rate serves both.
            let gain = ADAM_SIZE * (ahead.size()[0].max(ahead.size()[1]) as f64).sqrt();
            return Ok(orthogonalise(&ahead)?
                .f_mul_scalar(gain)?
                .f_reshape_as(grad)?
                .f_add(&self.value.f_mul_scalar(MUON_DECAY)?)?);
        };
        let [first, second] = BETAS.map(|beta| 1.0 - beta.powf(step as f64 + 1.0));
        let momentum = self.momentum.f_lerp_(grad, 1.0 - BETAS[0])?.f_div_scalar(first)?;
        Ok(momentum.f_div(
            &power
                .f_lerp_(&grad.f_square()?, 1.0 - BETAS[1])?
                .f_div_scalar(second)?
                .f_sqrt()?
                .f_add_scalar(ADAM_EPS)?,
        )?)
    }
}

/// Pushes every singular value towards 1 by a quintic Newton-Schulz iteration.
fn orthogonalise(matrix: &Tensor) -> Result<Tensor> {
    if matrix.size()[0] > matrix.size()[1] {
        return Ok(orthogonalise(&matrix.f_transpose(0, 1)?)?.f_transpose(0, 1)?);
    }
    let mut x = matrix.f_div(&matrix.f_square()?.f_sum(Kind::Float)?.f_sqrt()?.f_add_scalar(MUON_EPS)?)?;
    for _ in 0..ITERATIONS {
        let gram = x.f_mm(&x.f_transpose(0, 1)?)?;
        let factor = gram.f_mm(&gram)?.f_mul_scalar_(QUINTIC[2])?.f_add_(&gram.f_mul_scalar(QUINTIC[1])?)?;
        let _ = factor.f_diagonal(0, 0, 1)?.f_add_scalar_(QUINTIC[0])?;
        x = factor.f_mm(&x)?;
    }
    Ok(x)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn orthogonalising_evens_out_the_singular_values() {
        let matrix = Tensor::from_slice(&[100f32, 0., 0., 3., 0., 4.]).view([3, 2]);
        let (_, singular, _) = orthogonalise(&matrix).unwrap().svd(true, false);
        assert!(Vec::<f32>::try_from(singular).unwrap().iter().all(|value| (0.65..1.25).contains(value)));
    }

    #[test]
    fn vectors_follow_libtorchs_adam() {
        use tch::nn::OptimizerConfig;
        let store = tch::nn::VarStore::new(tch::Device::Cpu);
        let start = Tensor::from_slice(&[1f32, -2., 3.]);
        let (theirs, ours) = (store.root().var_copy("x", &start), start.copy().set_requires_grad(true));
        let mut adam = tch::nn::Adam { beta1: BETAS[0], beta2: BETAS[1], ..Default::default() }
            .build(&store, 0.1)
            .unwrap();
        let mut optimiser = Optimiser::new([("x".to_owned(), ours.shallow_clone())].into()).unwrap();
        for step in 0..20 {
            adam.backward_step_clip_norm(&theirs.square().sum(Kind::Float), 2.0);
            optimiser.differentiate(&ours.square().sum(Kind::Float)).unwrap();
            assert!(optimiser.update(step, 0.1, 2.0).unwrap());
        }
        assert!(ours.allclose(&theirs, 0.0, 1e-5, false) && !ours.allclose(&start, 0.0, 0.5, false));
    }
}
