// Compiles expressions in which some values come from functions that were not traced.
#include <algorithm>
#include <iterator>
#include <map>
#include <set>
#include <utility>

#include "functions/expression.hpp"
#include "functions/tape.hpp"
#include "runtime/per_thread.hpp"
#include "runtime/require.hpp"
#include "runtime/rows.hpp"

namespace levyfbsde::detail {
namespace {

/// Calls in turn. Their arguments and results are slots: the inputs, the outputs, and then scratch rows.
class Staged final : public Function {
 public:
  Staged(std::string name, int inputs, int outputs, std::vector<ExternalCall> stages, int slots)
      : Function(std::move(name), inputs, outputs),
        stages_(std::move(stages)),
        scratch_(slots - inputs - outputs),
        reads_(slots) {
    for (const ExternalCall& stage : stages_) {
      for (int i = 0; i < stage.function->inputs(); ++i) {
        if (stage.function->reads(i)) reads_[stage.arguments[i]] = true;
      }
    }
  }

  void evaluate(const double* const* in, double* const* out, std::size_t n) const override {
    run(in, out, n,
        [&](const Function& function, auto... rows) { return function.evaluate(rows..., n), true; });
  }
  [[nodiscard]] bool attempt(const double* const* in, double* const* out, std::size_t n) const override {
    return run(in, out, n,
               [&](const Function& function, auto... rows) { return function.attempt(rows..., n); });
  }
  [[nodiscard]] bool reads(int input) const override { return reads_[input]; }
  [[nodiscard]] bool wants_wide_tiles() const override {
    return std::ranges::any_of(stages_,
                               [](const ExternalCall& stage) { return stage.function->wants_wide_tiles(); });
  }

 private:
  template <class Call>
  bool run(const double* const* in, double* const* out, std::size_t n, const Call& call) const {
    // A stack of buffers, since a stage may be staged itself.
    struct Buffers : std::vector<std::vector<double>> {};
    auto& spare = per_thread<Buffers>();
    std::vector<double> buffer;
    if (!spare.empty()) {
      buffer = std::move(spare.back());
      spare.pop_back();
    }
    const std::size_t stride = padded(n) + kPad;
    buffer.resize(std::max(buffer.size(), scratch_ * stride));
    const auto written = [&](int slot) {
      slot -= inputs();
      return slot < outputs() ? out[slot] : buffer.data() + ((slot - outputs()) * stride);
    };
    std::vector<const double*> arguments;
    std::vector<double*> results;
    const bool done = std::ranges::all_of(stages_, [&](const ExternalCall& stage) {
      arguments.clear();
      results.clear();
      for (const int slot : stage.arguments) arguments.push_back(slot < inputs() ? in[slot] : written(slot));
      for (const int slot : stage.results) results.push_back(written(slot));
      return call(*stage.function, arguments.data(), results.data());
    });
    spare.push_back(std::move(buffer));
    return done;
  }

  std::vector<ExternalCall> stages_;
  std::size_t scratch_;
  std::vector<bool> reads_;
};

/// Cuts the graph into stages. What one has computed and a later one needs is kept in a slot.
class Stager {
 public:
  explicit Stager(const Graph& graph) : graph_(graph), slots_(iota(graph.inputs())) {
    slots_.resize(graph.size(), -1);
    count = graph.inputs() + static_cast<int>(graph.outputs.size());
  }

  void add_call(const ExternalCall& call) {
    std::vector<int> missing = call.arguments;
    std::erase_if(missing, [&](int node) { return slots_[node] >= 0; });
    if (!missing.empty()) add_tape(missing, iota(static_cast<int>(missing.size()), count));
    for (const int node : missing) slots_[node] = count++;
    ExternalCall stage{call.function, {}, {}};
    for (const int node : call.arguments) stage.arguments.push_back(slots_[node]);
    for (const int node : call.results) stage.results.push_back(slots_[node] = count++);
    stages.push_back(std::move(stage));
  }

  void add_tape(const std::vector<int>& roots, std::vector<int> results) {
    std::vector<bool> needed(graph_.size());
    for (const int root : roots) needed[root] = true;
    std::vector<int> copies(graph_.size());
    std::vector<int> arguments{0};  // a tape has at least one input
    for (int i = graph_.size() - 1; i >= 0; --i) {
      if (needed[i] && slots_[i] >= 0) {
        copies[i] = static_cast<int>(arguments.size());
        arguments.push_back(slots_[i]);
      }
      for (int j = 0; needed[i] && slots_[i] < 0 && j < graph_[i].arity(); ++j)
        needed[graph_[i].operand(j)] = true;
    }
    Graph part(static_cast<int>(arguments.size()));
    for (int i = 0; i < graph_.size(); ++i) {
      if (needed[i] && slots_[i] < 0) copies[i] = part.copy(graph_[i], copies);
    }
    for (const int root : roots) part.outputs.push_back(copies[root]);
    stages.push_back({compile("stage", std::move(part)), std::move(arguments), std::move(results)});
  }

  std::vector<ExternalCall> stages;
  int count;  // of slots

 private:
  const Graph& graph_;
  std::vector<int> slots_;  // of each node, or -1
};

}  // namespace

FunctionPtr Composer::compile(std::string name, const Expressions& outputs, int uniform) {
  graph.outputs = transformed(outputs, [&](const Expression& output) { return node(output); });
  std::map<int, const ExternalCall*> makers;
  for (const ExternalCall& call : calls_) {
    for (const int node : call.results) makers[node] = &call;
  }
  std::vector<bool> needed(graph.size());
  std::set<const ExternalCall*> live;  // in the order of the calls
  for (const int node : graph.outputs) needed[node] = true;
  for (int i = graph.size() - 1; i >= graph.inputs(); --i) {
    if (!needed[i]) continue;
    for (int j = 0; j < graph[i].arity(); ++j) needed[graph[i].operand(j)] = true;
    if (graph[i].op != Op::input || !live.insert(makers[i]).second) continue;
    for (const int node : makers[i]->arguments) needed[node] = true;
  }
  if (live.empty()) {
    Graph whole(graph.inputs());
    whole.outputs = whole.splice(graph, iota(graph.inputs()), graph.outputs);
    return detail::compile(std::move(name), std::move(whole), uniform);
  }
  Stager stager(graph);
  for (const ExternalCall* call : live) stager.add_call(*call);
  const auto count = static_cast<int>(graph.outputs.size());
  stager.add_tape(graph.outputs, iota(count, graph.inputs()));
  return std::make_shared<Staged>(std::move(name), graph.inputs(), count, std::move(stager.stages),
                                  stager.count);
}

FunctionPtr with_calls(const Function& trace, const std::vector<FunctionPtr>& calls) {
  int inputs = trace.inputs();
  int outputs = trace.outputs();
  for (const FunctionPtr& call : calls) inputs -= call->outputs(), outputs -= call->inputs();
  require(trace.graph() != nullptr && inputs >= 0 && outputs >= 0, "the calls of ", trace.name(),
          " do not fit its trace");
  Composer composer(inputs);
  Expressions known = composer.inputs(inputs);
  known.resize(trace.inputs());
  for (int argument = outputs, result = inputs; const FunctionPtr& call : calls) {
    const Expressions arguments = composer.call(*trace.graph(), known, iota(call->inputs(), argument));
    for (const Expression& value : composer.call(call, arguments)) known[result++] = value;
    argument += call->inputs();
  }
  return composer.compile(trace.name(), composer.call(*trace.graph(), known, iota(outputs)));
}

}  // namespace levyfbsde::detail
