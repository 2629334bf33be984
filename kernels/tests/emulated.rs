//! The CUDA kernels, compiled for the CPU. They need a C++ compiler.
#![cfg(target_os = "linux")]

mod cases;

use tch_guided_filter_kernels::*;

#[test]
fn the_cuda_kernels_agree_with_the_oracle() {
    // SAFETY: this program has no other test, so no other thread reads the environment.
    unsafe { std::env::set_var("GUIDED_FILTER_EMULATE_CUDA", "1") };
    let kernels = Kernels::new(&Threads(2));
    cases::agree_with_the_oracle(&[kernels]);
    assert!(!cuda::record::record(|| cases::keep_a_nan_local(kernels)).is_empty());
}
