//! The public layers, with their options and the checks on their arguments.

mod box_filter;
pub(crate) mod check;
mod coefficients;
mod conv;
mod extras;
mod fast;
mod guided;
mod guided3d;
mod learned;
mod settings;
mod upsampler;

pub use box_filter::{BoxFilter, box_mean, box_sum};
pub(crate) use coefficients::Coefficients;
pub use coefficients::apply_coefficients;
pub(crate) use conv::learned_moments;
pub use conv::{ConvGuidedFilter, ConvGuidedFilterConfig};
pub use extras::Extras;
pub use fast::FastGuidedFilter;
pub use guided::{GuidedFilter, SelfGuided};
pub use guided3d::GuidedFilter3d;
pub use learned::LearnedEps;
pub(crate) use settings::valid_eps;
pub use upsampler::{GuidedUpsampler, GuidedUpsamplerConfig};

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Backend, Border, InstructionSet, Mode};
    use tch::Tensor;

    /// In unit tests the baseline kernels have eight lanes, the geometry of AVX-512.
    #[test]
    fn eight_lanes_agree_with_the_tensor_backend() {
        let image = |shape: [i64; 4], seed: f64| {
            let index = Tensor::arange(shape.iter().product::<i64>(), tch::kind::DOUBLE_CPU);
            (index.square() * seed).sin().view(shape).set_requires_grad(true)
        };
        let sizes = [(1, 1, 1), (5, 7, 8), (9, 33, 2), (21, 70, 17), (3, 900, 3), (130, 131, 4)];
        for ((height, width, radius), mode) in
            sizes.into_iter().flat_map(|size| [(size, Mode::PerChannel), (size, Mode::Joint)])
        {
            let x = [
                image([1, 3, height, width], 0.7),
                image([1, 3, height, width], 1.1),
                image([1, 3, 2 * height + 1, 5 * width], 1.9),
            ];
            for border in [Border::Shrink, Border::Reflect, Border::Symmetric] {
                let results = |backend| {
                    let filter = GuidedFilter::new(radius, 0.01)
                        .unwrap()
                        .with_mode(mode)
                        .with_border(border)
                        .with_backend(backend);
                    let fast = FastGuidedFilter::new(radius, 0.01)
                        .unwrap()
                        .with_mode(mode)
                        .with_border(border)
                        .with_backend(backend);
                    let outputs = [
                        filter.forward(&x[0], &x[1]),
                        filter.with_subsample(2).forward(&x[0], &x[0]),
                        fast.forward(&x[0], &x[1], &x[2]),
                    ]
                    .map(Result::unwrap);
                    let gradients =
                        Tensor::run_backward(&outputs.each_ref().map(Tensor::square), &x, false, false);
                    outputs.into_iter().chain(gradients).collect::<Vec<_>>()
                };
                let fused = InstructionSet::Baseline.scope(|| results(Backend::Auto)).unwrap();
                for (fused, plain) in fused.iter().zip(results(Backend::Tensor)) {
                    assert!(
                        fused.allclose(&plain, 1e-8, 1e-8, false),
                        "{height}x{width} {mode:?} {border:?}"
                    );
                }
            }
        }
    }
}
