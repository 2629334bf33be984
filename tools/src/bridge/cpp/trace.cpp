// Tracing into a TorchScript module that has parameters. tch's own tracer bakes them in as constants.
#include <ATen/record_function.h>
#include <torch/csrc/jit/api/module.h>
#include <torch/csrc/jit/frontend/tracer.h>

#include <algorithm>
#include <sstream>

#include "bridge.h"

// Mirrors `Request` in trace.rs.
struct TraceRequest {
  const char* const* names;
  const at::Tensor* const* variables;
  size_t variable_count;
  const at::Tensor* const* inputs;
  size_t input_count;
  // Runs the model on the inputs, and returns its output, or null if it failed.
  const at::Tensor* (*forward)(void*);
  void* state;
};

namespace {

torch::jit::Module new_module(const std::shared_ptr<torch::jit::CompilationUnit>& unit) {
  torch::jit::Module module(c10::QualifiedName("__torch__.GuidedFilterModule"), unit, /*shouldMangle=*/true);
  module.register_attribute("training", c10::BoolType::get(), false);
  return module;
}

// Registers "a.b.c" as `c` of nested modules, so that `state_dict()` has the same keys.
void add_variable(torch::jit::Module module, const std::string& name, const at::Tensor& tensor) {
  const size_t dot = name.find('.');
  if (dot == std::string::npos) return module.register_parameter(name, tensor, /*is_buffer=*/!tensor.requires_grad());
  const std::string child = name.substr(0, dot);
  if (!module.hasattr(child)) module.register_module(child, new_module(module._ivalue()->compilation_unit()));
  add_variable(module.attr(child).toModule(), name.substr(dot + 1), tensor);
}

// MPS has no f64. So each op that asks for it asks instead for the widest type of the device that
// the module's first input is on when it runs: f64 on the CPU and on CUDA, and f32 anywhere else.
void widen_by_device(torch::jit::Graph& graph) {
  if (graph.inputs().size() < 2) return;
  const torch::jit::WithInsertPoint start(*graph.nodes().begin());
  const auto op = [&](const char* name, std::vector<torch::jit::NamedValue> arguments) {
    return graph.insert(c10::Symbol::fromQualString(name), arguments);
  };
  torch::jit::Value* const input = graph.inputs()[1];
  torch::jit::Value* const has_f64 = op("aten::__or__", {op("prim::is_cpu", {input}), op("prim::is_cuda", {input})});
  static_assert(int(at::kDouble) == int(at::kFloat) + 1);
  torch::jit::Value* const widest = op("aten::add", {op("aten::Int", {has_f64}), int64_t(at::kFloat)});
  for (torch::jit::Node* node : graph.nodes()) {
    const auto index = node->maybeSchema() ? node->schema().argumentIndexWithName("dtype") : std::nullopt;
    const auto kind = index ? torch::jit::toIValue(node->input(*index)) : std::nullopt;
    if (kind && kind->isInt() && kind->toInt() == int64_t(at::kDouble)) node->replaceInput(*index, widest);
  }
}

// Makes the module raise an error for inputs whose first size, or whose later sizes, are not the traced ones.
void guard_sizes(torch::jit::Graph& graph, const TraceRequest& request, bool batch, bool rest) {
  const torch::jit::WithInsertPoint start(*graph.nodes().begin());
  for (size_t i = 0; i < request.input_count; ++i) {
    const at::IntArrayRef sizes = request.inputs[i]->sizes();
    for (int64_t dim = 0; dim < std::ssize(sizes); ++dim) {
      if (!(dim == 0 ? batch : rest)) continue;
      torch::jit::Value* const size = graph.insert(torch::jit::aten::size, {graph.inputs()[i + 1], dim});
      torch::jit::Value* const differs = graph.insert(torch::jit::aten::ne, {size, sizes[dim]});
      torch::jit::Node* const branch = graph.insertNode(graph.create(torch::jit::prim::If, {differs}, 0));
      const torch::jit::WithInsertPoint inside(branch->addBlock());
      branch->addBlock();
      graph.insert(torch::jit::prim::RaiseException,
                   {c10::str("input ", i, " must have size ", sizes[dim], " in dimension ", dim, ", as it had when it was traced; export again for other sizes")});
    }
  }
}

// `Tensor::from_slice` makes zeros and then copies into their memory, which the tracer does not see.
// While one of these lives, zeros that hold anything else when the next op starts become a constant.
class LiteralWatch {
 public:
  LiteralWatch() : handle_(at::addThreadLocalCallback(at::RecordFunctionCallback(before, after).needsOutputs(true))) {}
  LiteralWatch(const LiteralWatch&) = delete;
  ~LiteralWatch() {
    at::removeCallback(handle_);
    zeros_.reset();
  }

  static void settle() {
    namespace tracer = torch::jit::tracer;
    const auto watched = std::exchange(zeros_, std::nullopt);
    auto alive = watched ? watched->lock() : nullptr;
    const auto state = tracer::getTracingState();
    if (!alive || !state) return;
    const at::Tensor tensor(std::move(alive));
    const auto* bytes = static_cast<const char*>(tensor.const_data_ptr());
    if (std::all_of(bytes, bytes + tensor.nbytes(), [](char byte) { return byte == 0; })) return;
    tracer::setTracingState(nullptr);
    const at::Tensor values = tensor.clone();
    tracer::setTracingState(state);
    // A later op may write to the tensor, and must not write to the constant.
    torch::jit::Value* const copy = state->graph->insert(torch::jit::aten::clone, {state->graph->insertConstant(values)});
    copy->inferTypeFrom(tensor);
    tracer::setValueTrace(tensor, copy);
  }

 private:
  static std::unique_ptr<at::ObserverContext> before(const at::RecordFunction&) {
    settle();
    return nullptr;
  }

  static void after(const at::RecordFunction& op, at::ObserverContext*) {
    if (std::string_view(op.name()) != "aten::zeros" || op.outputs().empty()) return;
    const at::Tensor& tensor = op.outputs()[0].toTensor();
    if (tensor.is_cpu() && tensor.layout() == at::kStrided) zeros_.emplace(tensor.getIntrusivePtr());
  }

  // Weak, because libtorch hands out an untraced copy of a new tensor that has a second owner.
  static inline thread_local std::optional<c10::weak_intrusive_ptr<c10::TensorImpl, c10::UndefinedTensorImpl>> zeros_;
  at::CallbackHandle handle_;
};

// A module that holds the variables, and the graph of the forward pass. The graph's first input is that module.
std::pair<torch::jit::Module, std::shared_ptr<torch::jit::Graph>> record(const TraceRequest& request,
                                                                         const std::shared_ptr<torch::jit::CompilationUnit>& unit) {
  auto module = new_module(unit);
  for (size_t i = 0; i < request.variable_count; ++i) add_variable(module, request.names[i], *request.variables[i]);
  torch::jit::Stack stack;
  for (size_t i = 0; i < request.input_count; ++i) stack.emplace_back(*request.inputs[i]);
  const auto run = [&](torch::jit::Stack) {
    const LiteralWatch watch;
    const at::Tensor* output = request.forward(request.state);
    watch.settle();
    if (!output) throw std::runtime_error("the traced function failed");
    return torch::jit::Stack{*output};
  };
  const auto unnamed = [](const at::Tensor&) { return std::string(); };
  return {module, torch::jit::tracer::trace(stack, run, unnamed, /*strict=*/true, /*force_outplace=*/false, &module).first->graph};
}

}  // namespace

extern "C" void tgf_record(const TraceRequest* request, Report report, void* slot) {
  guarded(report, slot, [&] { record(*request, std::make_shared<torch::jit::CompilationUnit>()); });
}

// The file goes to memory, since libtorch aborts if writing it fails.
extern "C" void tgf_trace(const TraceRequest* request, const bool* fixed, void (*keep)(void*, const char*, size_t), void* bytes, Report report, void* slot) {
  guarded(report, slot, [&] {
    const auto unit = std::make_shared<torch::jit::CompilationUnit>();
    const auto [module, graph] = record(*request, unit);
    widen_by_device(*graph);
    guard_sizes(*graph, *request, fixed[0], fixed[1]);
    module.type()->addMethod(unit->create_function(c10::QualifiedName(*module.type()->name(), "forward"), graph));
    std::ostringstream file;
    module.save(file);
    keep(bytes, file.view().data(), file.view().size());
  });
}
