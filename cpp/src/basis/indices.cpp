#include "basis/indices.hpp"

#include <algorithm>
#include <iterator>
#include <set>
#include <utility>

namespace levyfbsde::detail {
namespace {

constexpr std::size_t kMostIndices = 4;
constexpr std::size_t kShortChain = 3;  // so few terms of a sum or maximum may be indices of their own

/// The three functions in one graph, of (t, x, y, z, gamma), with what each node depends on.
class Analysis {
 public:
  explicit Analysis(const Problem& problem)
      : graph(2 + problem.dimension() + problem.brownians() + problem.measures()), d_(problem.dimension()) {}

  /// The node of a traced function, whose first input is input `first` here.
  int add(const Function& function, int first) {
    const int root =
        graph.splice(*function.graph(), iota(function.inputs(), first), function.graph()->outputs)[0];
    while (std::ssize(facts_) < graph.size()) facts_.push_back(examine(static_cast<int>(facts_.size())));
    return root;
  }

  /// The nodes at which the components come together on the way to `root`.
  [[nodiscard]] std::set<int> indices(int root) const {
    std::set<int> found;
    std::set<int> pending{root};
    while (!pending.empty()) {
      const int i = *pending.rbegin();
      pending.erase(i);
      if (facts_[i].support.empty()) continue;
      std::vector<int> below;
      for (int j = 0; j < graph[i].arity(); ++j) below.push_back(graph[i].operand(j));
      const bool gathers = std::ranges::none_of(below, [&](int j) { return reach(j) == reach(i); });
      if (gathers && !facts_[i].backward) below = terms(i);
      const bool joins_indices =
          below.size() <= kShortChain && std::ranges::any_of(below, [&](int j) { return reach(j) > 1; });
      if (gathers && !facts_[i].backward && !joins_indices) {
        found.insert(i);
      } else {
        pending.insert(below.begin(), below.end());
      }
    }
    return found;
  }

  /// What a chain of sums, products, maxima or minima that ends at `root` combines.
  [[nodiscard]] std::vector<int> terms(int root) const {
    const auto kind = [&](int i) { return graph[i].op == Op::subtract ? Op::add : graph[i].op; };
    std::vector<int> result;
    std::set<int> pending{root};
    while (!pending.empty()) {
      const int i = *pending.rbegin();
      pending.erase(i);
      const Node& node = graph[i];
      const bool scales =
          kind(root) == Op::add && (node.op == Op::multiply || node.op == Op::divide) && reach(node.b) == 0;
      if (reach(i) > 1 && (kind(i) == kind(root) || scales)) {
        for (int j = 0; j < node.arity(); ++j) pending.insert(node.operand(j));
      } else if (reach(i) > 0) {
        result.push_back(i);
      }
    }
    return result;
  }

  [[nodiscard]] bool linear(int node) const { return facts_[node].linear; }

  Graph graph;

 private:
  struct Facts {
    std::vector<int> support;  // the components that it reads
    bool backward = false;     // whether it reads y, z or gamma
    bool linear = true;        // in x, with constant weights
  };

  [[nodiscard]] std::size_t reach(int node) const { return facts_[node].support.size(); }

  [[nodiscard]] Facts examine(int i) const {
    if (i < graph.inputs())
      return {i > 0 && i <= d_ ? std::vector{i - 1} : std::vector<int>{}, i > d_, i > 0 && i <= d_};
    const Node& node = graph[i];
    Facts facts;
    facts.linear = node.op == Op::constant || node.op == Op::add || node.op == Op::subtract ||
                   ((node.op == Op::multiply || node.op == Op::divide) && graph.number(node.b));
    for (int j = 0; j < node.arity(); ++j) {
      const Facts& operand = facts_[node.operand(j)];
      std::vector<int> merged;
      std::ranges::set_union(facts.support, operand.support, std::back_inserter(merged));
      facts = {std::move(merged), facts.backward || operand.backward, facts.linear && operand.linear};
    }
    return facts;
  }

  int d_;
  std::vector<Facts> facts_;
};

/// The second and third of the terms, in the order that `op` favours.
std::vector<int> runners_up(Graph& graph, Op op, const std::vector<int>& terms) {
  const Op opposite = op == Op::maximum ? Op::minimum : Op::maximum;
  std::vector<int> best;
  for (int term : terms) {
    for (int& held : best) {
      const int loser = graph.add(opposite, held, term);
      held = graph.add(op, held, term);
      term = loser;
    }
    if (best.size() < 3) best.push_back(term);
  }
  return {best.begin() + 1, best.end()};
}

}  // namespace

Indices find_indices(const Problem& problem) {
  const int d = problem.dimension();
  const BackwardEquation& equation = problem.equation;
  Analysis analysis(problem);
  Indices result{Graph(1 + d), {}, {}, {}, std::vector<bool>(d), true};
  std::set<int> chosen;
  std::set<int> payoffs;  // which mend what splines of single indices cannot hold
  for (const FunctionPtr& function : {equation.obstacle, equation.terminal, equation.driver}) {
    if (!function) continue;
    const int first = function == equation.terminal ? 1 : 0;
    for (int i = 0; i < d; ++i) result.read[i] = result.read[i] || function->reads(1 + i - first);
    if (function->graph() == nullptr) {
      result.complete = false;
      continue;
    }
    const int root = analysis.add(*function, first);
    std::set<int> found = analysis.indices(root);
    if (function != equation.driver && found.size() > 1) payoffs.insert(root);
    found.insert(chosen.begin(), chosen.end());
    if (found.size() <= kMostIndices) chosen = found;
    result.complete = result.complete && found.size() <= kMostIndices;
  }
  std::vector<int> minor;
  for (const int node : chosen) {
    const Op op = analysis.graph[node].op;
    result.linear.push_back(analysis.linear(node));
    if ((op == Op::maximum || op == Op::minimum) && minor.empty())
      minor = runners_up(analysis.graph, op, analysis.terms(node));
  }
  std::vector<int> leading(chosen.begin(), chosen.end());
  for (const int node : payoffs) {
    leading.push_back(node);
    result.linear.push_back(analysis.linear(node));
  }
  std::vector<int> arguments = iota(1 + d);
  arguments.resize(analysis.graph.inputs());
  result.leading = result.graph.splice(analysis.graph, arguments, leading);
  result.minor = result.graph.splice(analysis.graph, arguments, minor);
  result.complete =
      result.complete && std::ranges::all_of(chosen, [&](int node) { return analysis.linear(node); });
  return result;
}

}  // namespace levyfbsde::detail
