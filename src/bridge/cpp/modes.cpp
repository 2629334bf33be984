// What libtorch is recording on this thread.
#include <ATen/Context.h>
#include <c10/core/GradMode.h>
#include <torch/csrc/jit/frontend/tracer.h>

extern "C" bool tgf_grad_enabled() { return c10::GradMode::is_enabled(); }
extern "C" bool tgf_is_tracing() { return torch::jit::tracer::isTracing(); }
extern "C" bool tgf_is_deterministic() { return at::globalContext().deterministicAlgorithms(); }
extern "C" void tgf_set_deterministic(bool on) { at::globalContext().setDeterministicAlgorithms(on, /*warn_only=*/false); }
