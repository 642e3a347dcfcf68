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

struct BackwardKernels {
  void (*look_up)(const TableView& table, const double* x, double* const* out, std::size_t n);
  /// With r = step * slope: growth = exp(r), span = step (exp(r) - 1) / r, and y = mean + span * source.
  /// Returns whether every y is finite.
  bool (*exponential_step)(double step, const double* mean, const double* source, const double* slope,
                           double* y, double* span, double* growth, std::size_t n);
  /// Where reward >= y and reward > floor, sets y to the reward and `alive` to 0; elsewhere `alive` to 1.
  void (*stop)(const double* reward, double floor, double* y, double* alive, std::size_t n);

  static const BackwardKernels baseline, avx2, avx512;
};

}  // namespace levyfbsde::detail
