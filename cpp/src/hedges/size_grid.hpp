// A fine grid of jump sizes, on which a scalar state's large jumps are hedged one by one.
#pragma once

#include <cstddef>
#include <cstdint>
#include <functional>
#include <limits>
#include <vector>

#include "hedges/table.hpp"
#include "kernels/piecewise.hpp"
#include "model/jump_rule.hpp"

namespace levyfbsde::detail {

/// A function of the size is linear between the nodes and flat beyond them, so `masses` give its exact
/// integral over the large jumps. The small ones hold little of the variance, and are only summed.
struct SizeGrid {
  SizeGrid() = default;
  /// Makes `rule`, which has one power, that of the small jumps, with these nodes and their weights in Γ.
  /// `move` is what a jump of a size does to a typical state. If that is far from linear, nearly all jumps
  /// count as large.
  SizeGrid(const TruncatedMeasure& measure, const Function* rho, double horizon, int order,
           const std::function<double(double)>& move, JumpRule& rule);

  /// For each size, the node before it and the share of the way to the next.
  void place(const double* given, std::size_t n, std::int32_t* nodes, double* shares) const;
  [[nodiscard]] Between place(double size) const;

  double threshold = std::numeric_limits<double>::infinity();  // the least size of a large jump
  std::vector<double> sizes;                                   // rising, with one next to 0
  std::vector<double> masses;
  std::size_t least = 0;      // the place of that one
  bool dense = false;         // whether sizes fall between the nodes
  double small_variance = 0;  // for a unit of time

 private:
  Axis axis_{{}, 1};
  std::vector<double> per_width_;
};

}  // namespace levyfbsde::detail
