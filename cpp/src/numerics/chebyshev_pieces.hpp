// Piecewise polynomial approximation of a function over many octaves.
#pragma once

#include <array>
#include <functional>
#include <vector>

#include "numerics/pieces_view.hpp"

namespace levyfbsde::detail {

/// A function on [2^lowest, 2^highest), as 2^bits polynomials an octave, in the layout of PiecesView.
class Pieces {
 public:
  Pieces(const std::function<double(double)>& f, int lowest, int highest, int bits);

  /// Blanks each piece that `accepts(fitted, x)` rejects at some x, and calls `blanked(lo, hi)` for it.
  void verify(const std::function<bool(double fitted, double x)>& accepts,
              const std::function<void(double lo, double hi)>& blanked);

  [[nodiscard]] PiecesView view() const {
    return {
        .rows = rows_[0].coefficients.data(), .first = first_, .count = rows_.size() - 1, .shift = shift_};
  }

 private:
  struct alignas(64) Row {
    std::array<double, 8> coefficients;
  };

  /// The x at argument z of a piece.
  [[nodiscard]] double point(std::size_t piece, double z) const;

  int shift_;
  std::uint64_t first_;
  std::vector<Row> rows_;
};

}  // namespace levyfbsde::detail
