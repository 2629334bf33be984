// Describes a trace, op by op, for translation into another format. It follows trace.cpp.
//
// The trace is run once more on twice the batch. That shows which sizes follow the batch size, and
// gives the values that do not depend on the inputs.
#include <torch/csrc/jit/ir/ir.h>

#include <bit>
#include <sstream>
#include <unordered_map>
#include <unordered_set>

#include "bridge.h"

namespace {

using torch::jit::Node;
using torch::jit::Value;

// Takes one `Record` of graph.rs as JSON, and the tensor that goes with it, or null.
using Emit = void (*)(void* sink, const char* record, const at::Tensor* tensor);

// Larger constants are left to be computed, unless there is nothing to compute them from.
constexpr int64_t kLargestFolded = 1 << 14;

template <class Items, class Text>
std::string json_list(const Items& items, Text text) {
  std::string list;
  for (const auto& item : items) list += (list.empty() ? "" : ",") + text(item);
  return "[" + list + "]";
}

std::string json_sizes(at::IntArrayRef sizes) {
  return json_list(sizes, [](int64_t size) { return std::to_string(size); });
}

std::string id(const Value* value) { return std::to_string(value->unique()); }

class Walk {
 public:
  Walk(Emit emit, void* sink) : emit_(emit), sink_(sink) {}

  void run(const torch::jit::Module& module, torch::jit::Graph& graph, const std::vector<at::Tensor>& inputs) {
    values_[graph.inputs()[0]] = module._ivalue();
    known_.insert(graph.inputs()[0]);
    for (const Value* input : graph.inputs()) uses_left_[input] = input->uses().size();
    for (size_t i = 0; i < inputs.size(); ++i) {
      values_[graph.inputs()[i + 1]] = inputs[i];
      describe(graph.inputs()[i + 1], false);
      emit_(sink_, ("{\"Input\":" + id(graph.inputs()[i + 1]) + "}").c_str(), nullptr);
    }
    for (Node* node : graph.nodes()) step(node);
    emit_(sink_, ("{\"Output\":" + id(graph.outputs()[0]) + "}").c_str(), &values_.at(graph.outputs()[0]).toTensor());
  }

 private:
  void step(Node* node) {
    const std::string name = node->kind().toQualString();
    torch::jit::Stack stack;
    bool known = !node->isNondeterministic(), from_nothing = true;
    for (const Value* input : node->inputs()) {
      stack.push_back(values_.at(input));
      known = known && (known_.count(input) || name.ends_with("_like"));
      from_nothing = from_nothing && !stack.back().isTensor() && !stack.back().isTensorList();
    }
    if (node->kind().is_aten()) calls_[node] = call(node);
    const at::Tensor written = node->maybeSchema() && node->schema().is_mutable() ? stack[0].toTensor() : at::Tensor();
    for (const Value* input : node->inputs())
      if (--uses_left_[input] == 0) values_.erase(input);
    if (written.defined()) refuse_aliases(name, written);
    evaluate(node, stack);

    for (size_t i = 0; i < stack.size(); ++i) {
      Value* output = node->outputs()[i];
      values_[output] = stack[i];
      uses_left_[output] = output->uses().size();
      if (known || (stack[i].isTensor() && stack[i].toTensor().numel() == 0)) known_.insert(output);
      if (stack[i].isTensor()) describe(output, from_nothing);
      if (output->uses().empty()) values_.erase(output);
    }
    // An op that returns a list is described when the list is unpacked.
    const Node* op = node->kind() == torch::jit::prim::ListUnpack ? node->input()->node() : node;
    if (calls_.count(op) && !stack.empty() && stack[0].isTensor())
      emit_(sink_, ("{\"Op\":{" + calls_[op] + ",\"outputs\":" + json_list(node->outputs(), id) + "}}").c_str(), nullptr);
  }

  static void evaluate(Node* node, torch::jit::Stack& stack) {
    namespace prim = torch::jit::prim;
    if (node->kind() == prim::Constant) {
      stack = {*torch::jit::toIValue(node->output())};
    } else if (node->kind() == prim::GetAttr) {
      stack = {stack[0].toObjectRef().getAttr(node->s(torch::jit::attr::name))};
    } else if (node->kind() == prim::ListConstruct) {
      c10::impl::GenericList list(node->output()->type()->containedType(0));
      for (const auto& item : stack) list.push_back(item);
      stack = {list};
    } else if (node->kind() == prim::ListUnpack) {
      stack = stack[0].toListRef().vec();
      if (stack.size() != node->outputs().size()) throw fixed_batch(node->input()->node());
    } else {
      try {
        node->getOperation()(stack);
      } catch (const c10::Error&) {
        throw fixed_batch(node);
      }
    }
  }

  static std::runtime_error fixed_batch(const Node* node) {
    return std::runtime_error(std::string(node->kind().toQualString()) +
                              " works only for the example's batch size; write -1 in place of that size, here or in an op before it");
  }

  void refuse_aliases(const std::string& name, const at::Tensor& written) const {
    for (const auto& [value, held] : values_)
      if (held.isTensor() && held.toTensor().defined() && held.toTensor().is_alias_of(written))
        throw std::runtime_error(name + " writes in place to a tensor that is read later through another view; use the op that returns a new tensor");
  }

  void describe(const Value* value, bool from_nothing) {
    const at::Tensor& tensor = values_.at(value).toTensor();
    if (!tensor.defined()) return;
    const auto traced = value->type()->expectRef<c10::TensorType>().sizes().concrete_sizes().value_or(tensor.sizes().vec());
    if (traced.size() != size_t(tensor.dim())) throw fixed_batch(value->node());
    if (traced != tensor.sizes() && tensor.numel() > 0) known_.erase(value);
    const bool fold = known_.count(value) && traced == tensor.sizes() && (from_nothing || tensor.numel() <= kLargestFolded);
    const std::string record = "{\"Value\":{\"id\":" + id(value) + ",\"kind\":\"" + c10::toString(tensor.scalar_type()) +
                               "\",\"sizes\":" + json_sizes(traced) + ",\"doubled\":" + json_sizes(tensor.sizes()) + "}}";
    emit_(sink_, record.c_str(), fold ? &tensor : nullptr);
  }

  std::string call(const Node* node) const {
    std::string arguments;
    for (size_t i = 0; i < node->inputs().size(); ++i)
      arguments += (i ? ",\"" : "\"") + node->schema().arguments()[i].name() + "\":" + argument(node->input(i));
    return std::string("\"name\":\"") + node->kind().toUnqualString() + "\",\"arguments\":{" + arguments + "}";
  }

  std::string argument(const Value* input) const {
    const c10::IValue& value = values_.at(input);
    if (value.isTensor() && value.toTensor().defined()) return "{\"Tensor\":" + id(input) + "}";
    if (value.isTensorList()) return "{\"Tensors\":" + json_list(input->node()->inputs(), id) + "}";
    if (value.isInt() || value.isBool()) return "{\"Int\":" + std::to_string(value.toScalar().toLong()) + "}";
    if (value.isIntList()) return "{\"Ints\":" + json_sizes(value.toIntVector()) + "}";
    // JSON has no infinity.
    const auto bits = [](double number) { return std::to_string(std::bit_cast<uint64_t>(number)); };
    if (value.isDoubleList()) return "{\"FloatsBits\":" + json_list(value.toDoubleVector(), bits) + "}";
    if (value.isDouble()) return "{\"FloatBits\":" + bits(value.toDouble()) + "}";
    if (value.isString() && value.toStringRef().find_first_of("\"\\") == std::string::npos) return "{\"Text\":\"" + value.toStringRef() + "\"}";
    return value.isNone() || value.isTensor() ? "\"Absent\"" : "\"Other\"";
  }

  Emit emit_;
  void* sink_;
  // Only what is still to be read.
  std::unordered_map<const Value*, c10::IValue> values_;
  std::unordered_map<const Value*, size_t> uses_left_;
  // What depends on neither the inputs' values nor the batch size.
  std::unordered_set<const Value*> known_;
  std::unordered_map<const Node*, std::string> calls_;
};

}  // namespace

// `doubled` are the inputs with twice the batch.
extern "C" void tgf_describe(const TraceRequest* request, const at::Tensor* const* doubled, Emit emit, void* sink, Report report, void* slot) {
  guarded(report, slot, [&] {
    const auto [module, graph] = record(*request, std::make_shared<torch::jit::CompilationUnit>());
    std::vector<at::Tensor> inputs;
    for (size_t i = 0; i < request->input_count; ++i) inputs.push_back(*doubled[i]);
    Walk(emit, sink).run(module, *graph, inputs);
  });
}
