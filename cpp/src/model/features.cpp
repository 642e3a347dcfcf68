#include "model/features.hpp"

#include <algorithm>
#include <utility>
#include <vector>

#include "functions/derivative.hpp"
#include "functions/tape.hpp"

namespace levyfbsde::detail {
namespace {

/// The outputs of several functions in turn. A function with one input fewer does not take t.
class Joined final : public Function {
 public:
  Joined(std::vector<FunctionPtr> parts, int inputs, int outputs)
      : Function(parts.back()->name(), inputs, outputs), parts_(std::move(parts)) {}

  void evaluate(const double* const* in, double* const* out, std::size_t n) const override {
    for (const FunctionPtr& part : parts_) {
      part->evaluate(in + inputs() - part->inputs(), out, n);
      out += part->outputs();
    }
  }

 private:
  std::vector<FunctionPtr> parts_;
};

}  // namespace

Features::Features(const Problem& problem, Graph expressions, int extras, const FunctionPtr& given)
    : plain(extras == 0 && expressions.outputs == iota(problem.dimension(), 1)),
      defined_everywhere(plain),
      expressions_(compile("features", std::move(expressions))),
      extras_(extras),
      first_learned_(expressions_->outputs() - LearnedFeatures::kCount),
      given_(given) {
  std::vector<FunctionPtr> parts{expressions_};
  if ((extras & kGiven) != 0) parts.push_back(given);
  if ((extras & kTerminal) != 0) parts.push_back(problem.equation.terminal);
  if ((extras & kObstacle) != 0) parts.push_back(problem.equation.obstacle);
  int outputs = 0;
  for (const FunctionPtr& part : parts) {
    Reader::expect(part != nullptr);
    outputs += part->outputs();
  }
  require(outputs > 0, "features must give at least one value, but gave none");
  Reader::expect(!learns() || first_learned_ >= 0);
  function =
      parts.size() == 1 ? expressions_ : std::make_shared<Joined>(parts, 1 + problem.dimension(), outputs);
  if (!plain) gradient = pullback(function, 1);
  std::vector<std::vector<int>> moves;
  for (const std::vector<Loading>& loadings : problem.jump) {
    auto& move = moves.emplace_back();
    for (const Loading& loading : loadings) move.push_back(1 + loading.component);
  }
  jumped = after_moves(function, moves);
}

Features Features::only(const Problem& problem, const std::vector<bool>& used) const {
  if (plain) return *this;
  const Graph& all = *expressions_->graph();
  std::vector<int> roots = all.outputs;
  for (std::size_t f = 0; f < roots.size(); ++f) roots[f] = used[f] ? roots[f] : 0;
  Graph graph(all.inputs());
  graph.outputs = graph.splice(all, iota(all.inputs()), roots);
  for (std::size_t f = 0; f < roots.size(); ++f)
    graph.outputs[f] = used[f] ? graph.outputs[f] : graph.constant(0);
  const bool calls = std::find(used.begin() + std::ssize(roots), used.end(), true) != used.end();
  if (!calls) graph.outputs.resize(used.size(), graph.constant(0));
  Features result(problem, std::move(graph), calls ? extras_ : kNone, given_);
  result.first_learned_ = first_learned_;
  if (result.plain) return *this;
  return result;
}

bool Features::is_component(int feature) const {
  const Graph& graph = *expressions_->graph();
  return feature < std::ssize(graph.outputs) && graph.outputs[feature] < graph.inputs();
}

void Features::write(Writer& writer) const {
  const Graph& graph = *expressions_->graph();
  const auto [codes, values] = graph.list();
  writer.number(extras_);
  writer.list(values);
  writer.list(codes);
  writer.list(graph.outputs);
}

Features Features::read(const Problem& problem, const FunctionPtr& given, Reader& reader) {
  constexpr std::size_t kAnyNode = 1U << 30U;
  const int extras = reader.whole(kGiven | kTerminal | kObstacle | kLearned);
  std::vector<double> values(reader.length());
  for (double& value : values) value = reader.any();
  const std::vector<int> codes = reader.wholes(kAnyNode);
  const std::vector<int> outputs = reader.wholes(kAnyNode);
  return {problem, Graph::parse(1 + problem.dimension(), codes, values, outputs), extras, given};
}

}  // namespace levyfbsde::detail
