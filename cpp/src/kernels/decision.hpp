// The vector kernel of a decision to stop.
#pragma once

#include <cstddef>

namespace levyfbsde::detail {

struct DecisionKernels {
  /// Where reward >= y and reward > floor, sets y to the reward and `alive` to 0; elsewhere `alive` to 1.
  void (*stop)(const double* reward, double floor, double* y, double* alive, std::size_t n);

  static const DecisionKernels baseline, avx2, avx512;
};

}  // namespace levyfbsde::detail
