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

/// A spline of one feature, whose coefficients are polynomials in other, bounded features.
struct TermView {
  static constexpr std::size_t kMostMonomials = 64;
  static constexpr std::size_t kMostOthers = 12;

  const double* pieces;  // cubics, by cell and then monomial
  const Product* products;
  std::size_t monomials;
  const Scale* scales;  // of the spline's feature, and then of the others
  std::size_t others;
};

struct RegressionKernels {
  /// Counts the knots at or below each w, and gives w's distance from the last of them, or from the first
  /// knot.
  void (*locate)(const double* knots, std::size_t count, const Scale& scale, const double* u, int* cell,
                 double* offset, std::size_t n);
  /// w / √(w² + 9), which is nearly linear over two deviations and never passes 1.
  void (*bound)(const Scale& scale, const double* u, double* out, std::size_t n);
  /// Adds `weight` times a term to `value` and, unless it is null, to a row of `gradient` for each feature.
  /// u holds the other features.
  void (*add_term)(const TermView& term, double weight, const int* cell, const double* offset,
                   const double* const* u, double* value, double* const* gradient, std::size_t n);
  /// Adds the cell's cubics at the offset to `value`, each times its row of `monomials`.
  void (*add_cubics)(const double* pieces, const double* const* monomials, std::size_t count, const int* cell,
                     const double* offset, double* value, std::size_t n);
  /// Sets `value` and, unless it is null, the gradient in u. `scratch` holds 8 (size + 2 features) values.
  void (*polynomial)(const PolynomialView& view, const double* coefficients, const double* const* u,
                     double* value, double* const* gradient, double* scratch, std::size_t n);
  /// Adds left[i] times factor times (1, t, t², t³) to out[cell * stride + width * i], for each point and
  /// each of `count` rows. A null factor is 1.
  void (*add_cubic_moments)(const double* const* left, std::size_t count, const double* factor,
                            const int* cell, const double* t, double* out, std::size_t width,
                            std::size_t stride, std::size_t n);
  /// out[i] = offsets[i] + Σ matrix[i * columns + j] in[j], for i < rows. No row is in both lists.
  void (*multiply)(const double* matrix, const double* offsets, std::size_t rows, const double* const* in,
                   std::size_t columns, double* const* out, std::size_t n);

  static const RegressionKernels baseline, avx2, avx512;
};

}  // namespace levyfbsde::detail
