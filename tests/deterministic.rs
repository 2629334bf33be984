//! Deterministic mode, in a process of its own. The meta device refuses the ops that CUDA refuses in it.

use tch::{Device, Tensor, kind::FLOAT_CPU, nn};
use tch_guided_filter::diagnostics::{move_to_meta, set_deterministic, to_meta};
use tch_guided_filter::*;

#[test]
fn every_layer_that_resizes_has_first_and_second_gradients() {
    let meta = |size: [i64; 4]| to_meta(&Tensor::zeros(size, FLOAT_CPU)).unwrap().set_requires_grad(true);
    let store = nn::VarStore::new(Device::Cpu);
    let upsampler = GuidedUpsamplerConfig::new(3).build(&(store.root() / "upsampler")).unwrap();
    let learned = ConvGuidedFilterConfig::new(3).build(&(store.root() / "learned")).unwrap();
    store.variables().values().for_each(|variable| move_to_meta(variable).unwrap());
    set_deterministic(true);
    let low = meta([2, 3, 6, 8]);
    let refused = low.upsample_bilinear2d([12, 16], false, None, None);
    assert!(Tensor::f_run_backward(&[refused], &[&low], false, false).is_err());

    for high in [meta([2, 3, 24, 32]), meta([2, 3, 23, 37])] {
        for output in [
            upsampler.forward(&high, &low),
            learned.forward_t(&low, &low, &high, None, true),
            FastGuidedFilter::new(1, 1e-2).unwrap().forward(&low, &low, &high),
            GuidedFilter::new(4, 1e-2).unwrap().with_subsample(2).forward(&high, &high),
        ] {
            let first = Tensor::run_backward(&[output.unwrap().square()], &[&high], true, true);
            assert_eq!(Tensor::run_backward(&first, &[&high], false, false)[0].size(), high.size());
        }
    }
}
