// The meta device, on which a read back to the host or a stray CPU tensor is an error.
#include <ATen/Context.h>
#include <ATen/core/dispatch/Dispatcher.h>
#include <ATen/ops/zeros.h>
#include <torch/library.h>

#include "bridge.h"

namespace {

// Finds an op's output shapes by running it on zeros, and is as strict about devices as CUDA is.
void run_on_zeros(const c10::OperatorHandle& op, torch::jit::Stack* stack) {
  for (auto value = stack->end() - op.schema().arguments().size(); value != stack->end(); ++value) {
    if (!value->isTensor() || !value->toTensor().defined()) continue;
    const at::Tensor tensor = value->toTensor();
    TORCH_CHECK(tensor.is_meta() || tensor.dim() == 0, op.schema().name(), " was given a stray CPU tensor");
    if (tensor.is_meta()) *value = at::zeros(tensor.sizes(), tensor.options().device(at::kCPU));
  }
  op.redispatchBoxed(c10::DispatchKeySet(c10::DispatchKey::CPU), stack);
  for (auto value = stack->end() - op.schema().returns().size(); value != stack->end(); ++value)
    if (value->toTensor().defined()) *value = value->toTensor().to(at::kMeta);
}

// As strict about sizes as MPS is.
void pool_on_zeros(const c10::OperatorHandle& op, torch::jit::Stack* stack) {
  const at::Tensor& image = stack->end()[-2].toTensor();
  const auto size = stack->back().toIntVector();
  TORCH_CHECK(image.size(-2) % size[0] == 0 && image.size(-1) % size[1] == 0, "MPS pools only to sizes that divide");
  run_on_zeros(op, stack);
}

// On CUDA these add with atomics, which deterministic mode refuses.
void scatter_on_zeros(const c10::OperatorHandle& op, torch::jit::Stack* stack) {
  at::globalContext().alertNotDeterministic(op.schema().name());
  run_on_zeros(op, stack);
}

// Python defines the meta kernels of these ops, so libtorch alone has none. No output shape of
// theirs depends on the data.
torch::Library missing_kernels() {
  torch::Library library(torch::Library::IMPL, "aten", c10::DispatchKey::Meta, __FILE__, __LINE__);
  for (const char* name : {"abs", "convolution",
                           "convolution_backward", "flip", "floor_divide", "index_select", "isnan", "logical_and", "logical_and_", "logical_not", "logical_or",
                           "nan_to_num", "native_layer_norm", "native_layer_norm_backward", "relu", "replication_pad2d_backward",
                           "searchsorted.Tensor", "where.self"})
    library.impl(name, torch::CppFunction::makeFromBoxedFunction<&run_on_zeros>());
  library.impl("_adaptive_avg_pool2d", torch::CppFunction::makeFromBoxedFunction<&pool_on_zeros>());
  for (const char* name : {"_adaptive_avg_pool2d_backward", "upsample_bilinear2d_backward", "_upsample_bicubic2d_aa_backward"})
    library.impl(name, torch::CppFunction::makeFromBoxedFunction<&scatter_on_zeros>());
  return library;
}

}  // namespace

extern "C" bool tgf_is_meta(const at::Tensor* tensor) { return tensor->is_meta(); }

// Changes the tensor in place, so that every handle to it follows, as a network's weights must.
extern "C" void tgf_move_to_meta(const at::Tensor* tensor, Report report, void* slot) {
  guarded(report, slot, [&] {
    static const auto* const registered = new torch::Library(missing_kernels());
    tensor->unsafeGetTensorImpl()->shallow_copy_from(tensor->detach().to(at::kMeta).getIntrusivePtr());
  });
}
