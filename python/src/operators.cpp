// Registers each layer with PyTorch's dispatcher, as three operators:
//
//   NAME            On ordinary tensors this is the Rust layer, with its own autograd nodes. To a tracer, such as
//                   torch.compile, it is one opaque operator, whose gradients come from:
//   NAME_backward   which builds the layer's graph again, without its last stage, and differentiates that.
//   NAME_portable   The layer in plain ops, for ONNX.
#include <ATen/TensorSubclassLikeUtils.h>
#include <ATen/core/dispatch/Dispatcher.h>
#include <ATen/ops/empty.h>
#include <ATen/ops/zeros_like.h>
#include <torch/csrc/autograd/autograd.h>
#include <torch/csrc/autograd/autograd_not_implemented_fallback.h>
#include <torch/csrc/autograd/custom_function.h>
#include <torch/library.h>

using torch::autograd::AutogradContext;
using torch::autograd::variable_list;
using torch::jit::Stack;

namespace {

struct Layer {
  std::string name, arguments;
  // The output has the batch, channels and storage of argument `like`, and the pixels of argument `pixels`.
  size_t like, pixels;

  c10::OperatorHandle op(const char* suffix = "") const {
    return c10::Dispatcher::singleton().findSchemaOrThrow(("tch_guided_filter::" + name + suffix).c_str(), "");
  }
};

#define WINDOW "int[2] radius, str border, str precision, str backend"
#define FIT "Tensor? weights, Tensor? eps_map, float eps, str mode, " WINDOW
const Layer kLayers[] = {
    {"box_filter", "Tensor input, bool mean, " WINDOW, 0, 0},
    {"guided_filter", "Tensor guide, Tensor input, " FIT ", int subsample", 1, 1},
    {"fast_guided_filter", "Tensor low_guide, Tensor low_input, Tensor guide, " FIT ", bool averaged, bool align_corners", 1, 2},
    {"apply_coefficients", "Tensor a, Tensor b, Tensor guide, bool align_corners", 1, 2},
    {"learned_moments", "Tensor low_guide, Tensor low_input, Tensor window, int radius", 1, 1},
    {"guided_upsampler",
     "Tensor image, Tensor coarse, Tensor weight0, Tensor bias0, Tensor weight2, Tensor bias2, Tensor weight4, "
     "Tensor bias4, Tensor log_eps, Tensor gain, Tensor smoothing, str backend", 1, 0},
};

// These three are mirrored in bridge.rs.
enum class Manner : int32_t { Usual, Traced, Exported, Replayed };
enum class Status : int32_t { Done, Failed, ValueError, TypeError, OutOfMemory };
struct Argument {
  const char* name;
  const at::Tensor* tensor = nullptr;
  const char* text = "";
  double numbers[2] = {};
};

struct Reply {
  Status status = Status::Failed;
  std::string text;
  at::Tensor tensor;

  static void set(Reply* reply, Status status, const char* text, const at::Tensor* tensor) noexcept {
    *reply = {status, text, tensor ? *tensor : at::Tensor()};
  }

  const Reply& checked() const {
    TORCH_CHECK_VALUE(status != Status::ValueError, text);
    TORCH_CHECK_TYPE(status != Status::TypeError, text);
    TORCH_CHECK_WITH(OutOfMemoryError, status != Status::OutOfMemory, text);
    TORCH_CHECK(status == Status::Done, text);
    return *this;
  }
};

}  // namespace

extern "C" void tgf_forward(const char* name, const Argument*, size_t count, Manner, Reply*, decltype(Reply::set));
extern "C" bool tgf_check(const char* device, Reply*, decltype(Reply::set));

namespace {

at::Tensor in_rust(const Layer& layer, const Stack& values, Manner manner) {
  const auto op = layer.op();
  std::vector<Argument> arguments;
  for (const c10::IValue& value : values) {
    Argument& argument = arguments.emplace_back(Argument{op.schema().arguments()[arguments.size()].name().c_str()});
    if (value.isTensor()) {
      argument.tensor = &value.toTensor();
      TORCH_CHECK_VALUE(!argument.tensor->unsafeGetTensorImpl()->has_symbolic_sizes_strides(), argument.name,
                        " has a dynamic size, but in plain ops the filter needs fixed ones; "
                        "for ONNX with a free batch size, export with dynamo=False");
    } else if (value.isString()) {
      argument.text = value.toStringRef().c_str();
    } else if (value.isIntList()) {
      const auto pair = value.toIntVector();
      TORCH_CHECK_VALUE(pair.size() == 2, argument.name, " must be two numbers");
      std::copy(pair.begin(), pair.end(), argument.numbers);
    } else if (!value.isNone()) {
      argument.numbers[0] = value.toScalar().toDouble();
    }
  }
  Reply reply;
  tgf_forward(layer.name.c_str(), arguments.data(), arguments.size(), manner, &reply, &Reply::set);
  return reply.checked().tensor;
}

variable_list tensors_in(const Stack& values) {
  variable_list tensors;
  for (const c10::IValue& value : values)
    if (value.isTensor()) tensors.push_back(value.toTensor());
  return tensors;
}

// A tracer takes the strides of a result from the meta kernel, so both follow this rule.
at::MemoryFormat format(const at::Tensor& like, int64_t rank) {
  return rank == 4 && like.dim() == 4 ? like.suggest_memory_format() : at::MemoryFormat::Contiguous;
}

at::Tensor stored_like(const at::Tensor& like, const at::Tensor& result, bool copy = false) {
  const auto layout = format(like, result.dim());
  return copy || result.storage_offset() > 0 ? result.clone(layout) : result.contiguous(layout);
}

c10::IValue forward(const Layer& layer, Stack values) {
  const at::NoGradGuard no_grad;
  const at::Tensor output = in_rust(layer, values, Manner::Usual);
  return stored_like(values[layer.like].toTensor(), output);
}

c10::IValue forward_shape(const Layer& layer, Stack values) {
  const at::Tensor &like = values[layer.like].toTensor(), &pixels = values[layer.pixels].toTensor();
  for (const at::Tensor& image : {like, pixels})
    TORCH_CHECK_VALUE(image.dim() == 4, "an image has shape ", image.sym_sizes(), ", but must be [N, C, H, W]");
  for (const at::Tensor& tensor : tensors_in(values))
    TORCH_CHECK_VALUE(tensor.is_meta(), "a tensor is on ", tensor.device(), ", but all must be on one device");
  std::vector<c10::SymInt> size{like.sym_size(0), like.sym_size(1), pixels.sym_size(2), pixels.sym_size(3)};
  auto options = like.options();
  if (layer.name == "learned_moments") {
    size.insert(size.begin(), 4);
    options = options.dtype(at::promote_types(values[2].toTensor().scalar_type(), at::kFloat));
  }
  return at::empty_symint(size, options, format(like, size.size()));
}

// Takes `grad` and `needed` off the arguments of a backward operator, and returns `grad` and the arguments that need one.
std::pair<at::Tensor, std::vector<c10::IValue*>> wanted(Stack& values) {
  const c10::List<bool> needed = torch::jit::pop(values).toBoolList();
  const at::Tensor grad = torch::jit::pop(values).toTensor();
  TORCH_CHECK_VALUE(needed.size() == tensors_in(values).size(), "needed must have a flag for each tensor");
  std::vector<c10::IValue*> places;
  size_t index = 0;
  for (c10::IValue& value : values)
    if (value.isTensor() && needed[index++]) places.push_back(&value);
  return {grad, places};
}

c10::IValue backward(const Layer& layer, Stack values) {
  const auto [grad, places] = wanted(values);
  // The dispatcher has turned autograd off on the way here.
  const c10::impl::ForceDispatchKeyGuard keys(c10::default_included_set, c10::default_excluded_set);
  const at::AutoGradMode with_grad(true);
  for (c10::IValue& value : values)
    if (value.isTensor()) value = value.toTensor().detach();
  variable_list inputs;
  for (c10::IValue* place : places) inputs.push_back(place->toTensor().requires_grad_());
  const at::Tensor output = in_rust(layer, values, Manner::Replayed);
  variable_list gradients(inputs.size());
  if (output.requires_grad()) gradients = torch::autograd::grad({output}, inputs, {grad}, false, false, /*allow_unused=*/true);
  for (size_t i = 0; i < inputs.size(); ++i) {
    const at::Tensor gradient = gradients[i].defined() ? gradients[i] : at::zeros_like(inputs[i]);
    const auto shares = [&](const at::Tensor& other) { return gradient.is_alias_of(other); };
    gradients[i] = stored_like(inputs[i], gradient, shares(grad) || std::any_of(&gradients[0], &gradients[i], shares));
  }
  return gradients;
}

c10::IValue backward_shapes(const Layer&, Stack values) {
  variable_list gradients;
  for (const c10::IValue* place : wanted(values).second) {
    const at::Tensor& input = place->toTensor();
    gradients.push_back(at::empty_symint(input.sym_sizes(), input.options(), format(input, input.dim())));
  }
  return gradients;
}

struct Opaque : torch::autograd::Function<Opaque> {
  static at::Tensor forward(AutogradContext* ctx, at::TensorList tensors, const Layer* layer, Stack values) {
    Stack options = values;
    for (c10::IValue& value : options)
      if (value.isTensor()) value = at::Tensor();
    ctx->save_for_backward(tensors.vec());
    ctx->saved_data["options"] = c10::ivalue::Tuple::create(std::move(options));
    ctx->saved_data["layer"] = int64_t(layer - kLayers);
    const at::AutoDispatchBelowADInplaceOrView below;
    layer->op().callBoxed(values);
    return values[0].toTensor();
  }

  static variable_list backward(AutogradContext* ctx, variable_list grads) {
    const variable_list tensors = ctx->get_saved_variables();
    Stack values = ctx->saved_data["options"].toTupleRef().elements().vec();
    c10::List<bool> needed;
    for (c10::IValue& value : values) {
      if (!value.isTensor()) continue;
      value = tensors[needed.size()];
      needed.push_back(ctx->needs_input_grad(needed.size()));
    }
    torch::jit::push(values, grads[0], needed);
    kLayers[ctx->saved_data["layer"].toInt()].op("_backward").callBoxed(values);
    const variable_list found = values[0].toTensorVector();
    variable_list gradients(tensors.size() + 2);  // none for `layer` and `values`
    for (size_t i = 0, next = 0; i < tensors.size(); ++i)
      if (needed[i]) gradients[i] = found[next++];
    return gradients;
  }
};

c10::IValue with_autograd(const Layer& layer, Stack values) {
  const variable_list tensors = tensors_in(values);
  // torch.func and forward-mode differentiation cannot follow an autograd node that is written in C++.
  const auto transformed = [](const at::Tensor& tensor) {
    return tensor.key_set().has(c10::DispatchKey::FuncTorchGradWrapper) || tensor._fw_grad(0).defined();
  };
  if (std::any_of(tensors.begin(), tensors.end(), transformed)) return in_rust(layer, values, Manner::Traced);
  if (at::areAnyTensorSubclassLike(tensors)) return Opaque::apply(at::TensorList(tensors), &layer, values);
  return in_rust(layer, values, Manner::Usual);
}

c10::IValue portable(const Layer& layer, Stack values) { return in_rust(layer, values, Manner::Exported); }

struct Kernel final : c10::OperatorKernel {
  using Body = c10::IValue (*)(const Layer&, Stack);
  Kernel(const Layer& layer, Body body) : layer(layer), body(body) {}

  void operator()(const c10::OperatorHandle& op, c10::DispatchKeySet, Stack* stack) {
    stack->push_back(body(layer, torch::jit::pop(*stack, op.schema().arguments().size())));
  }

  const Layer& layer;
  Body body;
};

std::tuple<std::string, bool> check(const std::string& device) {
  Reply reply;
  const bool passed = tgf_check(device.c_str(), &reply, &Reply::set);
  return {reply.checked().text, passed};
}

}  // namespace

TORCH_LIBRARY(tch_guided_filter, library) {
  using c10::DispatchKey;
  library.def("check(str device) -> (str, bool)", &check);
  for (const Layer& layer : kLayers) {
    const auto define = [&](const char* suffix, const char* rest, std::initializer_list<std::pair<DispatchKey, Kernel::Body>> kernels) {
      const std::string name = layer.name + suffix;
      library.def((name + "(" + layer.arguments + rest).c_str(), {at::Tag::pt2_compliant_tag, at::Tag::needs_exact_strides});
      for (const auto& [key, body] : kernels)
        library.impl(name.c_str(), key, torch::CppFunction::makeFromBoxedFunctor(std::make_unique<Kernel>(layer, body)));
      // TorchScript's tracer then records the plain ops inside, so that a trace needs nothing of ours.
      library.impl(name.c_str(), DispatchKey::Tracer, torch::CppFunction::makeFallthrough());
    };
    define("", ") -> Tensor",
           {{DispatchKey::Autograd, with_autograd}, {DispatchKey::CompositeExplicitAutograd, forward}, {DispatchKey::Meta, forward_shape}});
    define("_backward", ", Tensor grad, bool[] needed) -> Tensor[]",
           {{DispatchKey::CompositeExplicitAutograd, backward}, {DispatchKey::Meta, backward_shapes}});
    define("_portable", ") -> Tensor", {{DispatchKey::CompositeImplicitAutograd, portable}});
    library.impl((layer.name + "_backward").c_str(), DispatchKey::Autograd, torch::autograd::autogradNotImplementedFallback());
  }
}
