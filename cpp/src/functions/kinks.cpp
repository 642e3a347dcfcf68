#include "functions/kinks.hpp"

#include <algorithm>
#include <cmath>

namespace levyfbsde::detail {
namespace {

constexpr int kOctavesScanned = 48;     // on each side of 1
constexpr int kLongestScanned = 2048;   // nodes of a graph
constexpr std::size_t kMostKinks = 64;  // each lengthens a rule
constexpr int kKinkBisections = 60;

bool compares(Op op) {
  return op == Op::less || op == Op::less_equal || op == Op::minimum || op == Op::maximum;
}

/// The value of every node at one point. Those that read a table are NaN.
std::vector<double> node_values(const Graph& graph, double point) {
  std::vector<double> values(graph.size(), point);
  for (int i = 1; i < graph.size(); ++i) {
    const Node& node = graph[i];
    if (node.op == Op::constant) {
      values[i] = node.value;
    } else {
      values[i] = reads_table(node.op) ? NAN : apply(node.op, values[node.a], values[node.b], values[node.c]);
    }
  }
  return values;
}

}  // namespace

std::vector<double> find_kinks(const Graph& graph) {
  const std::vector<int> uses = graph.uses(graph.outputs);
  std::vector<Node> switches;
  for (int i = 1; i < graph.size() && graph.size() <= kLongestScanned; ++i) {
    const Op op = graph[i].op;
    if (uses[i] > 0 && (compares(op) || ((op == Op::absolute || op == Op::sign) && graph[i].a != 0)))
      switches.push_back(graph[i]);
  }
  std::vector<double> kinks;
  for (const double sign : {1, -1}) {
    std::vector<double> points;
    for (int k = -kOctavesScanned; !switches.empty() && k <= kOctavesScanned; ++k)
      points.push_back(std::ldexp(sign, k));
    std::vector values = transformed(points, [&](double point) { return node_values(graph, point); });
    // An earlier kink joins the points, since a later switch may turn there, as |e - c| < w does.
    for (const Node& node : switches) {
      const auto gap = [&](const std::vector<double>& at) {
        return at[node.a] - (compares(node.op) ? at[node.b] : 0);
      };
      for (std::size_t i = 1; i < values.size() && kinks.size() < kMostKinks; ++i) {
        const double first = gap(values[i - 1]);
        if (first != 0 && gap(values[i]) == 0 && i + 1 < values.size() && first * gap(values[i + 1]) < 0)
          kinks.push_back(values[i][0]);
        if (!(first * gap(values[i]) < 0)) continue;
        double inner = values[i - 1][0];
        double outer = values[i][0];
        for (int pass = 0; pass < kKinkBisections; ++pass) {
          const double middle = (inner + outer) / 2;
          (first * gap(node_values(graph, middle)) > 0 ? inner : outer) = middle;
        }
        kinks.push_back(outer);
        values.insert(values.begin() + static_cast<std::ptrdiff_t>(i++), node_values(graph, outer));
      }
    }
  }
  return kinks;
}

}  // namespace levyfbsde::detail
