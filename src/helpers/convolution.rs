//! The convolution of the learned layers and networks.

use super::cast::Cast;
use crate::bridge::is_cpu_inference;
use crate::{Error, Result};
use tch::{Tensor, nn};

/// A square convolution that keeps the size (before its stride), and returns errors.
#[derive(Debug)]
pub struct Conv {
    pub weight: Tensor,
    bias: Option<Tensor>,
    stride: i64,
    dilation: i64,
}

impl Conv {
    pub fn new(
        path: &nn::Path,
        [inputs, outputs, side]: [i64; 3],
        bias: bool,
        init: nn::Init,
    ) -> Result<Self> {
        let weight = path.f_var("weight", &[outputs, inputs, side, side], init)?;
        let bias = bias.then(|| path.f_zeros("bias", &[outputs])).transpose()?;
        Ok(Self { weight, bias, stride: 1, dilation: 1 })
    }

    pub fn of(weight: Tensor, bias: Tensor) -> Self {
        Self { weight, bias: Some(bias), stride: 1, dilation: 1 }
    }

    /// Random weights that keep the variance of the input.
    pub fn random(path: &nn::Path, shape @ [inputs, _, side]: [i64; 3], bias: bool) -> Result<Self> {
        Self::new(
            path,
            shape,
            bias,
            nn::Init::Randn { mean: 0.0, stdev: ((inputs * side * side) as f64).sqrt().recip() },
        )
    }

    pub fn with_stride(self, stride: i64) -> Self {
        Self { stride, ..self }
    }

    pub fn with_dilation(self, dilation: i64) -> Self {
        Self { dilation, ..self }
    }

    pub fn parameters(&self) -> impl Iterator<Item = &Tensor> {
        [&self.weight].into_iter().chain(&self.bias)
    }

    pub fn forward(&self, input: &Tensor) -> Result<Tensor> {
        self.convolve(input, &self.weight, self.bias.as_ref())
    }

    /// [`Self::forward`] with the weights converted to the kind of `input`.
    pub fn forward_like(&self, input: &Tensor) -> Result<Tensor> {
        let bias = self.bias.as_ref().map(|bias| bias.cast(input.kind())).transpose()?;
        self.convolve(input, &self.weight.cast(input.kind())?, bias.as_ref())
    }

    fn convolve(&self, input: &Tensor, weight: &Tensor, bias: Option<&Tensor>) -> Result<Tensor> {
        let side = weight.size()[3];
        // On one thread libtorch leaves a 1×1 kernel to its BLAS, which takes up to three times as long as
        // oneDNN. A dilation changes nothing but that.
        let dilation = if side == 1 && input.kind() == tch::Kind::Float && is_cpu_inference(input) {
            2
        } else {
            self.dilation
        };
        Ok(input.f_conv2d(weight, bias, [self.stride; 2], [side / 2 * dilation; 2], [dilation; 2], 1)?)
    }

    pub fn check_device(&self, name: &'static str, input: &Tensor) -> Result<()> {
        if input.device() != self.weight.device() {
            return Err(Error::argument(
                name,
                format!("on {:?}", input.device()),
                format!("on {:?} like the weights", self.weight.device()),
            ));
        }
        Ok(())
    }

    /// Checks that `input` can meet these weights. Under CUDA autocast libtorch converts the kind.
    pub fn check(&self, name: &'static str, input: &Tensor) -> Result<()> {
        self.check_device(name, input)?;
        if input.kind() != self.weight.kind() && !input.device().is_cuda() {
            return Err(Error::argument(
                name,
                format!("{:?}", input.kind()),
                format!("{:?} like the weights", self.weight.kind()),
            ));
        }
        Ok(())
    }
}

/// The same values with the channels innermost, which convolutions run faster on and keep.
pub fn channels_last(image: &Tensor) -> Result<Tensor> {
    Ok(image.f_permute([0, 2, 3, 1])?.f_contiguous()?.f_permute([0, 3, 1, 2])?)
}
