#include "forward/analysis/sides.hpp"

#include <algorithm>
#include <map>
#include <utility>
#include <vector>

#include "functions/tape.hpp"

namespace levyfbsde::detail {
namespace {

/// A sum of minima has a side for each choice of their operands. With more than this it stays whole.
constexpr std::size_t kMostSidesOfSum = 16;
/// Of the operations that are looked through, which bounds the recursion.
constexpr int kDeepestSide = 1024;

class SideSplitter {
 public:
  explicit SideSplitter(Graph& graph) : graph_(graph) {}

  /// Nodes whose least value is that of `node`, or if not `least` whose greatest is.
  const std::vector<int>& parts(int node, bool least, int depth = 0) {
    const auto [place, fresh] = known_.try_emplace({node, least}, std::vector{node});
    if (fresh && depth < kDeepestSide) {
      if (std::vector<int> found = split(graph_[node], least, depth + 1); found.size() > 1)
        place->second = distinct(found);
    }
    return place->second;
  }

  /// Adds sides that are all positive just where `node` is, and keep a slope where it is flat outside.
  void add_sides(int node, std::vector<int>& sides) {
    const auto outside = [&](int part) { return graph_.number(part).value_or(1) <= 0; };
    for (const int side : std::vector(parts(node, true))) {
      const Node own = graph_[side];
      const Node test = graph_[own.op == Op::select ? own.a : side];
      const bool compares = own.op == Op::select && (test.op == Op::less || test.op == Op::less_equal);
      if (own.op == Op::maximum && (outside(own.a) || outside(own.b))) {
        add_sides(outside(own.a) ? own.b : own.a, sides);
      } else if (compares && outside(own.b) != outside(own.c)) {
        const bool holds = outside(own.c);
        sides.push_back(graph_.add(Op::subtract, holds ? test.b : test.a, holds ? test.a : test.b));
        add_sides(holds ? own.b : own.c, sides);
      } else {
        sides.push_back(side);
      }
    }
  }

  static std::vector<int> distinct(std::vector<int> nodes) {
    std::ranges::sort(nodes);
    nodes.erase(std::unique(nodes.begin(), nodes.end()), nodes.end());
    return nodes;
  }

 private:
  std::vector<int> split(Node node, bool least, int depth) {
    std::vector<int> found;
    const auto add_each = [&](int operand, bool own, const auto& make) {
      for (const int part : parts(operand, own, depth)) found.push_back(make(part));
    };
    const auto same = [](int part) { return part; };
    const auto negated = [&](int part) { return graph_.add(Op::negative, part); };
    const auto add_pairs = [&](int a, int b, bool of_b, const auto& make) {
      const std::size_t first = parts(a, least, depth).size();
      const std::size_t second = parts(b, of_b, depth).size();
      if (first * second > std::max({first, second, kMostSidesOfSum})) return;
      for (const int right : parts(b, of_b, depth))
        add_each(a, least, [&](int left) { return make(left, right); });
    };
    if (node.op == (least ? Op::minimum : Op::maximum)) {
      add_each(node.a, least, same);
      add_each(node.b, least, same);
    } else if (node.op == Op::absolute && !least) {
      add_each(node.a, false, same);
      add_each(node.a, true, negated);
    } else if (node.op == Op::negative) {
      add_each(node.a, !least, negated);
    } else if (node.op == Op::add || node.op == Op::subtract) {
      add_pairs(node.a, node.b, least == (node.op == Op::add),
                [&](int a, int b) { return graph_.add(node.op, a, b); });
    } else if (node.op == Op::select) {
      add_pairs(node.b, node.c, least, [&](int b, int c) { return graph_.add(node.op, node.a, b, c); });
    } else if (node.op == Op::multiply || node.op == Op::divide) {
      if (const auto factor = graph_.number(node.b))
        add_each(node.a, least == (*factor > 0), [&](int part) { return graph_.add(node.op, part, node.b); });
    }
    return found;
  }

  Graph& graph_;
  std::map<std::pair<int, bool>, std::vector<int>> known_;
};

}  // namespace

FunctionPtr split_sides(const FunctionPtr& domain) {
  if (domain->graph() == nullptr) return domain;
  Graph graph = *domain->graph();
  SideSplitter splitter(graph);
  std::vector<int> sides;
  for (const int output : domain->graph()->outputs) splitter.add_sides(output, sides);
  graph.outputs = SideSplitter::distinct(std::move(sides));
  return compile(domain->name(), std::move(graph));
}

}  // namespace levyfbsde::detail
