// Vector kernels for polynomials and splines.
#pragma once

#include <cstddef>

namespace levyfbsde::detail {

/// Takes a feature u to w = (u - centre) * inverse, which is of order one.
struct Scale {
  double centre = 0;
  double inverse = 0;  // 0 for a feature that does not vary
  double low = 0;      // beyond these values of w a polynomial is continued linearly
  double high = 0;
};

/// Monomial i > 0 is monomial `parent` times a feature.
struct Product {
  int parent;
  int feature;
};

/// The derivative of monomial `source` in some feature is `factor` times monomial `target`.
struct Slope {
  int source;
  int target;
  double factor;
};

struct PolynomialView {
  const Product* products;
  std::size_t size;
  const Slope* slopes;  // feature by feature
  const int* slope_counts;
  const Scale* scales;
  std::size_t features;
};

struct RegressionKernels {
  /// Counts the knots at or below each w, and gives w's distance from the last of them, or from the first
  /// knot.
  void (*locate)(const double* knots, std::size_t count, const Scale& scale, const double* u, int* cell,
                 double* offset, std::size_t n);
  /// Adds the cubics pieces[4 * cell] to `value` and, unless it is null, `factor` times their slopes to
  /// `slope`.
  void (*add_cubics)(const double* pieces, const int* cell, const double* offset, double factor,
                     double* value, double* slope, std::size_t n);
  /// Sets `value` and, unless it is null, the gradient in u. `scratch` holds 8 (size + 2 features) values.
  void (*polynomial)(const PolynomialView& view, const double* coefficients, const double* const* u,
                     double* value, double* const* gradient, double* scratch, std::size_t n);
  /// Adds left[i] times (1, t, t², t³) to out[cell * stride + 4 i], for each point and each of `count` rows.
  void (*add_cubic_moments)(const double* const* left, std::size_t count, const int* cell, const double* t,
                            double* out, std::size_t stride, std::size_t n);

  static const RegressionKernels baseline, avx2, avx512;
};

}  // namespace levyfbsde::detail
