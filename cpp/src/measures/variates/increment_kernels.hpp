// Vector kernels that turn standard variables into gamma and inverse Gaussian ones.
#pragma once

#include <cstddef>

namespace levyfbsde::detail {

/// The most values that one call of a kernel takes.
inline constexpr std::size_t kMostIncrements = 512;

struct IncrementKernels {
  /// Both take a multiple of 8 proposals, which they may overwrite, and return the number that they accept.
  using Rejection = std::size_t (*)(double shape, double scale, double* proposals, const double* tests,
                                    double* out, std::size_t count);

  Rejection small_gamma;  // Ahrens and Dieter's GS, for a shape below 1: exponentials, and uniform tests
  Rejection large_gamma;  // Marsaglia and Tsang's, for a shape from 1 on: normals, and exponential tests
  /// x = x exp(-rate)
  void (*decay)(const double* rates, double* x, std::size_t n);
  /// Michael, Schucany and Haas's, from normals in `x`. `spread` is the mean over the shape.
  void (*inverse_gaussian)(double mean, double spread, const double* uniforms, double* x, std::size_t n);
  /// x = theta x + √x normal
  void (*subordinate)(double theta, const double* normals, double* x, std::size_t n);

  static const IncrementKernels baseline, avx2, avx512;
};

}  // namespace levyfbsde::detail
