// A function at shifted arguments, without evaluating all of it again.
#include <utility>

#include "functions/derivative.hpp"
#include "functions/tape.hpp"
#include "kernels/row_math.hpp"
#include "runtime/parallel.hpp"
#include "runtime/rows.hpp"

namespace levyfbsde::detail {
namespace {

using Moves = std::vector<std::vector<int>>;

class EvaluatedAgain final : public Function {
 public:
  EvaluatedAgain(FunctionPtr base, Moves moves, int amounts)
      : Function(base->name(), base->inputs() + amounts, base->outputs() * static_cast<int>(moves.size())),
        base_(std::move(base)),
        moves_(std::move(moves)) {}

  void evaluate(const double* const* in, double* const* out, std::size_t n) const override {
    const double* const* amount = in + base_->inputs();
    for (const std::vector<int>& move : moves_) {
      checkpoint();
      const Rows moved(move.size(), n);
      std::vector<const double*> arguments(in, in + base_->inputs());
      for (std::size_t i = 0; i < move.size(); ++i) {
        combine(moved[i], n, {{1, in[move[i]]}, {1, *amount++}});
        arguments[move[i]] = moved[i];
      }
      base_->evaluate(arguments.data(), out, n);
      out += base_->outputs();
    }
  }

 private:
  FunctionPtr base_;
  Moves moves_;
};

/// The outputs of `source` after a move, given all nodes before it. `changes` starts with the inputs' own.
std::vector<int> propagate(Graph& graph, const Graph& source, const std::vector<int>& before,
                           std::vector<int> changes) {
  constexpr int kUnmade = -1;  // a partial sum is made only if something reads it
  const int zero = graph.constant(0);
  std::vector<int> made(source.size(), kUnmade);
  changes.resize(source.size(), zero);
  const auto after = [&](int i) {
    return changes[i] == zero ? before[i]
                              : (made[i] != kUnmade ? made[i] : graph.add(Op::add, before[i], changes[i]));
  };
  for (int i = source.inputs(); i < source.size(); ++i) {
    const Node& node = source[i];
    bool touched = false;
    for (int j = 0; j < node.arity(); ++j) touched = touched || changes[node.operand(j)] != zero;
    if (!touched) continue;
    if (node.op == Op::add || node.op == Op::subtract) {
      changes[i] = graph.add(node.op, changes[node.a], changes[node.b]);
    } else if ((node.op == Op::multiply || node.op == Op::divide) && changes[node.b] == zero) {
      changes[i] = graph.add(node.op, changes[node.a], before[node.b]);
    } else {
      const auto operand = [&](int j) { return j < node.arity() ? after(node.operand(j)) : 0; };
      made[i] = graph.add(node.op, operand(0), operand(1), operand(2));
      changes[i] = graph.add(Op::subtract, made[i], before[i]);
    }
  }
  return transformed(source.outputs, after);
}

}  // namespace

Moved after_moves(const FunctionPtr& function, const Moves& moves) {
  int amounts = 0;
  for (const std::vector<int>& move : moves) amounts += static_cast<int>(move.size());
  const Graph* source = function->graph();
  if (source == nullptr)
    return {std::make_shared<EvaluatedAgain>(function, moves, amounts),
            Moves(moves.size(), iota(function->outputs()))};
  Moved result;
  Graph graph(source->inputs() + amounts);
  const std::vector<int> before = graph.splice(*source, iota(source->inputs()), iota(source->size()));
  int amount = source->inputs();
  for (const std::vector<int>& move : moves) {
    std::vector<int> changes(source->inputs(), graph.constant(0));
    for (const int input : move) changes[input] = amount++;
    const std::vector<int> after = propagate(graph, *source, before, std::move(changes));
    auto& changed = result.changed.emplace_back();
    for (int j = 0; j < std::ssize(after); ++j) {
      if (after[j] == before[source->outputs[j]]) continue;
      changed.push_back(j);
      graph.outputs.push_back(after[j]);
    }
  }
  result.function = compile(function->name(), std::move(graph));
  return result;
}

}  // namespace levyfbsde::detail
