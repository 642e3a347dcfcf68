// Linear combinations of the components that are worth regressing on, learnt from a few paths.
#pragma once

#include <cstddef>
#include <cstdint>
#include <optional>
#include <utility>
#include <vector>

#include "forward/level.hpp"
#include "model/problem.hpp"
#include "runtime/parallel.hpp"

namespace levyfbsde::detail {

struct ActiveDirection {
  std::vector<double> weights;  // of unit length, or none
  double share = 0;             // of the gradients' mean square that lies along it
};

struct Spread {
  double mean;
  double deviation;
};

class Directions {
 public:
  Directions(const Problem& problem, const Level& level, std::uint64_t seed, const Control& control);

  /// The `count` directions along which a function of (t, x) or of x, with one output, changes most at the
  /// horizon; fewer if they tell all about it.
  [[nodiscard]] std::vector<ActiveDirection> steepest(const FunctionPtr& function, std::size_t count) const;
  /// The pairs of components that such a function couples, or nothing if there are too many to be a sum of
  /// terms in a few components.
  [[nodiscard]] std::optional<std::vector<std::pair<int, int>>> coupled_pairs(const Function& function) const;
  /// Of each output of a function of (t, x), at the horizon.
  [[nodiscard]] std::vector<Spread> spreads(const Function& function) const;
  /// What the mean drift makes of a direction at the horizon, at evenly spaced times from there back to 0.
  /// Empty if it hardly turns.
  [[nodiscard]] std::vector<std::vector<double>> carried_back(std::vector<double> weights) const;

 private:
  const Problem& problem_;
  Rows inputs_;  // t and x at the horizon
};

}  // namespace levyfbsde::detail
