// Interval arithmetic on expression graphs: what a trace proves about a function's values.
#pragma once

#include <limits>
#include <span>
#include <vector>

#include "functions/graph.hpp"

namespace levyfbsde::detail {

/// The finite numbers from `lower` to `upper`.
struct Interval {
  double lower = -std::numeric_limits<double>::infinity();
  double upper = std::numeric_limits<double>::infinity();

  bool operator==(const Interval&) const = default;
  [[nodiscard]] bool bounded() const { return *this != Interval{}; }
  [[nodiscard]] bool zero() const { return lower == 0 && upper == 0; }
  [[nodiscard]] bool holds(double x) const { return lower <= x && x <= upper; }
  [[nodiscard]] double clamp(double x) const { return x < lower ? lower : (x > upper ? upper : x); }
};

Interval operator*(Interval a, Interval b);

/// An interval for each node, which holds its values wherever they are defined and the inputs lie in theirs.
std::vector<Interval> enclose(const Graph& graph, std::span<const Interval> inputs);

/// The graph without the maxima, minima and absolute values that change nothing for such inputs.
Graph simplify_within(const Graph& graph, std::span<const Interval> inputs);

}  // namespace levyfbsde::detail
