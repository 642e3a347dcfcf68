// The vector kernel of a decision to stop.
#pragma once

#include <cstddef>

namespace levyfbsde::detail {

struct DecisionKernels {
  /// Where the reward passes y and the floor, sets y to it and `alive` to 0; elsewhere `alive` to 1. With
  /// `ties` it need only equal y.
  void (*stop)(const double* reward, double floor, bool ties, double* y, double* alive, std::size_t n);

  static const DecisionKernels baseline, avx2, avx512;
};

}  // namespace levyfbsde::detail
