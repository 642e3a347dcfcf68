// Vector kernels that turn uniform numbers into the terms of each series.
#pragma once

#include <cstddef>
#include <cstdint>

#include "numerics/pieces_view.hpp"

namespace levyfbsde::detail {

/// The most values that one call of a kernel takes.
inline constexpr std::size_t kTermChunk = 512;

/// The terms at r = n u of a series for exp(-e) / e^(1 + alpha), times `scale`.
struct TermSetting {
  double n;
  double scale;
  double alpha;
};

/// Counts are multiples of 16. `u`, `v` and `w` hold uniform numbers, and `out` may be `v`.
struct TermKernels {
  using Marked = void (*)(const TermSetting&, const double* u, const double* v, double* out,
                          std::size_t count);

  void (*stable)(const TermSetting&, const double* u, double* out, std::size_t count);  // with no tempering
  Marked bondesson;
  Marked gamma_rejection;
  Marked stable_rejection;
  Marked thinning;
  void (*rosinski)(const TermSetting&, const double* u, const double* v, const double* w, double* out,
                   std::size_t count);

  /// scale exp(table(x)), with x = n u, or x = n u / (length - n u) if `length` is finite. Returns whether
  /// some are NaN, which is how a table says that it does not hold the value.
  bool (*tabulated)(const PiecesView& table, double n, double length, double scale, const double* u,
                    double* out, std::size_t count);
  /// scale E1⁻¹(n y), from tables of x exp(y) against y and, for y below those, of x against -log y.
  void (*exp1_inverse)(const PiecesView& body, const PiecesView& tail, double n, double scale,
                       const double* y, double* out, std::size_t count);
  /// x = shift + scale x
  void (*affine)(double shift, double scale, double* x, std::size_t count);

  std::size_t (*count_below)(const double* picks, double bound, std::size_t count);
  /// out[i] is the next value from blocks[0...] if picks[i] < bound, else from blocks[second...].
  void (*deal)(const double* picks, double bound, const double* blocks, std::size_t second, double* out,
               std::size_t count);

  static const TermKernels baseline, avx2, avx512;
};

}  // namespace levyfbsde::detail
