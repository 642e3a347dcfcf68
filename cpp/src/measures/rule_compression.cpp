#include "measures/rule_compression.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <numeric>
#include <utility>

#include "measures/representation.hpp"
#include "numerics/quadrature.hpp"
#include "runtime/parallel.hpp"

namespace levyfbsde::detail {
namespace {

constexpr std::size_t kOrder = 5;
constexpr double kGroupRatio = 2.7;  // five nodes then integrate a power of e to ten digits
constexpr std::size_t kMostNodes = 1U << 15U;

/// The recurrence p[k + 1] = (x - a[k]) p[k] - b[k] p[k - 1] of a measure's orthogonal polynomials.
struct Recurrence {
  std::array<double, kOrder> a{};
  std::array<double, kOrder> b{};
  std::size_t order = 0;

  /// Stieltjes's procedure. It stops early for a measure that is nearly fewer points.
  Recurrence(const std::vector<double>& x, const std::vector<double>& weights) {
    std::vector<double> before(x.size(), 0.0);
    std::vector<double> now(x.size(), 1.0);
    for (double last = 1; order < kOrder; ++order) {
      double norm = 0;
      double first = 0;
      for (std::size_t i = 0; i < x.size(); ++i) {
        norm += weights[i] * now[i] * now[i];
        first += weights[i] * now[i] * now[i] * x[i];
      }
      if (norm < 1e-12 * last) break;
      a[order] = first / norm;
      b[order] = norm / std::exchange(last, norm);
      for (std::size_t i = 0; i < x.size(); ++i) {
        before[i] = std::exchange(now[i], ((x[i] - a[order]) * now[i]) - (b[order] * before[i]));
      }
    }
  }

  /// Root j of the last polynomial, in [0, 1], by bisection on Sturm's count.
  [[nodiscard]] double root(std::size_t j) const {
    double lo = 0;
    double hi = 1;
    for (int pass = 0; pass < 50; ++pass) {
      const double x = (lo + hi) / 2;
      std::size_t below = 0;
      double pivot = 1;
      for (std::size_t k = 0; k < order; ++k) {
        pivot = a[k] - x - (k == 0 ? 0 : b[k] / pivot);
        below += pivot < 0 ? 1 : 0;
      }
      (below > j ? hi : lo) = x;
    }
    return (lo + hi) / 2;
  }

  /// Christoffel's number at a root.
  [[nodiscard]] double weight(double x) const {
    double sum = 0;
    double norm = 1;
    double before = 0;
    double now = 1;
    for (std::size_t k = 0; k < order; ++k) {
      norm *= b[k];
      sum += now * now / norm;
      before = std::exchange(now, ((x - a[k]) * now) - (b[k] * before));
    }
    return 1 / sum;
  }
};

}  // namespace

void RuleCompressor::add(double size, double weight) {
  if (weight < 1e-290 || std::abs(size) < 1e-150) return;
  nodes_.push_back({.size = size, .weight = weight});
  if (nodes_.size() > kMostNodes + (2 * condensed_)) condense();
}

std::vector<RuleCompressor::Node> RuleCompressor::gauss_rule(std::span<const Node> group) {
  const double first = group.front().size;
  const double width = std::log(group.back().size / first);
  double mass = 0;
  for (const Node& node : group) mass += node.weight;
  if (std::abs(width) < 1e-13) return {{.size = first, .weight = mass}};
  std::vector<double> x;
  std::vector<double> weights;
  for (const Node& node : group) {
    x.push_back(std::log(node.size / first) / width);
    weights.push_back(node.weight / mass);
  }
  const Recurrence recurrence(x, weights);
  std::vector<Node> rule;
  for (std::size_t j = 0; j < recurrence.order; ++j) {
    const double root = recurrence.root(j);
    rule.push_back({.size = first * std::exp(width * root), .weight = mass * recurrence.weight(root)});
  }
  return rule;
}

std::vector<double> RuleCompressor::rho_parts(std::span<const Node> nodes) const {
  std::vector<double> sizes;
  for (const Node& node : nodes) sizes.push_back(node.size);
  std::vector<double> parts = rho_at(essential_of(rho_), sizes);
  // Below 1e-6 a rho such as 1 - exp(-e) is mostly rounding error.
  for (std::size_t i = 0; i < parts.size(); ++i)
    parts[i] *= nodes[i].weight / (std::abs(sizes[i]) * (std::abs(sizes[i]) + 1e-6));
  return parts;
}

void RuleCompressor::condense(std::span<const Node> group, std::span<const double> parts, double allowed,
                              std::vector<Node>& out) const {
  if (group.size() <= kOrder) {
    out.insert(out.end(), group.begin(), group.end());
    return;
  }
  const std::vector<Node> rule = gauss_rule(group);
  const std::vector<double> own = rho_parts(rule);
  if (std::abs(std::reduce(own.begin(), own.end()) - std::reduce(parts.begin(), parts.end())) <= allowed) {
    out.insert(out.end(), rule.begin(), rule.end());
    return;
  }
  // rho has a step or a kink here. Split at the step if one stands out, or else in the middle.
  const auto rho = [&](std::size_t i) { return parts[i] / group[i].weight; };
  std::size_t split = group.size() / 2;
  for (std::size_t i = 1; i < group.size(); ++i) {
    if (std::abs(rho(i) - rho(i - 1)) > 0.05 * std::abs(rho(i)) && group[i].size / group[i - 1].size < 1.01 &&
        group[i - 1].size / group[i].size < 1.01) {
      split = i;
    }
  }
  condense(group.first(split), parts.first(split), allowed, out);
  condense(group.subspan(split), parts.subspan(split), allowed, out);
}

void RuleCompressor::condense() {
  checkpoint();
  std::ranges::sort(nodes_, {}, &Node::size);
  const std::vector<double> parts = rho_parts(nodes_);
  double allowed = 0;
  for (const double part : parts) allowed += tolerance_ * std::abs(part);
  std::vector<double> breaks = breaks_of(rho_);
  std::ranges::sort(breaks);
  std::vector<Node> fewer;
  for (std::size_t start = 0, end = 0; start < nodes_.size(); start = end) {
    const double first = nodes_[start].size;
    double limit = first > 0 ? first * kGroupRatio : first / kGroupRatio;
    if (const auto next = std::ranges::lower_bound(breaks, first); next != breaks.end())
      limit = std::min(limit, *next);
    while (end < nodes_.size() && nodes_[end].size <= limit) ++end;
    condense(std::span(nodes_).subspan(start, end - start), std::span(parts).subspan(start, end - start),
             allowed, fewer);
  }
  nodes_ = std::move(fewer);
  condensed_ = nodes_.size();
}

Quadrature RuleCompressor::finish(double least) {
  condense();
  if (nodes_.empty()) return {};
  double first = 0;
  double second = 0;
  double third = 0;
  for (const auto& [size, weight] : nodes_) {
    first += weight / std::abs(size);
    second += weight;
    third += weight * std::abs(size);
  }
  const double floor = least * std::abs(std::ranges::max(nodes_, {}, &Node::weight).size);
  for (Node& node : nodes_) node.size = std::copysign(std::max(std::abs(node.size), floor), node.size);
  std::erase_if(nodes_, [&](const Node& node) {
    const double e = std::abs(node.size);
    return std::max({node.weight / e / first, node.weight / second, node.weight * e / third}) <
           tolerance_ / 100;
  });
  condense();
  Quadrature rule;
  for (const auto& [size, weight] : nodes_) {
    rule.sizes.push_back(size);
    rule.weights.push_back(weight);
  }
  return rule;
}

}  // namespace levyfbsde::detail
