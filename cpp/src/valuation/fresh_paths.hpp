// Paths that no fit has seen, stepped together with their corrections.
#pragma once

#include <cstddef>
#include <vector>

#include "forward/ensemble.hpp"
#include "valuation/correction.hpp"

namespace levyfbsde::detail {

/// One thread's fresh paths, with a correction for each model. The first model has the finest grid.
class FreshPaths {
 public:
  FreshPaths(const std::vector<const Hedges*>& hedged_models, const Tiling& tiling);

  /// From time `first`, at which the ensemble stands, to time `last`.
  void run(std::size_t first, std::size_t last, std::size_t n);

  Ensemble ensemble;
  std::vector<Correction> corrections;
  Rows spare;  // one for each model, and at least three

 private:
  std::vector<bool> follows_;  // whether a correction's increments are sums of the first one's
};

}  // namespace levyfbsde::detail
