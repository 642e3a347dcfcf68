// What a few paths show of the functions at the horizon.
#pragma once

#include <cstddef>
#include <cstdint>
#include <optional>
#include <utility>
#include <vector>

#include "forward/level.hpp"
#include "model/problem.hpp"
#include "regression/learned_features.hpp"
#include "runtime/parallel.hpp"

namespace levyfbsde::detail {

struct Spread {
  double mean;
  double deviation;
};

class Directions {
 public:
  Directions(const Problem& problem, const Level& level, std::uint64_t seed, const Control& control);

  /// That of a function of (t, x) or of x, with one output.
  [[nodiscard]] RidgeIndex index_of(const FunctionPtr& function, double negligible) const;
  /// The pairs of components that such a function couples, or nothing if there are too many to be a sum of
  /// terms in a few components.
  [[nodiscard]] std::optional<std::vector<std::pair<int, int>>> coupled_pairs(const Function& function) const;
  /// Of each output of a function of (t, x), at the horizon.
  [[nodiscard]] std::vector<Spread> spreads(const Function& function) const;

 private:
  const Problem& problem_;
  Rows inputs_;  // t and x at the horizon
};

}  // namespace levyfbsde::detail
