// What libtorch is recording on this thread.
#include <ATen/Context.h>
#include <c10/core/AutogradState.h>
#include <c10/core/GradMode.h>
#include <torch/csrc/jit/frontend/tracer.h>

extern "C" bool tgf_grad_enabled() { return c10::GradMode::is_enabled(); }
extern "C" bool tgf_is_tracing() { return torch::jit::tracer::isTracing(); }
extern "C" bool tgf_is_deterministic() { return at::globalContext().deterministicAlgorithms(); }
extern "C" void tgf_set_deterministic(bool on) { at::globalContext().setDeterministicAlgorithms(on, /*warn_only=*/false); }
extern "C" bool tgf_use_device_threads(bool on) {
  c10::AutogradState& state = c10::AutogradState::get_tls_state();
  const bool before = state.get_multithreading_enabled();
  state.set_multithreading_enabled(on);
  return before;
}
