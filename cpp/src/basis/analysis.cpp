#include "basis/analysis.hpp"

#include <algorithm>
#include <bit>
#include <iterator>
#include <utility>

namespace levyfbsde::detail {

Analysis::Analysis(const Problem& problem)
    : graph(2 + problem.dimension() + problem.brownians() + problem.measures()), d_(problem.dimension()) {}

std::vector<int> Analysis::add(const Function& function, int first) {
  std::vector<int> roots =
      graph.splice(*function.graph(), iota(function.inputs(), first), function.graph()->outputs);
  while (std::ssize(facts_) < graph.size()) facts_.push_back(examine(static_cast<int>(facts_.size())));
  return roots;
}

/// Those that read the state. Where their order does not matter, it is that of their shapes.
std::vector<int> Analysis::ordered_operands(int node) const {
  std::vector<int> operands;
  for (int j = 0; j < graph[node].arity(); ++j) {
    if (reach(graph[node].operand(j)) > 0) operands.push_back(graph[node].operand(j));
  }
  if (graph[node].op == Op::add || graph[node].op == Op::multiply)
    std::ranges::stable_sort(operands, {}, [&](int j) { return shape(j); });
  return operands;
}

Analysis::Facts Analysis::examine(int i) const {
  const bool state = i > 0 && i <= d_;
  if (i < graph.inputs()) return {state ? std::vector{i - 1} : std::vector<int>{}, i > d_, state, 1};
  const Node& node = graph[i];
  Facts facts;
  facts.linear = node.op == Op::constant || node.op == Op::add || node.op == Op::subtract ||
                 ((node.op == Op::multiply || node.op == Op::divide) && graph.number(node.b));
  const bool keeps_shape = facts.linear;
  for (int j = 0; j < node.arity(); ++j) {
    const Facts& operand = facts_[node.operand(j)];
    std::vector<int> merged;
    std::ranges::set_union(facts.support, operand.support, std::back_inserter(merged));
    facts = {std::move(merged), facts.backward || operand.backward, facts.linear && operand.linear};
  }
  const std::vector<int> operands = ordered_operands(i);
  facts.shape = static_cast<std::uint64_t>(node.op);
  for (const int j : operands) facts.shape = (std::rotl(facts.shape, 23) ^ shape(j)) * 0x9e3779b97f4a7c15ULL;
  if (keeps_shape && operands.size() == 1) facts.shape = shape(operands[0]);
  return facts;
}

std::set<int> Analysis::indices(int root) const {
  std::set<int> found;
  std::set<int> pending{root};
  while (!pending.empty()) {
    const int i = *pending.rbegin();
    pending.erase(i);
    if (facts_[i].support.empty()) continue;
    std::vector<int> below;
    for (int j = 0; j < graph[i].arity(); ++j) below.push_back(graph[i].operand(j));
    // The last links of a long chain may read no new component, as in a ring.
    const Op op = graph[i].op;
    const bool link = op == Op::add || op == Op::subtract || op == Op::maximum || op == Op::minimum;
    const bool gathers =
        std::ranges::none_of(below, [&](int j) { return reach(j) == reach(i); }) ||
        (link && !facts_[i].backward && reach(below[0]) > 0 && reach(below[1]) > 0 &&
         std::ranges::count_if(terms(i), [&](int j) { return reach(j) <= kFew; }) > std::ptrdiff_t{kFew});
    if (gathers && !facts_[i].backward) below = terms(i);
    const bool joins_indices =
        below.size() <= kFew && std::ranges::any_of(below, [&](int j) { return reach(j) > 1; });
    if (gathers && !facts_[i].backward && !joins_indices) {
      found.insert(i);
    } else {
      pending.insert(below.begin(), below.end());
    }
  }
  return found;
}

std::vector<int> Analysis::terms(int root) const {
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

std::map<int, double> Analysis::atoms(int root, bool& additive) const {
  std::map<int, double> found;
  std::map<int, double> pending{{root, 1}};
  additive = true;
  while (!pending.empty()) {
    const auto [i, weight] = *pending.rbegin();
    pending.erase(i);
    if (reach(i) == 0 || linear(i)) continue;
    const Node& node = graph[i];
    const auto factor =
        node.op == Op::multiply || node.op == Op::divide ? graph.number(node.b) : std::nullopt;
    if (factor) {
      pending[node.a] += node.op == Op::multiply ? weight * *factor : weight / *factor;
    } else if ((node.op == Op::add || node.op == Op::subtract) &&
               (facts_[i].backward || reach(i) > 1 || reach(node.a) == 0 || reach(node.b) == 0)) {
      pending[node.a] += weight;
      pending[node.b] += node.op == Op::add ? weight : -weight;
    } else if (reach(i) <= kFew && !facts_[i].backward) {
      found[i] = weight;
    } else {
      additive = false;
      for (int j = 0; j < node.arity(); ++j) pending.try_emplace(node.operand(j), 1);
    }
  }
  return found;
}

std::vector<int> Analysis::components(int node) const {
  std::vector<int> found;
  std::set<int> seen;
  for (std::vector pending{node}; !pending.empty() && found.size() < reach(node);) {
    const int i = pending.back();
    pending.pop_back();
    if (!seen.insert(i).second) continue;
    if (i <= d_) found.push_back(i - 1);
    const std::vector<int> operands = ordered_operands(i);
    pending.insert(pending.end(), operands.rbegin(), operands.rend());
  }
  return found;
}

}  // namespace levyfbsde::detail
