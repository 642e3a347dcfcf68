#include "functions/staged.hpp"

#include <algorithm>
#include <map>
#include <utility>

#include "functions/tape.hpp"
#include "runtime/per_thread.hpp"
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
    std::vector<int> missing;
    std::ranges::copy_if(call.arguments, std::back_inserter(missing),
                         [&](int node) { return slots_[node] < 0; });
    const std::vector<int> fresh = iota(static_cast<int>(missing.size()), count);
    if (!missing.empty()) add_tape(missing, fresh);
    count += static_cast<int>(missing.size());
    for (std::size_t i = 0; i < missing.size(); ++i) slots_[missing[i]] = fresh[i];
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
      if (!needed[i] || slots_[i] >= 0) continue;
      const Node& node = graph_[i];
      const auto operand = [&](int j) { return j < node.arity() ? copies[node.operand(j)] : 0; };
      copies[i] = node.op == Op::constant ? part.constant(node.value)
                                          : part.add(node.op, operand(0), operand(1), operand(2));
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

FunctionPtr compile_staged(std::string name, const Graph& graph, const std::vector<ExternalCall>& calls,
                           int uniform) {
  std::map<int, const ExternalCall*> makers;
  for (const ExternalCall& call : calls) {
    for (const int node : call.results) makers[node] = &call;
  }
  std::vector<bool> needed(graph.size());
  std::vector<bool> live(calls.size());
  for (const int node : graph.outputs) needed[node] = true;
  for (int i = graph.size() - 1; i >= graph.inputs(); --i) {
    if (!needed[i]) continue;
    for (int j = 0; j < graph[i].arity(); ++j) needed[graph[i].operand(j)] = true;
    if (graph[i].op != Op::input || live[makers[i] - calls.data()]) continue;
    live[makers[i] - calls.data()] = true;
    for (const int node : makers[i]->arguments) needed[node] = true;
  }
  if (std::ranges::find(live, true) == live.end()) {
    Graph whole(graph.inputs());
    whole.outputs = whole.splice(graph, iota(graph.inputs()), graph.outputs);
    return compile(std::move(name), std::move(whole), uniform);
  }
  Stager stager(graph);
  for (std::size_t c = 0; c < calls.size(); ++c) {
    if (live[c]) stager.add_call(calls[c]);
  }
  const auto outputs = static_cast<int>(graph.outputs.size());
  stager.add_tape(graph.outputs, iota(outputs, graph.inputs()));
  return std::make_shared<Staged>(std::move(name), graph.inputs(), outputs, std::move(stager.stages),
                                  stager.count);
}

}  // namespace levyfbsde::detail
