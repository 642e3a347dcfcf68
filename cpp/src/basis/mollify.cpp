#include "basis/mollify.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "functions/tape.hpp"

namespace levyfbsde::detail {
namespace {

bool compares(Op op) { return op == Op::less || op == Op::less_equal || op == Op::sign; }
bool rounds(Op op) { return op == Op::floor || op == Op::ceil || op == Op::rint || op == Op::trunc; }

std::vector<int> steps_of(const Graph& graph) {
  const std::vector<int> uses = graph.uses(graph.outputs);
  std::vector<int> found;
  for (int i = 0; i < graph.size(); ++i) {
    if (uses[i] > 0 && (compares(graph[i].op) || rounds(graph[i].op))) found.push_back(i);
  }
  return found;
}

/// What passes through zero at the step, from the operands a and b.
int margin(Graph& graph, Op op, int a, int b) {
  return op == Op::sign || rounds(op) ? a : graph.add(Op::subtract, b, a);
}

/// A node on operands of which some were mollified. Masks then lie between 0 and 1.
int blend(Graph& graph, const Node& node, const std::vector<int>& soft) {
  const auto operand = [&](int j) { return j < node.arity() ? soft[node.operand(j)] : 0; };
  const int a = operand(0);
  const bool mask = node.arity() > 0 && a != node.a;
  const bool truth = (node.op == Op::equal || node.op == Op::not_equal) && graph.number(node.b) == 0.0;
  if (mask && truth) return node.op == Op::equal ? graph.add(Op::subtract, graph.constant(1), a) : a;
  if (!mask || node.op != Op::select) return graph.add(node.op, a, operand(1), operand(2));
  const int otherwise = graph.add(Op::finite, operand(2));
  const int gain = graph.add(Op::subtract, graph.add(Op::finite, operand(1)), otherwise);
  return graph.add(Op::add, otherwise, graph.add(Op::multiply, a, gain));
}

}  // namespace

bool has_steps(const Graph& graph) { return !steps_of(graph).empty(); }

void mollify(Graph& graph, const Directions& directions, const Times& grid) {
  const std::vector<int> steps = steps_of(graph);
  Graph margins = graph;
  margins.outputs.clear();
  for (const int i : steps) margins.outputs.push_back(margin(margins, graph[i].op, graph[i].a, graph[i].b));
  const std::vector<double> deviations = directions.deviations(*compile("features", std::move(margins)));

  std::vector<int> soft = iota(graph.size());
  const std::vector<int> uses = graph.uses(graph.outputs);
  // Φ(w) is close to (1 + tanh(0.85 w)) / 2. Half a step is always still to come.
  const double horizon = grid.back();
  const int left =
      graph.add(Op::subtract, graph.constant(horizon * (1 + (0.5 / static_cast<double>(grid.size())))), 0);
  const int sharpness =
      graph.add(Op::divide, graph.constant(0.85 * std::sqrt(horizon)), graph.add(Op::sqrt, left));
  for (int i = graph.inputs(); i < std::ssize(soft); ++i) {
    const Node node = graph[i];
    if (uses[i] == 0 || node.arity() == 0) continue;
    const auto step = std::ranges::lower_bound(steps, i);
    const double deviation = step != steps.end() && *step == i ? deviations[step - steps.begin()] : 0;
    if (!std::isnormal(deviation)) {
      soft[i] = blend(graph, node, soft);
    } else if (rounds(node.op)) {
      soft[i] = soft[node.a];
    } else {
      const int scaled = graph.add(Op::divide, margin(graph, node.op, soft[node.a], soft[node.b]),
                                   graph.constant(deviation));
      const int ramp = graph.add(Op::tanh, graph.add(Op::multiply, scaled, sharpness));
      const int half = graph.constant(0.5);
      soft[i] = node.op == Op::sign ? ramp : graph.add(Op::add, graph.add(Op::multiply, ramp, half), half);
    }
  }
  for (int& output : graph.outputs) output = soft[output];
}

}  // namespace levyfbsde::detail
