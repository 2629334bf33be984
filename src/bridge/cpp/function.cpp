// An autograd node whose forward and backward passes are Rust callbacks.
#include <torch/csrc/autograd/custom_function.h>

#include "bridge.h"

using torch::autograd::AutogradContext;
using torch::autograd::variable_list;

// Mirrors `Callbacks` in function.rs.
struct Callbacks {
  // Runs the forward pass if `grad` is null, else the backward pass. Results go to `emit`.
  void (*call)(const void* state, const at::Tensor* const* inputs, size_t count, const at::Tensor* grad,
               const bool* needed, void* reply, void (*emit)(void*, size_t, const at::Tensor*), Report fail);
  void (*drop)(void* state);
};

// It has a name, since on Windows libtorch's template takes only a type with external linkage.
inline namespace tch_guided_filter {

struct Reply {
  variable_list tensors;
  std::optional<std::string> error;
};

struct RustFunction : torch::CustomClassHolder {
  RustFunction(Callbacks callbacks, void* state) : callbacks(callbacks), state(state) {}
  ~RustFunction() override { callbacks.drop(state); }

  variable_list call(at::TensorList inputs, const at::Tensor* grad, const bool* needed) const {
    std::vector<const at::Tensor*> pointers;
    for (const auto& input : inputs) pointers.push_back(&input);
    Reply reply{variable_list(grad ? inputs.size() : 1), std::nullopt};
    callbacks.call(
        state, pointers.data(), pointers.size(), grad, needed, &reply,
        [](void* to, size_t index, const at::Tensor* tensor) noexcept { static_cast<Reply*>(to)->tensors[index] = *tensor; },
        [](void* to, const char* message) noexcept { static_cast<Reply*>(to)->error = message; });
    if (reply.error) throw std::runtime_error(*reply.error);
    return std::move(reply.tensors);
  }

  Callbacks callbacks;
  void* state;
};

struct GuidedFilterOp : torch::autograd::Function<GuidedFilterOp> {
  static at::Tensor forward(AutogradContext* ctx, at::TensorList inputs, c10::intrusive_ptr<RustFunction> function) {
    ctx->save_for_backward(inputs.vec());
    ctx->saved_data["function"] = c10::IValue::make_capsule(function);
    const at::Tensor output = function->call(inputs, nullptr, nullptr)[0];
    // Autograd forbids changing a view in place if a custom function made it, even of a temporary.
    return output.is_view() ? output.tensor_data() : output;
  }

  static variable_list backward(AutogradContext* ctx, variable_list grads) {
    const auto inputs = ctx->get_saved_variables();
    const auto capsule = ctx->saved_data["function"].toCapsule();
    auto needed = std::make_unique<bool[]>(inputs.size());
    for (size_t i = 0; i < inputs.size(); ++i) needed[i] = ctx->needs_input_grad(i);
    auto result = static_cast<RustFunction*>(capsule.get())->call(inputs, &grads[0], needed.get());
    result.emplace_back();  // for the `function` argument
    return result;
  }
};

}  // namespace

// Takes ownership of `state`. Returns a new tensor, or null after a report.
extern "C" at::Tensor* tgf_apply(Callbacks callbacks, void* state, const at::Tensor* const* inputs, size_t count,
                                 Report report, void* slot) {
  return returned(report, slot, [&] {
    auto function = c10::make_intrusive<RustFunction>(callbacks, state);
    variable_list list;
    for (size_t i = 0; i < count; ++i) list.push_back(*inputs[i]);
    return GuidedFilterOp::apply(at::TensorList(list), std::move(function));
  });
}
