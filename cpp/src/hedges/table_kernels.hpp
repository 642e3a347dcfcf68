// The vector kernel that reads a look-up table.
#pragma once

#include <cstddef>

namespace levyfbsde::detail {

/// Piecewise linear functions of w = (x - centre) * inverse, on cells of equal length in w / (1 + |w|).
struct TableView {
  static constexpr std::size_t kGroup =
      4;  // a cell holds so many intercepts, their slopes, and then the next group

  const float* lines;
  const double* offsets;  // each function is offset + factor * line
  const double* factors;
  std::size_t functions;
  int cells;
  double centre;
  double inverse;
  float origin;  // cell = origin + density * w / (1 + |w|)
  float density;
};

struct TableKernels {
  void (*look_up)(const TableView& table, const double* x, double* const* out, std::size_t n);

  static const TableKernels baseline, avx2, avx512;
};

}  // namespace levyfbsde::detail
