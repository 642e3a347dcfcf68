// A piecewise polynomial as plain pointers and sizes, which is how vector kernels take it.
#pragma once

#include <cstdint>

namespace levyfbsde::detail {

/// A function of x > 0 as polynomials of degree 7. The leading bits of x, those above `shift`, number the
/// piece, and the others are the polynomial's argument, in [-1/2, 1/2). Row 0 is the piece numbered `first`.
/// Row `count` serves every x out of range.
struct PiecesView {
  const double* rows;
  std::uint64_t first;
  std::uint64_t count;
  int shift;
};

}  // namespace levyfbsde::detail
