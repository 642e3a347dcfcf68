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
  std::vector<int> found = iota(graph.size());
  std::erase_if(found,
                [&](int i) { return uses[i] == 0 || !(compares(graph[i].op) || rounds(graph[i].op)); });
  return found;
}

/// What passes through zero at the step, from the operands a and b.
int margin(Graph& graph, Op op, int a, int b) {
  return op == Op::sign || rounds(op) ? a : graph.add(Op::subtract, b, a);
}

/// A node on operands of which some were mollified. Masks then lie between 0 and 1.
int blend(Graph& graph, const Node& node, const std::vector<int>& soft) {
  if (soft[node.a] == node.a) return graph.copy(node, soft);
  const int a = soft[node.a];
  const bool truth = (node.op == Op::equal || node.op == Op::not_equal) && graph.number(node.b) == 0.0;
  if (truth) return node.op == Op::equal ? graph.add(Op::subtract, graph.constant(1), a) : a;
  if (node.op != Op::select) return graph.copy(node, soft);
  const int otherwise = graph.add(Op::finite, soft[node.c]);
  const int gain = graph.add(Op::subtract, graph.add(Op::finite, soft[node.b]), otherwise);
  return graph.add(Op::add, otherwise, graph.add(Op::multiply, a, gain));
}

/// The root of the share of the horizon that is left. Half a step always is, and no less than a share that
/// keeps exponentials of the noise in range.
int noise_to_come(Graph& graph, const Times& grid) {
  const double least = std::max(0.5 / static_cast<double>(grid.size()), 0.005);
  return graph.add(Op::sqrt, graph.add(Op::add, graph.add(Op::multiply, 0, graph.constant(-1 / grid.back())),
                                       graph.constant(1 + least)));
}

}  // namespace

std::array<int, 3> soft_extremes(Graph& graph, const Index& index, const Directions& directions,
                                 const std::vector<double>& x0, const Times& grid) {
  constexpr double kWidest = 1.2;   // in deviations of the noise to come; two rivals want 0.85, and fifty 0.4
  constexpr double kLargest = 150;  // of an exponent, whose fourth power must not overflow
  Graph probe = graph;
  probe.outputs = index.rivals;
  probe.outputs.push_back(index.node);
  const FunctionPtr function = compile("features", std::move(probe));
  const std::vector<Spread> spreads = directions.spreads(*function);
  double deviation = 0;
  for (std::size_t i = 0; i < index.rivals.size(); ++i)
    deviation += spreads[i].deviation / static_cast<double>(index.rivals.size());
  const Rows origin(function->inputs() + function->outputs(), 1);
  for (std::size_t i = 0; i < x0.size(); ++i) origin[1 + i][0] = x0[i];
  function->evaluate(origin.from(), origin.from(function->inputs()), 1);
  const double start = origin[origin.size() - 1][0];
  if (!std::isnormal(deviation) || !std::isfinite(start)) return {index.node, 0, 0};

  const auto times = [&](int node, double k) { return graph.add(Op::multiply, node, graph.constant(k)); };
  const int centre =
      graph.add(Op::add, times(0, (spreads.back().mean - start) / grid.back()), graph.constant(start));
  const int width =
      times(noise_to_come(graph, grid), kWidest * deviation * (graph[index.node].op == Op::maximum ? 1 : -1));
  const int sharpness = graph.add(Op::divide, graph.constant(1), width);
  std::array<int, 3> sums{};
  sums.fill(graph.constant(1e-300));
  for (const int rival : index.rivals) {
    const int exponent = graph.add(Op::multiply, graph.add(Op::subtract, rival, centre), sharpness);
    int power = graph.add(Op::exp, graph.add(Op::minimum, exponent, graph.constant(kLargest)));
    for (int& sum : sums) {
      sum = graph.add(Op::add, sum, power);
      power = graph.add(Op::multiply, power, power);
    }
  }
  for (int i = 0; i < 3; ++i)
    sums[i] = graph.add(Op::multiply, times(width, std::exp2(-i)), graph.add(Op::log, sums[i]));
  return {graph.add(Op::add, sums[1], centre), graph.add(Op::subtract, sums[1], sums[2]),
          graph.add(Op::subtract, sums[0], sums[1])};
}

bool has_steps(const Graph& graph) { return !steps_of(graph).empty(); }

void mollify(Graph& graph, const Directions& directions, const Times& grid) {
  const std::vector<int> steps = steps_of(graph);
  Graph margins = graph;
  margins.outputs.clear();
  for (const int i : steps) margins.outputs.push_back(margin(margins, graph[i].op, graph[i].a, graph[i].b));
  const std::vector<Spread> spreads = directions.spreads(*compile("features", std::move(margins)));

  std::vector<int> soft = iota(graph.size());
  const std::vector<int> uses = graph.uses(graph.outputs);
  // Φ(w) is close to (1 + tanh(0.85 w)) / 2.
  const int sharpness = graph.add(Op::divide, graph.constant(0.85), noise_to_come(graph, grid));
  for (int i = graph.inputs(); i < std::ssize(soft); ++i) {
    const Node node = graph[i];
    if (uses[i] == 0 || node.arity() == 0) continue;
    const auto step = std::ranges::lower_bound(steps, i);
    const double deviation = step != steps.end() && *step == i ? spreads[step - steps.begin()].deviation : 0;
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
