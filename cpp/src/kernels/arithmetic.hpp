// Vector kernels for sums and products of rows.
#pragma once

#include <cstddef>

namespace levyfbsde::detail {

/// a (k b + l) at every point, or k a if b is null.
struct Term {
  double k;
  const double* a;
  const double* b = nullptr;
  double l = 0;
};

/// Arithmetic on rows. What the spare lanes hold never reaches a sum or a flag.
struct ArithmeticKernels {
  /// out = offset + the terms, of which `out` may be a factor. Returns whether every result is finite.
  bool (*combine)(double* out, double offset, const Term* terms, std::size_t count, std::size_t n);
  void (*fill)(double* out, double value, std::size_t n);
  /// Writes exactly n values, past the cache where the CPU can: for output that is not read again soon.
  void (*export_row)(double* out, const double* in, std::size_t n);
  /// Makes this thread's exported rows visible to others.
  void (*finish_exports)();
  bool (*all_finite)(const double* a, std::size_t n);
  double (*dot)(const double* a, const double* b, std::size_t n);
  double (*sum)(const double* a, std::size_t n);
  double (*largest_size)(const double* a, std::size_t n);
  /// Of n > 0 finite values.
  void (*extremes)(const double* a, std::size_t n, double* least, double* greatest);
  /// out[i * stride + j] += left[i] . right[j]; only j <= i is certain to be done if `lower`.
  void (*add_products)(const double* const* left, std::size_t rows, const double* const* right,
                       std::size_t columns, bool lower, double* out, std::size_t stride, std::size_t n);
  /// Where a step from `before` to after = before (1 + r) has crossed 0, sets it to before / (1 - r).
  void (*keep_sign)(double* after, const double* before, std::size_t n);

  static const ArithmeticKernels baseline, avx2, avx512;
};

}  // namespace levyfbsde::detail
