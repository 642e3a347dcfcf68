// Vector kernels that find the paths that stop, and that add up values over paths.
#pragma once

#include <cstddef>
#include <cstdint>

namespace levyfbsde::detail {

struct ForwardKernels {
  /// Lists the places at which a value is NaN or not positive, and returns their number.
  std::size_t (*not_positive)(const double* values, int* places, std::size_t n);
  /// Sets sums[p - 1] to the sum of (value - centre)^p, for p from 1 to 4.
  void (*power_sums)(const double* values, double centre, double* sums, std::size_t n);
  /// How many of `count` evenly spaced knots, from `first` on, each value has passed. 0 for NaN.
  void (*even_cells)(const double* values, double first, double spacing, std::size_t count,
                     std::int32_t* cells, std::size_t n);
  /// Adds (value - centre)^p to sums[8 cell + p], for p from 0 to 4.
  void (*power_sums_by_cell)(const double* values, double centre, const std::int32_t* cells, double* sums,
                             std::size_t n);

  static const ForwardKernels baseline, avx2, avx512;
};

}  // namespace levyfbsde::detail
