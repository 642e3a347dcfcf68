// A fine grid of jump sizes, on which a scalar state's large jumps are hedged one by one.
#pragma once

#include <cstddef>
#include <limits>
#include <vector>

#include "hedges/table.hpp"
#include "model/jump_rule.hpp"

namespace levyfbsde::detail {

/// A function of the size is linear between the nodes and flat beyond them, so `masses` give its exact
/// integral over the large jumps. The small ones hold a few percent of the variance, and are only summed.
struct SizeGrid {
  SizeGrid() = default;
  /// Makes `rule`, which has one power, that of the small jumps, with these nodes and their weights in Γ.
  SizeGrid(const TruncatedMeasure& measure, const Function* rho, double horizon, JumpRule& rule);

  [[nodiscard]] Between place(double size) const;

  double threshold = std::numeric_limits<double>::infinity();  // the least size of a large jump
  std::vector<double> sizes;                                   // rising, with one next to 0
  std::vector<double> masses;
  std::size_t least = 0;      // the place of that one
  bool dense = false;         // whether sizes fall between the nodes
  double small_variance = 0;  // for a unit of time
};

}  // namespace levyfbsde::detail
