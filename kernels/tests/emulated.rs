//! The CUDA kernels, compiled for the CPU. They need a C++ compiler.
#![cfg(target_os = "linux")]

mod cases;

use tch_guided_filter_kernels::*;

struct Full;

// SAFETY: it gives no memory.
unsafe impl Host for Full {
    fn on_threads(&self, workers: usize, work: &(dyn Fn() + Sync)) -> Result<()> {
        Threads(1).on_threads(workers, work)
    }

    fn allocate(&self, _: Device, bytes: usize) -> Result<Box<dyn Memory>> {
        Err(Error::OutOfMemory(bytes))
    }
}

#[test]
fn the_cuda_kernels_agree_with_the_oracle() {
    // SAFETY: this program has no other test, so no other thread reads the environment.
    unsafe { std::env::set_var("GUIDED_FILTER_EMULATE_CUDA", "1") };
    // A host that fails says nothing of the kernels, so they are still there for the next call.
    let image = View::new(&[1f32; 4], &[1, 1, 2, 2]).unwrap();
    let (task, output) = (Task::Fit(FitTask::new(image, image, 1, 0.1)), &mut [0f32; 4]);
    let outcome =
        Kernels::new(&Full).forward(&task, ViewMut::new(output, &[1, 1, 2, 2]).unwrap(), &Finite::default());
    assert!(matches!(outcome, Err(Error::OutOfMemory(_))) && cuda::fault(Device::Cpu).is_none());

    let kernels = Kernels::new(&Threads(2));
    for (kernels, taken, launched, value) in [(kernels.rehearsing(), 0, 0, 0.0), (kernels, 1, 2, 1.0)] {
        Usage::start();
        kernels.forward(&task, ViewMut::new(output, &[1, 1, 2, 2]).unwrap(), &Finite::default()).unwrap();
        let usage = Usage::finish();
        assert_eq!((usage.taken, usage.launched.len(), *output), (taken, launched, [value; 4]));
    }
    cases::agree_with_the_oracle(&[kernels]);
    assert!(!cuda::record::record(|| cases::keep_a_nan_local(kernels)).is_empty());
}
