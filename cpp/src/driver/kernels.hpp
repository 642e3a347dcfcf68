// Vector kernels of the backward step.
#pragma once

#include <cstddef>

namespace levyfbsde::detail {

struct DriverKernels {
  /// With r = step * slope: growth = exp(r), span = step (exp(r) - 1) / r, and y = mean + span * source.
  /// Returns whether every y is finite.
  bool (*exponential_step)(double step, const double* mean, const double* source, const double* slope,
                           double* y, double* span, double* growth, std::size_t n);
  void (*exponential)(double* values, std::size_t n);
  /// Adds `weight` times the residual and the hedge to their sums, and then multiplies it by `factor`.
  void (*carry)(const double* residual, const double* hedge, const double* factor, double* residual_sum,
                double* hedge_sum, double* weight, std::size_t n);

  static const DriverKernels baseline, avx2, avx512;
};

}  // namespace levyfbsde::detail
