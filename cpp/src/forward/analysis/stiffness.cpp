#include "forward/analysis/stiffness.hpp"

#include <algorithm>
#include <cmath>
#include <functional>

#include "functions/derivative.hpp"

namespace levyfbsde::detail {
namespace {

using Pattern = std::vector<std::vector<Dependence>>;

// Explicit steps are stable up to rate * step = 2. A few components are solved for cheaply, so they are
// implicit wherever a single step would be unstable, and grids that are compared then share one scheme.
constexpr double kExplicitUpTo = 2;
constexpr std::size_t kFewComponents = 4;
// Without the bridge, a step's variance is short by (rate * step)² / 12: here half a percent.
constexpr double kBridgeFrom = 0.25;

/// Tarjan's strongly connected components. The Jacobian's eigenvalues are those of their diagonal blocks.
std::vector<std::vector<int>> strong_components(const Pattern& pattern) {
  constexpr int kDone = std::numeric_limits<int>::max();
  std::vector<std::vector<int>> result;
  std::vector<int> low(pattern.size());
  std::vector<int> stack;
  const std::function<void(int)> visit = [&](int i) {
    stack.push_back(i);
    const int depth = low[i] = static_cast<int>(stack.size());
    for (const Dependence& on : pattern[i]) {
      if (low[on.component] == 0) visit(on.component);
      low[i] = std::min(low[i], low[on.component]);
    }
    if (low[i] < depth) return;
    for (const int member : result.emplace_back(stack.begin() + depth - 1, stack.end())) low[member] = kDone;
    stack.resize(depth - 1);
  };
  for (int i = 0; i < std::ssize(pattern); ++i) {
    if (low[i] == 0) visit(i);
  }
  return result;
}

/// The spectral radius of the slopes' sizes among `members`, which bounds the rate of any decay or
/// oscillation. `vector` is zero before and after.
double fastest_rate(const Pattern& pattern, const std::vector<int>& members, std::vector<double>& vector) {
  const int rounds = members.size() == 1 ? 1 : 12;  // a multiple of the length of short cycles
  std::vector<double> next(members.size(), 1);
  double growth = 0;
  for (int round = -rounds; round < rounds; ++round) {
    for (std::size_t m = 0; m < members.size(); ++m) vector[members[m]] = std::exchange(next[m], 0);
    for (std::size_t m = 0; m < members.size(); ++m) {
      for (const auto& [j, least, greatest] : pattern[members[m]])
        next[m] += vector[j] * (j == members[m] ? -least : std::max(-least, greatest));
    }
    const double largest = std::max(std::ranges::max(next), 1e-100);
    for (double& value : next) value /= largest;
    growth += round >= 0 ? std::log(largest) : 0;
  }
  for (const int member : members) vector[member] = 0;
  return std::exp(growth / rounds);
}

}  // namespace

std::vector<Stiffness> find_stiffness(const Function& drift, const Pattern& dependence, const Block& block,
                                      double horizon, double step) {
  const int d = block.dimension();
  // What the trace proves of each component's slope in itself. Of a callback, the probes must do.
  std::vector<Interval> slopes(d, {0, 0});
  if (drift.graph() != nullptr) {
    const Graph tangent = pushforward(*drift.graph());
    Composer composer(1 + d);
    Expressions arguments = composer.inputs(1 + d);
    arguments.resize(tangent.inputs());
    std::vector<int> nodes;
    for (int i = 0; i < d; ++i) {
      arguments[2 + d + i] = 1;
      nodes.push_back(composer.node(composer.call(tangent, arguments, {&i, 1})[0]));
      arguments[2 + d + i] = 0;
    }
    const std::vector<Interval> ranges = enclose(composer.graph, block.ranges());
    for (int i = 0; i < d; ++i) slopes[i] = ranges[nodes[i]];
  }

  std::vector<Stiffness> result(d);
  std::vector<double> scratch(d);
  for (const std::vector<int>& members : strong_components(dependence)) {
    const double rate = fastest_rate(dependence, members, scratch);
    const bool few = members.size() <= kFewComponents;
    const bool fast = rate * std::max(few ? horizon : 0, 2 * step) > kExplicitUpTo;
    for (const int i : members) {
      const bool linear = slopes[i].lower == slopes[i].upper && !slopes[i].zero();
      const bool unproven = !(-2 * slopes[i].lower * step <= kExplicitUpTo);
      const bool bridge = rate * step > kBridgeFrom || (fast && linear);
      result[i] = {.diagonal = fast || linear || unproven, .fast = fast, .bridge = bridge};
    }
  }
  return result;
}

}  // namespace levyfbsde::detail
